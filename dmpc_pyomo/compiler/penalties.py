"""Exact penalties for soft bounds and constraints, sized from the costs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.compiler.local_builder import Softening
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.chain import copies_of
from dmpc_pyomo.compiler.sizes.probe import SizeProbe

# A linear penalty is exact once it exceeds the constraint's multiplier, which is about the change of cost
# over the change of the constraint. This is the margin on that estimate.
_MARGIN = 1e3
_NUDGE = 0.1  # of a size: the change of cost is measured over this step
_STEP = 10.0  # a penalty rises by whole powers of this, so that most samples leave the problem as it was


class SlackUse(NamedTuple):
    """What a plan makes of the limits with automatic penalties."""

    violations: np.ndarray  # of each limit, added up over its times
    largest_pull: float  # the largest multiplier of any of them, over its penalty


class Penalties:
    """It reads the problem as it was declared, before any rewrite."""

    def __init__(self, problem: Problem, probe: SizeProbe, softenings: list[list[Softening]]) -> None:
        self._probe = probe
        self._slots = problem.slots
        self._subsystems = list(problem.subsystems)
        self._counts = [len(local.scale) for local in self._subsystems]  # a rewrite may add variables after these
        self._owners = [local for local, own in zip(self._subsystems, softenings, strict=True) for _ in own]
        self._softenings = [one for own in softenings for one in own]
        pairs = list(zip(self._owners, self._softenings, strict=True))
        self._slacks = np.array([probe.quantities_of(local).start + one.family for local, one in pairs], dtype=np.intp)
        self._rows = [probe.rows_of(local, one.rows) for local, one in pairs]
        self._linear = np.array([one.linear for one in self._softenings], dtype=np.intp)
        self._quadratic = np.array([one.quadratic for one in self._softenings], dtype=np.intp)
        self._is_automatic = np.array([one.declared is True for one in self._softenings], dtype=bool)
        self._kinds = np.array([kind for local in self._subsystems for kind in local.layout.kinds])

    def declare(self, parameters: np.ndarray) -> None:
        """Write the penalties for the declared data into `parameters`, and size the slacks."""
        if not self._softenings:
            return
        probe = self._probe
        self._guesses = probe.per_quantity("guess")
        sizes = [local.scale[:count] for local, count in zip(self._subsystems, self._counts, strict=True)]
        self._sizes = np.concatenate(sizes) * (self._kinds != "slack")
        slopes = probe.slopes(self._guesses, parameters)
        of_rows = probe.edge_rows.largest(slopes.of_edges * probe.edge_quantities.spread(self._sizes))
        self._row_sizes = np.array([of_rows[rows].max(initial=0.0) or 1.0 for rows in self._rows])
        for local, softening, size in zip(self._owners, self._softenings, self._row_sizes, strict=True):
            local.scale[softening.family] = size
            parameters[softening.linear] = softening.declared
            parameters[softening.quadratic] = 0.0
        cost_sizes = self._cost_sizes(slopes.gradient, slopes.curvature)
        self._declared_cost_sizes = np.where(cost_sizes > 0, cost_sizes, 1.0)
        self._write(parameters, self._declared_cost_sizes)

    def follow(self, parameters: np.ndarray) -> None:
        """Raise the automatic penalties as far as this sample's states and signals have made the cost steeper."""
        if not self._is_automatic.any():
            return
        values = self._guesses.copy()
        values[self._kinds == "state"] = parameters[self._slots.states]
        growth = self._cost_sizes(*self._probe.cost_slopes(values, parameters)) / self._declared_cost_sizes
        powers = np.floor(np.log(np.maximum(growth, 1.0)) / np.log(_STEP))
        self._write(parameters, self._declared_cost_sizes * _STEP**powers)

    @property
    def has_automatic(self) -> bool:
        return bool(self._is_automatic.any())

    def firmer(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        """A copy, with the automatic penalties multiplied."""
        parameters = parameters.copy()
        parameters[self._linear[self._is_automatic]] *= factor
        parameters[self._quadratic[self._is_automatic]] *= factor
        return parameters

    def use(
        self, problem: Problem, solutions: list[LocalSolution], parameters: np.ndarray, counts: np.ndarray
    ) -> SlackUse:
        """`problem` is the rewritten one, and `counts` marks the subsystems that were solved with their costs."""
        violations = np.zeros(len(self._softenings))
        largest_pull = 0.0
        for at in np.flatnonzero(self._is_automatic).tolist():
            softening = self._softenings[at]
            index = self._owners[at].index
            if not counts[index]:
                continue
            solution = solutions[index]
            penalty = parameters[softening.linear]
            places = copies_of(problem, index, list(softening.slacks.values()))
            slacks = solution.variables[places]
            # Of a slack and the multiplier of its bound, one is zero but for the solver's tolerance.
            is_used = slacks / self._row_sizes[at] > np.abs(solution.bound_multipliers[places]) / penalty
            violations[at] = slacks[is_used].sum()
            largest_pull = max(largest_pull, solution.inequality_multipliers[softening.rows].max(initial=0.0) / penalty)
        return SlackUse(violations, largest_pull)

    def _cost_sizes(self, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """For each softening, the most that the cost changes when a variable that bears on it moves by its size."""
        parts = self._probe.parts
        sizes = self._sizes
        changes = np.abs(gradient) * sizes + _NUDGE / 2 * np.abs(curvature) * sizes**2
        return parts.spread(parts.largest(changes))[self._slacks]

    def _write(self, parameters: np.ndarray, cost_sizes: np.ndarray) -> None:
        chosen = self._is_automatic
        sizes = self._row_sizes
        parameters[self._linear[chosen]] = (_MARGIN * cost_sizes / sizes)[chosen]
        # A little curvature keeps the slack's Newton step finite, and leaves the penalty exact.
        parameters[self._quadratic[chosen]] = (cost_sizes / sizes**2)[chosen]
