"""The way from a guess to the best parameters: two kinds of start, and then a mesh that is fine enough."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.fitting.collocation import Collocation
from dmpc_pyomo.fitting.marching import march
from dmpc_pyomo.fitting.marquardt import LEAST_DAMPING, Linear, Outcome, Search, minimise
from dmpc_pyomo.fitting.mesh import MOST_HALVINGS, can_halve, edges_for, halved, most_in_fit
from dmpc_pyomo.fitting.model import Model
from dmpc_pyomo.fitting.objective import (
    EXACT,
    Estimate,
    Loss,
    Objective,
    deviation_of,
    errors_in,
    loss_for,
    spreads_of,
    start_terms,
    with_gaps,
)
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.fitting.records import Record
from dmpc_pyomo.fitting.starts import stuck, with_first_inputs, with_readings

_NEAR, _RUNAWAY = 3.0, 1e12  # spreads by which a free run may stray, to be the first start or a start at all
_BRIEF = 30  # iterations that each start gets, before the best goes on
_POOR = 0.1  # of the spread: with larger errors that are not just noise, a fit may lie in a local minimum
_WHITE = 1.5  # Errors are noise if they are less than this many times what their changes from row to row suggest.
_MEMORIES = (2.0, 20.0, 200.0)  # in elements: for how long the model is trusted over the readings, stage by stage
_GUIDED_NOISE = 0.1  # of the spread, in those stages
_GUIDED_TOLERANCE, _GUIDED_ITERATIONS = 1e-3, 30  # a stage only has to come near
_FINE_ENOUGH = 0.2  # standard errors: what halving the mesh may still change in the parameters, at the most
_FIRST_READINGS = 3  # whose median is the robust guess of a state's start


@dataclass(frozen=True)
class Task:
    """Records on their meshes, and how they are fitted."""

    grids: list[Collocation]
    starts: list[np.ndarray]  # declared or guessed
    is_declared: bool
    is_robust: bool
    spreads: np.ndarray

    @property
    def model(self) -> Model:
        return self.grids[0].model

    def loss(self, estimate: Estimate) -> Loss:
        declared = np.array([sensor.noise for sensor in self.model.sensors])
        return loss_for(errors_in(self.grids, estimate), declared, self.spreads, self.is_robust)

    def objective(self, estimate: Estimate, loss: Loss | None = None) -> Objective:
        loss = loss or self.loss(estimate)
        contrast = float(np.median(self.spreads / loss.noise))
        tightness = contrast if self.is_declared else None
        parts = zip(self.grids, estimate.courses, self.starts, strict=True)
        return Objective(loss, [start_terms(*part, tightness) for part in parts], contrast)


@dataclass(frozen=True)
class Found:
    task: Task
    outcome: Outcome
    coarseness: float = 0.0  # the standard errors by which the last halving of the mesh could move the parameters


def task_for(model: Model, records: list[Record], is_declared: bool, is_robust: bool) -> Task:
    most_a_row = most_in_fit(model) / sum(len(record.times) for record in records)
    grids = [Collocation(model, one, edges_for(model, one, most_a_row * len(one.times))) for one in records]
    starts = [model.declared_start() if is_declared else _guessed_start(model, one, is_robust) for one in records]
    return Task(grids, starts, is_declared, is_robust, spreads_of(records))


def _guessed_start(model: Model, record: Record, is_robust: bool) -> np.ndarray:
    readings = np.full(len(model.sensors), np.nan)
    for sensor, own in enumerate(record.readings.T):
        first = own[np.isfinite(own)][: _FIRST_READINGS if is_robust else 1]
        if len(first):
            readings[sensor] = np.median(first)
    return with_readings(model, with_first_inputs(model, model.declared_start(), record), readings)


def best_fit(task: Task, search: Search, progress: Progress) -> Found:
    """Raises ConvergenceError if the model cannot be followed along the records from any start."""
    outcomes = []
    brief = replace(search, most_iterations=_BRIEF)
    for estimate in _starts(task, search, progress):
        outcomes.append(minimise(task.objective, estimate, brief, progress))
        if _is_convincing(task, outcomes[-1]):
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
    guided = _guided(task, search, progress)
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


def _guided(task: Task, search: Search, progress: Progress) -> Estimate | None:
    """By multiple shooting: the elements may part at a cost, which rises until they can be joined.

    While gaps are cheap the course stays near the readings, so neither instability nor a wrong period leads it astray.
    """
    courses = [_piecewise(grid, start, search.guess) for grid, start in zip(task.grids, task.starts, strict=True)]
    estimate = Estimate(search.guess, courses)
    if np.isinf(errors_in(task.grids, estimate)).any() or not all(np.isfinite(course).all() for course in courses):
        return None
    loss = Loss(_GUIDED_NOISE * task.spreads, task.is_robust)
    rough = replace(search, tolerance=_GUIDED_TOLERANCE, most_iterations=_GUIDED_ITERATIONS)
    for memory in _MEMORIES:
        objective = task.objective(estimate, loss)
        ranges = _ranges(objective, estimate)
        terms = [with_gaps(one, _GUIDED_NOISE * ranges / memory) for one in objective.terms]
        stage = _always(replace(objective, terms=terms))
        estimate = minimise(stage, estimate, rough, progress).estimate
    return _joined(task.objective(estimate, loss), estimate)


def _always(objective: Objective) -> Callable[[Estimate], Objective]:
    return lambda _: objective


def _piecewise(grid: Collocation, start: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Each element begins at the readings of the states that have some, and the others at the start."""
    model = grid.model
    record = grid.record
    states = np.tile(start[grid.levels :], (grid.count, 1))
    plain = states.copy()
    for sensor, readings in zip(model.sensors, record.readings.T, strict=True):
        is_read = np.isfinite(readings)
        if sensor.state is not None and is_read.any():
            states[1:, model.states.index(sensor.state)] = np.interp(
                grid.edges[1:-1], record.times[is_read], readings[is_read]
            )
    guess = grid.course_of(start[: grid.levels], states, model.guessed_unknowns())
    course = march(grid, grid.system(parameters, start, states), guess)
    is_lost = np.isnan(grid.by_element(course)).any(axis=1)
    if is_lost.any():  # noise may have put a reading outside the equations' domain
        course = march(grid, grid.system(parameters, start, np.where(is_lost[:, None], plain, states)), guess)
    return course


def _ranges(objective: Objective, estimate: Estimate) -> np.ndarray:
    """How far each state moves, or else its size."""
    grids = [terms.grid for terms in objective.terms]
    states = np.vstack([grid.states(course) for grid, course in zip(grids, estimate.courses, strict=True)])
    low, high = np.quantile(states, [0.02, 0.98], axis=0)
    return np.where(high > low, high - low, grids[0].states(objective.terms[0].sizes)[0])


def _joined(objective: Objective, near: Estimate) -> Estimate | None:
    """The courses that meet all the equations with the same parameters, and change the readings least."""
    try:
        return Linear(objective, near).restored()
    except RuntimeError:  # singular
        return None


def _is_convincing(task: Task, outcome: Outcome) -> bool:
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
    joined = _joined(objective, near)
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
