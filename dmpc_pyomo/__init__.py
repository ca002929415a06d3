"""Plant-wide nonlinear MPC from Pyomo blocks, coordinated by prices."""

__all__: list[str] = []
