"""The plant in miniature: one value for each named variable, and the slopes of its rows and its cost in those.

All the times of a variable move together, and a constraint is seen in its first sample and its last. That is enough to
tell how large things are, and it takes a small part of the time that the whole horizon's derivatives do.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.tapes.derivatives import Derivatives, Values
from dmpc_pyomo.compiler.tapes.placement import ROW_KINDS, PlacedElements, batch_elements
from dmpc_pyomo.compiler.tapes.tape import MemberData, Tape
from dmpc_pyomo.optimality.pattern import Groups, connected
from dmpc_pyomo.protocol.grid import Label, Runs

_ROUND_OFF = 1e-9  # of a row's terms: what is left of a constant that is zero


@dataclass(frozen=True, eq=False)
class ProbeSlopes:
    """An entry that is undefined at the point is zero."""

    of_edges: np.ndarray  # the magnitude of each row's slope in each quantity that it contains
    constants: np.ndarray  # of each row: the magnitude of what it has beside its variables
    gradient: np.ndarray  # of the cost, in each quantity
    curvature: np.ndarray


class SizeProbe:
    """The *quantities* are all the subsystems' named variables. The rows are the couplings, then the constraints."""

    def __init__(self, problem: Problem) -> None:
        subsystems = problem.subsystems
        couplings = problem.couplings
        self._first_quantities = np.cumsum([0, *(len(local.scale) for local in subsystems)])
        self.count = int(self._first_quantities[-1])
        self._batches: list[_Batch] = []
        self._batch_of: dict[int, tuple[_Batch, int]] = {}
        is_equation = [couplings.is_link[couplings.first_rows]]
        for group in alike(subsystems):
            quantities = self._first_quantities[[local.index for local in group], None] + np.arange(len(group[0].scale))
            coupling_of = couplings.name_of_row[couplings.row[np.array([local.contributions for local in group])]]
            batch = _Batch(group, quantities, coupling_of, first_row=sum(map(len, is_equation)))
            is_equation.append(np.tile(batch.is_equation, len(group)))
            self._batches.append(batch)
            self._batch_of |= {local.index: (batch, member) for member, local in enumerate(group)}
        self.is_equation = np.concatenate(is_equation)
        rows, quantities = np.hstack([batch.entries for batch in self._batches])
        edges, edge_of_entry = np.unique(rows * self.count + quantities, return_inverse=True)
        self._edges = Groups(edge_of_entry, len(edges))
        self._constants = Groups(np.concatenate([one.rows.ravel() for one in self._batches]), len(self.is_equation))
        self.edge_rows = Groups(edges // self.count, len(self.is_equation))
        self.edge_quantities = Groups(edges % self.count, self.count)

    def quantities_of(self, local: LocalProblem) -> slice:
        return slice(*self._first_quantities[local.index : local.index + 2])

    def rows_of(self, local: LocalProblem, inequalities: Sequence[int]) -> np.ndarray:
        """The rows that stand for some of a subsystem's inequalities."""
        batch, member = self._batch_of[local.index]
        return batch.own_rows[member, batch.row_of_inequality[list(inequalities)]]

    def per_quantity(self, name: str) -> np.ndarray:
        """A field of the local problems that has an entry a variable, at each quantity's first variable."""
        values = np.empty(self.count)
        for batch in self._batches:
            values[batch.quantities] = np.array([getattr(local, name) for local in batch.members])[:, batch.firsts]
        return values

    def slopes(self, values: np.ndarray, parameters: np.ndarray) -> ProbeSlopes:
        entries = []
        constants = []
        for batch in self._batches:
            jacobian, constant, terms = map(_defined, batch.row_slopes(values, parameters))
            entries.append(np.abs(jacobian).ravel())
            constants.append(np.where(np.abs(constant) > _ROUND_OFF * terms, np.abs(constant), 0.0).ravel())
        of_edges = self._edges.largest(np.concatenate(entries))
        of_rows = self._constants.largest(np.concatenate(constants))
        return ProbeSlopes(of_edges, of_rows, *self.cost_slopes(values, parameters))

    def cost_slopes(self, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature alone."""
        gradient, curvature = np.zeros((2, self.count))
        for batch in self._batches:
            gradient[batch.quantities], curvature[batch.quantities] = batch.cost_slopes(values, parameters)
        return _defined(gradient), _defined(curvature)

    @functools.cached_property
    def parts(self) -> Groups:
        """The quantities, grouped into plants that have nothing to do with each other."""
        nodes = self.count + self.edge_rows.count
        pairs = np.hstack(
            [[self.edge_quantities.labels, self.count + self.edge_rows.labels], *(one.in_cost for one in self._batches)]
        )
        parts = connected(pairs, nodes)
        return Groups(parts.labels[: self.count], parts.count)


class _Batch:
    """Like subsystems. `quantities` and `rows` have a row a member, and hold positions in the whole plant."""

    def __init__(
        self, members: list[LocalProblem], quantities: np.ndarray, coupling_of: np.ndarray, first_row: int
    ) -> None:
        layout = members[0].layout
        self.members = members
        self.quantities = quantities
        runs = Runs(layout.variables)
        self.firsts = runs.starts
        self._variables = Groups(runs.name, quantities.shape[1])
        rows = {kind: _rows(getattr(layout, kind)) for kind in ROW_KINDS}
        kept = {
            kind: _first_and_last(getattr(layout, kind), rows[kind], layout.points_per_sample) for kind in ROW_KINDS
        }
        equations, inequalities = (int(rows[kind].max(initial=-1)) + 1 for kind in ("equalities", "inequalities"))
        self.is_equation = np.arange(equations + inequalities) < equations
        self.row_of_inequality = equations + rows["inequalities"]
        count = len(self.is_equation)
        self.own_rows = first_row + np.arange(len(members) * count).reshape(len(members), count)
        in_plant = {
            "inequalities": self.own_rows[:, self.row_of_inequality],
            "contributions": coupling_of,
            "equalities": self.own_rows[:, rows["equalities"]],
        }
        self.rows = np.hstack([in_plant[kind][:, kept[kind]] for kind in ROW_KINDS])

        self._data = MemberData([local.bound_tape for local in members])
        # Apart, since a row whose curvature is infinite would spoil that of the cost.
        of_rows = _elements(members, kept)
        self._values = Values(of_rows)
        self._of_rows = Derivatives(of_rows)
        self._of_cost = Derivatives(_elements(members, {"cost": [0]}))

        width = quantities.shape[1]
        row, variable = self._of_rows.jacobian_entries
        edges, edge_of_entry = np.unique(row * width + runs.name[variable], return_inverse=True)
        edge_row, self._edge_quantity = np.divmod(edges, width)
        self._by_edge = Groups(edge_of_entry, len(edges))
        self._by_row = Groups(edge_row, of_rows.row_count)
        first, second = self._of_cost.hessian_entries
        self._within_quantity = np.flatnonzero(runs.name[first] == runs.name[second])
        self._triangles = np.where(first == second, 1.0, 2.0)[self._within_quantity]
        self._curvatures = Groups(runs.name[first[self._within_quantity]], width)
        self.entries = np.array([self.rows[:, edge_row].ravel(), quantities[:, self._edge_quantity].ravel()])
        pairs = np.unique(runs.name[self._of_cost.hessian_entries], axis=1)
        self.in_cost = np.array([quantities[:, side].ravel() for side in pairs])

    @np.errstate(all="ignore")
    def row_slopes(self, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those on the edges, each row's constant, and the sum of the magnitudes of its other terms."""
        variables, data = self._arguments(values, parameters)
        rows = self._values(variables, data)[:, :-1]
        jacobian = self._by_edge.sum(self._of_rows(variables, np.zeros_like(rows), data)[1])
        terms = jacobian * values[self.quantities[:, self._edge_quantity]]
        return jacobian, rows - self._by_row.sum(terms), self._by_row.sum(np.abs(terms))

    @np.errstate(all="ignore")
    def cost_slopes(self, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variables, data = self._arguments(values, parameters)
        gradient, _, hessian = self._of_cost(variables, np.empty((len(data), 0)), data)
        return self._variables.sum(gradient), self._curvatures.sum(hessian[:, self._within_quantity] * self._triangles)

    def _arguments(self, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cost_weights = np.ones(len(self.members))
        data = np.column_stack([self._data.data_for(parameters), cost_weights])
        return self._variables.spread(values[self.quantities]), data


def _defined(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _elements(members: list[LocalProblem], kept: Mapping[str, Iterable[int]]) -> PlacedElements:
    """Those of the kept entries of each output."""
    tape = members[0].bound_tape.tape
    outputs = tuple((name, tuple(nodes[at] for at in kept.get(name, ()))) for name, nodes in tape.outputs)
    part = Tape(tape.nodes, outputs)
    return batch_elements([replace(local.bound_tape, tape=part) for local in members])


def _rows(labels: Sequence[Label]) -> np.ndarray:
    """The row that stands for each label: one for all the times of a name, and one each for those with no time."""
    numbers: dict[tuple[int, int | None], int] = {}
    keys = ((name, at if point is None else None) for at, (name, point) in enumerate(labels))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)


def _first_and_last(labels: Sequence[Label], rows: np.ndarray, points_per_sample: int) -> np.ndarray:
    """The labels that are looked at: of each row, the end of the first sample in which it holds, and its last."""
    times: dict[int, list[int]] = {}
    for at, row in enumerate(rows.tolist()):
        times.setdefault(row, []).append(at)
    kept = set()
    for own in times.values():
        at_ends = (at for at in own if labels[at][1] and not (labels[at][1] or 0) % points_per_sample)
        kept |= {next(at_ends, own[0]), own[-1]}
    return np.array(sorted(kept), dtype=np.intp)
