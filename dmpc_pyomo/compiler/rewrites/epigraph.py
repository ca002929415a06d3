"""Replaces abs, max and min by hidden variables wherever that leaves the optimum as it is.

The rewrite accepts a local problem and the kinks that `Monotonicity` finds replaceable. Each becomes a variable of the
kind "slack" that bounds its arms by inequalities; these come after all the declared variables and inequalities, whose
positions do not change. `kinks.tightened` maps a solution back.

Where data decide whether a kink acts the right way, a gate on the tape does so at each solve. While it is shut the
kink itself is used, the inequalities are idle, and the variable rests at zero.
"""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import Kinks, Layout, LocalProblem, Problem, alike
from dmpc_pyomo.compiler.rewrites import chain
from dmpc_pyomo.compiler.rewrites.chain import PlantSolution, Rewrite
from dmpc_pyomo.compiler.rewrites.kinks import bound_signs, extended_bounds, tightened, values_of
from dmpc_pyomo.compiler.rewrites.monotonicity import HARMS, HELPS, SENSE, Bounds, Effect, Factor, Monotonicity
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Interned, Tape, evaluate, incidence, operands, with_operands
from dmpc_pyomo.protocol.grid import Label

# The constants that every rewritten tape gains, before the sizes of its hidden variables.
_ZERO, _ONE = 0, 1


class Epigraphs(Rewrite):
    """max(a, b) becomes a variable h with h >= a and h >= b, where the optimum can only press h down onto them."""

    def __init__(self, tapes: Interned[Tape]) -> None:
        self._tapes = tapes

    def accepts(self, problem: Problem) -> bool:
        return any(_has_kinks(group[0].bound_tape.tape) for group in alike(problem.subsystems))

    def apply(self, problem: Problem) -> Problem:
        _replace_kinks(problem, self._tapes)
        return problem

    def invert(self, solution: PlantSolution) -> PlantSolution:
        """A hidden variable may have been left above its arms, and so may a resource's use."""
        couplings = solution.problem.couplings
        parameters = solution.parameters
        variables = []
        changes = np.zeros(len(couplings.row))
        for local, found in zip(solution.problem.subsystems, solution.variables, strict=True):
            exact = tightened(local, found, parameters)
            variables.append(exact[: len(local.declared.guess)])
            if exact is not found and np.isfinite(exact).all():
                both = evaluate([local.bound_tape] * 2, np.array([found, exact]), parameters)["contributions"]
                changes[local.contributions] = both[1] - both[0]
        return replace(
            solution,
            variables=variables,
            totals=solution.totals + couplings.total(changes),
            multipliers=[(local.declared, found) for local, found in solution.multipliers],
        )

    def bounds(self, problem: Problem, bounds: chain.Bounds) -> chain.Bounds:
        return [extended_bounds(local, *own) for local, own in zip(problem.subsystems, bounds, strict=True)]


def _has_kinks(tape: Tape) -> bool:
    return any(node[0] in SENSE or node[0] == "if" for node in tape.nodes)


def _replace_kinks(problem: Problem, tapes: Interned[Tape]) -> None:
    """Rewrite the subsystems that have kinks, and give them their `kinks`. The others are left untouched."""
    # While a subsystem holds its inputs its slacks are zero and its inequalities lifted, which only a cost can bear.
    costs_only = any(local.period > 1 for local in problem.subsystems)
    effects = _effects_of_rows(problem)
    layouts: Interned[Layout] = Interned()
    for group in alike(problem.subsystems):
        if not _has_kinks(group[0].bound_tape.tape):
            continue
        plain = np.flatnonzero(group[0].layout.of_kind("algebraic"))
        rewrites: dict[Any, _EpigraphTape] = {}
        for local in group:
            signs = tuple(np.sign(local.bound_tape.constants).astype(int).tolist())
            contributions = tuple(effects[row] for row in problem.couplings.row[local.contributions].tolist())
            bounds = tuple(Bounds(*pair) for pair in bound_signs(local.lower[plain], local.upper[plain]))
            key = (signs, contributions, bounds)
            if key not in rewrites:
                by_variable = dict(zip(plain.tolist(), bounds, strict=True))
                monotonicity = Monotonicity(local.bound_tape.tape, signs, contributions, by_variable, costs_only)
                rewrites[key] = _EpigraphTape(local, monotonicity, tapes, layouts)
            rewrites[key].apply(local, problem.parameters)


def _effects_of_rows(problem: Problem) -> list[tuple[Effect, ...]]:
    couplings = problem.couplings
    has_minimum = couplings.is_link.copy()
    has_capacity = couplings.is_link.copy()
    has_minimum[couplings.minimum_rows] = has_capacity[couplings.capacity_rows] = True
    return [
        (HELPS,) * low + (HARMS,) * high for low, high in zip(has_minimum.tolist(), has_capacity.tolist(), strict=True)
    ]


class _EpigraphTape:
    """The new tape and layout of the subsystems that are like `local`, down to the signs of their numbers."""

    def __init__(
        self, local: LocalProblem, monotonicity: Monotonicity, tapes: Interned[Tape], layouts: Interned[Layout]
    ) -> None:
        self._monotonicity = monotonicity
        self._old = local.bound_tape.tape
        self._first_variable = len(local.layout.variables)
        self._first_constant = len(local.bound_tape.constants)
        labels = self._labels(local, monotonicity.replaceable())
        self._kinks = sorted(labels, key=lambda kink: (labels[kink][0], labels[kink][1] or 0))
        self._name_of = np.array([labels[kink][0] for kink in self._kinks], dtype=np.intp)
        self._examples = list({labels[kink][0]: kink for kink in self._kinks}.values())  # a kink for each name
        self._nodes: list[tuple[Any, ...]] = []
        self._moved: list[int] = []  # the new position of each old node
        self._rows: dict[int, list[int]] = {}
        self._gates: dict[int, int] = {}
        self._tape = tapes(self._rewritten()) if labels else self._old
        arms = sorted(
            (labels[kink][0], arm, position, node)
            for position, kink in enumerate(self._kinks)
            for arm, node in enumerate(self._rows[kink])
        )
        self._row_names = list(dict.fromkeys((name, arm) for name, arm, _, _ in arms))
        self._row_variables = np.array([position for _, _, position, _ in arms], dtype=np.intp)
        row_name = {key: len(local.constraint_names) + at for at, key in enumerate(self._row_names)}
        old = local.layout
        self._layout = layouts(
            replace(
                old,
                kinds=old.kinds + ("slack",) * len(self._examples),
                variables=old.variables + tuple((len(old.kinds) + labels[k][0], labels[k][1]) for k in self._kinks),
                inequalities=old.inequalities
                + tuple((row_name[name, arm], labels[self._kinks[position]][1]) for name, arm, position, _ in arms),
                is_lower=old.is_lower + (False,) * len(arms),
            )
        )
        if labels:
            outputs = dict(self._tape.outputs)
            outputs["inequalities"] += tuple(node for _, _, _, node in arms)
            self._tape = tapes(Tape(self._tape.nodes, tuple(outputs.items())))

    def _labels(self, local: LocalProblem, kinks: list[int]) -> dict[int, Label]:
        """A kink's time is that of its latest variable. The n-th of a component at each time share a name."""
        uses = incidence(Tape(self._old.nodes, (("kinks", tuple(kinks)),)), "kinks") if kinks else []
        seen: Counter[Any] = Counter()
        names: dict[Any, int] = {}
        labels = {}
        for kink, variables in zip(kinks, uses, strict=True):
            point = local.layout.latest_point(variables)
            source = (local.bound_tape.sources.get(kink), self._old.nodes[kink][0], point is None)
            seen[source, point] += 1
            labels[kink] = (names.setdefault((source, seen[source, point]), len(names)), point)
        return labels

    def _add(self, *node: Any) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _rewritten(self) -> Tape:
        self._zero, self._one = (self._add("c", self._first_constant + at) for at in (_ZERO, _ONE))
        place = {kink: position for position, kink in enumerate(self._kinks)}
        # Data first, since a gate may need a factor that was recorded after its kink.
        self._moved = [-1] * len(self._old.nodes)
        resting = []
        for position in sorted(range(len(self._old.nodes)), key=self._monotonicity.varies.__getitem__):
            node = self._old.nodes[position]
            node = with_operands(node, [self._moved[one] for one in operands(node)])
            if position not in place:
                self._moved[position] = self._add(*node)
                continue
            variable = self._add("z", self._first_variable + place[position])
            self._moved[position] = self._replace(position, node, variable)
            if position in self._gates:
                size = self._add("c", self._first_constant + 2 + int(self._name_of[place[position]]))
                square = self._add("power", self._add("div", variable, size), 2.0)
                resting.append(self._if_positive(self._gates[position], self._zero, square))
        outputs = {name: tuple(self._moved[node] for node in nodes) for name, nodes in self._old.outputs}
        if resting:
            outputs["cost"] = (self._add("add", *outputs["cost"], *resting),)
        return Tape(tuple(self._nodes), tuple(outputs.items()))

    def _replace(self, kink: int, node: tuple[Any, ...], variable: int) -> int:
        kind, *arms = node
        arms += [self._add("neg", arms[0])] if kind == "abs" else []
        rows = [self._add("sub", *((arm, variable) if SENSE[kind] > 0 else (variable, arm))) for arm in arms]
        effects = self._monotonicity.effects[kink]
        if any(factors for _, factors in effects):
            gate = self._gates[kink] = self._gate(SENSE[kind], effects)
            idle = self._add("neg", self._one)
            rows = [self._if_positive(gate, row, idle) for row in rows]
            variable = self._if_positive(gate, variable, self._add(*node))
        self._rows[kink] = rows
        return variable

    def _if_positive(self, test: int, then: int, otherwise: int) -> int:
        return self._add("if", "<", self._zero, test, then, otherwise)

    def _gate(self, sense: int, effects: set[Effect]) -> int:
        """Positive when no effect acts the wrong way and some effect acts at all."""
        slopes = []
        for sign, factors in sorted(effects, key=lambda effect: (effect[0], sorted(effect[1]))):
            values = [self._factor(factor) for factor in sorted(factors)]
            product = functools.reduce(functools.partial(self._add, "mul"), values, self._one)
            slopes.append(product if sign == sense else self._add("neg", product))
        if len(slopes) == 1:
            return slopes[0]
        return self._add("if", "<=", self._zero, self._add("min", *slopes), self._add("max", *slopes), self._zero)

    def _factor(self, factor: Factor) -> int:
        role, position = factor
        if role in ("sign", "square"):
            return self._moved[position] if role == "sign" else self._add("power", self._moved[position], 2.0)
        _, comparison, left, right, _, _ = self._old.nodes[position]
        branches = (self._one, self._zero) if role == "then" else (self._zero, self._one)
        return self._add("if", comparison, self._moved[left], self._moved[right], *branches)

    def apply(self, local: LocalProblem, parameters: np.ndarray) -> None:
        declared = replace(local)
        monotonicity = self._monotonicity
        local.kinks = Kinks(
            declared=declared,
            replaced=self._kinks,
            gates={kink: self._gates[kink] for kink in self._kinks if kink in self._gates},
            senses=np.array([SENSE[self._old.nodes[kink][0]] for kink in self._kinks]),
            is_base=np.isin(self._kinks, self._fractional_bases),
            row_variables=self._row_variables,
            definitions=np.array(
                [(one.level, one.variable, one.row) for one in monotonicity.definitions], dtype=np.intp
            ),
            implied_bounds=monotonicity.implied_bounds,
        )
        local.lower, local.upper = extended_bounds(local, declared.lower, declared.upper)
        if not self._kinks:
            return
        guess, sizes = self._guess_and_sizes(declared, parameters)
        bound_tape = declared.bound_tape
        variables = np.arange(len(self._layout.variables))
        local.bound_tape = BoundTape(
            self._tape, variables, bound_tape.parameters, np.concatenate([bound_tape.constants, [0, 1], sizes])
        )
        names = _distinct(
            [f"{bound_tape.sources.get(kink, local.name)}.{self._old.nodes[kink][0]}" for kink in self._examples]
        )
        local.layout = self._layout
        local.variable_names = declared.variable_names + names
        local.constraint_names = declared.constraint_names + [f"{names[at]}.{arm + 1}" for at, arm in self._row_names]
        local.guess = np.append(declared.guess, guess)
        local.scale = np.append(declared.scale, sizes)
        if self._gates:
            gated = [self._first_variable + at for at, kink in enumerate(self._kinks) if kink in self._gates]
            is_open = values_of(local.bound_tape, list(local.kinks.gates.values()), local.guess, parameters)[0] > 0
            local.guess[gated] *= is_open

    @functools.cached_property
    def _fractional_bases(self) -> list[int]:
        """The nodes that are raised to a fractional power, whose variables must not step below zero."""
        return [node[1] for node in self._old.nodes if node[0] == "power" and node[2] % 1]

    def _guess_and_sizes(self, declared: LocalProblem, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kinks' values at the guess, and for each name its largest when one named variable moves by its size."""
        names = np.array([name for name, _ in declared.layout.variables], dtype=np.intp)
        steps = declared.scale[names] * (names == np.arange(len(declared.scale))[:, None])
        points = np.vstack([declared.guess, declared.guess + steps, declared.guess - steps])
        values = values_of(declared.bound_tape, self._kinks, points, parameters)
        values = np.where(np.isfinite(values), values, 0.0)
        sizes = np.zeros(len(self._examples))
        np.maximum.at(sizes, self._name_of, np.abs(values).max(axis=0))
        return values[0], np.where(sizes > 0, sizes, 1.0)


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name}{seen[name]}")
    return numbered
