"""An agent's side of the network protocol."""
