"""What a fit and a replay know of a flowsheet: an instant's equations as fast functions, and the declared numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.fitting.instant import Argument, Instant
from dmpc_pyomo.language.index.model_index import Family
from dmpc_pyomo.solvers.buffered import Mapped


def formulation_of(flowsheet: Any) -> Formulation:
    formulation = Formulation(flowsheet, needs_cost=False)
    if not formulation.model_index.dynamic:
        raise DmpcError(
            f"'{flowsheet.name}' has no time, so it cannot follow a record. Give the Flowsheet a sample_time, and "
            "write its quantities over fs.time."
        )
    return formulation


@dataclass(eq=False)
class Slopes:
    """Of the equations and the readings at many instants, one after the other."""

    equations: sparse.csr_array
    readings: sparse.csr_array
    equations_by_parameter: np.ndarray
    readings_by_parameter: np.ndarray


class Model:
    """A record's *start* is a vector: a level for each of `pasts`, at which it was before, and then the `states`."""

    def __init__(self, formulation: Formulation, instant: Instant) -> None:
        self.formulation = formulation
        self.sample_time = formulation.model_index.sample_time
        self.arguments = instant.arguments
        self.sensors = instant.sensors
        self.states = formulation.table.states
        self.unknowns = {argument: position for position, argument in enumerate(instant.unknowns)}
        values = [argument for argument in self.arguments if argument.kind == "value"]
        read = _quantities(values)
        self.held = [family for family in read if family.kind in ("input", "signal")]
        delayed = _quantities([argument for argument in values if argument.delay])
        self.pasts = [one for one in read if one.kind == "input" or (one in delayed and one.kind != "state")]
        self.is_continuous = any(argument.kind == "dot" for argument in self.unknowns)
        self.is_sampled = any(argument.kind == "previous" for argument in self.arguments)
        self._declared = formulation.read_parameters()

        symbols = [instant.symbols, instant.parameters]
        results = [instant.equations, instant.readings]
        # CasADi keeps a matrix by columns, so the transposed one lists the slopes row by row.
        by_argument = [ca.jacobian(result, instant.symbols).T for result in results]
        by_parameter = [ca.densify(ca.jacobian(result, instant.parameters).T) for result in results]
        self._patterns = [one.sparsity().get_ccs() for one in by_argument]
        self._values = Mapped(symbols, results)
        self._slopes = Mapped(symbols, by_argument + by_parameter)

    def values(self, arguments: np.ndarray, parameters: np.ndarray) -> list[np.ndarray]:
        """The equations and the readings. Each array has a row an instant, though `parameters` may be one for all."""
        return self._values(arguments, parameters)

    def slopes(self, arguments: np.ndarray, parameters: np.ndarray) -> Slopes:
        """A slope that is undefined, as that of a power by its exponent at zero, counts as zero."""
        found = self._slopes(arguments, parameters)
        for values in found:
            values[~np.isfinite(values)] = 0.0
        instants, width = arguments.shape
        count = parameters.shape[-1]
        return Slopes(
            _block_diagonal(found[0], self._patterns[0], width),
            _block_diagonal(found[1], self._patterns[1], width),
            found[2].reshape(instants * len(self.unknowns), count),
            found[3].reshape(instants * len(self.sensors), count),
        )

    def history(self, quantity: Family) -> np.ndarray:
        """Its declared values before time 0, from the latest back."""
        return self._declared[self.history_slots(quantity)]

    def history_slots(self, quantity: Family) -> list[int]:
        table = self.formulation.table
        return table.all_earlier(quantity) or [table.of(quantity)]

    def declared_start(self) -> np.ndarray:
        levels = [self.history(quantity)[0] for quantity in self.pasts]
        return np.concatenate([levels, self._declared[self.formulation.problem.slots.states]])

    def guessed_unknowns(self) -> np.ndarray:
        guesses = self.formulation.guesses
        return np.array([0.0 if one.kind == "dot" else guesses[_quantity(one)].value for one in self.unknowns])

    def guessed_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the start's entries, and of the unknowns."""
        start = [self._size(family) for family in self.pasts + self.states]
        unknowns = [
            self._size(_quantity(one)) / (self.sample_time if one.kind == "dot" else 1) for one in self.unknowns
        ]
        return np.array(start), np.array(unknowns)

    def _size(self, family: Family) -> float:
        return 1.0 if family.kind == "signal" else self.formulation.guesses[family].scale


def _quantity(argument: Argument) -> Family:
    assert argument.quantity is not None
    return argument.quantity


def _quantities(arguments: list[Argument]) -> list[Family]:
    return list(dict.fromkeys(map(_quantity, arguments)))


def _block_diagonal(values: np.ndarray, pattern: tuple[list[int], list[int]], width: int) -> sparse.csr_array:
    """Each row of `values` holds the nonzeros of a block. All blocks have one pattern."""
    starts, columns = pattern
    blocks = np.arange(len(values))[:, None]
    pointers = np.append(blocks * len(columns) + np.array(starts[:-1], dtype=np.intp), values.size)
    indices = (blocks * width + np.array(columns, dtype=np.intp)).ravel()
    return sparse.csr_array((values.ravel(), indices, pointers), (len(pointers) - 1, len(values) * width))
