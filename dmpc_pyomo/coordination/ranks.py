"""Ranked limits: rank 1 is broken as little as it can be, then rank 2, and only then does the cost count.

The first solve takes them for soft limits. If none gives way, its plan is the answer. Otherwise each rank in turn gets
a penalty that rises until a higher one changes nothing. Its violations are then allowed, and a *guard* keeps the later
solves from adding to them. The last plan shows that they need not, so the guard rises until they do not.

Hard limits that cannot hold give way in each solve as they do without ranks, at a penalty far above any here.

The cost stays in every solve, far below the penalty. Without it most of a plan would be left undecided.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from dmpc_pyomo.coordination.rounds import CoordinationResult, History
from dmpc_pyomo.protocol.messages import Prioritise, Violations

_FIRST_PENALTY = 1e4  # times the size of the plant's cost, for a violation of a limit's own size
_EASY_PENALTY = 1e2  # the same, for a plan with the order roughly right after a solve has failed
_STEP = 100.0  # by which a penalty rises
_MOST_PENALTY = 1e14  # times that size: the cost is then round-off beside it
_SETTLED = 1e-5  # of a violation: a smaller change by one more step does not count
_SETTLED_IF_RELAXED = 1e-2  # the same if hard limits give way, whose own violations are no more exact
_STALLED = 0.5  # of a violation: if more is left after a step of the guard, the guard is not what it lacks
_ROUND_OFF = 1e-6  # of a limit's terms: the error of a trial, which is not put to the check
_TIME_FOR_A_SOLVE = 1.5  # times the longest so far
_TIME_FOR_A_RELAXED_SOLVE = 5.0  # the same if hard limits give way, since a solve that is cut short drops their plan

_Result = TypeVar("_Result", bound=CoordinationResult)


class RankedPlant(Protocol[_Result]):
    """The subsystems in one sample, whoever owns them."""

    def solve(self, is_trial: bool) -> _Result: ...

    def violations(self, result: _Result) -> Violations | None:
        """Those of the last solve, or None if they cannot be read."""

    def prioritise(self, request: Prioritise) -> None: ...

    def seconds_left(self) -> float: ...


class _Unsettled(Exception):
    """The sequence cannot go on, for the reason that it holds."""


def solve_by_rank(plant: RankedPlant[_Result]) -> _Result:
    """If the sequence is cut short, the result is its last plan, and has not converged."""
    return _Sequence(plant).run()


def joined(owners: Iterable[Violations]) -> Violations:
    each = list(owners)
    return Violations(
        ranks=np.concatenate([one.ranks for one in each]),
        amounts=np.concatenate([one.amounts for one in each]),
        weights=np.concatenate([one.weights for one in each]),
        cost_size=max(one.cost_size for one in each),
    )


class _Sequence(Generic[_Result]):
    """`_result` is always that of the last solve, since the subsystems keep no other."""

    def __init__(self, plant: RankedPlant[_Result]) -> None:
        self._plant = plant
        self._history: History = []
        self._longest = 0.0  # seconds of a solve
        self._solve(is_trial=False)
        self._is_relaxed = bool(self._result.breaches)
        self._precision = _SETTLED_IF_RELAXED if self._is_relaxed else _SETTLED

    def run(self) -> _Result:
        if not self._has_optimum():
            return self._result
        try:
            self._settle_all(self._violations())
        except _Unsettled as cause:
            reason = f"the limits may not give way in the order of their ranks, since {cause}"
            return replace(self._result, history=self._history, converged=False, reason=reason)
        return replace(self._result, history=self._history)

    def _settle_all(self, found: Violations) -> None:
        if not found.amounts.any():
            return
        unit = found.cost_size or 1.0
        settled = 0
        given_up = np.zeros(len(found.ranks))
        for rank in np.unique(found.ranks).tolist():
            is_own = found.ranks == rank
            if found.amounts[is_own].any():
                found = self._least_violation(rank, settled, found, given_up, unit)
                given_up = np.where(is_own, found.amounts, given_up)
                settled = rank
        past_last = int(found.ranks.max()) + 1
        self._guarded(Prioritise(past_last, None, _FIRST_PENALTY * unit, math.inf, settled), given_up, unit)

    def _least_violation(
        self, rank: int, settled: int, found: Violations, given_up: np.ndarray, unit: float
    ) -> Violations:
        """`settled` is the rank of the last such search, whose violations are still to be allowed."""
        is_own = found.ranks == rank
        lightest = found.weights[is_own].min()
        level = _FIRST_PENALTY * unit
        request = Prioritise(rank, level / lightest, _STEP * level, unit, settled)
        before = None
        while level < _MOST_PENALTY * unit:
            found, request = self._guarded(request, given_up, unit)
            if not found.amounts[is_own].any() or _agree(found, before, is_own, self._precision):
                return found
            level *= _STEP
            request = replace(request, penalty=level / lightest, guard=_STEP * request.guard)
            self._solve_with(replace(request, is_trial=True))
            if self._has_optimum() and _agree(found, self._violations(), is_own, self._precision):
                return found
            before = found
        raise _Unsettled(f"no penalty on rank {rank} was high enough")

    def _guarded(self, request: Prioritise, given_up: np.ndarray, unit: float) -> tuple[Violations, Prioritise]:
        """Solve, and raise the request's guard until it is high enough for the earlier ranks."""
        before = None
        while True:
            self._solve_with(request)
            request = replace(request, gives_up=0)
            if self._result.has_failed:  # often for its start, the answer to quite other penalties
                self._solve_with(request)
            if not self._has_optimum():
                cause = self._result.reason or "the hard limits could not be met"
                self._retreat(request.rank, unit)
                raise _Unsettled(cause)
            found = self._violations()
            is_passed = (found.ranks < request.rank) & (found.amounts > 0)
            if not is_passed.any() or _is_left_over(found, before, self._precision * given_up, is_passed):
                return found, request
            if request.guard >= _MOST_PENALTY * unit:
                raise _Unsettled(f"no penalty on rank {found.ranks[is_passed].min()} was high enough")
            request = replace(request, guard=_STEP * request.guard)
            before = found

    def _retreat(self, rank: int, unit: float) -> None:
        """If there is time, replace a plan that came to nothing by one that puts the earlier ranks first."""
        if self._has_time():
            self._solve_with(Prioritise(rank, None, _FIRST_PENALTY * unit, _EASY_PENALTY * unit))

    def _has_optimum(self) -> bool:
        """Penalties cannot change whether the hard limits can hold, so a new breach is a failure of the solve."""
        return self._result.converged and (self._is_relaxed or not self._result.breaches)

    def _has_time(self) -> bool:
        margin = _TIME_FOR_A_RELAXED_SOLVE if self._is_relaxed else _TIME_FOR_A_SOLVE
        return self._plant.seconds_left() > margin * self._longest

    def _solve_with(self, request: Prioritise) -> None:
        if not self._has_time():
            raise _Unsettled("the deadline left no time for another solve")
        self._plant.prioritise(request)
        self._solve(request.is_trial)

    def _solve(self, is_trial: bool) -> None:
        started = time.perf_counter()
        self._result = self._plant.solve(is_trial)
        self._longest = max(self._longest, time.perf_counter() - started)
        self._history += self._result.history

    def _violations(self) -> Violations:
        found = self._plant.violations(self._result)
        if found is None:
            raise _Unsettled("a subsystem's violations could not be read")
        return found


def _is_left_over(found: Violations, before: Violations | None, most: np.ndarray, is_passed: np.ndarray) -> bool:
    """Whether what no guard takes away is small enough to pass.

    The plan that gave the allowances met its couplings only to a tolerance, so they may be too small for any plan.
    """
    if before is None:
        return False
    amounts = found.amounts[is_passed]
    has_stalled = amounts > _STALLED * before.amounts[is_passed]
    return bool(np.all(has_stalled & (amounts <= most[is_passed])))


def _agree(found: Violations, other: Violations | None, is_own: np.ndarray, precision: float) -> bool:
    if other is None:
        return False
    noise = _ROUND_OFF * found.weights[is_own]
    return np.allclose(other.amounts[is_own], found.amounts[is_own], precision, noise)
