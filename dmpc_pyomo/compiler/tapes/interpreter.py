"""Runs lists of arithmetic instructions, each instruction on many expressions of one shape at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import uintp

from dmpc_pyomo._native import native, step

# Named as in CasADi, whose derivatives they come from.
# fmt: off
OPERATIONS = (
    "INPUT", "OUTPUT", "CONST", "MUL", "ADD", "SUB", "DIV", "NEG", "SQ",
    "ASSIGN", "TWICE", "INV", "SQRT", "EXP", "LOG", "POW", "CONSTPOW", "FABS", "SIGN", "FLOOR", "CEIL", "FMIN", "FMAX",
    "LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO",
    "SIN", "COS", "TAN", "SINH", "COSH", "TANH", "ASIN", "ACOS", "ATAN", "ASINH", "ACOSH", "ATANH",
)
(
    INPUT, OUTPUT, CONST, MUL, ADD, SUB, DIV, NEG, SQ,
    ASSIGN, TWICE, INV, SQRT, EXP, LOG, POW, CONSTPOW, FABS, SIGN, FLOOR, CEIL, FMIN, FMAX,
    LT, LE, EQ, NE, NOT, AND, OR, IF_ELSE_ZERO,
    SIN, COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH,
) = range(len(OPERATIONS))
# fmt: on

_LANES = 64  # expressions at a time: enough to share the cost of an instruction, and few enough to stay in the cache


class Program(NamedTuple):
    """A block of instructions for each shape.

    An instruction is an operation, the register of its result, and those of its two operands. INPUT and OUTPUT have,
    as their second operand, the start of a run of `places`: where each expression reads, or adds its result. CONST has
    a position among the `numbers`.
    """

    instructions: np.ndarray
    numbers: np.ndarray
    places: np.ndarray
    blocks: np.ndarray  # of each: its first instruction, its end, and its count of expressions
    registers: int
    constants: np.ndarray  # the inputs that all members share, after their own


@native
def run(program: Program, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Add each member's results to its row of the `outputs`."""
    count = inputs.shape[1]
    source = np.empty(count + len(program.constants))
    for at in range(len(program.constants)):
        source[count + at] = program.constants[at]
    work = np.empty((program.registers, _LANES))
    for member in range(len(inputs)):
        for at in range(count):
            source[at] = inputs[member, at]
        for block in range(len(program.blocks)):
            start, end, expressions = program.blocks[block, 0], program.blocks[block, 1], program.blocks[block, 2]
            for first in range(0, expressions, _LANES):
                lanes = min(_LANES, expressions - first)
                _run_block(program, start, end, first, lanes, source, work, outputs[member])


@step
def _run_block(  # noqa: C901 (a branch for each common operation, outside its loop)
    program: Program, start: int, end: int, first: int, count: int, source: np.ndarray, w: np.ndarray, out: np.ndarray
) -> None:
    lanes = range(uintp(count))
    instructions, places = program.instructions, program.places
    for at in range(start, end):
        operation, to, a, b = instructions[at, 0], instructions[at, 1], instructions[at, 2], instructions[at, 3]
        if operation == MUL:
            for k in lanes:
                w[to, k] = w[a, k] * w[b, k]
        elif operation == ADD:
            for k in lanes:
                w[to, k] = w[a, k] + w[b, k]
        elif operation == SUB:
            for k in lanes:
                w[to, k] = w[a, k] - w[b, k]
        elif operation == INPUT:
            for k in lanes:
                w[to, k] = source[places[uintp(b + first) + k]]
        elif operation == OUTPUT:
            for k in lanes:
                out[places[uintp(b + first) + k]] += w[a, k]
        elif operation == DIV:
            for k in lanes:
                w[to, k] = w[a, k] / w[b, k]
        elif operation == NEG:
            for k in lanes:
                w[to, k] = -w[a, k]
        elif operation == CONST:
            for k in lanes:
                w[to, k] = program.numbers[b]
        else:
            for k in lanes:
                w[to, k] = _apply(operation, w[a, k], w[b, k])


@step
def _apply(operation: int, a: float, b: float) -> float:  # noqa: C901 (a table, which compiles to a jump)
    # fmt: off
    if operation == SQ: return a * a
    if operation == ASSIGN: return a
    if operation == TWICE: return a + a
    if operation == INV: return 1 / a
    if operation == SQRT: return math.sqrt(a)
    if operation == EXP: return math.exp(a)
    if operation == LOG: return math.log(a)
    if operation in (POW, CONSTPOW): return a**b
    if operation == FABS: return abs(a)
    if operation == SIGN: return np.sign(a)
    if operation == FLOOR: return np.floor(a)
    if operation == CEIL: return np.ceil(a)
    if operation == FMIN: return np.fmin(a, b)
    if operation == FMAX: return np.fmax(a, b)
    if operation == LT: return 1.0 * (a < b)
    if operation == LE: return 1.0 * (a <= b)
    if operation == EQ: return 1.0 * (a == b)
    if operation == NE: return 1.0 * (a != b)
    if operation == NOT: return 1.0 * (a == 0)
    if operation == AND: return 1.0 * (a != 0 and b != 0)
    if operation == OR: return 1.0 * (a != 0 or b != 0)
    if operation == IF_ELSE_ZERO: return b if a != 0 else 0.0
    if operation == SIN: return math.sin(a)
    if operation == COS: return math.cos(a)
    if operation == TAN: return math.tan(a)
    if operation == SINH: return math.sinh(a)
    if operation == COSH: return math.cosh(a)
    if operation == TANH: return math.tanh(a)
    if operation == ASIN: return math.asin(a)
    if operation == ACOS: return math.acos(a)
    if operation == ATAN: return math.atan(a)
    if operation == ASINH: return math.asinh(a)
    if operation == ACOSH: return math.acosh(a)
    return math.atanh(a)
    # fmt: on
