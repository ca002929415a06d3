"""Exact penalties for soft bounds and constraints, sized from the costs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.compiler.local_builder import Softening
from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.chain import copies_of
from dmpc_pyomo.compiler.rewrites.ranks import RankedLimit
from dmpc_pyomo.compiler.sizes.probe import SizeProbe
from dmpc_pyomo.protocol.grid import Runs
from dmpc_pyomo.solvers.magnitudes import one_for_zero

# A linear penalty is exact once it exceeds the constraint's multiplier, which is about the change of cost
# over the change of the constraint. This is the margin on that estimate.
_MARGIN = 1e3
_NUDGE = 0.1  # of a size: the change of cost is measured over this step
_STEP = 10.0  # a penalty rises by whole powers of this, so that most samples leave the problem as it was
# Until a conflict is found, each rank's penalty is so many times the next one's, for the last few ranks. A sample with
# time for one solve then has the order roughly right.
_GRADE = 10.0
_MOST_GRADES = 3


class SlackUse(NamedTuple):
    """What a plan makes of the limits with automatic penalties."""

    violations: np.ndarray  # of each limit, added up over its times
    largest_pull: float  # the largest multiplier of any of them, over its penalty


class SoftLimit(NamedTuple):
    subsystem: int
    softening: Softening
    size: float  # of its largest term, by the declared sizes of its variables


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
        self._allowances = [slot for one in self._softenings for slot in one.allowances.values()]
        ranks = np.array([one.rank for one in self._softenings], dtype=np.intp)
        self._is_ranked = ranks > 0
        self._is_automatic = np.array([one.declared is True for one in self._softenings], dtype=bool) & ~self._is_ranked
        later_ranks = (np.unique(ranks) > ranks[:, None]).sum(axis=1) * self._is_ranked
        self._grades = _GRADE ** np.minimum(later_ranks, _MOST_GRADES)
        self._kinds = np.array([kind for local in self._subsystems for kind in local.layout.kinds])

    def declare(self, parameters: np.ndarray) -> None:
        """Write the penalties for the declared data into `parameters`, and size the slacks."""
        probe = self._probe
        self._guesses = probe.per_quantity("guess")
        sizes = [local.scale[:count] for local, count in zip(self._subsystems, self._counts, strict=True)]
        self._sizes = np.concatenate(sizes) * (self._kinds != "slack")
        if not self._softenings:
            return
        slopes = probe.slopes(self._guesses, parameters)
        self._row_sizes = one_for_zero(self._largest_terms(slopes.of_edges, self._sizes))
        for local, softening, size in zip(self._owners, self._softenings, self._row_sizes, strict=True):
            local.scale[softening.family] = size
            parameters[softening.linear] = softening.declared
            parameters[softening.quadratic] = 0.0
        cost_sizes = self._cost_sizes(slopes.gradient, slopes.curvature)
        self._declared_cost_sizes = np.where(cost_sizes > 0, cost_sizes, 1.0)
        self._write(parameters, self._declared_cost_sizes)

    def follow(self, parameters: np.ndarray) -> None:
        """Raise the automatic penalties as far as this sample's states and signals have made the cost steeper."""
        if not (self._is_automatic | self._is_ranked).any():
            return
        growth = self._cost_sizes(*self._present_cost_slopes(parameters)) / self._declared_cost_sizes
        powers = np.floor(np.log(np.maximum(growth, 1.0)) / np.log(_STEP))
        self._write(parameters, self._declared_cost_sizes * _STEP**powers)

    def _present_cost_slopes(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._guesses.copy()
        values[self._kinds == "state"] = parameters[self._slots.states]
        return self._probe.cost_slopes(values, parameters)

    def cost_size(self, parameters: np.ndarray) -> float:
        """The most that the cost, without penalties, changes when any variable moves by its size."""
        return float(self._cost_changes(*self._present_cost_slopes(parameters)).max(initial=0.0))

    @property
    def limits(self) -> list[SoftLimit]:
        if not self._softenings:
            return []
        owners = [local.index for local in self._owners]
        return list(map(SoftLimit, owners, self._softenings, self._row_sizes.tolist()))

    @property
    def ranked(self) -> list[RankedLimit]:
        pairs = zip(self._owners, self._softenings, strict=True)
        return [RankedLimit(one.name.removesuffix(".slack"), local.index, one.rank) for local, one in pairs if one.rank]

    def terms_at(self, solutions: list[LocalSolution], parameters: np.ndarray) -> np.ndarray:
        """The magnitude of each soft limit's largest term in a plan."""
        magnitudes = []
        for local, solution in zip(self._subsystems, solutions, strict=True):
            labels = local.layout.variables
            magnitudes.append(Runs(labels).largest(np.abs(solution.variables[: len(labels)])))
        counted = [own[:count] for own, count in zip(magnitudes, self._counts, strict=True)]
        return self._largest_terms(self._probe.slopes(self._guesses, parameters).of_edges, np.concatenate(counted))

    def _largest_terms(self, slopes: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        probe = self._probe
        of_rows = probe.edge_rows.largest(slopes * probe.edge_quantities.spread(magnitudes))
        return np.array([of_rows[rows].max(initial=0.0) for rows in self._rows])

    @property
    def has_ranks(self) -> bool:
        return bool(self._is_ranked.any())

    @property
    def has_automatic(self) -> bool:
        return bool(self._is_automatic.any())

    def firmer(self, parameters: np.ndarray, factor: float) -> np.ndarray:
        """A copy, with the automatic penalties multiplied."""
        parameters = parameters.copy()
        parameters[self._linear[self._is_automatic]] *= factor
        parameters[self._quadratic[self._is_automatic]] *= factor
        return parameters

    def without_allowances(self, parameters: np.ndarray) -> np.ndarray:
        """A copy, in which the ranked limits stand where they were declared."""
        parameters = parameters.copy()
        parameters[self._allowances] = 0.0
        return parameters

    def with_ranks_of(self, solved: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """A copy of `parameters`, with the allowances and penalties that a sequence of solves has left in `solved`."""
        parameters = parameters.copy()
        slots = [*self._allowances, *self._linear, *self._quadratic]
        parameters[slots] = solved[slots]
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
        return parts.spread(parts.largest(self._cost_changes(gradient, curvature)))[self._slacks]

    def _cost_changes(self, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return np.abs(gradient) * self._sizes + _NUDGE / 2 * np.abs(curvature) * self._sizes**2

    def _write(self, parameters: np.ndarray, cost_sizes: np.ndarray) -> None:
        chosen = self._is_automatic | self._is_ranked
        cost_sizes = cost_sizes * self._grades
        sizes = self._row_sizes
        parameters[self._linear[chosen]] = (_MARGIN * cost_sizes / sizes)[chosen]
        # A little curvature keeps the slack's Newton step finite, and leaves the penalty exact.
        parameters[self._quadratic[chosen]] = (cost_sizes / sizes**2)[chosen]
