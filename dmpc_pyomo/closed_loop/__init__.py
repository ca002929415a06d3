"""Private: a controller and a simulated plant in closed loop."""

__all__: list[str] = []
