"""Lets a `Solution` that a release pickled be opened, though the private classes inside it have moved.

Its values all come back. Its compiled problem does not, so like a loaded solution it cannot be exported.
"""

from __future__ import annotations

import sys
from types import ModuleType

_MOVED = {
    "dmpc_pyomo.compiler.form": ("Couplings", "Kinks", "Layout", "LocalProblem", "LocalSolution", "Problem", "Tree"),
    "dmpc_pyomo.compiler.tape": ("Piece", "Tape"),
    "dmpc_pyomo.compiler.branches": ("Branches",),
    "dmpc_pyomo.control.export": ("export_solution",),
}


class Discarded:
    """Stands for any of them."""


def accept_old_pickles() -> None:
    for name, classes in _MOVED.items():
        module = sys.modules[name] = ModuleType(name)
        vars(module).update(dict.fromkeys(classes, Discarded))
