"""No rounds have converged until their answer has passed the check of `optimality/`.

Each subsystem checks its own conditions at the prices, and the coordinator checks the couplings. When the check
fails, the rounds go on from that answer with a finer tolerance, and with sizes that are taken from the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.coordination.plant_view import PlantView, SubsystemLostError
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds
from dmpc_pyomo.optimality.check import coupling_errors, earned_prices, missed
from dmpc_pyomo.protocol.messages import Check, Checked, Resize

_MOST_ATTEMPTS = 6  # each gains at least two digits of a size that was guessed wrongly
_FINER = 1e-2, 0.3  # the range of the factor on the error that the rounds reached, for the next attempt's tolerance
_FINEST = 1e-11  # a scaled error that round-off still allows
_WRONG_SIZES = 30.0  # times the tolerance: an error that comes from the sizes, and not from stopping a round early
_MAY_BE_ZERO = 1e-6  # of the plant's cost size: prices that are worth less may be round-off
_MOST_HOPS = 20  # through subsystems that have no magnitude of their own, such as idle pipes

# In the memory: the samples for which no first round is taken for an answer, since one has failed the check. That
# happens in sample after sample as a plant settles, and its forces vanish. One step costs less than such a failure.
WARY = "wary"
_WARY_SAMPLES = 20

# Rounds that start from a memory, and stop at a scaled error.
Attempt = Callable[[Memory, float], CoordinationResult]


@dataclass(frozen=True, eq=False)
class _Result:
    error: float
    prices: np.ndarray
    contributions: np.ndarray
    cost_change: float


def verified(rounds: Rounds, attempt: Attempt, memory: Memory, tol: float) -> CoordinationResult:
    """The verdict of the first attempt whose answer passes at `tol`, or that does not claim to have converged."""
    plant = rounds.plant
    scaled_tol = tol
    error = np.inf
    wary_samples = int(memory.get(WARY, 0)) - 1
    for _ in range(_MOST_ATTEMPTS):
        verdict = attempt(memory, scaled_tol)
        if not verdict.converged or plant.penalty:  # a plan whose limits gave way claims no optimum
            return verdict
        if plant.request.is_trial:
            return verdict
        memory = verdict.memory or {}
        try:
            result = _checked(plant, verdict, tol)
            error = result.error
            if error <= tol:
                return _passed(verdict, result, wary_samples)
            if len(verdict.history) == 1:
                wary_samples = _WARY_SAMPLES
            if error > _WRONG_SIZES * tol:
                plant.exchange(Resize())
                plant.cost_size = 0.0
                memory = {name: memory[name] for name in ("prices", "targets")}
            scaled_tol = max(_finer(scaled_tol, verdict, tol / error), _FINEST)
        except SubsystemLostError:
            pass  # the others go on without it
        if rounds.limit_reached():
            break
        rounds.next_step("refine")
        rounds.forget_best()
    rounds.next_step("stop")
    reason = f"the rounds came to rest, but {missed(error)}"
    return replace(verdict, converged=False, reason=reason, can_go_on=bool(rounds.limit_reached()))


def _passed(verdict: CoordinationResult, result: _Result, wary_samples: int) -> CoordinationResult:
    memory = verdict.memory
    if memory and wary_samples > 0:
        memory = memory | {WARY: np.array(float(wary_samples))}
    cost = verdict.cost + result.cost_change
    return replace(verdict, cost=cost, contributions=result.contributions, prices=result.prices, memory=memory)


def _finer(scaled_tol: float, verdict: CoordinationResult, needed_factor: float) -> float:
    """The next attempt's tolerance. The error at which interior-point rounds stop hides their barrier."""
    history = verdict.history
    if len(history) > 1 and history[-2][3] == "barrier":
        return scaled_tol * _FINER[0]
    reached = min(scaled_tol, max(history[-1][1:3]))
    return reached * float(np.clip(_FINER[1] * needed_factor, *_FINER))


def _checked(plant: PlantView, verdict: CoordinationResult, tol: float) -> _Result:
    rows = plant.rows
    contributions = verdict.contributions
    terms = rows.runs.level(rows.total(np.abs(contributions)))
    prices = earned_prices(verdict.prices, rows.total(contributions), (plant.lower, plant.upper), terms, tol)
    result = _at_prices(plant, contributions, prices, tol)
    worth = np.abs(prices * terms).max(initial=0.0)
    if result.error <= tol or not 0 < worth < _MAY_BE_ZERO * (plant.cost_size or 1.0):
        return result
    # In a plant where nothing has a price, the prices are all round-off.
    free = _at_prices(plant, contributions, np.zeros_like(prices), tol)
    return free if free.error <= tol else result


def _at_prices(plant: PlantView, contributions: np.ndarray, prices: np.ndarray, tol: float) -> _Result:
    """A subsystem that is idle or costs nothing has only its neighbours' magnitudes to go by, which take a hop each."""
    rows = plant.rows
    row = plant.rows.row
    known = np.zeros((2, len(prices)))
    cost_change = 0.0
    for _ in range(_MOST_HOPS):
        replies: dict[int, Checked] = plant.exchange(Check(prices[row], known[0, row], known[1, row], tol))
        cost_change += sum(float(reply.cost_change.sum()) for reply in replies.values())
        told = plant.gather(replies, "contributions", contributions)
        contributions = np.where(np.isnan(told), contributions, told)
        found = np.array(
            [rows.least_known(plant.gather(replies, name, 0.0)) for name in ("magnitudes", "price_magnitudes")]
        )
        terms = rows.total(np.abs(contributions))
        errors = coupling_errors(rows.total(contributions), (plant.lower, plant.upper), terms, found[0])
        error = float(np.concatenate([errors, *(reply.error for reply in replies.values())]).max(initial=0.0))
        if error <= tol or not ((found > 0) & (known == 0)).any():
            break
        known = found
    return _Result(error, prices, contributions, cost_change)
