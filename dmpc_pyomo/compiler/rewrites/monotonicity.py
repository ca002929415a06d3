"""Finds the kinks of a local problem that may be replaced by a variable with no change to its optimum.

Let a problem hold max(a, b). If no larger value of that node can lower the cost or relax an inequality, then a
variable t with t >= a and t >= b can take its place: any solution stays one, at no more cost, when t is lowered to
max(a, b). The same holds for min(a, b) with the signs reversed, and abs(a) is max(a, -a).

So each node is given its `Effect`s: for every path from it to the cost or to a limit, the sign of the derivative along
that path. The sign may depend on data that change between samples, such as a price. A path also leads through an
equation that only defines a variable, as `error == abs(...)` does.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dmpc_pyomo.compiler.tapes.tape import Tape, operands

SENSE = {"abs": 1, "max": 1, "min": -1}  # of each kind of kink: the side on which its variable may lie
_INCREASING = ("exp", "sinh")
_CONCAVE_INCREASING = ("sqrt", "log", "log10")
_MOST_EFFECTS = 16  # of one node; with more, it is taken to act both ways

# ("sign", node) is the sign of a node of data, and ("square", node) that of its square. ("then", node) and
# ("otherwise", node) are 1 while the data choose that branch of an "if" node, and else 0.
Factor = tuple[str, int]
Effect = tuple[int, frozenset[Factor]]  # a sign, times the factors
HARMS: Effect = (1, frozenset())
HELPS: Effect = (-1, frozenset())
_EITHER = (HARMS, HELPS)


@dataclass(frozen=True)
class Bounds:
    """All that matters here of a variable's bounds: the sign of each, or None if it has none."""

    lower: int | None
    upper: int | None


@dataclass(eq=False)
class Definition:
    """An equality that gives `variable` as the sum of `terms`, each a sign and a node, up to positive factors."""

    variable: int
    row: int
    terms: list[tuple[int, int]]
    level: int  # a definition uses only variables of higher levels


class Monotonicity:
    """The effects of a tape's nodes, from the signs of its constants alone, so that like subsystems share them.

    `signs` are those of the constants, and `contributions` lists the effects of each contribution. `plain` gives the
    bounds of the variables that an equation may define. With `costs_only`, a limit is taken to act both ways.
    """

    def __init__(
        self,
        tape: Tape,
        signs: Sequence[int],
        contributions: Sequence[Sequence[Effect]],
        plain: dict[int, Bounds],
        costs_only: bool,
    ) -> None:
        self._nodes = tape.nodes
        self._constant_signs = signs
        outputs = dict(tape.outputs)
        self.varies = self._downstream(lambda node: node[0] == "z")
        self._has_kink = self._downstream(lambda node: node[0] in SENSE)
        self._defined: dict[int, Definition] = {}
        self._signs = self._known_signs()
        if any(self._has_kink[row] and self.varies[row] for row in outputs["equalities"]):
            self._find_definitions(outputs["equalities"], plain)
        self.effects: dict[int, set[Effect]] = {}
        self.implied_bounds: list[tuple[int, int]] = []  # a variable and a side, where its definition keeps to it

        def limit(effects: Sequence[Effect]) -> Sequence[Effect]:
            return _EITHER if costs_only and effects else effects

        defining = {definition.row for definition in self.definitions}
        starts: list[tuple[int, Iterable[Effect]]] = [(outputs["cost"][0], [HARMS])]
        starts += [(node, limit([HARMS])) for node in outputs["inequalities"]]
        starts += [(node, limit(own)) for node, own in zip(outputs["contributions"], contributions, strict=True)]
        starts += [(node, _EITHER) for row, node in enumerate(outputs["equalities"]) if row not in defining]
        for position, node in enumerate(self._nodes):
            if node[0] == "z" and node[1] in self._defined:
                starts.append((position, limit(self._effects_of_bounds(node[1], plain[node[1]], position))))
        self._spread(starts)

    @property
    def definitions(self) -> list[Definition]:
        """Those whose variables depend on a kink."""
        return list(self._defined.values())

    def replaceable(self) -> list[int]:
        """The kinks that act the right way, or do so for some values of the data."""
        return [
            position
            for position, effects in sorted(self.effects.items())
            if (sense := SENSE.get(self._nodes[position][0])) and effects and (-sense, frozenset()) not in effects
        ]

    def _downstream(self, is_source: Any) -> list[bool]:
        found: list[bool] = []
        for node in self._nodes:
            found.append(is_source(node) or any(found[one] for one in operands(node)))
        return found

    def _find_definitions(self, rows: Sequence[int], plain: dict[int, Bounds]) -> None:
        """Peel off each equality in which a plain variable stands alone that no other equality still has."""
        uses: list[frozenset[int]] = []
        for node in self._nodes:
            own = node[1:] if node[0] == "z" and node[1] in plain else ()
            uses.append(frozenset(own).union(*(uses[one] for one in operands(node))))
        remaining = {row: list(self._linear_terms(node)) for row, node in enumerate(rows) if uses[node]}
        peeled: list[Definition] = []
        for level in range(len(remaining)):
            count = Counter(variable for row in remaining for variable in uses[rows[row]])
            found = [
                definition
                for row, terms in remaining.items()
                if (definition := self._definition(row, terms, uses, count, level))
            ]
            if not found:
                break
            peeled += found
            for definition in found:
                del remaining[definition.row]
        for _, level_definitions in sorted(_by_level(peeled).items(), reverse=True):
            new = [one for one in level_definitions if any(self._has_kink[node] for _, node in one.terms)]
            if new:
                self._defined |= {definition.variable: definition for definition in new}
                self._has_kink = self._downstream(
                    lambda node: node[0] in SENSE or (node[0] == "z" and node[1] in self._defined)
                )
                self._signs = self._known_signs()

    def _definition(
        self, row: int, terms: list[tuple[int, int]], uses: list[frozenset[int]], count: Counter[int], level: int
    ) -> Definition | None:
        here = Counter(variable for _, node in terms for variable in uses[node])
        for sign, node in terms:
            kind, *variable = self._nodes[node]
            if kind == "z" and here[variable[0]] == 1 and count[variable[0]] == 1:
                others = [(-sign * own, other) for own, other in terms if other != node]
                return Definition(variable[0], row, others, level)
        return None

    def _linear_terms(self, root: int) -> Iterator[tuple[int, int]]:
        stack = [(1, root)]
        while stack:
            sign, position = stack.pop()
            node = self._nodes[position]
            if node[0] in ("add", "sub", "neg", "dot"):
                stack += [(sign * own, operand) for own, operand in self._weighted(node) if own]
            elif node[0] == "mul" and self._nodes[node[1]][0] == "c" and (own := self._constant_sign(node[1])):
                stack.append((sign * own, node[2]))
            else:
                yield sign, position

    def _constant_sign(self, position: int) -> int:
        return self._constant_signs[self._nodes[position][1]]

    def _weighted(self, node: tuple[Any, ...]) -> list[tuple[int, int]]:
        """The operands of a sum of any kind, each with its sign."""
        if node[0] == "dot":
            return [(self._constant_signs[at], operand) for at, operand in enumerate(node[2:], node[1])]
        signs = {"add": [1] * (len(node) - 1), "sub": [1, -1], "neg": [-1]}[node[0]]
        return list(zip(signs, node[1:], strict=True))

    def _known_signs(self) -> list[int | None]:
        """1 for a node that is never negative, -1 for one never positive, and 0 for zero, whatever is replaced."""
        earlier: list[int | None] = getattr(self, "_signs", [])
        signs: list[int | None] = []
        for node in self._nodes:
            kind = node[0]
            own = [signs[one] for one in operands(node)]
            sign: int | None = None
            if kind == "c":
                sign = self._constant_signs[node[1]]
            elif kind == "z" and node[1] in self._defined:
                sign = _sign_of_sum(_product(by, earlier[term]) for by, term in self._defined[node[1]].terms)
            elif kind in ("add", "sub", "neg", "dot"):
                sign = _sign_of_sum(_product(by, signs[term]) for by, term in self._weighted(node))
            elif kind in ("mul", "div"):
                sign = _product(*own)
            elif kind in ("abs", "sqrt", "exp", "cosh") or (kind == "power" and node[2] % 2 != 1):
                sign = 1
            elif kind in ("power", "sinh"):
                sign = own[0]
            elif kind in ("max", "min") and (SENSE[kind] in own or 0 in own):
                sign = SENSE[kind]
            elif kind == "if":
                sign = _sign_of_sum(own[2:])
            signs.append(sign)
        return signs

    def _effects_of_bounds(self, variable: int, bounds: Bounds, position: int) -> list[Effect]:
        effects = []
        for side, (bound, effect) in enumerate(((bounds.lower, HELPS), (bounds.upper, HARMS))):
            inward = -effect[0]
            if bound is not None and self._signs[position] == inward and bound != inward:
                self.implied_bounds.append((variable, side))
            elif bound is not None:
                effects.append(effect)
        return effects

    def _spread(self, stack: list[tuple[int, Iterable[Effect]]]) -> None:
        while stack:
            position, arriving = stack.pop()
            if not (self._has_kink[position] and self.varies[position]):
                continue
            known = self.effects.setdefault(position, set())
            if known.issuperset(_EITHER):
                continue
            new = set(arriving) - known
            if len(known) + len(new) > _MOST_EFFECTS:
                new = set(_EITHER)
            known |= new
            for operand, slope in self._slopes(position, new) if new else ():
                if slope is None:
                    stack.append((operand, _EITHER))
                elif slope[0]:
                    stack.append((operand, [_chained(effect, slope) for effect in new]))

    def _slopes(self, position: int, effects: set[Effect]) -> list[tuple[int, Effect | None]]:
        """Each operand of a node, with the sign of the node's derivative in it, or None if that is unknown."""
        node = self._nodes[position]
        kind = node[0]
        if kind == "z":
            return [(term, (sign, frozenset())) for sign, term in self._defined[node[1]].terms]
        if kind in ("add", "sub", "neg", "dot"):
            return [(term, (sign, frozenset())) for sign, term in self._weighted(node)]
        if kind == "mul":
            return [(node[1], self._sign_as_effect(node[2])), (node[2], self._sign_as_effect(node[1]))]
        if kind == "div":
            return [(node[1], self._sign_as_effect(node[2])), (node[2], None)]
        if kind in ("max", "min", *_INCREASING) or (kind == "power" and node[2] > 0 and node[2] % 2 == 1):
            return [(operand, HARMS) for operand in operands(node)]
        if kind in ("abs", "cosh") or (kind == "power" and node[2] > 1):
            return [(node[1], self._sign_as_effect(node[1]))]
        is_concave = kind in _CONCAVE_INCREASING or (kind == "power" and 0 < node[2] < 1)
        if is_concave and all(sign < 0 for sign, _ in effects):
            # Where a smaller value is wanted, the optimum would lie at the edge of the function's domain.
            return [(node[1], HARMS)]
        if kind == "if" and not (self.varies[node[2]] or self.varies[node[3]]):
            return [(node[at], (1, frozenset([(branch, position)]))) for at, branch in ((4, "then"), (5, "otherwise"))]
        return [(operand, None) for operand in operands(node)]

    def _sign_as_effect(self, position: int) -> Effect | None:
        sign = self._signs[position]
        if self.varies[position] or self._nodes[position][0] == "c":
            return None if sign is None else (sign, frozenset())
        # Even data of a known sign are a factor, since they may be zero.
        return 1, frozenset([("sign", position)])


def _by_level(definitions: list[Definition]) -> dict[int, list[Definition]]:
    levels: dict[int, list[Definition]] = {}
    for definition in definitions:
        levels.setdefault(definition.level, []).append(definition)
    return levels


def _product(first: int | None, second: int | None) -> int | None:
    if first == 0 or second == 0:
        return 0
    return None if first is None or second is None else first * second


def _sign_of_sum(signs: Iterable[int | None]) -> int | None:
    distinct = set(signs) - {0}
    return None if len(distinct) > 1 else next(iter(distinct), 0)


def _chained(effect: Effect, slope: Effect) -> Effect:
    """The product of two signs. That of a node of data, met twice, becomes its square."""
    twice = {factor for factor in effect[1] & slope[1] if factor[0] == "sign"}
    return effect[0] * slope[0], (effect[1] | slope[1]) - twice | {("square", node) for _, node in twice}
