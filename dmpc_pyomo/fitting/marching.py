"""A course from its start and its inputs: the collocation equations solved forwards, many elements at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.fitting.collocation import Affine, Collocation, System
from dmpc_pyomo.fitting.progress import Progress
from dmpc_pyomo.solvers.newton import Inverse, find_root

_BACKWARD_ERROR = 1e-11  # of an equation's terms
_FLOOR = 1e-2  # of its largest terms at any point, for where they all happen to be near zero
_LEAST_SIZE = 1e-9  # of a guessed size: values below it may be round-off
_NUDGE = 0.1  # of the sizes
_GROWTH = 8  # of the window after a success, and its shrinking after a failure
_LONGEST_WINDOW = 512  # elements. Longer ones are no quicker.
_FACTORISATIONS = 8  # for several elements at once. Where more are needed, fewer elements are quicker.


def errors_of(system: System, course: np.ndarray, tolerances: np.ndarray | float) -> np.ndarray:
    """The joins and then the equations. They are all zero once each is within its tolerance."""
    errors = np.append(system.joins(course), system.values(course)[0])
    return np.zeros(len(errors)) if (np.abs(errors) <= tolerances).all() else errors


def tolerances_of(system: System, slopes: sparse.csr_array, course: np.ndarray) -> np.ndarray:
    """For `errors_of`, whose `slopes` these are: a share of each row's own terms, so that no unit matters."""
    terms = abs(slopes) @ np.abs(course)
    equations = terms[len(system.joins.constants) :].reshape(-1, max(len(system.model.unknowns), 1))
    equations += _FLOOR * equations.max(axis=0, initial=0.0)
    return _BACKWARD_ERROR * terms


def sizes_of(grid: Collocation, course: np.ndarray) -> np.ndarray:
    """For each entry of a course, the largest magnitude that its quantity reaches, or else the guessed one."""
    guessed_start, guessed_unknowns = grid.model.guessed_sizes()
    start = np.append(np.abs(course[: grid.levels]), np.abs(grid.states(course)).max(axis=0))
    unknowns = np.abs(grid.unknowns(course)).max(axis=(0, 1))
    start = _or_guessed(start, guessed_start)
    return grid.course_of(start[: grid.levels], start[grid.levels :], _or_guessed(unknowns, guessed_unknowns))


def _or_guessed(sizes: np.ndarray, guessed: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, np.maximum(sizes, _LEAST_SIZE * np.minimum(guessed, 1.0)), guessed)


def scaled_rows(matrix: sparse.csr_array, sizes: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix for variables in these sizes, with each row divided by its own size, and those sizes."""
    row_sizes = abs(matrix) @ sizes
    row_sizes[row_sizes == 0] = 1.0
    values = matrix.data * sizes[matrix.indices] / np.repeat(row_sizes, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape), row_sizes


def march(
    grid: Collocation, system: System, guess: np.ndarray | None = None, progress: Progress | None = None
) -> np.ndarray:
    """The course that meets the system. It is NaN where none is found, and wherever that is read.

    With no `guess`, each window of elements starts from the end of the one before.
    """
    model = grid.model
    start = -system.joins.constants[: grid.start_size]
    course = grid.course_of(start[: grid.levels], start[grid.levels :], model.guessed_unknowns())
    sizes = sizes_of(grid, course)
    latest = grid.by_element(course)[0].copy()
    course[:] = 0.0
    first = 0
    length = 1
    has_failed = False
    while first < grid.count:
        last = min(first + length, grid.count)
        columns = slice(grid.levels + first * grid.width if first else 0, grid.levels + last * grid.width)
        near = np.append(start[: 0 if first else grid.levels], np.tile(latest, last - first))
        if guess is not None:
            near = np.where(np.isfinite(guess[columns]), guess[columns], near)
        window = _window(grid, system, first, last, columns, course)
        is_known = np.isfinite(window.joins.constants).all() and np.isfinite(window.arguments.constants).all()
        most = _FACTORISATIONS if length > 1 or has_failed else None
        found = _solve(window, near, sizes[columns], most) if is_known else None
        if found is None and length > 1:
            length = max(length // _GROWTH, 1)
            continue
        course[columns] = np.nan if found is None else found
        has_failed = found is None
        if found is not None:
            latest = grid.by_element(course)[last - 1].copy()
            length = min(length * _GROWTH, _LONGEST_WINDOW)
        elif guess is None:
            course[columns.start :] = np.nan
            break
        first = last
        if progress is not None:
            progress.show(f"{first / grid.count:.0%} of the record")
    return course


def _window(grid: Collocation, system: System, first: int, last: int, columns: slice, course: np.ndarray) -> System:
    """The system of some elements alone, from a course that is known before them and zero from there on."""
    states = len(grid.model.states)
    points = slice(first * grid.points, last * grid.points)
    width = len(grid.model.arguments)

    def part(whole: Affine, rows: slice) -> Affine:
        own = whole.rows(rows)
        return Affine(own.matrix[:, columns], own(course))

    arguments = part(system.arguments, slice(points.start * width, points.stop * width))
    joins = part(system.joins, slice(grid.levels + first * states if first else 0, grid.levels + last * states))
    parameters = system.parameters[points] if system.parameters.ndim > 1 else system.parameters
    return System(grid.model, arguments, joins, parameters)


def _solve(system: System, near: np.ndarray, sizes: np.ndarray, most: int | None) -> np.ndarray | None:
    def factorise(course: np.ndarray, slopes: sparse.csr_array) -> Inverse:
        own_sizes = np.maximum(sizes, np.abs(course))
        matrix, row_sizes = scaled_rows(slopes, own_sizes)
        factors = splu(matrix.tocsc())
        return lambda errors: factors.solve(errors / row_sizes) * own_sizes

    found = restored(system, near, sizes, factorise, most)
    if found is None and most is None:  # the slopes may vanish at the guess, as those of q |q| do at rest
        found = restored(system, near + _NUDGE * sizes, sizes, factorise, most)
    return found


def restored(
    system: System,
    near: np.ndarray,
    sizes: np.ndarray,
    factorise: Callable[[np.ndarray, sparse.csr_array], Inverse],
    most: int | None,
    known: tuple[Inverse, np.ndarray] | None = None,
) -> np.ndarray | None:
    """A course that meets the system, by Newton's method with at most so many factorisations, or None.

    `factorise` takes a course and the slopes of `errors_of` there. `known` are an inverse and tolerances nearby.
    """
    inverse, tolerances = known or (None, np.zeros(1))
    calls = itertools.count()

    def refreshed(course: np.ndarray) -> Inverse | None:
        nonlocal tolerances
        if next(calls) == most:
            return None
        slopes = sparse.vstack([system.joins.matrix, system.slopes(course).equations], format="csr")
        tolerances = tolerances_of(system, slopes, course)
        try:
            return factorise(course, slopes)
        except RuntimeError:  # singular
            return None

    return find_root(lambda course: errors_of(system, course, tolerances), refreshed, near, sizes, inverse)
