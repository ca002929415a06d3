"""A compiled nonlinear program as a Pyomo model."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp

_TOLERANCE = 1e-8


def _choose(condition: Any, then: Any) -> Any:
    return (then if condition else 0.0) if isinstance(condition, bool) else pyo.Expr_if(condition, then, 0.0)


# CasADi's truth values are the numbers 0 and 1.
_BY_NAME: dict[str, Callable[..., Any]] = {
    **{name: getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "floor", "ceil")},
    **{name: getattr(pyo, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(pyo, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "fabs": abs,
    "assign": lambda a: a,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "lt": lambda a, b: _choose(a < b, 1.0),
    "le": lambda a, b: _choose(a <= b, 1.0),
    "eq": lambda a, b: _choose(a == b, 1.0),
    "ne": lambda a, b: 1 - _choose(a == b, 1.0),
    "not": lambda a: 1 - a,
    "and": operator.mul,
    "or": lambda a, b: a + b - a * b,
    "if_else_zero": lambda a, b: _choose(a >= 0.5, b),
}
_OPERATIONS = {getattr(ca, code): does for name, does in _BY_NAME.items() if hasattr(ca, code := f"OP_{name.upper()}")}


class Translation:
    def __init__(self, nlp: Nlp) -> None:
        results = ca.densify(ca.vertcat(nlp.cost, nlp.rows))
        function = ca.Function("nlp", [nlp.variables, nlp.parameters], [results])
        self._count = nlp.variables.numel()
        self._results = results.numel()
        self._registers = function.sz_w()
        self._instructions = []
        for at in range(function.n_instructions()):
            code = function.instruction_id(at)
            if code not in _OPERATIONS and code not in (ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT):
                raise DmpcError(f"CasADi's operation {code} has no form in Pyomo. Use the embedded solver.")
            operands = function.instruction_constant(at) if code == ca.OP_CONST else function.instruction_input(at)
            self._instructions.append((code, operands, function.instruction_output(at)[-1]))

    def model(self, instance: Instance) -> Any:
        """With the parameters as numbers. None if a constraint has then lost its variables, and does not hold."""
        model = pyo.ConcreteModel()
        count = self._count
        bounds = [
            tuple(bound if math.isfinite(bound) else None for bound in pair)
            for pair in zip(instance.lower.tolist(), instance.upper.tolist(), strict=True)
        ]
        model.x = pyo.Var(range(count), bounds=dict(enumerate(bounds[:count])))
        for variable, value in zip(model.x.values(), instance.start.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        cost, *rows = self._replay(list(model.x.values()), instance.parameters.tolist())
        model.cost = pyo.Objective(expr=cost)
        model.row = pyo.Constraint(range(len(rows)))
        for row, (body, (lower, upper)) in enumerate(zip(rows, bounds[count:], strict=True)):
            if lower is None and upper is None:
                continue
            if not isinstance(body, float | int):
                model.row[row] = body == lower if lower == upper else (lower, body, upper)
            elif not instance.lower[count + row] - _TOLERANCE <= body <= instance.upper[count + row] + _TOLERANCE:
                return None
        return model

    def _replay(self, *arguments: list[Any]) -> list[Any]:
        work: list[Any] = [0.0] * self._registers
        results: list[Any] = [0.0] * self._results
        for code, operands, place in self._instructions:
            if code == ca.OP_CONST:
                work[place] = operands
            elif code == ca.OP_INPUT:
                work[place] = arguments[operands[0]][operands[1]]
            elif code == ca.OP_OUTPUT:
                results[place] = work[operands[0]]
            else:
                work[place] = _apply(code, [work[operand] for operand in operands])
        return results


def _apply(code: int, operands: list[Any]) -> Any:
    if code == ca.OP_MUL and any(isinstance(operand, float) and operand == 0 for operand in operands):
        return 0.0  # so that a term with no weight leaves a linear problem linear
    try:
        value = _OPERATIONS[code](*operands)
    except (ArithmeticError, ValueError):  # harmless in a branch that is not taken
        return math.nan
    return math.nan if isinstance(value, complex) else value
