"""Private: the plant as the owner of all its subsystems sees it, with their models and their plans."""

__all__: list[str] = []
