"""Private: the components that users declare, and the checks of a declaration."""

__all__: list[str] = []
