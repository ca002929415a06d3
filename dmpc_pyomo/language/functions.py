"""Functions that Pyomo lacks: the largest and smallest of several expressions, and lookup tables.

They are built from Pyomo's own nodes, so that its units, its evaluation and its writers understand them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.numeric_expr import Expr_ifExpression, NPV_Expr_ifExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from dmpc_pyomo._arguments import is_number, known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.index.units import carries_units

# Slopes that differ by less than this share of their size differ by rounding alone, and make no corner.
_SAME_SLOPE = 1e-12


def maximum(*terms: Any) -> Any:
    """The largest of some numbers or Pyomo expressions, given one by one or as one iterable.

    It is quickest where a smaller value is never worse, as in a cost or on the small side of an inequality.
    Raises DmpcError if there is no term, or if one is neither a number nor a single expression.

    Example: `dmpc.Cost(fs.time, rule=lambda b, k: 10 * dmpc.maximum(b.demand[k] - b.stock[k], 0))`
    """
    return _extreme("maximum", terms)


def minimum(*terms: Any) -> Any:
    """The smallest of some numbers or Pyomo expressions, given one by one or as one iterable.

    It is quickest where a larger value is never worse, as in a revenue or on the large side of an inequality.
    Raises DmpcError if there is no term, or if one is neither a number nor a single expression.

    Example: `dmpc.Cost(fs.time, rule=lambda b, k: -3 * dmpc.minimum(b.output[k], b.demand[k]))`
    """
    return _extreme("minimum", terms)


def extreme_of(choice: Any) -> str | None:
    """Whether an Expr_if is one that `maximum` ("max") or `minimum` ("min") made of its two branches."""
    condition, then, otherwise = choice.args
    if condition.__class__ is not InequalityExpression or not all(map(_is_named, (then, otherwise))):
        return None
    smaller, larger = condition.args
    if then is larger and otherwise is smaller:
        return "max"
    return "min" if then is smaller and otherwise is larger else None


def _is_named(node: Any) -> bool:
    return getattr(node, "is_named_expression_type", bool)()


def _checked_term(user: str, term: Any) -> Any:
    if is_number(term):
        if math.isnan(term):
            raise DmpcError(f"{user} was given NaN. Give it numbers or Pyomo expressions.")
        return float(term)
    if getattr(term, "is_indexed", bool)():
        raise DmpcError(f"{user} was given all of '{term.name}'. Give it one member, as in {term.local_name}[k].")
    if not getattr(term, "is_numeric_type", bool)():
        raise DmpcError(f"{user} takes numbers and Pyomo expressions, not {type(term).__name__}.")
    return term


def _extreme(name: str, given: Sequence[Any]) -> Any:
    if len(given) == 1 and isinstance(given[0], Iterable) and not hasattr(given[0], "is_indexed"):
        given = list(given[0])
    if not given:
        raise DmpcError(f"dmpc.{name} needs at least one term.")
    terms = [_checked_term(f"dmpc.{name}", term) for term in given]
    pick = max if name == "maximum" else min
    numbers = [term for term in terms if isinstance(term, float)]
    others = [term for term in terms if not isinstance(term, float)]
    if not others:
        return pick(numbers)
    if numbers and pick(numbers) != -pick(math.inf, -math.inf):
        if math.isinf(pick(numbers)):
            raise DmpcError(f"dmpc.{name} is always {pick(numbers)}, since one of its terms is. Leave that term out.")
        others.append(pick(numbers) * _units_of(others[0]))
    return _paired(name == "maximum", others)


def _units_of(term: Any) -> Any:
    units = pyo.units.get_units(term) if carries_units(term) else None
    return 1 if units is None else units


def _paired(is_largest: bool, terms: list[Any]) -> Any:
    """A balanced tree of choices, since each level is walked twice: in the condition and in a branch."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    first = _paired(is_largest, terms[:middle])
    second = _paired(is_largest, terms[middle:])
    if not any(getattr(one, "is_potentially_variable", bool)() for one in (first, second)):
        return NPV_Expr_ifExpression((first >= second if is_largest else first <= second, first, second))
    first = ExpressionData(first)
    second = ExpressionData(second)
    condition = InequalityExpression((second, first) if is_largest else (first, second), False)
    return Expr_ifExpression((condition, first, second))


class Table:
    """A lookup curve through the points (`xs`, `ys`). Call it on a number or on a Pyomo expression.

    The points are joined by straight lines. With `smooth` they are joined by cubics that have no corner and never
    overshoot the data. Past the first and the last point the curve goes on in a straight line.

    Raises DmpcError unless `xs` and `ys` are finite numbers, as many of each and at least two, with `xs` strictly
    rising or falling.

    Example: `curve = dmpc.Table([0, 1, 2], [0, 1, 3])`, and then `curve(b.valve[k])` in any rule.
    """

    @known_options
    def __init__(self, xs: Iterable[float], ys: Iterable[float], smooth: bool = False) -> None:
        points = _column("xs", xs)
        values = _column("ys", ys)
        if len(points) != len(values) or len(points) < 2:
            raise DmpcError(
                f"A Table needs as many xs as ys, and at least two; it has {len(points)} and {len(values)}."
            )
        if points[0] > points[-1]:
            points = points[::-1]
            values = values[::-1]
        for at in np.flatnonzero(np.diff(points) <= 0):
            raise DmpcError(
                f"The xs of a Table must rise or fall throughout, but {points[at]:g} is next to {points[at + 1]:g}. "
                "Sort the points, and give each x once."
            )
        if not isinstance(smooth, bool | np.bool_):
            raise DmpcError(f"smooth must be True or False, not {smooth!r}.")
        self._xs = points.tolist()
        self._ys = values.tolist()
        self._smooth = bool(smooth)
        self._slopes = (np.diff(values) / np.diff(points)).tolist()
        self._pieces = _cubic_pieces(points, values) if smooth else []

    def __call__(self, x: Any) -> Any:
        """The curve at `x`: a number for a number, an array for an array of numbers, and else an expression."""
        if isinstance(x, np.ndarray | list | tuple):
            return np.array([self(one) for one in x]) if np.ndim(x) else self(float(np.asarray(x)))
        x = _checked_term("A Table", x)
        if not isinstance(x, float):
            x = x / _units_of(x)
            x = ExpressionData(x) if x.is_expression_type() and x.is_potentially_variable() else x
        return self._between(x, 0, len(self._pieces)) if self._smooth else self._broken_line(x)

    def _broken_line(self, x: Any) -> Any:
        """A line and a hinge at each corner, so that each convex corner is solved exactly whatever the others are."""
        terms = [self._ys[0], self._slopes[0] * (x - self._xs[0])]
        for corner, before, after in zip(self._xs[1:], self._slopes, self._slopes[1:], strict=False):
            if not math.isclose(before, after, rel_tol=_SAME_SLOPE):
                terms.append((after - before) * maximum(x - corner, 0))
        return sum(terms)

    def _between(self, x: Any, first: int, stop: int) -> Any:
        """The piece that holds x, among those from `first` to before `stop`, by bisection."""
        if stop - first == 1:
            start, coefficients = self._pieces[first]
            value = coefficients[0]
            for coefficient in coefficients[1:]:
                value = value * (x - start) + coefficient
            return value
        middle = (first + stop) // 2
        edge = self._xs[middle - 1]
        if isinstance(x, float):
            return self._between(x, first, middle) if x <= edge else self._between(x, middle, stop)
        return pyo.Expr_if(x <= edge, self._between(x, first, middle), self._between(x, middle, stop))

    def __repr__(self) -> str:
        return f"Table({self._xs}, {self._ys}, smooth={self._smooth})"


def _column(name: str, given: Any) -> np.ndarray:
    numbers: list[Any] = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [None]
    for number in numbers:
        if not is_number(number) or not math.isfinite(number):
            shown = given if number is None else number
            raise DmpcError(f"The {name} of a Table must be a list of finite numbers, which {shown!r} is not.")
    return np.array(numbers, dtype=float)


def _cubic_pieces(xs: np.ndarray, ys: np.ndarray) -> list[tuple[float, list[float]]]:
    """Each piece's origin and its coefficients, the highest power first. The first and last pieces are the tangents."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    curve = PchipInterpolator(xs, ys)
    before, after = ((float(xs[end]), [float(curve(xs[end], 1)), float(ys[end])]) for end in (0, -1))
    return [before, *zip(xs[:-1].tolist(), curve.c.T.tolist(), strict=True), after]
