"""A problem's cost and rows, and their sparse derivatives, from its elements."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.compiler.tapes import interpreter
from dmpc_pyomo.compiler.tapes.elements import Elements
from dmpc_pyomo.compiler.tapes.placement import PlacedElements
from dmpc_pyomo.compiler.tapes.shapes import Code, Shape, differentiated


class _Block(NamedTuple):
    code: Code
    inputs: np.ndarray  # each has a column an expression
    outputs: np.ndarray


class Values:
    """Evaluates like problems. Every array has a row a member."""

    def __init__(self, problem: PlacedElements) -> None:
        self._rows = problem.row_count
        blocks = [
            _Block(_shape_of(one).values, np.vstack([one.variables, problem.variable_count + one.data]), one.rows)
            for one in problem.elements
        ]
        self._program = _linked(blocks, problem.constants)

    def __call__(self, variables: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The rows, and then the cost."""
        values = np.zeros((len(variables), self._rows + 1))
        interpreter.run(self._program, np.concatenate([variables, data], axis=1), values)
        return values


class Derivatives:
    """Differentiates like problems. The entries of the Jacobian are in the order of its rows."""

    def __init__(self, problem: PlacedElements) -> None:
        count = problem.variable_count
        elements = problem.elements
        shapes = [_shape_of(one) for one in elements]
        first = [_jacobian_keys(one, shape, count) for one, shape in zip(elements, shapes, strict=True)]
        second = [_hessian_keys(one, shape, count) for one, shape in zip(elements, shapes, strict=True)]
        # The cost's gradient is dense, and is the last row.
        first_keys = _distinct([*first, problem.row_count * count + np.arange(count)])
        second_keys = _distinct(second)
        self._ends = len(first_keys) - count, len(first_keys), len(first_keys) + len(second_keys)
        self.jacobian_entries = np.array(np.divmod(first_keys[: self._ends[0]], max(count, 1)))
        self.hessian_entries = np.array(np.divmod(second_keys, max(count, 1)))
        self.is_in_cost = np.isin(first_keys[self._ends[0] :], _distinct(first))
        self.is_quadratic = all(
            shape.is_quadratic and (one.rows[~shape.is_linear] == problem.row_count).all()
            for one, shape in zip(elements, shapes, strict=True)
        )
        blocks = []
        for one, shape, own_first, own_second in zip(elements, shapes, first, second, strict=True):
            inputs = np.vstack([one.variables, count + problem.row_count + 1 + one.data, count + one.rows])
            in_hessian = len(first_keys) + np.searchsorted(second_keys, own_second)
            blocks.append(
                _Block(shape.derivatives, inputs, np.vstack([first_keys.searchsorted(own_first), in_hessian]))
            )
        self._program = _linked(blocks, problem.constants)

    def __call__(
        self, variables: np.ndarray, multipliers: np.ndarray, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost's gradient, the rows' Jacobian, and the upper triangle of the Lagrangian's Hessian."""
        inputs = np.concatenate([variables, multipliers, np.ones((len(variables), 1)), data], axis=1)
        jacobian_end, gradient_end, end = self._ends
        found = np.zeros((len(variables), end))
        interpreter.run(self._program, inputs, found)
        gradient = np.ascontiguousarray(found[:, jacobian_end:gradient_end])
        return gradient, np.ascontiguousarray(found[:, :jacobian_end]), np.ascontiguousarray(found[:, gradient_end:])


def _shape_of(elements: Elements) -> Shape:
    return differentiated(elements.shape, len(elements.variables), len(elements.data))


def _jacobian_keys(elements: Elements, shape: Shape, count: int) -> np.ndarray:
    terms, variables = shape.jacobian_entries
    return elements.rows[terms] * count + elements.variables[variables]


def _hessian_keys(elements: Elements, shape: Shape, count: int) -> np.ndarray:
    pairs = elements.variables[shape.hessian_entries]
    return np.minimum(*pairs) * count + np.maximum(*pairs)


def _distinct(keys: list[np.ndarray]) -> np.ndarray:
    every = np.sort(np.concatenate([np.empty(0, dtype=np.intp), *(one.ravel() for one in keys)]))
    return every[np.diff(every, prepend=-1) != 0]


def _linked(blocks: list[_Block], constants: np.ndarray) -> interpreter.Program:
    """One program, with each block's inputs, outputs and numbers moved to their places in it."""
    instructions = [np.empty((0, 4), dtype=np.intp)]
    places = [np.empty(0, dtype=np.intp)]
    extents = []
    instruction_count = place_count = number_count = 0
    for code, inputs, outputs in blocks:
        own = code.instructions.copy()
        operations, operand = own[:, 0], own[:, 3]
        expressions = inputs.shape[1]
        operand[operations == interpreter.OUTPUT] += len(inputs)
        is_placed = (operations == interpreter.INPUT) | (operations == interpreter.OUTPUT)
        operand[is_placed] = place_count + expressions * operand[is_placed]
        operand[operations == interpreter.CONST] += number_count
        instructions.append(own)
        places += [inputs.ravel(), outputs.ravel()]
        extents.append((instruction_count, instruction_count + len(own), expressions))
        instruction_count += len(own)
        place_count += inputs.size + outputs.size
        number_count += len(code.numbers)
    return interpreter.Program(
        instructions=np.concatenate(instructions).astype(np.uint32),
        numbers=np.concatenate([np.empty(0), *(block.code.numbers for block in blocks)]),
        places=np.concatenate(places).astype(np.uint32),
        blocks=np.array(extents, dtype=np.intp).reshape(-1, 3),
        registers=max((block.code.registers for block in blocks), default=0),
        constants=constants,
    )
