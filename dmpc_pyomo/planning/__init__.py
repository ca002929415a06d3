"""Private: from a sample's data to a plan, by a strategy and within a deadline."""

__all__: list[str] = []
