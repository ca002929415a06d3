"""The rounds of the "newton" and "qp" updates.

Near the optimum, each subsystem solves its problem in every round, and the prices take full Newton steps. That
needs two or three rounds. When those steps go astray, the interior-point rounds take over from the sample's start.
"""

from __future__ import annotations

import contextlib

import numpy as np

from dmpc_pyomo.coordination.plant_view import Measure, RoundReplies, SubsystemLostError
from dmpc_pyomo.coordination.price_rounds.fallback import InteriorPointFallback
from dmpc_pyomo.coordination.price_rounds.sensitivity_qp import qp_step
from dmpc_pyomo.coordination.price_rounds.slope_step import PriceStep, slope_step, to_breakpoint
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.protocol.messages import Solve

_ROUNDS_TO_START_AGAIN = 15  # with fewer left, the interior-point rounds would not finish
_GOOD_RATE = 0.1  # of the error, from one round to the next: slopes that do worse have missed a change of active set
_POOR_RATE = 0.7  # of the least error so far
_POOR_ROUNDS_ALLOWED = 3
_RISES_ALLOWED = 1  # of a large error, in a row: one often comes with a new active set, and two with divergence
_FAR = 0.3  # an error after a step that, from a cold start, shows the start to be a hard one
# With more of both, one step by the QPs costs more than the rounds that it saves, unless it finishes the solve.
_MANY_ROWS, _MANY_CONTRIBUTIONS = 100, 1000
_EXACT = 1e-3  # of the tolerance: an error that never shows in a result
_ROUGH = 30.0  # times the tolerance: a relative error of the prices that does
_NEARLY_SOLVED = 1e-2  # a local error at which the slopes are as good as at the solution
_OF_LAST_ERROR = 1e-2  # a local error that is lost in what the next round will miss by anyway


class NewtonRounds:
    def __init__(self, rounds: Rounds, tol: float, shares_qps: bool, stops_at_breakpoints: bool) -> None:
        self._rounds = rounds
        self._plant = rounds.plant
        self._tol = tol
        rows = self._plant.rows
        is_large = len(rows.labels) > _MANY_ROWS and len(rows.row) > _MANY_CONTRIBUTIONS
        self._shares_qps = shares_qps and (self._plant.is_quadratic or not is_large)
        self._stops_at_breakpoints = stops_at_breakpoints

    def run(self, memory: Memory) -> CoordinationResult:
        while True:
            with contextlib.suppress(SubsystemLostError):  # the others then start again without it
                verdict = None if "barrier" in memory else self._full_steps(memory)
                verdict = verdict or InteriorPointFallback(self._rounds, self._tol).solve(memory)
                if verdict:
                    return verdict
            if self._rounds.history and self._rounds.limit_reached():
                return self._rounds.stopped(None)
            memory = {name: values for name, values in memory.items() if name != "barrier"}

    def _full_steps(self, memory: Memory) -> CoordinationResult | None:
        """None when they have gone astray."""
        plant = self._plant
        rounds = self._rounds
        tol = self._tol
        is_cold = not memory
        step = PriceStep("", *warm_start(plant, memory), True)
        least = last = last_residual = np.inf
        poor_rounds = 0
        rises = 0
        polishes = is_cold
        needs_qps = plant.is_quadratic
        while True:
            can_start_again = rounds.left() > _ROUNDS_TO_START_AGAIN
            request = Solve(step.prices[plant.rows.row], step.targets, tolerance=tol, follows=step.follows)
            if can_start_again:
                # The general solver is slow, and cannot be stopped at a deadline. It pays only at the last sample's
                # prices: where others defeat Newton's method, the interior-point rounds mostly follow anyway.
                is_worth_solver = plant.is_quadratic
                request.effort = "solver" if is_worth_solver else "newton"
                request.inexact_tolerance = self._inexact_tolerance(last, is_cold)
            answer = plant.ask(request, step.starts)
            prices = step.prices
            measure = rounds.judge(answer, prices)
            if answer.failed:
                return None
            if measure.error <= tol and not answer.error:  # an unfinished solve has not checked its curvature
                if not (
                    polishes and can_start_again and plant.deadline is None and self._shows(answer, measure, prices)
                ):
                    return rounds.converged()
                polishes = False
            is_far = is_cold and measure.error > _FAR
            needs_qps |= is_far
            if step.word not in ("", "breakpoint"):
                needs_qps |= measure.error > _GOOD_RATE * last
                poor_rounds += measure.error > _POOR_RATE * least
                is_hard = is_far and measure.error > _POOR_RATE * last
                is_hard &= step.word != "qp" or measure.residual > _POOR_RATE * last_residual
                rises = rises + 1 if measure.error > max(last, _FAR) else 0
                if can_start_again and (is_hard or rises > _RISES_ALLOWED or poor_rounds > _POOR_ROUNDS_ALLOWED):
                    return None
            found = self._next_step(answer, measure, prices, needs_qps, not (is_far and can_start_again))
            if found is None and can_start_again:
                return None
            step = found or self._admm_step(answer, prices)
            if rounds.limit_reached():
                return rounds.stopped({"prices": step.prices, "targets": step.targets})
            rounds.next_step(step.word)
            last = measure.error
            last_residual = measure.residual
            least = min(least, measure.error)

    def _inexact_tolerance(self, last_error: float, is_cold: bool) -> float:
        """A round that will not be the last need not solve exactly, since the next step removes local errors too."""
        plant = self._plant
        if plant.deadline or self._stops_at_breakpoints:  # any round may be acted on, or must show its active set
            return 0.0
        if plant.is_quadratic and (is_cold or self._rounds.history):  # one local step solves it
            return 0.0
        return min(_NEARLY_SOLVED, _OF_LAST_ERROR * last_error) if last_error**2 > self._tol else 0.0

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
