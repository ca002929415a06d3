"""Private: analysis of linear models."""

__all__: list[str] = []
