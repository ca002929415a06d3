"""The rounds of the "newton" and "qp" updates.

Near the optimum, the prices take full Newton steps, which needs two or three rounds. When those steps go astray, the
interior-point rounds take over from the sample's start.
"""

from __future__ import annotations

import contextlib
import enum
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.coordination.plant_view import Measure, RoundReplies, SubsystemLostError
from dmpc_pyomo.coordination.price_rounds.fallback import InteriorPointFallback, looks_hard
from dmpc_pyomo.coordination.price_rounds.sensitivity_qp import qp_step
from dmpc_pyomo.coordination.price_rounds.slope_step import PriceStep, curves_up, slope_step, to_breakpoint
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.coordination.verification import WARY
from dmpc_pyomo.protocol.messages import Solve

_ROUNDS_TO_START_AGAIN = 15  # with fewer left, the interior-point rounds would not finish
_GOOD_RATE = 0.1  # of the error, from one round to the next: slopes that do worse have missed a change of active set
_POOR_RATE = 0.7  # of the least error so far
_POOR_ROUNDS_ALLOWED = 3
_RISES_ALLOWED = 1  # of a large error, in a row: one often comes with a new active set, and two with divergence
_FAR = 0.3  # an error after a step that, from a cold start, shows the start to be a hard one
_NEAR = 1e-3  # an error at which one slow round is more likely due to curvature than to a limit
# With more of both, one step by the QPs costs more than the rounds that it saves, unless it finishes the solve.
_MANY_ROWS, _MANY_CONTRIBUTIONS = 100, 1000
_MOST_CONTRIBUTIONS = 10_000  # past these it does so with few rows too, and takes as much memory as the whole model
_EXACT = 1e-3  # of the tolerance: an error that never shows in a result
_ROUGH = 30.0  # times the tolerance: a relative error of the prices that does
_NEARLY_SOLVED = 1e-2  # a local error at which the slopes are as good as at the solution
_OF_LAST_ERROR = 1e-2  # a local error that is lost in what the next round will miss by anyway
_ANY_ERROR = 1e3


class _Ending(enum.Enum):
    CONVERGED = enum.auto()
    ASTRAY = enum.auto()
    OUT_OF_ROUNDS = enum.auto()


@dataclass(frozen=True)
class _Trend:
    """How the error has moved over the rounds so far."""

    is_cold: bool
    error: float = np.inf
    residual: float = np.inf
    least: float = np.inf
    slow_rounds: int = 0
    poor_rounds: int = 0
    rises: int = 0
    has_stalled: bool = False  # far from the optimum of a cold start
    needs_qps: bool = False  # limits come and go, which slopes do not foresee

    @property
    def is_far(self) -> bool:
        return self.is_cold and self.error > _FAR

    @property
    def has_diverged(self) -> bool:
        return self.has_stalled or self.rises > _RISES_ALLOWED or self.poor_rounds > _POOR_ROUNDS_ALLOWED

    def after(self, step: PriceStep, measure: Measure) -> _Trend:
        error = measure.error
        now = replace(self, error=error, residual=measure.residual, least=min(self.least, error))
        if not step.is_full:
            return replace(now, needs_qps=self.needs_qps or now.is_far)
        is_slow = error > _GOOD_RATE * self.error
        has_stalled = now.is_far and error > _POOR_RATE * self.error
        if step.word == "qp":
            has_stalled = has_stalled and measure.residual > _POOR_RATE * self.residual
        return replace(
            now,
            slow_rounds=self.slow_rounds + is_slow,
            poor_rounds=self.poor_rounds + (error > _POOR_RATE * self.least),
            rises=self.rises + 1 if error > max(self.error, _FAR) else 0,
            has_stalled=has_stalled,
            needs_qps=self.needs_qps or now.is_far or (is_slow and (error > _NEAR or self.slow_rounds > 0)),
        )


class NewtonRounds:
    def __init__(self, rounds: Rounds, tol: float, shares_qps: bool, stops_at_breakpoints: bool) -> None:
        self._rounds = rounds
        self._plant = rounds.plant
        self._tol = tol
        rows = self._plant.rows
        most_contributions = _MANY_CONTRIBUTIONS if len(rows.labels) > _MANY_ROWS else _MOST_CONTRIBUTIONS
        is_large = len(rows.row) > most_contributions
        self._shares_qps = shares_qps and (self._plant.is_quadratic or not is_large)
        self._stops_at_breakpoints = stops_at_breakpoints

    def run(self, memory: Memory) -> CoordinationResult:
        while True:
            with contextlib.suppress(SubsystemLostError):  # the others then start again without it
                result = self._attempt(memory)
                if result:
                    return result
            if self._rounds.history and self._rounds.limit_reached():
                return self._rounds.stopped(None)
            memory = {name: values for name, values in memory.items() if name != "barrier"}

    def _attempt(self, memory: Memory) -> CoordinationResult | None:
        """None if a subsystem had to be frozen."""
        if "barrier" not in memory:  # otherwise the last sample ran out of time in the interior-point rounds
            ending, step = self._full_steps(memory)
            if ending is _Ending.CONVERGED:
                return self._rounds.converged()
            if ending is _Ending.OUT_OF_ROUNDS:
                return self._rounds.stopped({"prices": step.prices, "targets": step.targets})
        return InteriorPointFallback(self._rounds, self._tol).solve(memory)

    def _full_steps(self, memory: Memory) -> tuple[_Ending, PriceStep]:
        plant = self._plant
        rounds = self._rounds
        step = PriceStep("", *warm_start(plant, memory), is_exact=False)
        trend = _Trend(is_cold=not memory, needs_qps=plant.is_quadratic)
        may_polish = trend.is_cold
        is_refining = rounds.is_refining
        # The same prices would give an answer that has just failed its check, or is likely to.
        must_step = is_refining or (WARY in memory and plant.deadline is None and rounds.left() > 1)
        while True:
            can_start_again = rounds.left() > _ROUNDS_TO_START_AGAIN
            request = self._request(step, trend, can_start_again, is_refining)
            if must_step and request.inexact_tolerance and not is_refining:
                request.tolerance *= _EXACT  # so that no subsystem takes a step of its own to confirm its answer
            answer = plant.ask(request, step.starts)
            measure = rounds.judge(answer, step.prices)
            if answer.failed or (can_start_again and not step.word and looks_hard(memory, measure.error)):
                return _Ending.ASTRAY, step
            # An unfinished solve has not checked its curvature.
            if measure.error <= self._tol and not answer.error and not must_step:
                has_time = can_start_again and plant.deadline is None
                if has_time and not step.is_exact and not curves_up(plant, measure, step.prices):
                    return _Ending.ASTRAY, step
                if not (may_polish and has_time and self._shows(answer, measure, step.prices)):
                    return _Ending.CONVERGED, step
                may_polish = False
            trend = trend.after(step, measure)
            if can_start_again and step.is_full and trend.has_diverged:
                return _Ending.ASTRAY, step
            may_damp = not (trend.is_far and can_start_again)
            found = self._next_step(answer, measure, step.prices, trend.needs_qps, may_damp)
            if found is None and can_start_again:
                return _Ending.ASTRAY, step
            step = found or self._admm_step(answer, step.prices)
            if rounds.limit_reached():
                return _Ending.OUT_OF_ROUNDS, step
            rounds.next_step(step.word)
            must_step = False

    def _request(self, step: PriceStep, trend: _Trend, can_start_again: bool, is_refining: bool) -> Solve:
        request = Solve(step.prices[self._plant.rows.row], step.targets, tolerance=self._tol, follows=step.follows)
        if can_start_again:
            # Where Newton's method fails on a nonlinear problem, the interior-point rounds follow anyway. But their
            # one barrier is too coarse for a subsystem whose cost is tiny, which a failed check may be due to.
            request.effort = "solver" if self._plant.is_quadratic or is_refining else "newton"
            request.inexact_tolerance = self._inexact_tolerance(trend)
        return request

    def _inexact_tolerance(self, trend: _Trend) -> float:
        """A round that will not be the last need not solve exactly, since the next step removes local errors too."""
        plant = self._plant
        if plant.deadline or self._stops_at_breakpoints:  # any round may be acted on, or must show its active set
            return 0.0
        if plant.is_quadratic:  # one local step solves it
            return 0.0 if trend.is_cold or self._rounds.history else _NEARLY_SOLVED
        if trend.error == np.inf and not trend.is_cold:
            return _ANY_ERROR  # at last sample's prices, a unit with a flat cost would stray far from its warm start
        if trend.error**2 <= self._tol:
            return _EXACT * self._tol  # this round is likely to be the last, unless a unit keeps its factors
        return min(_NEARLY_SOLVED, _OF_LAST_ERROR * trend.error)

    def _shows(self, answer: RoundReplies, measure: Measure, prices: np.ndarray) -> bool:
        """Whether an error within the tolerance would show in the figures that a first solve reports."""
        if measure.error <= _EXACT * self._tol:
            return False
        rows = self._plant.rows
        tol = self._tol
        totals = measure.totals
        worth = np.abs(prices * measure.sizes).max(initial=0.0)
        pulls = np.nan_to_num(
            answer.weights * answer.proximal_multiplier * (answer.contributions - answer.targets) * answer.sizes
        )
        return bool(
            (~rows.is_link & (totals != 0) & (np.abs(measure.misses) > tol * np.abs(totals))).any()
            or abs(prices @ measure.violation) > tol * abs(answer.cost)
            or 0 < _ROUGH * tol * worth < np.abs(pulls).max(initial=0.0)
        )

    def _next_step(
        self, answer: RoundReplies, measure: Measure, prices: np.ndarray, needs_qps: bool, may_damp: bool
    ) -> PriceStep | None:
        plant = self._plant
        if not measure.error < np.inf:
            return None
        if self._shares_qps:
            step = None if needs_qps else slope_step(plant, answer, measure, prices, damps=False)
            step = step or qp_step(plant, answer, measure, prices)
            if step or not may_damp:
                return step
        step = slope_step(plant, answer, measure, prices, damps=True)
        return to_breakpoint(plant, answer, prices, step) if step and self._stops_at_breakpoints else step

    def _admm_step(self, answer: RoundReplies, prices: np.ndarray) -> PriceStep:
        plant = self._plant
        targets, prices = plant.project(answer.contributions + prices[plant.rows.row] / answer.weights, answer.weights)
        return PriceStep("admm", prices, targets, False)
