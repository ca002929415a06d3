"""Private: the central and local problems as standalone Pyomo models."""

__all__: list[str] = []
