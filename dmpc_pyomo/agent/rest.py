"""Where a plant stands that has been at rest: the values of what a controller cannot measure when it is switched on.

Newton's method brings the states' drifts to zero and the sensors to their readings. A disturbance, or what another
owner sends, explains only what the states cannot. What is then left is drift that nothing can stop, as of a counter,
and a state that nothing determines keeps its value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.compiler.dae.rest_model import RestModel
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.solvers.quiet import quiet_numerics

_MOST_STEPS = 60
_MOST_HALVINGS = 30  # of a step that leaves the equations' domain
_SETTLED = 1e-8  # the last step, as a share of each value and its size
_NO_EFFECT = 1e-9  # in sizes over one sample. Less is round-off.
_INTEGRATES = 1e-7  # a mode that decays by less in a sample never comes to rest
_READING_WEIGHT = 1e3  # where the model cannot rest at the readings, the states stay with those
_MEASURED_WEIGHT = 1e-5  # with _NO_EFFECT: what hardly moves a measured state is not inferred from that
_NUDGE = 1e-3  # of each size, since slopes at an initial value of zero are often zero or infinite
_WIDEST = 1e3  # times a value, or 1: a larger size comes from a bound that stands for none
_LARGEST_PART = 2000  # unknowns that depend on each other. They are solved as a dense matrix.
_COLUMNS_AT_ONCE = 256
_HIGHER_INDEX = "its equations do not give all its variables at one instant"


@dataclass(frozen=True)
class Unknown:
    """A parameter that is to be found. It has the same value in all its `slots`."""

    slots: np.ndarray
    size: float
    state: int | None = None  # its position among the problem's states, if it is one


@quiet_numerics()
def come_to_rest(
    formulation: Formulation, parameters: np.ndarray, unknowns: list[Unknown], readings: np.ndarray | None = None
) -> tuple[np.ndarray, dict[str, float]]:
    """The parameters with the unknowns at rest, and by name the algebraic variables and the interactions.

    `readings` are those of an estimator's sensors, and NaN where there is none. Raises DmpcError if it finds no rest.
    """
    model = RestModel(formulation, parameters, [one.slots for one in unknowns])
    count = len(model.guess)
    if model.equation_count != count:
        raise ConvergenceError(_HIGHER_INDEX)
    state_sizes = np.array([formulation.guesses[state].scale for state in formulation.table.states])
    search = _Search(model, unknowns, _credible(state_sizes, parameters[formulation.problem.slots.states]), readings)
    found = search.solve(np.concatenate([model.guess, [parameters[one.slots[0]] for one in unknowns]]))
    at_rest = parameters.copy()
    for one, value in zip(unknowns, found[count:], strict=True):
        at_rest[one.slots] = value
    return at_rest, dict(zip(model.names, found[:count].tolist(), strict=True))


class _Search:
    """The *goals* are the drifts and then the readings."""

    def __init__(
        self, model: RestModel, unknowns: list[Unknown], state_sizes: np.ndarray, readings: np.ndarray | None
    ) -> None:
        self._model = model
        self._count = len(model.guess)
        self._guessed_sizes = np.array([one.size for one in unknowns])
        self._drift_of = np.array([-1 if one.state is None else one.state for one in unknowns], dtype=np.intp)
        self._state_sizes = state_sizes
        self._wanted = np.concatenate([np.zeros(len(state_sizes)), [] if readings is None else readings])
        self._is_measured = np.arange(len(self._wanted)) < len(state_sizes)  # of each goal: the drift of a known state
        self._is_measured[self._drift_of[self._drift_of >= 0]] = False

    def solve(self, variables: np.ndarray) -> np.ndarray:
        count = self._count
        for attempt in range(_MOST_STEPS):
            sizes = _credible(self._guessed_sizes, variables[count:])
            results, slopes = self._model(variables)
            if not attempt:
                slopes = self._model(variables + _NUDGE * np.append(variables[:count] == 0, sizes))[1]
            slopes.data[~np.isfinite(slopes.data)] = 0.0
            step = self._step(results, slopes, sizes)
            is_settled = (np.abs(step[count:]) <= _SETTLED * sizes).all()
            is_still = (np.abs(step[:count]) <= np.finfo(float).eps).all()
            if attempt and is_settled and (is_still or self._equations_hold(variables, results, slopes, sizes)):
                return variables + step
            variables = self._within_domain(variables, step)
        raise ConvergenceError("the search for it did not settle")

    def _equations_hold(
        self, variables: np.ndarray, results: np.ndarray, slopes: sparse.csr_matrix, sizes: np.ndarray
    ) -> bool:
        """Each beside its own terms. A drift is zero at rest, so it counts with the size of its state."""
        count = self._count
        state_sizes = self._sizes_of_states(sizes)
        magnitudes = np.abs(variables) + abs(slopes[count : count + len(state_sizes)]).T @ state_sizes
        magnitudes[count:] += sizes
        return bool((np.abs(results[:count]) <= _SETTLED * (abs(slopes[:count]) @ magnitudes)).all())

    def _sizes_of_states(self, sizes: np.ndarray) -> np.ndarray:
        is_state = self._drift_of >= 0
        state_sizes = self._state_sizes.copy()
        state_sizes[self._drift_of[is_state]] = sizes[is_state]
        return state_sizes

    def _within_domain(self, variables: np.ndarray, step: np.ndarray) -> np.ndarray:
        for _ in range(_MOST_HALVINGS):
            if np.isfinite(self._model(variables + step)[0][: self._count]).all():
                return variables + step
            step = step / 2
        raise ConvergenceError("the search for it left the domain of the equations")

    def _step(self, results: np.ndarray, slopes: sparse.csr_matrix, sizes: np.ndarray) -> np.ndarray:
        count = self._count
        if not np.isfinite(results[:count]).all():
            raise ConvergenceError("the search for it starts outside the domain of the equations")
        by_unknowns = slopes[:, count:].multiply(sizes).tocsr()
        correction, following = _eliminated(slopes[:count, :count], -results[:count], -by_unknowns[:count])
        if not len(sizes):
            return correction
        goals = slice(count, count + len(self._wanted))
        by_followers = slopes[goals, :count]
        matrix = sparse.csr_matrix(by_unknowns[goals] + by_followers @ following)
        misses = self._wanted - results[goals] - by_followers @ correction
        weights = self._weights(matrix, sizes) * np.isfinite(misses)
        change = self._change(sparse.diags(weights) @ matrix, weights * np.nan_to_num(misses, posinf=0, neginf=0))
        return np.append(correction + following @ change, change * sizes)

    def _weights(self, matrix: sparse.csr_matrix, sizes: np.ndarray) -> np.ndarray:
        """They free the goals of their units."""
        state_sizes = self._sizes_of_states(sizes)
        weights = np.where(self._is_measured[: len(state_sizes)], _MEASURED_WEIGHT, 1.0) / state_sizes
        spans = abs(matrix[len(weights) :]) @ np.ones(len(sizes))
        return np.append(weights, _READING_WEIGHT / np.where(spans > 0, spans, np.inf))

    def _change(self, matrix: sparse.csr_matrix, misses: np.ndarray) -> np.ndarray:
        """Of the unknowns, in their sizes. Each part of the plant that no link joins to the others is solved alone."""
        goal_count, count = matrix.shape
        states = np.flatnonzero(self._drift_of >= 0)
        own_drifts = sparse.csr_matrix((np.ones(len(states)), (self._drift_of[states], states)), matrix.shape)
        joined = (abs(matrix) + own_drifts) > 0
        parts = connected_components(sparse.bmat([[None, joined], [joined.T, None]]), directed=False)[1]
        change = np.zeros(count)
        for part in np.intersect1d(parts[:goal_count], parts[goal_count:]):
            goals = np.flatnonzero(parts[:goal_count] == part)
            unknowns = np.flatnonzero(parts[goal_count:] == part)
            if len(unknowns) > _LARGEST_PART:
                raise ConvergenceError(f"more than {_LARGEST_PART:,} of its unknowns depend on each other")
            block = matrix[goals][:, unknowns].toarray()
            is_state = self._drift_of[unknowns] >= 0
            drifts = np.searchsorted(goals, self._drift_of[unknowns[is_state]])
            unseen, lasting = _lasting_drifts(block[:, is_state], drifts, self._is_measured[goals])
            blocks = [block[:, is_state], unseen, block[:, ~is_state], lasting]
            of_states, _, of_others, _ = _in_order(blocks, misses[goals])
            change[unknowns[is_state]] = of_states
            change[unknowns[~is_state]] = of_others
        return change


def _credible(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(sizes, _WIDEST * np.maximum(np.abs(values), 1.0)), np.abs(values))


def _eliminated(
    matrix: sparse.spmatrix, vector: np.ndarray, columns: sparse.spmatrix
) -> tuple[np.ndarray, sparse.spmatrix]:
    """The solutions of a square system for a vector, and for some sparse columns."""
    try:
        factors = splu(sparse.csc_matrix(matrix))
    except RuntimeError:
        raise ConvergenceError(_HIGHER_INDEX) from None
    columns = sparse.csc_matrix(columns)
    blocks = [sparse.csc_matrix((len(vector), 0))]
    for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        blocks.append(sparse.csc_matrix(factors.solve(columns[:, first : first + _COLUMNS_AT_ONCE].toarray())))
    return factors.solve(vector), sparse.hstack(blocks, format="csr")


def _lasting_drifts(
    by_states: np.ndarray, drifts: np.ndarray, is_measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As columns over the goals, the drifts that may remain: of the modes that integrate, and of the known states.

    First come those alone that no sensor shows. They need no disturbance to stop them.
    """
    rates, shapes = np.linalg.eig(by_states[drifts])
    integrating = shapes[:, np.abs(rates) < _INTEGRATES].real
    modes = np.zeros((len(by_states), integrating.shape[1]))
    modes[drifts] = integrating
    _, strengths, directions = np.linalg.svd(np.delete(by_states, drifts, axis=0) @ integrating)
    unseen = modes @ directions[np.count_nonzero(strengths > _NO_EFFECT) :].T
    return unseen, np.hstack([modes, np.eye(len(by_states))[:, is_measured]])


def _in_order(blocks: list[np.ndarray], wanted: np.ndarray) -> list[np.ndarray]:
    """Least squares of least norm, in which each block of columns does only what those before it cannot."""
    first, *others = blocks
    axes, strengths, directions = np.linalg.svd(first, full_matrices=False)
    acts = strengths > _NO_EFFECT
    axes = axes[:, acts]
    later = []
    if others:
        beyond = [block - axes @ (axes.T @ block) for block in others]
        later = _in_order(beyond, wanted - axes @ (axes.T @ wanted))
        wanted = wanted - sum(block @ part for block, part in zip(others, later, strict=True))
    return [directions[acts].T @ (axes.T @ wanted / strengths[acts]), *later]
