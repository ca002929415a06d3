"""The safe move of a plant that has on/off or staged inputs, which is whole in those."""

from __future__ import annotations

import casadi as ca
import numpy as np

from dmpc_pyomo.agent.safety.filter import RELUCTANCE, Safety, opened
from dmpc_pyomo.compiler.dae.input_constraints import InputLimits
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.solvers.mip.program import Effort, MixedIntegerProgram
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp

_EFFORT = Effort(gap=1e-9, nodes=1000)  # the gap is a share of a cost that is mostly the penalty
_PENALTY = 1e2 * RELUCTANCE  # for passing a limit by its own size, in moves of an input by its size
_ROUNDING = 1e-9


class IntegerSafety(Safety):
    """Bounds come first, then minimum on and off times, then rates, and then the limits that inputs share."""

    def __init__(self, problem: Problem, limits: InputLimits) -> None:
        super().__init__(problem, limits)
        self._dwell = ca.Function(
            "dwell", [self._box_data.data], [self._box_data.outputs[side] for side in ("held above", "held below")]
        )

    def secure(self, wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray) -> tuple[np.ndarray, str]:
        last = parameters[self._problem.slots.last_inputs]
        is_integer = self.is_integer.copy()
        is_integer[self._manual] = False
        wanted = np.where(np.isfinite(wanted), wanted, last)
        box = self._integer_box(parameters, is_integer)

        def around(move: np.ndarray) -> tuple[np.ndarray, str]:
            whole = np.clip(np.round(move), *box) + 0.0
            fixed = np.where(is_integer, whole, box[0]), np.where(is_integer, whole, box[1])
            return self._secure_in(fixed, wanted, parameters, is_reluctant)

        move, unmet = around(wanted)
        if unmet and (nearest := self._nearest(move, parameters, box, is_integer, is_reluctant)) is not None:
            return around(nearest)
        return move, unmet

    def _integer_box(self, parameters: np.ndarray, is_integer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self._box_data.data_for(parameters)[0]
        last = parameters[self._problem.slots.last_inputs]
        rate, floor, ceiling = self._box(data)
        low = np.ceil(np.fmax(self._lower, floor) - _ROUNDING)
        high = np.floor(np.fmin(self._upper, ceiling) + _ROUNDING)
        low, high = (np.minimum(np.maximum(edge.full().ravel(), low), high) for edge in self._dwell(data))
        # The whole number nearest to the last value is always in reach, if only because no other is nearer.
        edges = (
            np.minimum(np.ceil(last - rate - _ROUNDING), np.round(last)),
            np.maximum(np.floor(last + rate + _ROUNDING), np.round(last)),
        )
        lower, upper = (
            np.where(is_integer, np.minimum(np.maximum(edge, low), high), other)
            for edge, other in zip(edges, self.reach(parameters), strict=True)
        )
        return lower, upper

    def _nearest(
        self,
        move: np.ndarray,
        parameters: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        is_integer: np.ndarray,
        is_reluctant: np.ndarray,
    ) -> np.ndarray | None:
        """The move that passes the shared limits least, and of those the nearest."""
        data = self._shared.data_for(parameters)[0]
        input_sizes, sizes = self._sizes(move, data)
        count = len(move)
        rows = len(sizes)
        distance = ca.SX.sym("distance", count)
        slack = ca.SX.sym("slack", rows)
        weights = np.where(is_reluctant, RELUCTANCE, 1.0) / input_sizes
        cost = ca.dot(ca.DM(weights), distance) + ca.dot(ca.DM(_PENALTY * count / sizes), slack)
        change = self._inputs - ca.DM(move)
        limits = ca.vertcat(self._excess - slack, change - distance, -change - distance)
        lower, upper = map(opened, box)
        added = np.zeros(count + rows)
        none = np.full(limits.numel(), np.inf)
        instance = Instance(
            np.append(move, added), data, np.r_[lower, added, -none], np.r_[upper, added + np.inf, np.zeros(len(none))]
        )
        nlp = Nlp(ca.vertcat(self._inputs, distance, slack), self._shared.data, cost, limits)
        all_sizes = np.r_[input_sizes, input_sizes, sizes]
        program = MixedIntegerProgram(nlp, instance, np.append(is_integer, added > 0), all_sizes)
        found = program.solve(instance, _EFFORT).variables
        return None if found is None else found[:count]
