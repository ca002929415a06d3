"""An owner's part in the solves of `coordination/ranks.py`: it reads its violations, and sets its penalties."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.penalties import Penalties, SoftLimit
from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.protocol.messages import Mode, Prioritise, Violations

# A violation v, in the size of its limit, counts as v + _EVENNESS v². The square makes the least violation unique at
# every time, so that allowing it takes no freedom from the later ranks. It also lets like limits share evenly.
_EVENNESS = 0.01
_ROUND_OFF = 1e-7  # of a limit's terms: a smaller violation is within the tolerance of the solve
_ROOM = 1e-7  # of a limit's terms, allowed beyond its least violation, so that the later solves are not degenerate
# Times the guard, for a limit that held in its own rank's solve, and on which two later ones left a trace. What their
# tolerance leaves over then falls on a limit that has given way.
_FIRMER = 10.0
_TRACE = 1e-5  # of a limit's terms


class OwnRanks:
    """It serves one sample. `parameters` are those for the next solve."""

    def __init__(self, penalties: Penalties, parameters: np.ndarray) -> None:
        self.parameters = parameters
        self._penalties = penalties
        self._first = parameters
        self._limits = penalties.limits
        self._is_ranked = np.array([limit.softening.rank > 0 for limit in self._limits], dtype=bool)
        self._sizes = np.array([limit.size for limit in self._limits])  # narrowed to the terms of a plan
        self._wanted: dict[int, np.ndarray] = {}  # by limit, the further allowance that the last plan needs
        self._given_up: set[int] = set()  # the limits that have an allowance
        self._traces = np.zeros(len(self._limits), dtype=int)  # by limit, the solves that left one
        self._is_trial = False

    def violations(self, solutions: list[LocalSolution], modes: np.ndarray) -> Violations:
        """Of a plan that was solved with `parameters`. Only subsystems that were free have their limits."""
        slacks = {
            at: _used_slacks(limit, solutions[limit.subsystem], self.parameters)
            for at, limit in enumerate(self._limits)
            if limit.softening.rank and modes[limit.subsystem] == Mode.FREE
        }
        amounts = np.zeros(len(self._limits))
        wanted = {}
        if any(own.any() for own in slacks.values()):
            terms = self._penalties.terms_at(solutions, self.parameters)
            for at, own in slacks.items():
                is_broken = own > _ROUND_OFF * terms[at]
                if is_broken.any():
                    amounts[at] = own[is_broken].sum()
                    wanted[at] = np.where(is_broken, own + _ROOM * terms[at], 0.0)
                    self._sizes[at] = min(self._sizes[at], terms[at])
        if not self._is_trial:
            self._wanted = wanted
        ranks = np.array([limit.softening.rank for limit in self._limits], dtype=np.intp)
        weights = np.array([_weight(limit) for limit in self._limits])
        ranked = self._is_ranked
        cost_size = self._penalties.cost_size(self._first)
        return Violations(ranks[ranked], (weights * amounts)[ranked], (weights * self._sizes)[ranked], cost_size)

    def prioritise(self, request: Prioritise) -> None:
        parameters = self.parameters.copy()
        for at, limit in enumerate(self._limits):
            softening = limit.softening
            if softening.rank == request.gives_up and at in self._wanted:
                parameters[list(softening.allowances.values())] += self._wanted[at]
                self._given_up.add(at)
            if at in self._wanted and at not in self._given_up:
                self._traces[at] += self._wanted[at].max() < _TRACE * self._sizes[at]
            parameters[[softening.linear, softening.quadratic]] = self._penalty(at, request)
        self.parameters = parameters
        self._is_trial = request.is_trial

    def _penalty(self, at: int, request: Prioritise) -> np.ndarray:
        """The factors on a limit's slacks and on their squares."""
        limit = self._limits[at]
        softening = limit.softening
        size = self._sizes[at]
        if softening.rank == request.rank and request.penalty is not None:
            return request.penalty * _weight(limit) * np.array([1.0, _EVENNESS / limit.size])
        if 0 < softening.rank < request.rank:
            guard = request.guard * (_FIRMER if self._traces[at] >= 2 else 1.0)
            return guard / size * np.array([1.0, _EVENNESS / size])
        first = self._first[[softening.linear, softening.quadratic]]
        return first * min(1.0, request.idle / (first[0] * size))


def _weight(limit: SoftLimit) -> float:
    """Of one unit of violation, among the limits of one rank."""
    declared = limit.softening.declared
    return 1 / limit.size if declared is True else declared


def _used_slacks(limit: SoftLimit, solution: LocalSolution, parameters: np.ndarray) -> np.ndarray:
    """An interior-point solver leaves a trace in every slack. One that is in use has no multiplier on its bound."""
    places = list(limit.softening.slacks.values())
    slacks = solution.variables[places]
    pull = np.abs(solution.bound_multipliers[places]) / parameters[limit.softening.linear]
    return np.where(slacks / limit.size > pull, slacks, 0.0)
