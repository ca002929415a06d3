"""Newton's method for like problems: each step solves a QP, from a guess at its active set.

There is no line search. A member whose steps grow has failed, and its caller turns to another method. A member is
solved only once its nonlinear problem, evaluated at the last point, meets the optimality conditions, and the last
factorisation has shown that its cost curves up. A step from no multipliers does not show that, since it leaves out
the curvature of the constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.local.linearisation import Linearisation
from dmpc_pyomo.agent.local.posed import Iterate, PosedProblems
from dmpc_pyomo.solvers.active_set import ActiveSet, solve_qps

Resize = Callable[[np.ndarray], np.ndarray]  # from the variables, their sizes

_MOST_STEPS = 16  # counting those that only raise the proximal multiplier
_MOST_PROXIMAL_MULTIPLIER = 1e4
_PROXIMAL_RISE = 10.0
_MOST_GROWTH = 4.0  # a step that is this many times the last shows divergence
_OF_TOLERANCE = 0.1  # the local error must leave room for that of the coordination
_WITH_KEPT_FACTORS = 0.2  # of that error, since such steps do not end far below it as Newton's own do
_EXACT = 1e-4  # of the tolerance: an error so small needs no small last step to confirm it
_FAST_RATE = 0.2  # of the error in a step. Slower steps need new factors.
_SHORT_STEP = 0.1  # in sizes. So does a longer step.
_CLEAR = 1e-6  # of its size: an interior-point method leaves a row at least this far from a limit that is not active


class Ending:
    """How a member's solve stands. It is no Enum, since NumPy is slow to compare with one."""

    IDLE = 0  # it was not to be solved
    GOING = 1
    SOLVED = 2
    UNFINISHED = 3  # near enough for a round that will not be the last
    FAILED = 4


class Accuracy(NamedTuple):
    tolerance: float
    inexact: float = 0.0  # members may stop unfinished once their error is below this


class NewtonStep(NamedTuple):
    size: np.ndarray  # of each member, over its variables' sizes; infinite if it took no such step
    error_before: np.ndarray
    factors: ActiveSet | None = None  # that gave it, if they are worth keeping
    were_kept: bool = False  # whether those came from an earlier point

    def was_fast(self, error: np.ndarray) -> bool:
        """Whether its factors will do for the next step too."""
        if self.factors is None:
            return False
        return bool(((error < _FAST_RATE * self.error_before) & (self.size < _SHORT_STEP)).all())


class NewtonState(NamedTuple):
    """Every array has a row a member."""

    problems: PosedProblems
    iterate: Iterate
    point: Linearisation
    last_step: NewtonStep
    proximal_multiplier: np.ndarray  # the factor that the problems' proximal weights include, to make them convex
    endings: np.ndarray


def start_at(problems: PosedProblems, iterate: Iterate, proximal_multiplier: np.ndarray) -> NewtonState:
    point = problems.at(iterate)
    no_step = NewtonStep(np.full(len(point.error), np.inf), point.error)
    return NewtonState(problems, iterate, point, no_step, proximal_multiplier, np.full(len(point.error), Ending.IDLE))


def solve(start: NewtonState, wanted: np.ndarray, accuracy: Accuracy, resize: Resize | None = None) -> NewtonState:
    """Solve for the wanted members. One that fails is left where it started. A cold start needs `resize`."""
    no_step = NewtonStep(np.full(len(wanted), np.inf), start.point.error)
    state = start._replace(last_step=no_step, endings=np.where(wanted, Ending.GOING, start.endings))
    for _ in range(_MOST_STEPS):
        if not (state.endings == Ending.GOING).any():
            break
        state = _step(state, accuracy, resize)
    has_failed = wanted & (state.endings != Ending.SOLVED) & (state.endings != Ending.UNFINISHED)
    if not has_failed.any():
        return state
    state = _with_multiplier(state, np.where(has_failed, start.proximal_multiplier, state.proximal_multiplier))
    return state._replace(
        iterate=start.iterate.where(has_failed, state.iterate),
        point=state.point.with_members(has_failed, Linearisation(*(values[has_failed] for values in start.point))),
        endings=np.where(has_failed, Ending.FAILED, state.endings),
    )


def polished(rough: NewtonState, wanted: np.ndarray, accuracy: Accuracy) -> NewtonState:
    """An interior point stops a little inside weakly active bounds. Land on them, where that works."""
    point = rough.point
    is_clear = np.minimum(-point.room_below, point.room_above) > _CLEAR * point.sizes
    multipliers = np.where(wanted[:, None] & is_clear, 0.0, rough.iterate.multipliers)
    iterate = Iterate(rough.iterate.variables, multipliers)
    state = solve(rough._replace(iterate=iterate, point=rough.problems.at(iterate)), wanted, accuracy)
    return state._replace(endings=np.where(wanted & (state.endings == Ending.FAILED), Ending.SOLVED, state.endings))


def is_solved(error: np.ndarray, step: NewtonStep, tolerance: float) -> np.ndarray:
    """A small error is not enough where the cost is flat: the next step must be negligible too."""
    allowed = _OF_TOLERANCE * tolerance * (_WITH_KEPT_FACTORS if step.were_kept else 1.0)
    # The steps shrink as the errors do, which a step that is nearly small can be trusted to show.
    has_shrunk = (step.size <= tolerance**0.5) & (step.size * error <= allowed * step.error_before)
    is_last = (step.size <= _small_step(tolerance)) | has_shrunk
    return np.where(is_last, error <= allowed, (error <= _EXACT * tolerance) & (step.size < np.inf))


def may_stop(errors: np.ndarray, accuracy: Accuracy) -> bool:
    """Members that seem solved already go on, since one more step may confirm it and so save a round."""
    return bool(_OF_TOLERANCE * accuracy.tolerance < errors.max(initial=0.0) < accuracy.inexact)


def _small_step(tolerance: float) -> float:
    """One that leaves an error of about its square."""
    return _OF_TOLERANCE * tolerance**0.5


def _step(state: NewtonState, accuracy: Accuracy, resize: Resize | None) -> NewtonState:
    problems, iterate, point, last_step, _, endings = state
    nlp = problems.nlp
    is_going = endings == Ending.GOING
    weights = None if problems.terms is None else nlp.on_contributions(problems.terms.weights)
    kept = last_step.factors if last_step.was_fast(point.error) else None
    steps = solve_qps(nlp.kkt, point.qps(iterate.multipliers, weights, problems.softness), is_going, kept)
    change = steps.change[:, nlp.variables]
    size = (np.abs(change) / point.sizes[:, nlp.variables]).max(axis=1, initial=0.0)
    moves = is_going & steps.is_solved & (size < _MOST_GROWTH * last_step.size + _small_step(accuracy.tolerance))
    iterate = Iterate(problems.within_hard_bounds(iterate.variables + change), steps.multipliers).where(moves, iterate)

    goes_on = moves
    if not moves.all():
        rises = is_going & ~steps.is_convex & _can_stiffen(state)
        state = _with_multiplier(state, np.where(rises, _PROXIMAL_RISE, 1.0) * state.proximal_multiplier)
        size = np.where(rises, np.inf, size)
        goes_on = moves | rises
        endings = np.where(is_going & ~goes_on, Ending.FAILED, endings)
    if not goes_on.any():
        return state._replace(endings=endings)
    problems = state.problems if resize is None else state.problems._replace(sizes=resize(iterate.variables))
    factors = steps.active_set if nlp.keeps_factors and moves.all() else None
    taken = NewtonStep(size, point.error, factors, were_kept=kept is not None and factors is kept)
    if goes_on.all():
        point = problems.at(iterate)
    else:
        point = point.with_members(goes_on, problems.of(goes_on).at(iterate.of(goes_on)))

    has_arrived = moves & is_solved(point.error, taken, accuracy.tolerance)
    if has_arrived.any() and not nlp.seems_quadratic:
        has_arrived &= state.iterate.multipliers.any(axis=1) | ~iterate.multipliers.any(axis=1)  # see the top
    endings = np.where(has_arrived, Ending.SOLVED, endings)
    is_going = endings == Ending.GOING
    if accuracy.inexact and moves[is_going].all() and may_stop(point.error[is_going], accuracy):
        endings = np.where(is_going, Ending.UNFINISHED, endings)
    return NewtonState(problems, iterate, point, taken, state.proximal_multiplier, endings)


def _can_stiffen(state: NewtonState) -> np.ndarray:
    terms = state.problems.terms
    has_weights = terms is not None and terms.weights.any(axis=1)
    return has_weights & (state.proximal_multiplier < _MOST_PROXIMAL_MULTIPLIER) & np.isfinite(state.point.error)


def _with_multiplier(state: NewtonState, multiplier: np.ndarray) -> NewtonState:
    terms = state.problems.terms
    if terms is None:
        return state
    weights = terms.weights * (multiplier / state.proximal_multiplier)[:, None]
    problems = state.problems._replace(terms=terms._replace(weights=weights))
    return state._replace(problems=problems, proximal_multiplier=multiplier)
