"""Private: scenario tables, and the files that hold them."""

__all__: list[str] = []
