"""Costs and soft constraints."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint
from pyomo.core.base.expression import IndexedExpression, ScalarExpression

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.softness import MayGiveWay
from dmpc_pyomo.language.strays import noted


class Cost(pyo.Expression):
    """A term of a subsystem's objective. Over time it is added up at the ends of the samples.

    Args:
        *sets: The flowsheet's time, then any further index sets. With no time, the term is added once.
        rule: As for a Pyomo Expression. So is `expr`.
        integral: Whether to integrate it over the horizon instead.
        terminal: Whether to take it at the end of the horizon alone.

    Raises:
        DmpcError: An option is unknown, or it is both integral and terminal.

    Example:
        ```python
        b.level = dmpc.State(t, initial=1)
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - 2) ** 2)
        ```
    """

    def __new__(cls, *sets: Any, **options: Any) -> Cost:
        return object.__new__((_IndexedCost if sets else _ScalarCost) if cls is Cost else cls)

    @noted
    @known_options
    def __init__(
        self,
        *sets: Any,
        rule: Any = None,
        expr: Any = None,
        integral: bool = False,
        terminal: bool = False,
        doc: str | None = None,
    ) -> None:
        if integral and (terminal or not sets):
            raise DmpcError("An integral Cost needs time, and cannot be terminal too. Declare two costs.")
        base = IndexedExpression if sets else ScalarExpression
        base.__init__(self, *sets, doc=doc, **_definition("Cost", rule, expr))
        self._integral = integral
        self._terminal = terminal

    def _structure(self, index: tuple[Any, ...]) -> Hashable | None:
        """As for a `State`."""
        return bool(self._integral), bool(self._terminal)


class _IndexedCost(Cost, IndexedExpression):
    pass


class _ScalarCost(Cost, ScalarExpression):
    pass


class Constraint(MayGiveWay, pyo.Constraint):
    """Pyomo's constraint, which can also be soft.

    Args:
        *sets: The flowsheet's time, then any further index sets. A steady-state flowsheet has no time.
        rule: As in Pyomo. So are `expr` and the other options.
        soft: Whether the constraint gives way when it cannot hold. True chooses the penalty, and a number is the cost
            of one unit of violation at one point.
        rank: Makes it soft, with a priority. Rank 1 is broken as little as it can be, then rank 2, and only then does
            the cost count. This and `soft` may be dicts by the indices after time.

    Raises:
        DmpcError: `soft` is neither True, False nor a positive number, or `rank` is no whole number from 1.

    Example:
        ```python
        b.level = dmpc.State(t, initial=1)
        b.top = dmpc.Constraint(t, rule=lambda b, k: b.level[k] <= 2, soft=True)
        ```
    """

    def __new__(cls, *sets: Any, **options: Any) -> Constraint:
        return object.__new__((_IndexedConstraint if sets else _ScalarConstraint) if cls is Constraint else cls)

    @noted
    @known_options
    def __init__(
        self,
        *sets: Any,
        rule: Any = None,
        expr: Any = None,
        soft: Any = False,
        rank: Any = None,
        doc: str | None = None,
    ) -> None:
        base = IndexedConstraint if sets else ScalarConstraint
        base.__init__(self, *sets, doc=doc, **_definition("Constraint", rule, expr))
        self._declare_softness(soft, rank)

    def _structure(self, index: tuple[Any, ...]) -> Hashable | None:
        """As for a `State`."""
        softness = self._softness(index)
        return bool(softness.penalty), bool(softness.rank)


class _IndexedConstraint(Constraint, IndexedConstraint):
    pass


class _ScalarConstraint(Constraint, ScalarConstraint):
    pass


def _definition(kind: str, rule: Any, expr: Any) -> dict[str, Any]:
    if (rule is None) == (expr is None):
        raise DmpcError(f"A {kind} needs either rule= or expr=.")
    return {"expr": expr} if rule is None else {"rule": rule}
