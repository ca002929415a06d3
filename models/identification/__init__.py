"""Private: step responses from a plant's record."""

__all__: list[str] = []
