"""Tapes as CasADi functions, compiled once for all the subsystems that share one."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.tapes.tape import Algebra, BoundTape, MemberData, Tape, excerpt, replay
from dmpc_pyomo.solvers.buffered import column

_EMPTY = 1e-14  # below this, a root falls in a straight line: an integrator cannot follow an infinite slope


def _total(terms: Iterable[Any]) -> Any:
    terms = list(terms)
    return ca.sum1(ca.vertcat(*terms)) if len(terms) > 4 else sum(terms[1:], terms[0]) if terms else _ZERO


def _dot(weights: Any, values: list[Any]) -> Any:
    return ca.dot(weights, ca.vcat(values))


def _absolute(value: Any) -> Any:
    """CasADi's own has the slope 0 at zero, so that the peak of -abs(x) would pass for an optimum."""
    return ca.if_else(value >= 0, value, -value)


def _power_of_data(base: Any, exponent: Any) -> Any:
    """The general derivatives of x**0 and x**1 hold 0 times infinity at x = 0, so these two are taken apart."""
    is_one = exponent == 1
    return ca.if_else(is_one, base, ca.if_else(ca.logic_or(is_one, exponent == 0), 1, base) ** exponent)


_ZERO = ca.SX(0)
CASADI = Algebra(
    lambda name: _absolute if name == "abs" else getattr(ca, name), ca.if_else, _total, _dot, _power_of_data
)


def _root_or_zero(value: Any) -> Any:
    return ca.if_else(value > 0, value / ca.sqrt(value + _EMPTY), 0)


def _power_or_zero(base: Any, exponent: float) -> Any:
    if exponent < 0 or not exponent % 1:
        return base**exponent
    return ca.if_else(base > 0, base * (base + _EMPTY) ** (exponent - 1), 0)


# For integration: a tank that runs empty steps just below zero, where it has no outflow.
FORGIVING = replace(
    CASADI, function=lambda name: _root_or_zero if name == "sqrt" else CASADI.function(name), power=_power_or_zero
)


class _Constants:
    """A tape's constants as expressions, made when asked for: one call to CasADi costs as much as a long instant."""

    def __init__(self, values: np.ndarray, symbols: dict[int, Any]) -> None:
        self._values = values
        self._symbols = symbols
        self._number = functools.cache(ca.SX)

    def __getitem__(self, at: int | slice) -> Any:
        if not isinstance(at, slice):
            return self._symbols[at] if at in self._symbols else self._number(self._values.item(at))
        span = range(at.start, at.stop)
        if self._symbols.keys().isdisjoint(span):
            return ca.SX(ca.DM(self._values[at]))
        return ca.vcat([self[position] for position in span])


class Compiled(MemberData):
    """Bound tapes of one tape. `function(variables, data)` gives the tape's outputs, by name."""

    def __init__(self, bound_tapes: Sequence[BoundTape], tape: Tape | None = None, algebra: Algebra = CASADI) -> None:
        super().__init__(bound_tapes)
        count = self.parameters.shape[1]
        self.variables = ca.SX.sym("z", len(bound_tapes[0].variables))
        self.data = ca.SX.sym("data", count + self.constants.shape[1])
        data = self.data.elements()
        symbols = dict(zip(np.flatnonzero(self.differs).tolist(), data[count:], strict=True))
        numbers = _Constants(bound_tapes[0].constants, symbols)
        outputs = replay(
            excerpt(tape) if tape else bound_tapes[0].tape, self.variables.elements(), data, numbers, algebra
        )
        self.outputs = {name: ca.densify(column(values)) for name, values in outputs.items()}
        self.function = ca.Function(
            "piece",
            [self.variables, self.data],
            list(self.outputs.values()),
            ["z", "data"],
            list(self.outputs),
        )

    def call(self, member: int, variables: Any, parameters: Any) -> dict[str, Any]:
        """One member's outputs as expressions in its `variables` and the whole vector of `parameters`."""
        data = ca.vertcat(pick(parameters, self.parameters[member]), ca.SX(self.constants[member]))
        return dict(self.function(z=variables, data=data))


def pick(vector: Any, positions: np.ndarray) -> Any:
    return vector[positions.tolist(), 0] if len(positions) else ca.SX(0, 1)


def expand(
    bound_tapes: Sequence[BoundTape], variables: Sequence[Any], parameters: Any, algebra: Algebra = CASADI
) -> list[dict[str, Any]]:
    """Every bound tape's outputs as expressions, from its own variables and the shared parameters."""
    groups: dict[int, list[int]] = {}
    for position, bound_tape in enumerate(bound_tapes):
        groups.setdefault(id(bound_tape.tape), []).append(position)
    outputs: dict[int, dict[str, Any]] = {}
    for positions in groups.values():
        compiled = Compiled([bound_tapes[position] for position in positions], algebra=algebra)
        for member, position in enumerate(positions):
            outputs[position] = compiled.call(member, variables[position], parameters)
    return [outputs[position] for position in range(len(bound_tapes))]
