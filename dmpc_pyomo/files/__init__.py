"""Private: results and checkpoints, and how they are stored."""

__all__: list[str] = []
