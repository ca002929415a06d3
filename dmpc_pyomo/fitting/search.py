"""The way from a guess to the best parameters: two kinds of start, and then a mesh that is fine enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.fitting.collocation import Collocation
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.marquardt import LEAST_DAMPING, Outcome, Search, minimise
from dmpc_pyomo.fitting.mesh import MOST_HALVINGS, can_halve, halved, most_in_fit
from dmpc_pyomo.fitting.multiple_shooting import guided_start, joined_near
from dmpc_pyomo.fitting.objective import (
    EXACT,
    Estimate,
    Objective,
    deviation_of,
    errors_in,
)
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.starts import stuck
from dmpc_pyomo.fitting.task import Task

_NEAR, _RUNAWAY = 3.0, 1e12  # spreads by which a free run may stray, to be the first start or a start at all
_BRIEF = 30  # iterations that each start gets, before the best goes on
_POOR = 0.1  # of the spread: with larger errors that are not just noise, a fit may lie in a local minimum
_WHITE = 1.5  # Errors are noise if they are less than this many times what their changes from row to row suggest.
_FINE_ENOUGH = 0.2  # standard errors: what halving the mesh may still change in the parameters, at the most


@dataclass(frozen=True)
class Found:
    task: Task
    outcome: Outcome
    coarseness: float = 0.0  # the standard errors by which the last halving of the mesh could move the parameters


def best_fit(task: Task, search: Search, progress: Progress) -> Found:
    """Raises ConvergenceError if the model cannot be followed along the records from any start."""
    outcomes = []
    brief = replace(search, most_iterations=_BRIEF)
    for estimate in _starts(task, search, progress):
        outcomes.append(minimise(task.objective, estimate, brief, progress))
        if is_convincing(task, outcomes[-1]):
            break
    if not outcomes:
        raise _no_start(task, search.guess)
    best = min(outcomes, key=lambda outcome: badness(task, outcome))
    found = Found(task, minimise(task.objective, best.estimate, search, progress) if best.failure else best)
    for _ in range(MOST_HALVINGS):
        elements = sum(grid.count for grid in found.task.grids)
        if found.outcome.failure or not can_halve(task.model, elements, most_in_fit(task.model)):
            break
        finer = _refined(found, search, progress)
        if finer.task is found.task:
            return finer
        found = finer
    return found


def _starts(task: Task, search: Search, progress: Progress) -> Iterator[Estimate]:
    """The model running free at the guess, and a course that the readings have guided. The likelier comes first."""
    free = _free_run(task, search.guess, progress)
    errors = errors_in(task.grids, free) / task.spreads
    distance = np.inf if np.isinf(errors).any() else np.nanquantile(np.abs(errors), 0.9)
    if not all(np.isfinite(course).all() for course in free.courses):
        distance = np.inf
    if distance <= _NEAR:
        yield free
    guided = guided_start(task, search, progress)
    if guided is not None:
        yield guided
    if _NEAR < distance < _RUNAWAY:
        yield free


def _free_run(task: Task, parameters: np.ndarray, progress: Progress | None = None) -> Estimate:
    systems = [grid.system(parameters, start) for grid, start in zip(task.grids, task.starts, strict=True)]
    return Estimate(parameters, [march(*pair, progress=progress) for pair in zip(task.grids, systems, strict=True)])


def _no_start(task: Task, parameters: np.ndarray) -> ConvergenceError:
    advice = "Start from Params that are nearer the truth, and check the initial values and the record's units."
    for grid, course in zip(task.grids, _free_run(task, parameters).courses, strict=True):
        if np.isnan(course).any():
            return ConvergenceError(f"The fit cannot start. {stuck(grid, course)} {advice}")
    return ConvergenceError(f"The fit cannot start: the model's readings stay far from the record's. {advice}")


def is_convincing(task: Task, outcome: Outcome) -> bool:
    """Whether the errors of each sensor are small, or are noise."""
    for errors, spread in zip(errors_in(task.grids, outcome.estimate).T, task.spreads, strict=True):
        errors = errors[np.isfinite(errors)]
        noise = deviation_of(np.diff(errors), task.is_robust) / np.sqrt(2)
        if deviation_of(errors, task.is_robust) > max(_POOR * spread, _WHITE * noise):
            return False
    return True


def badness(task: Task, outcome: Outcome) -> float:
    """The negative logarithm of the likelihood. A failure must be clearly better to be preferred."""
    counts = np.isfinite(errors_in(task.grids, outcome.estimate)).sum(axis=0)
    return float(counts @ np.log(task.loss(outcome.estimate).noise)) + bool(outcome.failure)


def _refined(found: Found, search: Search, progress: Progress) -> Found:
    """The fit on a mesh of half the lengths, unless that changes the readings too little to matter."""
    task = found.task
    estimate = found.outcome.estimate
    loss = task.loss(estimate)
    grids = [Collocation(grid.model, grid.record, halved(grid.edges)) for grid in task.grids]
    courses = [old.carried_to(new, one) for old, new, one in zip(task.grids, grids, estimate.courses, strict=True)]
    finer = replace(task, grids=grids)
    near = Estimate(estimate.parameters, courses)
    objective = finer.objective(near, loss)
    systems = [
        grid.system(near.parameters, course[: grid.start_size]) for grid, course in zip(grids, courses, strict=True)
    ]
    # A free run is the cheaper test, but an unstable plant fails it on any mesh.
    free = Estimate(near.parameters, list(map(march, grids, systems)))
    coarseness = _coarseness(found, objective, near, free)
    if coarseness <= _FINE_ENOUGH:
        return replace(found, coarseness=coarseness)
    joined = joined_near(objective, near)
    if joined is None:
        return replace(found, coarseness=np.inf)
    coarseness = _coarseness(found, objective, near, joined)
    if coarseness <= _FINE_ENOUGH:
        return replace(found, coarseness=coarseness)
    return Found(finer, minimise(finer.objective, joined, search, progress, LEAST_DAMPING), coarseness)


def _coarseness(found: Found, objective: Objective, carried: Estimate, fine: Estimate) -> float:
    """How far a finer mesh moves the residuals. `carried` is what was found, put on that mesh as it is."""
    task = found.task
    changes = errors_in([terms.grid for terms in objective.terms], fine) - errors_in(task.grids, found.outcome.estimate)
    matters = np.array([deviation_of(own, False) for own in changes.T]) > EXACT * task.spreads
    squares = np.nansum((changes / objective.loss.noise)[:, matters] ** 2)
    for terms, before, after in zip(objective.terms, carried.courses, fine.courses, strict=True):
        squares += np.sum((terms.squares(after) - terms.squares(before)) ** 2)  # an unstable plant's start moves
    return float(np.sqrt(squares))
