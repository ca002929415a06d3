"""Which hard limits give way when a subsystem cannot meet them all."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.tapes.tape import incidence

# A state's bound is the likeliest to be out of reach. The others give way only where that is not enough.
_OF_OTHER_LIMITS = 1e-2


def compliance_of(local: LocalProblem) -> np.ndarray:
    """How readily each bound and then each inequality gives way. Limits on the inputs alone never do."""
    layout = local.layout
    is_decided = layout.of_kind("input", "slack")
    bounds = np.where(layout.of_kind("state"), 1.0, _OF_OTHER_LIMITS * ~is_decided)
    # Hidden variables stand for expressions, and the hidden rows that define them come last.
    uses = incidence(local.declared.bound_tape.tape, "inequalities")
    rows = np.zeros(len(layout.inequalities))
    rows[: len(uses)] = [0.0 if is_decided[list(used)].all() else _OF_OTHER_LIMITS for used in uses]
    return np.concatenate([bounds, rows])
