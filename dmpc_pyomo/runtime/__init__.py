"""Private: the controller, the simulated plant, estimators, and where the subsystems run."""

__all__: list[str] = []
