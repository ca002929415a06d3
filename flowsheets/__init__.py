"""The built-in plants. Each is a module with a function `build` that returns a flowsheet."""

from dmpc_pyomo.flowsheets import four_tank, reactor_train, resource_qp, steam_park, tank_chain

__all__ = ["four_tank", "reactor_train", "resource_qp", "steam_park", "tank_chain"]
