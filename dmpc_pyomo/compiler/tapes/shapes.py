"""The values and the first two derivatives of one shape of expression, as instructions for the interpreter."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.tapes import interpreter
from dmpc_pyomo.compiler.tapes.tape import Tape, replay
from dmpc_pyomo.compiler.tapes.to_casadi import CASADI
from dmpc_pyomo.solvers.buffered import column, simplified

_OPERATIONS = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(interpreter.OPERATIONS)}
_KEPT_SHAPES = 2048  # for other units, and for a controller that is built again


@dataclass(frozen=True, eq=False)
class Code:
    """As in `Program`, but INPUT and OUTPUT have the number of an input or an output as their second operand."""

    instructions: np.ndarray
    numbers: np.ndarray
    registers: int


@dataclass(frozen=True, eq=False)
class Shape:
    values: Code  # from the variables and the data, the terms
    derivatives: Code  # from those and the terms' multipliers, the nonzeros of the Jacobian and then of the Hessian
    jacobian_entries: np.ndarray  # the term and the variable of each
    hessian_entries: np.ndarray  # the two variables of each in one triangle
    is_linear: np.ndarray  # of each term
    is_quadratic: bool  # all the terms


@functools.lru_cache(maxsize=_KEPT_SHAPES)
def differentiated(tape: Tape, variable_count: int, data_count: int) -> Shape:
    variables = ca.SX.sym("z", variable_count)
    data = ca.SX.sym("data", data_count)
    terms = ca.densify(column(replay(tape, variables.elements(), (), data.elements(), CASADI)["terms"]))
    multipliers = ca.SX.sym("y", terms.numel())
    jacobian = ca.jacobian(terms, variables)
    hessian = ca.triu(ca.hessian(ca.dot(multipliers, terms), variables)[0])
    nonzeros = column([*jacobian.nonzeros(), *hessian.nonzeros()])
    has_curvature = ca.which_depends(terms, variables, 2, True) if hessian.nnz() else [False] * terms.numel()
    return Shape(
        values=_code(ca.vertcat(variables, data), terms),
        derivatives=_code(ca.vertcat(variables, data, multipliers), nonzeros),
        jacobian_entries=np.array(jacobian.sparsity().get_triplet(), dtype=np.intp),
        hessian_entries=np.array(hessian.sparsity().get_triplet(), dtype=np.intp),
        is_linear=~np.array(has_curvature, dtype=bool),
        is_quadratic=not (hessian.nnz() and ca.depends_on(hessian, variables)),
    )


def _code(inputs: Any, outputs: Any) -> Code:
    function = simplified([inputs], [outputs])
    instructions = []
    numbers: list[float] = []
    for at in range(function.n_instructions()):
        operation = _OPERATIONS[function.instruction_id(at)]
        result = function.instruction_output(at)[-1]
        if operation == interpreter.CONST:
            instructions.append((operation, result, 0, len(numbers)))
            numbers.append(function.instruction_constant(at))
            continue
        operands = function.instruction_input(at)
        if operation == interpreter.OUTPUT:
            instructions.append((operation, 0, operands[0], result))
        else:
            instructions.append((operation, result, operands[0], operands[-1]))
    return Code(np.array(instructions, dtype=np.intp).reshape(-1, 4), np.array(numbers), function.sz_w())
