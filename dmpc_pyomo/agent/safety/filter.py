"""Makes a move safe: inside its bounds and rate limits, and inside the limits that the inputs alone decide."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.dae.input_constraints import InputLimits
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled
from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

_ROUNDOFF = 1e-13
_SWEEPS = 25
_NEWTON_STEPS = 25
_UNSETTLED = 1e-3  # of a follower's value: after a last Newton step as long as this, it has none
_WIDEST = 1e3  # a guessed size is kept while it is within this factor of what the move and its rows show
_FAR = 1e200  # an edge of the box that is past this is no limit
RELUCTANCE = 1e4  # of an input that is meant to hold or to follow its plan


class Safety:
    def __init__(self, problem: Problem, limits: InputLimits) -> None:
        self._problem = problem
        self.limit_names = limits.row_names
        self._scale = limits.input_scale
        self.is_integer = limits.is_integer
        self._box_data = box = Compiled([limits.box])
        self._box = Buffered([box.data], [box.outputs[name] for name in ("rate", "lower", "upper")])
        self._fixed_box = [] if box.data.numel() else self._box(np.empty(0))  # as in most plants
        self._shared = shared = Compiled([limits.shared])
        self._inputs = shared.variables[: len(self._scale), 0]
        used, available = _in_inputs_alone(shared.outputs, limits.follower_guess)
        self._excess = used - available
        slopes = ca.jacobian(self._excess, self._inputs).T
        self._row_starts, self._row_inputs = (np.array(part, dtype=np.intp) for part in slopes.sparsity().get_ccs())
        sizes = ca.fabs(used) + ca.fabs(available) + ca.mtimes(ca.fabs(slopes.T), ca.fabs(self._inputs))
        self._evaluate = Buffered([self._inputs, shared.data], [ca.densify(self._excess), ca.densify(sizes), slopes])
        self.read_declared_bounds()
        self.read_bounds()

    def read_bounds(self, manual: Sequence[int] = ()) -> None:
        """Take over the problem's bounds. The inputs in `manual` are fixed by theirs, whatever a signal says."""
        self._manual = list(manual)
        self._lower, self._upper = self._first_bounds()

    def read_declared_bounds(self) -> None:
        """For a moment at which the problem has the flowsheet's bounds, with none of them narrowed."""
        self._declared = self._first_bounds()

    def _first_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        horizon = self._problem.horizon
        lower = []
        upper = []
        for local in self._problem.subsystems:
            first = list(local.layout.plan[: len(local.inputs) * horizon : horizon])
            lower.append(local.lower[first])
            upper.append(local.upper[first])
        return np.concatenate(lower), np.concatenate(upper)

    def _rates_and_moving_bounds(self, parameters: np.ndarray) -> list[np.ndarray]:
        return self._fixed_box or self._box(self._box_data.data_for(parameters)[0])

    def bounds(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each input's declared bounds in this sample, with those that follow a signal."""
        _, floor, ceiling = self._rates_and_moving_bounds(parameters)
        return np.fmax(self._declared[0], opened(floor)), np.fmin(self._declared[1], opened(ceiling))

    def rate_limits(self, parameters: np.ndarray) -> np.ndarray:
        return opened(self._rates_and_moving_bounds(parameters)[0])

    def excess(self, move: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much a move passes each limit that inputs share, and the magnitude of that limit's terms."""
        excess, sizes, _ = self._evaluate(move, self._shared.data_for(parameters)[0])
        return excess, sizes

    def secure(self, wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray) -> tuple[np.ndarray, str]:
        """The nearest safe move, and what it still violates if there is none. Bounds come first, then rates."""
        return self._secure_in(self.reach(parameters), wanted, parameters, is_reluctant)

    def _secure_in(
        self, box: tuple[np.ndarray, np.ndarray], wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray
    ) -> tuple[np.ndarray, str]:
        last = parameters[self._problem.slots.last_inputs]
        lower, upper = box
        move = np.minimum(np.maximum(np.where(np.isfinite(wanted), wanted, last), lower), upper)
        if not self.limit_names:
            return move, ""
        data = self._shared.data_for(parameters)[0]
        excess, sizes, _ = self._evaluate(move, data)
        if (excess <= _ROUNDOFF * sizes).all():
            return move, ""
        ease = self._sizes(move, data)[0] ** 2 / np.where(is_reluctant, RELUCTANCE, 1.0)
        nudged = None
        if is_reluctant.any():  # what holds must not creep, while the others can make room
            pinned = np.where(is_reluctant, move, lower), np.where(is_reluctant, move, upper)
            nudged = self._nudged(move, data, pinned, ease)
        if nudged is None:
            nudged = self._nudged(move, data, (lower, upper), ease)
        if nudged is None:
            move = self._projected(move, data, (lower, upper), ease)
            nudged = self._nudged(move, data, (lower, upper), ease)
        if nudged is not None:
            return nudged, ""
        excess, sizes, _ = self._evaluate(move, data)
        worst = int(np.argmax(np.nan_to_num(excess / np.where(sizes == 0, 1.0, sizes), nan=np.inf)))
        if excess[worst] <= 1e-8 * sizes[worst]:
            return move, ""
        return move, (
            f"no move within the bounds and rate limits meets '{self.limit_names[worst]}': the nearest misses it by "
            f"{excess[worst]:.4g}"
        )

    def reach(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each input can be in this sample."""
        last = parameters[self._problem.slots.last_inputs]
        rate, floor, ceiling = self._rates_and_moving_bounds(parameters)
        low = np.fmax(self._lower, floor)
        high = np.fmin(self._upper, ceiling)
        if self._manual:
            low[self._manual] = high[self._manual] = last[self._manual]
        return np.minimum(np.maximum(last - rate, low), high), np.minimum(np.maximum(last + rate, low), high)

    def _sizes(self, move: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the inputs and of the rows, to steer by. An input's is near what changes its rows by their own terms."""
        _, terms, slopes = self._evaluate(move, data)
        rows = np.repeat(np.arange(len(terms)), np.diff(self._row_starts))
        slopes = np.where(np.isfinite(slopes), np.abs(slopes), 0.0)
        tells = (slopes > 0) & (terms[rows] > 0)
        changes = np.divide(terms[rows], slopes, out=np.full(len(rows), np.nan), where=tells)
        least = np.full(len(move), np.nan)
        np.fmin.at(least, self._row_inputs, changes)
        own = np.fmax(least, np.where(move != 0, np.abs(move), np.nan))
        inputs = np.fmin(np.fmax(self._scale, np.abs(move)), _WIDEST * own)
        # An input that hardly shows in its rows is not large for that, unless nothing else sizes it.
        inputs = np.where(np.isinf(self._upper - self._lower), np.fmax(inputs, own / _WIDEST), inputs)
        sizes = terms + np.bincount(rows, slopes * inputs[self._row_inputs], len(terms)) / _WIDEST
        return inputs, np.where(sizes > 0, sizes, 1.0)

    def _nudged(
        self, move: np.ndarray, data: np.ndarray, box: tuple[np.ndarray, np.ndarray], ease: np.ndarray
    ) -> np.ndarray | None:
        """Newton steps onto one violated row at a time, which is quick and nearly always enough."""
        move = move.copy()
        for _ in range(_SWEEPS):
            excess, sizes, slopes = self._evaluate(move, data)
            violated = np.flatnonzero(~(excess <= _ROUNDOFF * sizes))
            if not len(violated):
                return move
            before = move.copy()
            for row in violated:
                own = slice(self._row_starts[row], self._row_starts[row + 1])
                inputs = self._row_inputs[own]
                slope = slopes[own]
                left = excess[row] + slope @ (move - before)[inputs]
                if left <= _ROUNDOFF * sizes[row]:  # an earlier row said the same
                    continue
                lower, upper = box[0][inputs], box[1][inputs]
                direction = slope * ease[inputs] * np.where(slope > 0, move[inputs] > lower, move[inputs] < upper)
                step = direction * (left / (slope @ direction))
                if not (len(step) and np.isfinite(step).all()):
                    return None
                move[inputs] = np.clip(move[inputs] - step, lower, upper)
        return None

    @functools.cached_property
    def _projector(self) -> ScaledSolver:
        count = self._inputs.numel()
        rows = self._excess.numel()
        slack, wanted, ease, sizes = (ca.SX.sym("s", size) for size in (rows, count, count, rows))
        cost = ca.sum1((self._inputs - wanted) ** 2 / ease) + 1e3 * RELUCTANCE * count * ca.sum1(slack / sizes)
        parameters = ca.vertcat(self._shared.data, wanted, ease, sizes)
        return ScaledSolver(
            Nlp(ca.vertcat(self._inputs, slack), parameters, cost, self._excess - slack), EmbeddedIpopt()
        )

    def _projected(
        self, move: np.ndarray, data: np.ndarray, box: tuple[np.ndarray, np.ndarray], ease: np.ndarray
    ) -> np.ndarray:
        input_sizes, sizes = self._sizes(move, data)
        zeros = np.zeros(len(sizes))
        none = np.full(len(sizes), np.inf)
        lower, upper = map(opened, box)
        instance = Instance(
            np.concatenate([move, zeros]),
            np.concatenate([data, move, ease, sizes]),
            np.concatenate([lower, zeros, -none]),
            np.concatenate([upper, none, zeros]),
        )
        found = self._projector.solve(instance, np.concatenate([input_sizes, sizes])).variables[: len(move)]
        # The barrier pushes the inputs that are in no row too, by a share of their guessed sizes.
        found = np.where(np.isin(np.arange(len(move)), self._row_inputs), found, move)
        return np.clip(found, *box) if np.isfinite(found).all() else move


def opened(edges: np.ndarray) -> np.ndarray:
    """With infinity for the number that stands for no limit."""
    return np.where(np.abs(edges) < _FAR, edges, np.copysign(np.inf, edges))


def _in_inputs_alone(outputs: dict[str, Any], guesses: np.ndarray) -> list[Any]:
    """The rows, with each follower solved from its equation."""
    rows = [outputs["used"], outputs["available"]]
    followers = outputs["followers"].elements()
    definitions = []
    for follower, equation, guess in zip(followers, outputs["equations"].elements(), guesses, strict=True):
        definitions.append(_solved_for(follower, equation, guess))
    return list(ca.substitute_inplace(followers, definitions, rows, False)[1]) if followers else rows


def _solved_for(follower: Any, equation: Any, guess: float) -> Any:
    """By Newton's method from the guess, or from 1 if the guess is too far off. NaN if neither settles."""
    step = follower - equation / ca.jacobian(equation, follower)
    if ca.is_linear(equation, follower):
        return ca.substitute(step, follower, ca.SX(0))  # a huge guess would leave its round-off
    found = ca.SX(np.nan)
    shortest = ca.SX(np.inf)
    for start in dict.fromkeys([guess, float(np.copysign(1.0, guess))]):
        value = before = ca.SX(start)
        for _ in range(_NEWTON_STEPS):
            before = value
            value = ca.substitute(step, follower, value)
        last_step = ca.fabs(value - before) / ca.fmax(ca.fabs(value), min(abs(start), 1.0) or 1.0)
        is_better = ca.logic_and(last_step <= _UNSETTLED, ca.logic_and(last_step < shortest, shortest > _ROUNDOFF))
        found = ca.if_else(is_better, value, found)
        shortest = ca.if_else(is_better, last_step, shortest)
    return found
