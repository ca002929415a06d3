"""Rewrites the kinks and roots that a problem still has into smooth equations in hidden variables.

A kink max(a_1, ..., a_n) becomes a_1 + s_1, with the equations a_i + s_i = a_1 + s_1 and the *gaps* s_i >= 0. A minimum
has the gaps subtracted. For a battery's signed power, these are the charge and the discharge. That is a relaxation: it
is exact where one gap of each kink is zero, which an upper bound of zero on that gap enforces.

A root x**p with p < 1 becomes a variable r, with the equation x = r**(1/p), whose slope at zero is finite. That
equation, and a power with 1 < p < 2, go on below zero as odd functions. They are exact where x >= 0.

The hidden variables and equations come after all others, whose positions do not change. So `Split.way_back` only
drops them.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import Layout, LocalProblem, LocalSolution
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.rewrites.monotonicity import SENSE
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Interned, Tape, incidence, operands, with_operands
from dmpc_pyomo.protocol.grid import Label

_ROUND_OFF = 1e-14  # of a power's base: added in quadrature, so that no derivative is 0 / 0 at zero
_DIGITS = 12  # to which two corners must agree to be one
_ALONG = np.linspace(0, 1, 7)  # the places between a variable's bounds at which an arm is tested for being straight
_CLEARANCE = 1e-3  # of a gap's range: its bound is never active together with the variable's
_PROBES = 6  # the random points at which the branches of an Expr_if are compared
_PROPORTIONAL = 1e-8  # the share by which their ratios may differ, for round-off


@dataclass(frozen=True)
class Kink:
    node: int  # on the tape before the rewrite, as are the arms
    arms: tuple[int, ...]  # an abs has one, and its negative is the other
    sense: int  # 1 for a maximum, and -1 for a minimum


@dataclass(frozen=True)
class Root:
    node: int
    base: int
    exponent: float


@dataclass(eq=False)
class Corners:
    """The places at which a local problem has no derivative."""

    kinks: list[Kink]
    roots: list[Root]
    has_jumps: bool  # whether an Expr_if on a variable is neither a maximum nor a minimum


@dataclass(eq=False)
class Split:
    """A local problem, and its smooth form."""

    original: LocalProblem
    smooth: LocalProblem
    kinks: list[Kink]  # each once, however often the tape repeats it
    gaps: list[np.ndarray]  # the variables of each kink, one an arm
    roots: list[Root]
    root_variables: list[int | None]  # None for a power above 1, which needs none

    def widest_gaps(self, parameters: np.ndarray) -> np.ndarray:
        """Upper bounds on the hidden variables, where a kink's arms are straight lines in one bounded variable.

        They rule out no plan, and keep the relaxation near the problem: a battery at full power can burn nothing.
        """
        local = self.original
        upper = np.full(len(self.smooth.guess), np.inf)
        is_bounded = np.isfinite(local.lower) & np.isfinite(local.upper)
        ends = np.where(is_bounded, [local.lower, local.upper], np.nan)
        points = ends[0] + np.outer(_ALONG, ends[1] - ends[0])
        uses = incidence(
            Tape(local.bound_tape.tape.nodes, (("kinks", tuple(one.node for one in self.kinks)),)), "kinks"
        )
        for gaps, used, arms in zip(self.gaps, uses, arm_values(local, self.kinks, points, parameters), strict=True):
            bend = arms - arms[0] - np.outer(_ALONG, arms[-1] - arms[0])
            if len(used) == 1 and np.abs(bend).max() < _PROPORTIONAL * np.abs(arms).max():
                widest = (arms.max(axis=1, keepdims=True) - arms).max(axis=0)
                upper[gaps] = widest + _CLEARANCE * widest.max()
        return upper[len(local.guess) :]

    def way_back(self, solution: LocalSolution) -> LocalSolution:
        layout = self.original.layout
        return replace(
            solution,
            variables=solution.variables[: len(layout.variables)].copy(),
            bound_multipliers=solution.bound_multipliers[: len(layout.variables)],
            equality_multipliers=solution.equality_multipliers[: len(layout.equalities)],
        )


def may_have_corners(tape: Tape) -> bool:
    return any(node[0] in SENSE or node[0] == "if" or _exponent(node) for node in tape.nodes)


def corners_of(local: LocalProblem, parameters: np.ndarray) -> Corners:
    """The kinks that depend on a variable, and the roots that an equation or a coupling has."""
    nodes = local.bound_tape.tape.nodes
    outputs = dict(local.bound_tape.tape.outputs)
    varies: list[bool] = []
    for node in nodes:
        varies.append(node[0] == "z" or any(varies[one] for one in operands(node)))
    roots = [
        Root(at, _unguarded(local, nodes[at][1]), exponent)
        for at in _needed(local, outputs["equalities"] + outputs["contributions"], {})
        if varies[at] and (exponent := _exponent(nodes[at]))
    ]
    every = tuple(node for own in outputs.values() for node in own)
    used = [at for at in _needed(local, every, {root.node: root.base for root in roots}) if varies[at]]
    kinks = [Kink(at, nodes[at][1:], SENSE[nodes[at][0]]) for at in used if nodes[at][0] in SENSE]
    choices = [at for at in used if nodes[at][0] == "if" and (varies[nodes[at][2]] or varies[nodes[at][3]])]
    extremes = _choices_as_kinks(local, choices, parameters) if choices else []
    return Corners(kinks + extremes, roots, len(extremes) < len(choices))


def arm_values(local: LocalProblem, kinks: list[Kink], points: np.ndarray, parameters: np.ndarray) -> list[np.ndarray]:
    """For each kink, its arms at each point, with the sign that makes the largest the one that counts."""
    values = iter(values_of(local.bound_tape, [arm for kink in kinks for arm in kink.arms], points, parameters).T)
    found = []
    for kink in kinks:
        arms = [next(values) for _ in kink.arms]
        if len(arms) == 1:
            arms.append(-arms[0])
        found.append(kink.sense * np.column_stack(arms))
    return found


def _exponent(node: tuple[Any, ...]) -> float | None:
    """That of a power whose first or second derivative is infinite at zero."""
    if node[0] == "sqrt":
        return 0.5
    return node[2] if node[0] == "power" and 0 < node[2] < 2 and node[2] != 1 else None


def _unguarded(local: LocalProblem, base: int) -> int:
    """The x of abs(x) or max(x, 0), where its own bound keeps x from being negative."""
    nodes = local.bound_tape.tape.nodes
    constants = local.bound_tape.constants
    if nodes[base][0] not in ("abs", "max"):
        return base
    arms = [at for at in nodes[base][1:] if not (nodes[at][0] == "c" and constants[nodes[at][1]] == 0)]
    if len(arms) == 1 and nodes[arms[0]][0] == "z" and local.lower[nodes[arms[0]][1]] >= 0:
        return arms[0]
    return base


def _needed(local: LocalProblem, outputs: tuple[int, ...], bases: dict[int, int]) -> list[int]:
    """The nodes that the outputs need, in order. A kink behind a gate has its own hidden variable, and is left out."""
    nodes = local.bound_tape.tape.nodes
    gates = set(local.kinks.gates.values()) if local.kinks else set()
    needed = set(outputs)
    for at in reversed(range(len(nodes))):
        if at not in needed:
            continue
        if at in bases:
            needed.add(bases[at])
        elif nodes[at][0] == "if" and nodes[at][3] in gates:
            needed.add(nodes[at][4])
        else:
            needed.update(operands(nodes[at]))
    return sorted(needed)


def _sizes(local: LocalProblem) -> np.ndarray:
    return local.scale[[name for name, _ in local.layout.variables]]


def _choices_as_kinks(local: LocalProblem, choices: list[int], parameters: np.ndarray) -> list[Kink]:
    """An Expr_if is a maximum or a minimum if its branches differ by a fixed multiple of its condition's margin."""
    nodes = local.bound_tape.tape.nodes
    points = local.guess + _sizes(local) * np.random.default_rng(0).normal(size=(_PROBES, len(local.guess)))
    values = values_of(local.bound_tape, [one for at in choices for one in nodes[at][2:]], points, parameters)
    kinks = []
    for at, (left, right, then, otherwise) in zip(choices, values.T.reshape(len(choices), 4, -1), strict=True):
        with np.errstate(all="ignore"):
            ratios = (then - otherwise) / (right - left)
            is_proportional = np.ptp(ratios) < _PROPORTIONAL * abs(ratios[0])
        if is_proportional and nodes[at][1] != "==":
            kinks.append(Kink(at, nodes[at][4:], int(np.sign(ratios[0]))))
    return kinks


def split(
    local: LocalProblem, corners: Corners, parameters: np.ndarray, tapes: Interned[Tape], layouts: Interned[Layout]
) -> Split:
    """The smooth form, with every gap open and every root free."""
    writer = _Writer(local, corners, parameters)
    tape = writer.rewritten()
    old = local.layout
    order = sorted(range(len(writer.hidden)), key=lambda at: writer.hidden[at].label[0])
    place = len(old.variables) + np.argsort(order)
    hidden = [writer.hidden[at] for at in order]
    tape = tapes(_renumbered(tape, len(old.variables), place))
    sizes = np.zeros(len(writer.names))
    np.maximum.at(sizes, np.array([one.label[0] for one in hidden], dtype=np.intp), [one.size for one in hidden])
    layout = replace(
        old,
        kinds=old.kinds + ("algebraic",) * len(sizes),
        variables=old.variables + tuple((len(old.kinds) + one.label[0], one.label[1]) for one in hidden),
        equalities=old.equalities + tuple((len(local.constraint_names) + at, point) for _, (at, point) in writer.rows),
    )
    smooth = replace(
        local,
        bound_tape=BoundTape(
            tape, np.arange(len(layout.variables)), local.bound_tape.parameters, np.array(writer.constants)
        ),
        layout=layouts(layout),
        variable_names=local.variable_names + writer.names,
        constraint_names=local.constraint_names + writer.names,
        guess=np.append(local.guess, [one.guess for one in hidden]),
        lower=np.append(local.lower, [one.lower for one in hidden]),
        upper=np.append(local.upper, np.full(len(hidden), np.inf)),
        scale=np.append(local.scale, np.where(sizes > 0, sizes, 1.0)),
        kinks=None,
    )
    gaps = [place[own] for own in writer.gaps.values()]
    root_variables = [None if at is None else int(place[at]) for at in writer.roots.values()]
    return Split(local, smooth, list(writer.gaps), gaps, list(writer.roots), root_variables)


def _renumbered(tape: Tape, first: int, place: np.ndarray) -> Tape:
    """With the hidden variables grouped by name, as a layout has them."""
    nodes = [("z", int(place[node[1] - first])) if node[0] == "z" and node[1] >= first else node for node in tape.nodes]
    return Tape(tuple(nodes), tape.outputs)


@dataclass(frozen=True)
class _Hidden:
    label: Label  # its name counts from the first hidden one
    guess: float
    size: float
    lower: float


class _Writer:
    """Writes the new tape. A held input repeats its kink at each collocation point, and those share their gaps."""

    def __init__(self, local: LocalProblem, corners: Corners, parameters: np.ndarray) -> None:
        self._local = local
        self._kinks = {kink.node: kink for kink in corners.kinks}
        self._roots = {root.node: root for root in corners.roots}
        self._nodes: list[tuple[Any, ...]] = []
        self._seen: Counter[Any] = Counter()
        self._same: list[int] = []  # for each old node, the first that computes the same
        self._gaps_at: dict[Any, tuple[list[int], float]] = {}
        self._name_of: dict[Any, int] = {}
        self.constants: list[float] = local.bound_tape.constants.tolist()
        self.names: list[str] = []
        self.hidden: list[_Hidden] = []
        self.rows: list[tuple[int, Label]] = []
        self.gaps: dict[Kink, list[int]] = {}
        self.roots: dict[Root, int | None] = {}
        places = (*self._kinks, *self._roots)
        uses = incidence(Tape(local.bound_tape.tape.nodes, (("corners", places),)), "corners")
        self._point = {at: local.layout.latest_point(used) for at, used in zip(places, uses, strict=True)}
        # The guess, and the guess with each named variable moved up and down by its size.
        names = np.array([name for name, _ in local.layout.variables], dtype=np.intp)
        steps = _sizes(local) * (names == np.arange(len(local.scale))[:, None])
        points = np.vstack([local.guess, local.guess + steps, local.guess - steps])
        self._arms = dict(zip(self._kinks, arm_values(local, corners.kinks, points, parameters), strict=True))
        bases = values_of(local.bound_tape, [root.base for root in corners.roots], points, parameters)
        self._bases = dict(zip(self._roots, bases.T, strict=True))

    def rewritten(self) -> Tape:
        old = self._local.bound_tape.tape
        moved: list[int] = []
        first_of: dict[Any, int] = {}
        same = self._same
        for at, node in enumerate(old.nodes):
            is_corner = at in self._kinks or at in self._roots
            same.append(first_of.setdefault((is_corner, self._meaning(node, same)), at))
            if is_corner and same[at] != at:
                moved.append(moved[same[at]])
            elif at in self._kinks:
                moved.append(self._kink(self._kinks[at], moved))
            elif at in self._roots:
                moved.append(self._root(self._roots[at], moved))
            else:
                moved.append(self._add(*with_operands(node, [moved[one] for one in operands(node)])))
        self.rows.sort(key=lambda row: row[1][0])
        outputs = {name: tuple(moved[node] for node in nodes) for name, nodes in old.outputs}
        outputs["equalities"] += tuple(node for node, _ in self.rows)
        return Tape(tuple(self._nodes), tuple(outputs.items()))

    def _meaning(self, node: tuple[Any, ...], same: list[int]) -> tuple[Any, ...]:
        node = with_operands(node, [same[one] for one in operands(node)])
        if node[0] == "c":
            return "c", self.constants[node[1]]
        if node[0] == "dot":
            return "dot", tuple(self.constants[node[1] : node[1] + len(node) - 2]), *node[2:]
        return node

    def _add(self, *node: Any) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _label(self, at: int, word: str) -> Label:
        """The n-th corner of a kind at each time shares a name, so that a warm start can shift it."""
        point = self._point[at]
        stride = self._local.layout.points_per_sample
        source = self._local.bound_tape.sources.get(at, self._local.name)
        self._seen[source, word, point] += 1
        key = (source, word, self._seen[source, word, point], point and point % stride)
        if key not in self._name_of:
            self._name_of[key] = len(self.names)
            self.names.append(f"{source}.{word}{len(self.names) + 1}")
        return self._name_of[key], point

    def _variable(self, label: Label, values: np.ndarray, lower: float) -> int:
        """`values` are those at the guess and around it."""
        values = np.where(np.isfinite(values), values, 0.0)
        self.hidden.append(_Hidden(label, float(values[0]), float(values.max()), lower))
        return self._add("z", len(self._local.guess) + len(self.hidden) - 1)

    def _kink(self, kink: Kink, moved: list[int]) -> int:
        arms = [moved[arm] for arm in kink.arms]
        if len(arms) == 1:
            arms.append(self._add("neg", arms[0]))
        join = "add" if kink.sense > 0 else "sub"
        corner, slope = self._corner(kink)
        if corner in self._gaps_at:
            gaps_at, first_slope = self._gaps_at[corner]
            gap = gaps_at[0] if slope * first_slope > 0 else gaps_at[1]
            return self._add(join, arms[0], self._add("mul", self._constant(abs(slope / first_slope)), gap))
        values = self._arms[kink.node]
        gaps = values.max(axis=1, keepdims=True) - values
        self.gaps[kink] = list(range(len(self.hidden), len(self.hidden) + len(arms)))
        sides: list[int] = []
        variables: list[int] = []
        for arm, gap in zip(arms, gaps.T, strict=True):
            label = self._label(kink.node, "kink")
            variables.append(self._variable(label, np.append(gap[0], gaps), 0.0))
            sides.append(self._add(join, arm, variables[-1]))
            if len(sides) > 1:
                self.rows.append((self._add("sub", sides[-1], sides[0]), label))
        self._gaps_at[corner] = variables, slope
        return sides[0]

    def _corner(self, kink: Kink) -> tuple[Any, float]:
        """Where the first arm's lead over the second is zero, and a factor of that lead.

        max(x, 0) and min(2 x, 0) have one corner. With gaps of their own, they could make energy from nothing.
        """
        lead: dict[int | None, float] = defaultdict(float)
        if len(kink.arms) <= 2:
            for arm, sign in zip(kink.arms, (2,) if len(kink.arms) == 1 else (1, -1), strict=True):
                self._add_terms(lead, arm, sign * kink.sense)
        terms = sorted((-1 if at is None else at, factor) for at, factor in lead.items() if factor)
        if not terms:
            return kink.node, 1.0
        slope = terms[-1][1]
        return tuple((at, float(f"{factor / slope:.{_DIGITS}g}")) for at, factor in terms), slope

    def _add_terms(self, terms: dict[int | None, float], at: int, factor: float) -> None:
        """Add `factor` times a node to a sum of terms, in which None stands for the number 1."""
        nodes = self._local.bound_tape.tape.nodes
        kind, *arguments = nodes[at]
        numbers = [self.constants[nodes[one][1]] if nodes[one][0] == "c" else None for one in operands(nodes[at])]
        if kind == "c":
            terms[None] += factor * self.constants[arguments[0]]
        elif kind in ("add", "sub", "neg"):
            signs = {"add": [1] * len(arguments), "sub": [1, -1], "neg": [-1]}[kind]
            for sign, one in zip(signs, arguments, strict=True):
                self._add_terms(terms, one, sign * factor)
        elif kind == "mul" and numbers[0] is not None:
            self._add_terms(terms, arguments[1], factor * numbers[0])
        elif kind in ("mul", "div") and numbers[1]:
            self._add_terms(terms, arguments[0], factor * numbers[1] if kind == "mul" else factor / numbers[1])
        else:
            terms[self._same[at]] += factor

    def _constant(self, value: float) -> int:
        self.constants.append(value)
        return self._add("c", len(self.constants) - 1)

    def _root(self, root: Root, moved: list[int]) -> int:
        bases = np.abs(np.nan_to_num(self._bases[root.node], posinf=0.0, neginf=0.0))
        if root.exponent > 1:
            self.roots[root] = None
            return self._odd_power(moved[root.base], root.exponent, bases.max())
        self.roots[root] = len(self.hidden)
        label = self._label(root.node, "root")
        variable = self._variable(label, bases**root.exponent, -np.inf)
        power = self._odd_power(variable, 1 / root.exponent, bases.max() ** root.exponent)
        self.rows.append((self._add("sub", power, moved[root.base]), label))
        return variable

    def _odd_power(self, base: int, exponent: float, size: float) -> int:
        """x |x|**(exponent - 1)."""
        least = self._constant((_ROUND_OFF * min(size or 1.0, 1.0)) ** 2)
        square = self._add("add", self._add("power", base, 2.0), least)
        return self._add("mul", base, self._add("power", square, (exponent - 1) / 2))
