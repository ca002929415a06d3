"""Levenberg and Marquardt's method on the parameters and the courses, with the equations met at every iterate.

SciPy's `least_squares` takes no constraints. Here the equations must stay constraints, so that an unstable plant
can be fitted, and the damping must act on the course as well as on the parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear

from dmpc_pyomo.fitting.linearised import Linearised, Reduced
from dmpc_pyomo.fitting.objective import Estimate, Objective, Terms
from dmpc_pyomo.fitting.progress import Progress

FIRST_DAMPING = 1e-4
LEAST_DAMPING = 1e-12  # It keeps a direction that the readings say nothing of from following round-off.
_MOST_DAMPING = 1e10
_FACTOR = 10.0  # by which the damping changes
_GOOD_GAIN = 0.5  # of the promised one: the damping may fall
_STALLED = 1.0  # Where no step helps, as on a kink, less than a standard error may be left to go.
_REACH = 10.0  # times: how much a parameter may grow or shrink in a step
_NEAR_ZERO = 1e-2  # of its guess: only from here may a parameter change its sign
_SAME = 1e-8  # parameters that differ by less than this share are not worth a trial each
_STILL = 1e-3  # of its size: the range of a state that hardly moves


@dataclass(frozen=True)
class Search:
    """`tolerance` is the gain that ends it. A gain of g is a step of about √g standard errors."""

    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = 1e-6
    most_iterations: int = 150

    @property
    def is_free(self) -> np.ndarray:
        return self.lower < self.upper

    def holding(self, position: int) -> Search:
        """With one parameter held at its guess."""
        is_held = np.arange(len(self.guess)) == position
        return replace(
            self, lower=np.where(is_held, self.guess, self.lower), upper=np.where(is_held, self.guess, self.upper)
        )


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    failure: str  # empty if it has converged


def minimise(
    objective_at: Callable[[Estimate], Objective],
    estimate: Estimate,
    search: Search,
    progress: Progress,
    damping: float = FIRST_DAMPING,
) -> Outcome:
    """The objective is taken anew in each iteration, since its weights follow the errors."""
    for iteration in range(search.most_iterations):
        objective = objective_at(estimate)
        stage = f"with errors of {1 / objective.contrast:.2%} of the readings' range"
        if not objective.terms[0].is_joined:  # its weights are set, and do not follow the errors
            stage = "in search of a start"
        progress.show(f"iteration {iteration + 1}, {stage}")
        linear = Linear(objective, estimate)
        try:
            better, damping = _improved(linear, search, damping)
            if better is None:
                left = linear.step(search, LEAST_DAMPING, is_guarded=False).gain
                return Outcome(estimate, "" if left < _STALLED else "no step lowers the errors any further")
        except RuntimeError:
            return Outcome(estimate, "the equations are singular along the record")
        if better is estimate:
            return Outcome(estimate, "")
        estimate = better
    return Outcome(estimate, f"the errors still fall after {search.most_iterations} iterations")


def _improved(linear: Linear, search: Search, damping: float) -> tuple[Estimate | None, float]:
    """A better estimate and the next damping. It is the same estimate if that is the best, and None if it stalls."""
    cost = linear.objective.cost(linear.estimate)
    step = linear.step(search, damping)
    if step.gain <= search.tolerance:
        damping = LEAST_DAMPING
        if linear.step(search, damping, is_guarded=False).gain <= search.tolerance:
            return linear.estimate, damping
        step = linear.step(search, damping)
    while damping < _MOST_DAMPING:
        trial, gain = _best_trial(linear, step, search, cost)
        if gain > 0:
            return trial, max(damping / _FACTOR, LEAST_DAMPING) if gain > _GOOD_GAIN * step.gain else damping
        damping *= _FACTOR if damping >= FIRST_DAMPING else _FACTOR**2
        step = linear.step(search, damping)
        if step.gain <= search.tolerance:
            break
    return None, damping


def _best_trial(linear: Linear, step: Step, search: Search, cost: float) -> tuple[Estimate | None, float]:
    """The step as it is, or if that disappoints, taken in the parameters' logarithms. It returns the gain too.

    The valleys of products and of Arrhenius's law are curved, and nearly straight in logarithms.
    """
    present = linear.estimate.parameters
    keeps_sign = present * step.parameters > 0
    scaled = present * np.exp(np.where(keeps_sign, step.parameters / present - 1, 0.0))
    scaled = np.clip(np.where(keeps_sign, scaled, step.parameters), *_within_reach(search, present))
    best = None
    most = -np.inf
    for parameters in (step.parameters, scaled):
        trial = linear.taken(step, parameters)
        gain = -np.inf if trial is None else cost - linear.objective.cost(trial)
        if gain > most:
            best = trial
            most = gain
        if most > _GOOD_GAIN * step.gain or np.allclose(scaled, step.parameters, _SAME, 0.0):
            break
    return best, most


@dataclass(frozen=True)
class Step:
    parameters: np.ndarray  # to which it leads
    gain: float  # that it promises
    reduced: list[Reduced]


class Linear:
    """The objective, linearised at an estimate."""

    def __init__(self, objective: Objective, estimate: Estimate) -> None:
        self.objective = objective
        self.estimate = estimate
        self.records = [
            Linearised(terms, objective.loss, estimate.parameters, course)
            for terms, course in zip(objective.terms, estimate.courses, strict=True)
        ]
        self._reduced: dict[float, list[Reduced]] = {}  # the latest, by its damping

    def reduced(self, damping: float) -> list[Reduced]:
        if damping not in self._reduced:
            self._reduced = {}
            weight = np.sqrt(damping) * self.objective.contrast
            parts = zip(self.records, self.objective.terms, self.estimate.courses, strict=True)
            self._reduced = {
                damping: [one.reduced(weight * _reluctance(terms, course)) for one, terms, course in parts]
            }
        return self._reduced[damping]

    def step(self, search: Search, damping: float, is_guarded: bool = True) -> Step:
        reduced = self.reduced(damping)
        present = self.estimate.parameters
        triangle = triangle_of([one.residuals for one in reduced])
        lower, upper = _within_reach(search, present) if is_guarded else (search.lower, search.upper)
        parameters = present.copy()
        free = np.flatnonzero(search.is_free)
        if len(free):
            sizes = np.maximum(np.abs(present), np.abs(search.guess))[free]
            least = self.objective.contrast / np.where(sizes > 0, sizes, np.inf)
            bounds = lower[free], upper[free]
            parameters[free] = _damped(triangle[:, free], triangle[:, -1], present[free], bounds, least, damping)
        before = sum(float(one.residuals @ one.residuals) for one in self.records)
        after = float(np.sum((triangle @ np.append(parameters - present, 1.0)) ** 2))
        return Step(parameters, before - after, reduced)

    def taken(self, step: Step, parameters: np.ndarray) -> Estimate | None:
        """With `parameters` that are the step's, to first order."""
        weights = np.append(step.parameters - self.estimate.parameters, 1.0)
        return self._restored(step.reduced, [one.changes @ weights for one in step.reduced], parameters)

    def restored(self) -> Estimate | None:
        """The estimate itself, changed no more than it takes to meet the equations."""
        return self._restored(self.reduced(FIRST_DAMPING), [0.0] * len(self.records), self.estimate.parameters)

    def _restored(self, reduced: list[Reduced], changes: list[Any], parameters: np.ndarray) -> Estimate | None:
        courses = []
        for record, own, change in zip(self.records, reduced, changes, strict=True):
            course = record.restored(own, change, parameters)
            if course is None:
                return None
            courses.append(course)
        return Estimate(parameters, courses)


def triangle_of(parts: list[np.ndarray]) -> np.ndarray:
    """A small matrix that gives every vector the length that these, one above the other, give it."""
    return np.asarray(np.linalg.qr(np.vstack(parts), "r"))


def _damped(
    slopes: np.ndarray,
    residuals: np.ndarray,
    present: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    least: np.ndarray,
    damping: float,
) -> np.ndarray:
    """The parameters with the least damped linear residuals. Each is damped by its own slopes, or by `least`."""
    lower, upper = bounds
    scales = np.hypot(np.linalg.norm(slopes, axis=0), least)
    scales[scales == 0] = 1.0
    matrix = np.vstack([slopes / scales, np.sqrt(damping) * np.eye(len(present))])
    target = np.append(-residuals, np.zeros(len(present)))
    found = lsq_linear(matrix, target, ((lower - present) * scales, (upper - present) * scales), "bvls")
    inside = np.clip(present + found.x / scales, lower, upper)
    return np.select([found.active_mask < 0, found.active_mask > 0], [lower, upper], inside)


def _within_reach(search: Search, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds for one step. Most parameters must keep their sign, and a wild step would land where they do nothing."""
    sizes = np.maximum(np.abs(present), np.abs(search.guess))
    far = np.where(search.guess != 0, _REACH * sizes, np.inf)
    keeps_sign = (search.guess != 0) & (np.abs(present) > _NEAR_ZERO * np.abs(search.guess))
    lower = np.where(keeps_sign & (present > 0), present / _REACH, -far)
    upper = np.where(keeps_sign & (present < 0), present / _REACH, far)
    return np.maximum(lower, search.lower), np.minimum(upper, search.upper)


def _reluctance(terms: Terms, course: np.ndarray) -> sparse.csr_array:
    """Picks each element's states from a course, as shares of their ranges."""
    grid = terms.grid
    sizes = np.maximum(grid.states(terms.sizes)[0], grid.model.guessed_sizes()[0][grid.levels :])
    ranges = np.maximum(np.ptp(grid.states(course), axis=0), _STILL * sizes)
    columns = grid.states(np.arange(grid.size)).ravel()
    values = np.tile(1 / ranges, grid.count)
    return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), (len(columns), grid.size))
