"""How the strategy `price` finds its next prices."""
