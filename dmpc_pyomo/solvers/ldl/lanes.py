"""Arithmetic on a few numbers at once, for loops that are too short for LLVM to vectorise by itself.

A row of a matrix is cut into *blocks* of `LANES` numbers, so its length is padded to a multiple of that. Each operation
is written twice: in NumPy, which says what it does, and in LLVM's portable vectors, for compiled callers. Like any
index in Numba, a block's is checked under NUMBA_BOUNDSCHECK.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin, models, register_model

from dmpc_pyomo._native import step

Array = np.ndarray

LANES = 8  # a line of the cache, and one to four of the processor's vectors
_BYTES = 8  # of a number
_FUSED = ("contract",)  # lets a product and a sum be one instruction


def load(matrix: Array, row: int, block: int) -> Array:
    return matrix[row].reshape(-1, LANES)[block].copy()


def store(matrix: Array, row: int, block: int, values: Array) -> None:
    matrix[row].reshape(-1, LANES)[block] = values


def repeated(value: float) -> Array:
    return np.full(LANES, value)


def total(values: Array) -> float:
    return float(values.sum())


def from_lane(values: Array, first: int) -> Array:
    """Zero in the lanes before the first, which may be any integer."""
    return np.where(np.arange(LANES) < first, 0.0, values)


def unless_below(values: Array, sizes: Array, limit: float) -> Array:
    """Zero in the lanes whose size is below the limit."""
    return np.where(sizes < limit, 0.0, values)


def matrix_at(flat: Array, start: int, rows: int, width: int) -> Array:
    """A view of a part of a flat array. It does not keep that array alive."""
    return flat[start : start + rows * width].reshape(rows, width)


def short_loops() -> None:
    """Tell LLVM not to unroll the calling function's loops. Preparing for that takes longer than a few turns do."""


def inlined(function: Callable[..., Any]) -> Any:
    """A step that becomes a part of its caller. Passing a few arrays takes as long as a short loop."""
    compiled = step(function)
    if not numba.config.DISABLE_JIT:
        compiled.targetoptions["forceinline"] = True
    return compiled


class _Block(types.Type):
    """Numba's type for the numbers of a block, in registers."""


_BLOCK = _Block("Block")
_FLAT = types.float64[::1]
_MATRIX = types.float64[:, ::1]
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
register_model(_Block)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _compiles(function: Callable[..., Any], result: Any, *kinds: Any) -> Callable[[Any], Any]:
    """Register the code that Numba emits for a call with these kinds of arguments."""

    def register(emit: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(context, builder, *arguments)

        infer_global(function)(make_concrete_template(function.__name__, function, [result(*kinds)]))
        lower_builtin(function, *kinds)(lower)
        return emit

    return register


def _address(context: Any, builder: Any, matrix: Any, row: Any, block: Any) -> Any:
    array = context.make_array(_MATRIX)(context, builder, matrix)
    if context.enable_boundscheck:
        rows, width = cgutils.unpack_tuple(builder, array.shape)
        cgutils.do_boundscheck(context, builder, row, rows)
        cgutils.do_boundscheck(context, builder, block, builder.sdiv(width, width.type(LANES)))
    column = builder.mul(block, block.type(LANES))
    first = cgutils.get_item_pointer(context, builder, _MATRIX, array, [row, column])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _in_each_lane(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    lane = ir.IntType(32)
    first = builder.insert_element(vector, value, lane(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(lane, LANES)(None))


@_compiles(short_loops, types.none)
def _short_loops(context: Any, builder: Any) -> Any:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


@_compiles(matrix_at, _MATRIX, _FLAT, types.intp, types.intp, types.intp)
def _matrix_at(context: Any, builder: Any, flat: Any, start: Any, rows: Any, width: Any) -> Any:
    """Numba's `reshape` calls a C function, which takes too long beside a small front."""
    whole = context.make_array(_FLAT)(context, builder, flat)
    end = builder.add(start, builder.mul(rows, width))
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">", end, whole.nitems)):
        context.call_conv.return_user_exc(builder, IndexError, ("The matrix ends beyond its array.",))
    view = context.make_array(_MATRIX)(context, builder)
    strides = [builder.mul(width, whole.itemsize), whole.itemsize]
    data = builder.gep(whole.data, [start])
    context.populate_array(view, data=data, shape=[rows, width], strides=strides, itemsize=whole.itemsize, meminfo=None)
    return view._getvalue()


@_compiles(load, _BLOCK, _MATRIX, types.intp, types.intp)
def _load(context: Any, builder: Any, *place: Any) -> Any:
    return builder.load(_address(context, builder, *place), align=_BYTES)


@_compiles(store, types.none, _MATRIX, types.intp, types.intp, _BLOCK)
def _store(context: Any, builder: Any, matrix: Any, row: Any, block: Any, values: Any) -> Any:
    builder.store(values, _address(context, builder, matrix, row, block), align=_BYTES)
    return context.get_dummy_value()


@_compiles(repeated, _BLOCK, types.float64)
def _repeated(context: Any, builder: Any, value: Any) -> Any:
    return _in_each_lane(builder, value)


@_compiles(total, types.float64, _BLOCK)
def _total(context: Any, builder: Any, values: Any) -> Any:
    kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
    add_up = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
    return builder.call(add_up, [ir.DoubleType()(-0.0), values], fastmath=("reassoc",))


@_compiles(from_lane, _BLOCK, _BLOCK, types.intp)
def _from_lane(context: Any, builder: Any, values: Any, first: Any) -> Any:
    lanes = ir.VectorType(first.type, LANES)(list(range(LANES)))
    return builder.select(builder.icmp_signed("<", lanes, _in_each_lane(builder, first)), _VECTOR(None), values)


@_compiles(unless_below, _BLOCK, _BLOCK, _BLOCK, types.float64)
def _unless_below(context: Any, builder: Any, values: Any, sizes: Any, limit: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", sizes, _in_each_lane(builder, limit)), _VECTOR(None), values)


@_compiles(abs, _BLOCK, _BLOCK)
def _abs(context: Any, builder: Any, values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64"), [values])


@_compiles(operator.add, _BLOCK, _BLOCK, _BLOCK)
@_compiles(operator.iadd, _BLOCK, _BLOCK, _BLOCK)
def _add(context: Any, builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSED)


@_compiles(operator.sub, _BLOCK, _BLOCK, _BLOCK)
@_compiles(operator.isub, _BLOCK, _BLOCK, _BLOCK)
def _subtract(context: Any, builder: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right, flags=_FUSED)


@_compiles(operator.mul, _BLOCK, _BLOCK, _BLOCK)
def _multiply(context: Any, builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=_FUSED)


@_compiles(operator.mul, _BLOCK, types.float64, _BLOCK)
def _scale(context: Any, builder: Any, factor: Any, values: Any) -> Any:
    return builder.fmul(_in_each_lane(builder, factor), values, flags=_FUSED)
