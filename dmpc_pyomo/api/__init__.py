"""Private: the entry points, which join the runtime to the results."""

__all__: list[str] = []
