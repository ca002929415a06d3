"""The plant in miniature: one value for each named variable, and the slopes of its rows and its cost in those.

All the times of a variable move together, and a constraint is seen in its first sample and its last. That is enough to
tell how large things are, and it takes a small part of the time that the whole horizon's derivatives do.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.tapes.tape import Tape
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled, pick
from dmpc_pyomo.optimality.pattern import Groups, connected
from dmpc_pyomo.protocol.grid import Label, Runs
from dmpc_pyomo.solvers.buffered import Mapped, column

_KINDS = ("equalities", "inequalities", "contributions")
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
        gradient, curvature = np.zeros((2, self.count))
        entries = []
        constants = []
        for batch in self._batches:
            found = batch.function(values[batch.quantities], batch.compiled.data_for(parameters))
            jacobian, constant, terms, *of_cost = (np.where(np.isfinite(one), one, 0.0) for one in found)
            entries.append(np.abs(jacobian).ravel())
            constants.append(np.where(np.abs(constant) > _ROUND_OFF * terms, np.abs(constant), 0.0).ravel())
            gradient[batch.quantities], curvature[batch.quantities] = of_cost
        of_edges = self._edges.largest(np.concatenate(entries))
        return ProbeSlopes(of_edges, self._constants.largest(np.concatenate(constants)), gradient, curvature)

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
        tape = members[0].bound_tape.tape
        self.members = members
        self.quantities = quantities
        runs = Runs(layout.variables)
        self.firsts = runs.starts
        rows = {kind: _rows(getattr(layout, kind)) for kind in _KINDS}
        kept = {kind: _first_and_last(getattr(layout, kind), rows[kind], layout.points_per_sample) for kind in _KINDS}
        equations, inequalities = (int(rows[kind].max(initial=-1)) + 1 for kind in _KINDS[:2])
        self.is_equation = np.arange(equations + inequalities) < equations
        self.row_of_inequality = equations + rows["inequalities"]
        count = len(self.is_equation)
        self.own_rows = first_row + np.arange(len(members) * count).reshape(len(members), count)
        own = np.concatenate([rows["equalities"][kept["equalities"]], self.row_of_inequality[kept["inequalities"]]])
        self.rows = np.hstack([self.own_rows[:, own], coupling_of[:, kept["contributions"]]])

        nodes = dict(tape.outputs)
        outputs = ("rows", tuple(nodes[kind][at] for kind in _KINDS for at in kept[kind])), ("cost", nodes["cost"])
        self.compiled = Compiled([local.bound_tape for local in members], Tape(tape.nodes, outputs))
        values = ca.SX.sym("values", quantities.shape[1])
        data = self.compiled.data
        results, cost = self.compiled.function(pick(values, runs.name), data)
        results = column([results]) if results.numel() else ca.SX(0, 1)
        jacobian = ca.jacobian(results, values)
        hessian, gradient = ca.hessian(cost, values)
        constants = results - ca.mtimes(jacobian, values)
        terms = ca.mtimes(ca.fabs(jacobian), ca.fabs(values))
        self.function = Mapped(
            [values, data], [jacobian, *map(ca.densify, (constants, terms, gradient, ca.diag(hessian)))]
        )
        row, quantity = jacobian.sparsity().get_triplet()
        self.entries = np.array([self.rows[:, row].ravel(), quantities[:, quantity].ravel()])
        self.in_cost = np.array([quantities[:, side].ravel() for side in hessian.sparsity().get_triplet()])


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
