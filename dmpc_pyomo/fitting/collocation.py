"""A model's equations along a whole record, by Radau collocation.

A *course* is one vector: the levels of the past, and then for each element the states at its beginning and the
unknowns at each of its points. All that an instant reads is linear in the course, whether it is a state, a delayed
quantity or a value at the start of the sample. So one sparse matrix gives every instant's arguments, and the chain
rule gives exact slopes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse

from dmpc_pyomo.fitting.instant import Argument
from dmpc_pyomo.fitting.mesh import points_of
from dmpc_pyomo.fitting.model import Model, Slopes
from dmpc_pyomo.fitting.records import SAME_TIME, Record
from dmpc_pyomo.language.collocation import lagrange, radau
from dmpc_pyomo.language.index.model_index import Family

_JUST_BEFORE = 1e-9  # samples: an element's last point sees the clock before it strikes


@dataclass(frozen=True)
class Affine:
    """Values as `matrix @ course + constants`."""

    matrix: sparse.csr_array
    constants: np.ndarray

    def __call__(self, course: np.ndarray) -> np.ndarray:
        return self.matrix @ course + self.constants

    def rows(self, chosen: slice | np.ndarray) -> Affine:
        return Affine(self.matrix[chosen], self.constants[chosen])


@dataclass(frozen=True)
class System:
    """The model's equations at every point, and the `joins` (= 0) that tie each element to the one before."""

    model: Model
    arguments: Affine
    joins: Affine
    parameters: np.ndarray  # one vector, or a row for each point

    def values(self, course: np.ndarray) -> list[np.ndarray]:
        """The equations and the readings, a row a point."""
        return self.model.values(self.at_points(course), self.parameters)

    def at_points(self, course: np.ndarray) -> np.ndarray:
        return self.arguments(course).reshape(-1, len(self.model.arguments))

    def slopes(self, course: np.ndarray) -> Slopes:
        """By the course."""
        slopes = self.model.slopes(self.at_points(course), self.parameters)
        matrix = self.arguments.matrix
        return replace(slopes, equations=slopes.equations @ matrix, readings=slopes.readings @ matrix)


class Collocation:
    """One record on one mesh. The first of its `joins` are the start itself, and have nothing to be tied to."""

    def __init__(self, model: Model, record: Record, edges: np.ndarray) -> None:
        self.model = model
        self.record = record
        self.edges = edges
        self.lengths = np.diff(edges)
        self.count = len(self.lengths)
        self.points = points_of(model)
        self.levels = len(model.pasts)
        self.start_size = self.levels + len(model.states)
        self.width = len(model.states) + self.points * len(model.unknowns)  # of an element, in the course
        self.size = self.levels + self.count * self.width
        self.samples = np.floor(edges[:-1] + SAME_TIME).astype(np.intp)  # of each element
        self.samples[0] = -1
        self.row_elements = self.elements_at(record.times)
        self._nodes = radau(self.points).nodes
        self._state = {family: position for position, family in enumerate(model.states)}
        self._elements = np.repeat(np.arange(self.count), self.points)  # of each point
        self._phases = np.tile(self._nodes, self.count)
        self._times = edges[self._elements] + self.lengths[self._elements] * self._phases
        self.arguments = _interleaved([self._argument(argument) for argument in model.arguments], self.size)
        self.joins = self._joins()

    def system(self, parameters: np.ndarray, start: np.ndarray, states: np.ndarray | None = None) -> System:
        """For a plant that runs from its start. An element begins at its row of `states`, where that is not NaN."""
        targets = np.pad(start, (0, len(self.joins.constants) - len(start)))
        matrix = self.joins.matrix
        if states is not None:
            given = np.append(np.full(self.levels, np.nan), states)
            is_given = np.isfinite(given)
            columns = np.append(np.arange(self.levels), self.states(np.arange(self.size)))
            beginnings = self._sum(columns[:, None], is_given[:, None].astype(float))
            matrix = sparse.csr_array(sparse.diags_array((~is_given).astype(float)) @ matrix + beginnings.matrix)
            targets = np.where(is_given, given, targets)
        return System(self.model, self.arguments, Affine(matrix, -targets), parameters)

    def elements_at(self, times: np.ndarray) -> np.ndarray:
        """The element in which each time lies, or which it ends."""
        return np.minimum(np.searchsorted(self.edges[1:], times - SAME_TIME), self.count - 1)

    @property
    def row_points(self) -> np.ndarray:
        """A row's readings are those of the last point before it, where its own inputs have not yet acted."""
        return (self.row_elements + 1) * self.points - 1

    def by_element(self, course: np.ndarray) -> np.ndarray:
        """A view, a row an element."""
        return course[self.levels :].reshape(self.count, self.width)

    def states(self, course: np.ndarray) -> np.ndarray:
        """At the beginning of each element."""
        return self.by_element(course)[:, : len(self.model.states)]

    def unknowns(self, course: np.ndarray) -> np.ndarray:
        """By element, point and unknown."""
        values = self.by_element(course)[:, len(self.model.states) :]
        return values.reshape(self.count, self.points, len(self.model.unknowns))

    def course_of(self, levels: np.ndarray, states: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """The inverse of `states` and `unknowns`. One row of either stands for all."""
        states = np.broadcast_to(states, (self.count, len(self.model.states)))
        unknowns = np.broadcast_to(unknowns, (self.count, self.points, len(self.model.unknowns)))
        return np.append(levels, np.hstack([states, unknowns.reshape(self.count, -1)]))

    def carried_to(self, other: Collocation, course: np.ndarray) -> np.ndarray:
        """The same course on another mesh of the record."""
        states = [self.value(Argument("value", family), other.edges[:-1])(course) for family in self.model.states]
        unknowns = [self.value(unknown, other._times)(course) for unknown in self.model.unknowns]
        return other.course_of(
            course[: self.levels],
            np.reshape(np.transpose(states), (other.count, len(states))),
            np.reshape(np.transpose(unknowns), (other.count, other.points, len(unknowns))),
        )

    def value(self, argument: Argument, times: np.ndarray) -> Affine:
        """A state or an unknown at any times."""
        elements = self.elements_at(times)
        lengths = self.lengths[elements]
        phases = np.clip((times - self.edges[elements]) / np.where(lengths > 0, lengths, 1.0), 0, 1)
        return self._within(argument, elements, phases)

    def _within(self, argument: Argument, elements: np.ndarray, phases: np.ndarray) -> Affine:
        unknowns = self.model.unknowns
        if argument in unknowns:
            return self._sum(self._columns(elements, unknowns[argument]), lagrange(self._nodes, phases))
        assert argument.quantity is not None
        columns = self._columns(elements, unknowns[Argument("dot", argument.quantity)])
        weights = _integrals(self._nodes, phases) * (self.model.sample_time * self.lengths[elements])[:, None]
        beginnings = self._state_columns(elements, argument.quantity)
        return self._sum(np.column_stack([beginnings, columns]), np.column_stack([np.ones(len(elements)), weights]))

    def _columns(self, elements: np.ndarray, unknown: int) -> np.ndarray:
        """Of an unknown at each point of these elements."""
        within = len(self.model.states) + len(self.model.unknowns) * np.arange(self.points) + unknown
        return self.levels + self.width * elements[:, None] + within

    def _state_columns(self, elements: np.ndarray, state: Family) -> np.ndarray:
        return self.levels + self.width * elements + self._state[state]

    def _sum(self, columns: np.ndarray, weights: np.ndarray) -> Affine:
        count, terms = columns.shape
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(count + 1) * terms), (count, self.size))
        matrix.eliminate_zeros()
        return Affine(matrix, np.zeros(count))

    def _constant(self, values: np.ndarray) -> Affine:
        return Affine(sparse.csr_array((len(values), self.size)), values)

    def _argument(self, argument: Argument) -> Affine:
        """At every point."""
        quantity = argument.quantity
        if argument.kind == "first":
            return self._constant((self._elements == 0).astype(float))
        if quantity is None:
            clock = self.record.start / self.model.sample_time + self._times
            return self._constant(clock if self.model.is_sampled else clock - _JUST_BEFORE * (self._elements > 0))
        if argument.kind == "previous":
            firsts = np.searchsorted(self.samples, self.samples[self._elements])
            return self._sum(self._state_columns(firsts, quantity)[:, None], np.ones((len(firsts), 1)))
        if quantity in self.model.held:
            return self._held(quantity, argument.delay)
        if not argument.delay:
            return self._within(argument, self._elements, self._phases)
        times = self._times - argument.delay
        return self._with_past(quantity, times, self.value(Argument("value", quantity), times))

    def _held(self, quantity: Family, delay: float) -> Affine:
        """An input or a signal, which has one value in an element."""
        times = self.edges[self._elements + 1] - delay
        rows = np.maximum(np.searchsorted(self.record.times, times - SAME_TIME) - 1, 0)
        recorded = self._constant(self.record.held[rows, self.model.held.index(quantity)])
        if quantity.kind == "signal" and not delay:
            return recorded
        return self._with_past(quantity, times, recorded)

    def _with_past(self, quantity: Family, times: np.ndarray, recorded: Affine) -> Affine:
        """Before the record a state was at its start, and all else at a level of its own."""
        is_past = times < SAME_TIME
        column = self.levels + self._state[quantity] if quantity in self._state else self.model.pasts.index(quantity)
        level = self._sum(np.full((len(times), 1), column), is_past[:, None].astype(float))
        shape = np.zeros(len(times))
        if quantity.kind == "input":  # it may have a declared history, which then shifts with the level
            history = self.model.history(quantity)
            shape = history[np.clip(np.floor(SAME_TIME - times).astype(np.intp), 0, len(history) - 1)] - history[0]
        matrix = sparse.diags_array((~is_past).astype(float)) @ recorded.matrix + level.matrix
        return Affine(sparse.csr_array(matrix), np.where(is_past, shape, recorded.constants))

    def _joins(self) -> Affine:
        before = np.arange(self.count - 1)
        gaps = []
        for state in self.model.states:
            beginnings = self._sum(self._state_columns(before + 1, state)[:, None], np.ones((len(before), 1)))
            ends = self._within(Argument("value", state), before, np.ones(len(before)))
            gaps.append(Affine(beginnings.matrix - ends.matrix, ends.constants))
        start = sparse.eye_array(self.start_size, self.size, format="csr")
        matrix = sparse.vstack([start, _interleaved(gaps, self.size).matrix], format="csr")
        return Affine(matrix, np.zeros(matrix.shape[0]))


def _integrals(nodes: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Of each node's Lagrange polynomial, from 0 to each phase."""
    total = np.zeros((len(phases), len(nodes)))
    for root, weight in zip(*leggauss((len(nodes) + 1) // 2), strict=True):
        total += weight / 2 * lagrange(nodes, phases * (root + 1) / 2)
    return total * phases[:, None]


def _interleaved(parts: list[Affine], size: int) -> Affine:
    """The first row of each part, then the second of each, and so on."""
    if not parts:
        return Affine(sparse.csr_array((0, size)), np.empty(0))
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    stacked = Affine(matrix, np.concatenate([part.constants for part in parts]))
    return stacked.rows(np.arange(matrix.shape[0]).reshape(len(parts), -1).T.ravel())
