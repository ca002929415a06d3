"""The built-in plants."""

__all__: list[str] = []
