"""The default price update: clear the market on the subsystems' sensitivity QPs.

The step is guarded by an exact-penalty merit function with a watchdog. Full steps may make things worse
for a while; then the rounds go back to the best one, and take a shorter, damped step from there.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import repeat

import numpy as np

from dmpc_pyomo.numerics.clearing import Clearing
from dmpc_pyomo.numerics.messages import REACH, Prediction, Request
from dmpc_pyomo.numerics.quadratic import times
from dmpc_pyomo.strategies.base import Memory, Outcome, Rounds, warm_start
from dmpc_pyomo.strategies.market import Answer, Market, Measure

_WORSE_ROUNDS_ALLOWED = 2
_MOST_RETREATS = 6


@dataclass(eq=False)
class _Point:
    answer: Answer
    measure: Measure
    prices: np.ndarray
    clearing: Clearing | None = None
    was_cleared: bool = False


def by_qp(market: Market, memory: Memory, rounds: Rounds, tol: float) -> Outcome:
    row = market.couplings.row
    prices, targets = warm_start(market, memory)
    request = Request(prices[row], targets, tolerance=tol, wants="model")
    best: _Point | None = None
    elastic: Clearing | None = None
    caution, worse, retreats, frozen = 0, 0, 0, 0
    while True:
        answer = market.ask(request, tolerate=best is not None and retreats < _MOST_RETREATS)
        point = _Point(answer, market.measure(answer, prices), prices)
        measure = point.measure
        errors = (np.inf, np.inf) if answer.failed else (measure.residual, measure.gap)
        rounds.record(answer.plan, prices, *errors)
        if max(errors) <= tol:
            return rounds.converged(answer.plan, prices, {"prices": prices, "targets": answer.plan.contributions})
        if len(market.failures) > frozen:
            best, frozen = None, len(market.failures)
        is_best = not answer.failed and (best is None or elastic is not None or _is_better(market, point, best))
        if is_best or retreats >= _MOST_RETREATS:
            best, is_best, caution, worse, retreats = point, True, max(caution - 1, 0), 0, 0
        elif answer.failed or retreats or worse >= _WORSE_ROUNDS_ALLOWED:
            caution, retreats = min(caution + 1, _MOST_RETREATS), retreats + 1
        else:
            worse += 1
        origin = best if retreats and best is not None else point
        damping = 1e-4 * 8.0**caution if caution else 0.0
        clearing = origin.clearing = _clear(market, origin, damping, elastic)
        request = Request(prices, targets, 3.0**caution, tolerance=tol, wants="model", keep=is_best, back=retreats > 0)
        if clearing is None:
            weights = origin.answer.weights
            targets, prices = market.project(origin.answer.plan.contributions + origin.prices[row] / weights, weights)
            word = "admm"
        else:
            fraction = 0.5**retreats
            predicted = _predicted(origin.answer, clearing)
            if not clearing.is_feasible and elastic is not None and _is_stuck(measure, market.violation(predicted)):
                return rounds.infeasible(answer.plan, market.violation(predicted), measure.sizes)
            prices = origin.prices + fraction * (clearing.prices - origin.prices)
            targets = predicted + (1 - fraction) * (origin.answer.plan.contributions - predicted)
            parts = zip(origin.answer.models.items(), clearing.steps, clearing.multipliers, strict=True)
            request.predictions = {
                batch: Prediction(step, own, model.rows, fraction) for (batch, model), step, own in parts
            }
            word = "retreat" if retreats else "qp" if clearing.is_feasible else "elastic"
        elastic = None if clearing is None or clearing.is_feasible else elastic or clearing
        if rounds.limit_reached():
            return rounds.stopped({} if elastic else {"prices": prices, "targets": targets})
        rounds.next_step(word)
        request.prices, request.targets = prices[row], targets


def _clear(market: Market, point: _Point, damping: float, elastic: Clearing | None) -> Clearing | None:
    """Most limits are far from a small step. They are fetched only if the step turns out to be large."""
    answer = point.answer
    if not np.isfinite(point.measure.error):
        return None
    if point.was_cleared:
        return _clear_on_models(market, point, damping, elastic)
    point.was_cleared = True
    answer.models = answer.fetch_models(REACH * point.measure.error)
    clearing = _clear_on_models(market, point, damping, elastic)
    reaches = [np.abs(step).max(initial=0.0) for step in clearing.steps] if clearing else repeat(1e300)
    if any(reach > model.radius for reach, model in zip(reaches, answer.models.values(), strict=False)):
        answer.models = answer.fetch_models(np.inf)
        clearing = _clear_on_models(market, point, damping, elastic)
    return clearing


def _clear_on_models(market: Market, point: _Point, damping: float, elastic: Clearing | None) -> Clearing | None:
    answer = point.answer
    if not answer.models:
        return None
    standing = answer.plan.contributions.copy()
    for model in answer.models.values():
        standing[model.contributions[model.responds]] = 0.0
    fixed = market.couplings.total(standing)
    limits = market.lower - fixed, market.upper - fixed
    # Capped prices raise the curvature, which must not raise the cap in turn.
    cost_size = None if elastic is None else elastic.cost_size
    return market.clearer.clear(answer.models, limits, point.prices, point.measure.sizes, damping, cost_size)


def _predicted(answer: Answer, clearing: Clearing) -> np.ndarray:
    contributions = answer.plan.contributions.copy()
    for model, step in zip(answer.models.values(), clearing.steps, strict=True):
        responds = model.responds
        contributions[model.contributions[responds]] = (model.offsets + times(model.slopes, step))[responds]
    return contributions


def _is_better(market: Market, point: _Point, best: _Point) -> bool:
    if point.measure.error < 0.5 * best.measure.error:
        return True
    prices = [point.prices, best.prices, *([best.clearing.prices] if best.clearing else [])]
    penalty = 2 * market.largest_by_coupling(np.abs(prices).max(axis=0))
    new, old = (one.answer.plan.cost + penalty @ np.abs(one.measure.violation) for one in (point, best))
    return bool(new < old)


def _is_stuck(measure: Measure, predicted: np.ndarray) -> bool:
    """Whether even the capped prices leave the violation where it is."""
    actual, predicted = measure.violation / measure.sizes, predicted / measure.sizes
    return bool(abs(np.abs(actual).sum() - np.abs(predicted).sum()) <= 1e-2 * np.abs(predicted).sum())
