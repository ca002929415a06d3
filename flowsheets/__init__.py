"""The built-in plants. Each is a module with a function `build` that returns a flowsheet."""

__all__ = [
    "chemical_site",
    "chillers",
    "cstr_cascade",
    "dual_rate",
    "evaporator",
    "fcc",
    "fisher_seborg",
    "four_tank",
    "reactor_train",
    "reactor_train_linear",
    "resource_qp",
    "shell_fractionator",
    "steam_park",
    "tank_chain",
    "vehicles",
]
