"""Rewrites a problem with uncertain parameters as one over a scenario tree.

It accepts a problem whose kinks are as declared. The result has the same subsystems, with the first branch's
variables, constraints and coupling rows in their old positions. The other branches' follow, under names such as
"tank.level@2". `ScenarioTree.invert` is the way back.

Everything has a depth: the number of samples whose parameters it depends on. Branches that agree for that long share
it. So the first move is one variable in all of them, and no constraint has to say so.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import MAX_VARIABLES
from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.checks import check_size
from dmpc_pyomo.compiler.problem import Couplings, Layout, LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.branches import Branches
from dmpc_pyomo.compiler.rewrites.chain import Bounds, PlantSolution, Rewrite
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Interned, Tape, incidence, operands, with_operands
from dmpc_pyomo.protocol.grid import Label

_TIMELESS = -1  # the sample of a node that has no variable over time


@dataclass(frozen=True, eq=False)
class _Positions:
    """Where the branches' copies are."""

    rows: np.ndarray  # of each declared coupling row, a row a branch
    row_origins: np.ndarray  # the declared row that each is a copy of
    variables: list[np.ndarray]  # the same two for each subsystem's variables
    variable_origins: list[np.ndarray]


class ScenarioTree(Rewrite):
    feature = "branches"

    def __init__(self, branches: Branches | None, tapes: Interned[Tape]) -> None:
        self._given = branches
        self._tapes = tapes

    def accepts(self, problem: Problem) -> bool:
        return self._given is not None

    def apply(self, problem: Problem) -> Problem:
        assert self._given is not None
        self._branches = self._given
        self._nominal = problem
        branched, self._positions = _with_branches(problem, self._branches, self._tapes)
        return branched

    def invert(self, solution: PlantSolution) -> PlantSolution:
        """The first branch, with all of them beside it. The multipliers keep their branches' names."""
        prices = self.invert_prices(solution.prices)
        branches = {}
        for branch, rows in enumerate(self._positions.rows):
            pairs = zip(solution.variables, self._positions.variables, strict=True)
            branches[f"@{branch}"] = PlantSolution(
                problem=self._nominal,
                parameters=solution.parameters,
                variables=[variables[positions[branch]] for variables, positions in pairs],
                totals=solution.totals[rows],
                limits=(solution.limits[0][rows], solution.limits[1][rows]),
                prices=prices,
            )
        return replace(branches["@0"], multipliers=solution.multipliers, branches=branches, added=self._courses())

    def _courses(self) -> dict[str, dict[Any, float]]:
        """Each branch's weight, and the value that each uncertain parameter has in it, sample by sample."""
        problem = self._nominal
        ends: list[int | None] = [(sample + 1) * problem.points_per_sample for sample in range(problem.horizon)]
        points = ends if problem.outline.horizon else [None]
        courses: dict[str, dict[Any, float]] = {}
        for branch, values in enumerate(self._branches.values):
            courses[f"weight@{branch}"] = {None: self._branches.weights[branch]}
            for name, forks in zip(self._branches.names, values.T, strict=True):
                course = np.pad(forks, (0, len(ends) - len(forks)), mode="edge")
                courses[f"{name}@{branch}"] = dict(zip(points, course, strict=True))
        return courses

    def invert_prices(self, prices: np.ndarray) -> np.ndarray:
        """The price of a declared row is the sum of those of its copies."""
        return np.bincount(self._positions.row_origins, prices)

    def invert_name(self, name: str) -> str:
        return re.sub(r"@\d+$", "", name)

    def nominal(self, problem: Problem) -> Problem:
        return self._nominal

    def bounds(self, problem: Problem, bounds: Bounds) -> Bounds:
        pairs = zip(bounds, self._positions.variable_origins, strict=True)
        return [(lower[origins], upper[origins]) for (lower, upper), origins in pairs]

    def copies(self, subsystem: int, variables: list[int]) -> list[int]:
        return np.unique(self._positions.variables[subsystem][:, variables]).tolist()

    def refusal(self, strategy: str) -> str:
        return (
            f"'{strategy}' cannot plan for the several values of {listing(self._branches.names)}. Use the strategy "
            "'price', 'admm' or 'centralized'."
        )

    def summary(self) -> str:
        return f"Its uncertain parameters make {len(self._branches):,} branches of that size."


def _with_branches(problem: Problem, branches: Branches, tapes: Interned[Tape]) -> tuple[Problem, _Positions]:
    couplings = problem.couplings
    readings = []
    known = {}
    for local in problem.subsystems:
        key = (
            id(local.bound_tape.tape),
            id(local.layout),
            np.isin(local.bound_tape.parameters, branches.slots).tobytes(),
        )
        if key not in known:
            known[key] = _Depths(problem, branches, local.bound_tape, local.layout)
        readings.append(known[key])
    _check_sizes(problem, branches, readings)
    limits = _Depths(problem, branches, couplings.limits, None)
    limited = {"minimum": couplings.minimum_rows, "capacity": couplings.capacity_rows}
    row_depths = np.zeros(len(couplings.labels), dtype=np.intp)
    for local, reading in zip(problem.subsystems, readings, strict=True):
        depths = reading.depths("contributions", local.layout.contributions)
        np.maximum.at(row_depths, couplings.row[local.contributions], depths)
    for side, rows in limited.items():
        np.maximum.at(row_depths, rows, limits.depths(side, [couplings.labels[row] for row in rows]))
    rows = branches.sharing(row_depths)
    rewrites: dict[Any, _BranchedTape] = {}
    subsystems = []
    used = []
    entries = []
    count = 0
    for local, reading in zip(problem.subsystems, readings, strict=True):
        depths = row_depths[couplings.row[local.contributions]]
        shape = (reading, depths.tobytes())
        if shape not in rewrites:
            rewrites[shape] = _BranchedTape(reading, local, depths, tapes)
        used.append(rewrite := rewrites[shape])
        subsystems.append(rewrite.apply(local, count))
        branch, old = rewrite.contributions
        entries.append((rows[branch, couplings.row[local.contributions[old]]], local.contributions[old]))
        count += len(old)
    row, contribution = (np.concatenate(part) for part in zip(*entries, strict=True))
    branch_of_row, origin = _added(rows)
    names = [(name, 0) for name in range(len(couplings.names))]
    copier = _Copier(limits, np.empty((len(branches), 0), dtype=np.intp))
    sides = {}
    for side, old in limited.items():
        node_of = dict(zip(old.tolist(), limits.outputs[side], strict=True))
        limited[side] = np.flatnonzero(np.isin(origin, old))
        sides[side] = [
            copier.row(node_of[origin[at]], branch_of_row[at], couplings.labels[origin[at]]) for at in limited[side]
        ]
    labels = _relabelled(couplings.labels, rows, names)
    branched = Couplings(
        names=_named(couplings.names, names),
        labels=list(labels),
        is_link=couplings.is_link[origin],
        row=row,
        owner=couplings.owner[contribution],
        is_target=couplings.is_target[contribution],
        nominal=couplings.nominal[origin],
        limits=copier.bound_tape(couplings.limits, copier.tape(sides, tapes)),
        minimum_rows=limited["minimum"],
        capacity_rows=limited["capacity"],
    )
    positions = _Positions(rows, origin, [one.variables for one in used], [one.origin for one in used])
    return replace(problem, subsystems=subsystems, couplings=branched), positions


def _check_sizes(problem: Problem, branches: Branches, readings: list[_Depths]) -> None:
    """Before anything is copied."""
    total = 0
    where = f" over its {len(branches):,} branches"
    for local, reading in zip(problem.subsystems, readings, strict=True):
        variables = branches.copies(reading.variable_depths)
        check_size(local.name, variables, branches.copies(reading.depths("equalities", local.layout.equalities)), where)
        total += variables
    if total > MAX_VARIABLES:
        raise DmpcError(
            f"The plant has {total:,} variables{where}, past the limit of {MAX_VARIABLES:,}. Give fewer values, or "
            "shorten robust_horizon."
        )


def _added(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each new position, the branch that added it and the old position that it is a copy of."""
    firsts = np.unique(positions, return_index=True)[1]
    return np.divmod(firsts, max(positions.shape[1], 1))


def _relabelled(labels: Sequence[Label], positions: np.ndarray, names: list[tuple[int, int]]) -> tuple[Label, ...]:
    """The labels of all the copies. `names` are pairs of an old name and a branch, and gain the new ones."""
    numbers = {name: number for number, name in enumerate(names)}
    copies = zip(*(part.tolist() for part in _added(positions)), strict=True)
    new = tuple((numbers.setdefault((labels[old][0], branch), len(numbers)), labels[old][1]) for branch, old in copies)
    names[:] = numbers
    return new


def _named(old: list[str], names: list[tuple[int, int]]) -> list[str]:
    return [f"{old[name]}@{branch}" if branch else old[name] for name, branch in names]


class _Depths:
    """What each node of a tape depends on."""

    def __init__(self, problem: Problem, branches: Branches, bound_tape: BoundTape, layout: Layout | None) -> None:
        self.branches = branches
        self.nodes = bound_tape.tape.nodes
        self.outputs = dict(bound_tape.tape.outputs)
        self._stride = problem.points_per_sample
        samples = [self._sample_at(point) for _, point in layout.variables] if layout else []
        self.variable_depths = self._of_variables(bound_tape.tape, layout, samples) if layout else np.empty(0, np.intp)
        is_uncertain = np.isin(bound_tape.parameters, branches.slots).tolist()
        self.latest: list[int] = []  # the sample of each node's latest variable
        self.is_uncertain: list[bool] = []
        self._depths: list[int] = []  # by its variables alone
        for node in self.nodes:
            own = operands(node)
            is_variable = node[0] == "z"
            self.latest.append(samples[node[1]] if is_variable else max((self.latest[at] for at in own), default=-1))
            depth = self.variable_depths[node[1]] if is_variable else max((self._depths[at] for at in own), default=0)
            self._depths.append(int(depth))
            self.is_uncertain.append(
                is_uncertain[node[1]] if node[0] == "p" else any(self.is_uncertain[at] for at in own)
            )

    def _sample_at(self, point: int | None) -> int:
        return _TIMELESS if point is None else max(point - 1, 0) // self._stride

    def _of_variables(self, tape: Tape, layout: Layout, samples: list[int]) -> np.ndarray:
        """An input is chosen before its sample's parameters are known, and all else follows them.

        A variable with no time, such as a peak, belongs to a whole branch. If it is in a state's equation it is a
        matter of design, and so is common to all.
        """
        is_input = layout.of_kind("input")
        is_timeless = np.array(samples) == _TIMELESS
        is_common = is_input.copy()
        is_state = layout.of_kind("state")
        for used in map(list, incidence(tape, "equalities") if is_timeless.any() else ()):
            is_common[used] |= is_state[used].any()
        over_time = np.minimum(np.array(samples) + ~is_input, self.branches.depth)
        return np.where(is_timeless, self.branches.depth * ~is_common, over_time)

    def fork(self, node: int, point: int | None) -> int:
        """The depth of the parameters in a row or a term of the cost: those of its point, or of its latest variable."""
        sample = self.latest[node] if point is None else self._sample_at(point)
        return self.branches.depth if sample == _TIMELESS else min(sample + 1, self.branches.depth)

    def depth(self, node: int, fork: int) -> int:
        return max(self._depths[node], fork * self.is_uncertain[node])

    def depths(self, output: str, labels: Sequence[Label]) -> np.ndarray:
        pairs = zip(self.outputs[output], labels, strict=True)
        return np.array([self.depth(node, self.fork(node, point)) for node, (_, point) in pairs], dtype=np.intp)


class _Copier:
    """Writes the new tape. A node is copied once for all the branches that share it."""

    def __init__(self, reading: _Depths, variables: np.ndarray) -> None:
        self._reading = reading
        self._branches = reading.branches
        self._variables = variables
        self._nodes: list[tuple[Any, ...]] = []
        self._copies: dict[tuple[int, int, int], int] = {}
        self._values: list[tuple[int, int, int]] = []  # the new constants: a branch, a sample and a tape's parameter
        # The branches' weights come after the old constants, and then the parameters' values.
        ends = [node[1] + max(len(operands(node)), node[0] == "c") for node in reading.nodes if node[0] in ("c", "dot")]
        self._old_constants = max(ends, default=0)

    def _add(self, *node: Any) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def row(self, node: int, branch: int, label: Label) -> int:
        return self._copy(node, int(branch), self._reading.fork(node, label[1]))

    def mean(self, node: int) -> int:
        return self._add("dot", self._old_constants, *(self._sum(node, one) for one in range(len(self._branches))))

    def _sum(self, position: int, branch: int) -> int:
        """Each term has the parameters of its own sample."""
        node = self._reading.nodes[position]
        if node[0] in ("add", "dot", "neg") and self._reading.is_uncertain[position]:
            return self._add(*with_operands(node, [self._sum(one, branch) for one in operands(node)]))
        return self._copy(position, branch, self._reading.fork(position, None))

    def _copy(self, position: int, branch: int, fork: int) -> int:
        reading = self._reading
        fork *= reading.is_uncertain[position]
        branch = self._branches.first_alike(branch, reading.depth(position, fork))
        key = (position, branch, fork)
        if key not in self._copies:
            node = reading.nodes[position]
            if node[0] == "z":
                node = "z", int(self._variables[branch, node[1]])
            elif node[0] == "p" and fork:
                self._values.append((branch, fork - 1, node[1]))
                node = "c", self._old_constants + len(self._branches) + len(self._values) - 1
            elif own := operands(node):
                node = with_operands(node, [self._copy(one, branch, fork) for one in own])
            self._copies[key] = self._add(*node)
        return self._copies[key]

    def tape(self, outputs: dict[str, list[int]], tapes: Interned[Tape]) -> Tape:
        return tapes(Tape(tuple(self._nodes), tuple((name, tuple(nodes)) for name, nodes in outputs.items())))

    def bound_tape(self, old: BoundTape, tape: Tape) -> BoundTape:
        branches = self._branches
        column = {slot: at for at, slot in enumerate(branches.slots)}
        values = [branches.values[branch, sample, column[old.parameters[at]]] for branch, sample, at in self._values]
        constants = np.concatenate([old.constants[: self._old_constants], branches.weights, values])
        sources = {new: old.sources[at] for (at, _, _), new in self._copies.items() if at in old.sources}
        return BoundTape(
            tape, np.arange(self._variables.max(initial=-1) + 1, dtype=np.intp), old.parameters, constants, sources
        )


class _BranchedTape:
    """The new tape and layout of the subsystems that are like `local`."""

    def __init__(self, reading: _Depths, local: LocalProblem, row_depths: np.ndarray, tapes: Interned[Tape]) -> None:
        branches = reading.branches
        old = local.layout
        self.variables = branches.sharing(reading.variable_depths)
        self.origin = _added(self.variables)[1]
        self._copier = copier = _Copier(reading, self.variables)
        self._variable_names = [(name, 0) for name in range(len(local.variable_names))]
        self._constraint_names = [(name, 0) for name in range(len(local.constraint_names))]
        terms = list(dict.fromkeys((term, 0) for term, _ in old.contributions))
        outputs = {"cost": [copier.mean(*reading.outputs["cost"])]}
        labels = {}
        copies = {}
        for part in "equalities", "inequalities", "contributions":
            declared = getattr(old, part)
            is_coupled = part == "contributions"
            positions = branches.sharing(row_depths if is_coupled else reading.depths(part, declared))
            labels[part] = _relabelled(declared, positions, terms if is_coupled else self._constraint_names)
            copies[part] = _added(positions)
            outputs[part] = [
                copier.row(reading.outputs[part][at], branch, declared[at])
                for branch, at in zip(*copies[part], strict=True)
            ]
        self.contributions = copies["contributions"]
        self._tape = copier.tape(outputs, tapes)
        variables = _relabelled(old.variables, self.variables, self._variable_names)
        self._layout = replace(
            old,
            kinds=tuple(old.kinds[name] for name, _ in self._variable_names),
            variables=variables,
            equalities=labels["equalities"],
            inequalities=labels["inequalities"],
            contributions=labels["contributions"],
            is_lower=tuple(old.is_lower[at] for at in copies["inequalities"][1]),
            integers=tuple(np.flatnonzero(np.isin(self.origin, old.integers)).tolist()),
        )

    def apply(self, local: LocalProblem, first_contribution: int) -> LocalProblem:
        return replace(
            local,
            bound_tape=self._copier.bound_tape(local.bound_tape, self._tape),
            layout=self._layout,
            variable_names=_named(local.variable_names, self._variable_names),
            constraint_names=_named(local.constraint_names, self._constraint_names),
            guess=local.guess[self.origin],
            lower=local.lower[self.origin],
            upper=local.upper[self.origin],
            scale=local.scale[[name for name, _ in self._variable_names]],
            contributions=first_contribution + np.arange(len(self._layout.contributions)),
        )
