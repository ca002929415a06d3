"""Makes sure that a limit with `soft=True` holds whenever it can.

A linear penalty is exact only if it exceeds the limit's multiplier, and the automatic one is an estimate. So a plan in
which such a limit gives way is solved again with higher penalties. If that brings the violation down, the higher ones
stay for as long as they are needed. This is the steering rule of Byrd, Nocedal and Waltz (2008).

All the automatic penalties share one factor, their *firmness*, so that limits in conflict keep their shares.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.penalties import Penalties, SlackUse
from dmpc_pyomo.compiler.problem import LocalSolution
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.ranks import Solver, solve_ranked
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.protocol.messages import Mode

_STEP = 100.0  # by which the firmness rises or falls
_MOST_FIRMNESS = 1e12  # past this, the other costs are round-off beside the penalty
_WORTHWHILE = 1e-2  # of a violation: a smaller gain is not worth the worse conditioning
_NOTICEABLE = 1e-9  # of a violation: a smaller gain is round-off. A larger one may grow at the next step.
_SPARE = 1e-5  # of the penalty: with multipliers below this, a step less leaves the usual margin
_SAMPLES_BETWEEN_TESTS = 10  # while the same limits give way
_TIME_FOR_A_TEST = 2.0  # times what the sample has taken so far


@dataclass(frozen=True, eq=False)
class _Trial:
    firmness: float
    parameters: np.ndarray
    result: SolveResult
    use: SlackUse


class SoftLimits:
    def __init__(self, planner: Planner, penalties: Penalties) -> None:
        self._planner = planner
        self._penalties = penalties
        self._firmness = 1.0
        self._tested: list[int] = []  # the limits that gave way at the last test, and still do

    def solve(self, solve: Solver, request: PlanRequest, sample: int = 0) -> tuple[SolveResult, np.ndarray]:
        """The result, and the parameters that it was solved with."""
        if not self._penalties.has_automatic:
            return solve_ranked(solve, request, self._planner, self._penalties)
        result, parameters = self._solved_at(self._firmness, solve, request)
        first = self._measured(self._firmness, parameters, result)
        if first is None:
            return result, parameters

        giving_way = np.flatnonzero(first.use.violations).tolist()
        if not giving_way and self._firmness > 1 and first.use.largest_pull < _SPARE:
            self._firmness /= _STEP
        is_known = set(giving_way) <= set(self._tested) and sample % _SAMPLES_BETWEEN_TESTS != 0
        if not giving_way or is_known:
            self._tested = giving_way
        elif self._has_time(request):
            first = self._firmest(solve, request, first)
            self._firmness = first.firmness
            self._tested = np.flatnonzero(first.use.violations).tolist()
        return first.result, first.parameters

    def _firmest(self, solve: Solver, request: PlanRequest, best: _Trial) -> _Trial:
        """Raise the penalties while that pays, and leave the planner as the best trial left it."""
        planner = self._planner
        last = best
        last_gain = 0.0
        history = list(best.result.history)
        snapshot: dict[str, Any] | None = planner.snapshot()
        while last.use.violations.any() and last.firmness < _MOST_FIRMNESS and self._has_time(request):
            result, parameters = self._solved_at(_STEP * last.firmness, solve, replace(request, may_relax=False))
            history += result.history
            trial = self._measured(_STEP * last.firmness, parameters, result)
            gain = _gain(last, trial) if trial else 0.0
            if trial and _gain(best, trial) > _WORTHWHILE:
                best = trial
                snapshot = planner.snapshot()
            elif trial is None or gain <= max(last_gain, _NOTICEABLE):
                break
            last = trial
            last_gain = gain
        if snapshot and planner.is_idle:
            planner.restore(snapshot)
        return replace(best, result=replace(best.result, history=history))

    def _solved_at(self, firmness: float, solve: Solver, request: PlanRequest) -> tuple[SolveResult, np.ndarray]:
        firm = replace(request, parameters=self._penalties.firmer(request.parameters, firmness))
        return solve_ranked(solve, firm, self._planner, self._penalties)

    def _measured(self, firmness: float, parameters: np.ndarray, result: SolveResult) -> _Trial | None:
        """None if the solve tells nothing of the limits."""
        if not result.is_solved:
            return None
        try:
            solutions: list[LocalSolution] = result.solutions()
        except DmpcError:  # nobody was due, or a worker was lost
            return None
        is_free = result.modes == Mode.FREE
        use = self._penalties.use(self._planner.problem, solutions, parameters, is_free)
        return _Trial(firmness, parameters, replace(result, solutions=lambda: solutions), use)

    def _has_time(self, request: PlanRequest) -> bool:
        return self._planner.seconds_left(request) > _TIME_FOR_A_TEST * (time.perf_counter() - request.started)

    def snapshot(self) -> dict[str, Any]:
        return {"firmness": self._firmness, "tested": self._tested}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._firmness = snapshot.get("firmness", 1.0)
        self._tested = snapshot.get("tested", [])


def _gain(before: _Trial, after: _Trial) -> float:
    """The largest share by which a limit's violation has fallen."""
    was_violated = before.use.violations > 0
    return float((1 - after.use.violations[was_violated] / before.use.violations[was_violated]).max())
