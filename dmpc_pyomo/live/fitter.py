"""Fits a planned move to what the devices can hold, within the limits that the inputs share."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.live.gateway import Gateway
from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.overdraw import OverdrawWatch
from dmpc_pyomo.live.set_point import SINGLE_PRECISION
from dmpc_pyomo.live.shared_limits import Excess, SharedLimits
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.protocol.status import Cause

_ON_A_STEP = 1e-6  # of a point's resolution: a value that is no further from a step, or past a limit, is on it
_NUDGE = 1e-3  # of an input's size: a move of one with no plan that is this small is not meant
_MOVES_IN_A_SIZE = 20  # an input's size is the span of its bounds, or so many of its largest moves if that is less


class FittedMove(NamedTuple):
    standing: np.ndarray  # the inputs if nothing is moved
    move: np.ndarray  # what the devices are expected to store
    probes: dict[int, float]  # what is asked past their clamps
    shared: SharedLimits
    faults: list[Fault]


def bounds_and_rates(
    safety: Safety, names: list[str], parameters: np.ndarray
) -> tuple[dict[str, Range], dict[str, float]]:
    """Each input's declared bounds and rate limit."""
    lower, upper = safety.bounds(parameters)
    bounds = zip(lower.tolist(), upper.tolist(), strict=True)
    rates = safety.rate_limits(parameters).tolist()
    return dict(zip(names, bounds, strict=True)), dict(zip(names, rates, strict=True))


class MoveFitter:
    """Inputs go by their positions in the problem, as in a move's vector."""

    def __init__(self, loop: ControlLoop, gateway: Gateway, inputs: Inputs) -> None:
        self._decider = loop.decider
        self._gateway = gateway
        self._inputs = inputs
        self.names = loop.problem.input_names
        self.set_points = {at: one for at, name in enumerate(self.names) if (one := inputs.set_points.get(name))}
        self._owners = {at: local for local in loop.problem.subsystems for at in local.inputs.tolist()}
        self._is_whole = loop.decider.safety.is_integer
        self._overdraw = OverdrawWatch(inputs, self.names, loop.decider.safety.limit_names)
        self.follow(loop.problem.parameters)

    def follow(self, parameters: np.ndarray) -> None:
        """Take over the bounds and rate limits of a sample."""
        self.parameters = parameters
        self.bounds, self.rates = bounds_and_rates(self._decider.safety, self.names, parameters)

    def limits(self) -> dict[str, Range]:
        """The ranges, the clamps and the pins of the devices, where they are narrower than the bounds."""
        limits = {}
        pins = self._overdraw.pins()
        for at, set_point in self.set_points.items():
            name = set_point.name
            span = self._gateway.span(name)
            low, high = pins.get(name) or set_point.open_range(self.step(at))
            # A clamp may be gone or mistaken, so it is no reason to pass the rate limit.
            low = max(min(low, self._inputs.applied[name] + self.rates[name]), span.lower)
            high = min(max(high, self._inputs.applied[name] - self.rates[name]), span.upper)
            if low <= high and (low > self.bounds[name][0] or high < self.bounds[name][1]):
                limits[name] = low, high
        return limits

    def unpinned(self, result: SampleResult, free: list[int]) -> list[int]:
        """A pinned input that is planned to stay is not written. Its set-point stands, and shows when it is free."""
        pins = self._overdraw.pins()
        pinned = {at: self._inputs.applied[self.names[at]] for at in free if self.names[at] in pins}
        return [at for at in free if at not in pinned or not self._is_nudged(at, pinned[at], result.inputs[at])]

    def _is_nudged(self, at: int, start: float, value: float) -> bool:
        return abs(value - start) <= _NUDGE * self.size(self.names[at], value)

    def fit(self, result: SampleResult, free: list[int]) -> FittedMove:
        """Only the `free` inputs will be written. On/off and staged ones stay as they were planned."""
        excess = functools.partial(self._decider.excess, parameters=result.parameters)
        planned, reach = self._with_room(result, free, excess)
        resting = self._inputs.resting()
        standing = planned.copy()
        standing[free] = [resting.get(self.names[at], planned[at]) for at in free]
        expected = planned.copy()
        expected[free] = [self.set_points[at].within_clamps(planned[at]) for at in free]
        moving = [at for at in free if expected[at] == planned[at] != standing[at] and not self._is_whole[at]]
        modes = {at: self._mode(at, result) for at in moving}
        probes = self._probes(planned, expected)
        shared = SharedLimits(excess, planned, probes)
        if probes and shared.is_two_sided(expected, {at: tuple(reach[at]) for at in moving}):
            shared = shared.without_probes()
        move = self._spared(expected, standing, modes, reach, shared)
        moving = [at for at in moving if move[at] != standing[at]]
        yielding = [at for at in moving if modes[at] == Mode.FREE]
        # One that holds where an operator has left it may lie between two steps, too.
        taken_over = [at for at in free if move[at] == standing[at] != self.set_points[at].stored]
        move = self._rounded(move, moving + taken_over, yielding, reach, shared)
        faults = self._overdraw.watch(planned, excess) + self._too_coarse(move, standing, moving)
        return FittedMove(standing, move, probes, shared, faults)

    def _with_room(self, result: SampleResult, free: list[int], excess: Excess) -> tuple[np.ndarray, np.ndarray]:
        """The planned move and each input's reach. If that move breaks a limit, the inputs give what more they can.

        It has counted on clamps that may have been lifted, or from set-points that the plant has not reached.
        """
        reach = np.column_stack(self._decider.safety.reach(result.parameters))
        if not any(trouble.cause is Cause.UNSAFE_MOVE for trouble in result.troubles):
            return result.inputs, reach
        ends = {at: self._widest_reach(at, result.inputs[at]) for at in free if not self._is_whole[at]}
        planned = SharedLimits(excess, result.inputs, {}, strict=True).relieved(result.inputs, ends)
        for at in np.flatnonzero(planned != result.inputs).tolist():
            reach[at] = ends[at]
        return planned, reach

    def _widest_reach(self, at: int, planned: float) -> Range:
        name = self.names[at]
        span = self._gateway.span(name)
        in_a_move = self._inputs.applied[name] + self.rates[name] * np.array([-1.0, 1.0])
        low, high = in_a_move.clip(span.lower, span.upper).clip(*self.bounds[name])
        return min(low, planned), max(high, planned)

    def _probes(self, planned: np.ndarray, expected: np.ndarray) -> dict[int, float]:
        """The planned values that lie past a clamp, as their points can hold them."""
        probes = {}
        for at in np.flatnonzero(planned != expected).tolist():
            choices = self._choices(at, planned[at], np.array(self._widest_reach(at, planned[at])))
            probes[at] = max(choices, key=lambda value: abs(value - expected[at]))
        return probes

    def _mode(self, at: int, result: SampleResult) -> int:
        owner = self._owners[at]
        return Mode.HOLDING if result.sample % owner.period else result.solve.modes[owner.index]

    def _spared(
        self, move: np.ndarray, standing: np.ndarray, modes: Mapping[int, int], reach: np.ndarray, shared: SharedLimits
    ) -> np.ndarray:
        """The safe move spreads a shortfall over all inputs. Those that hold go back, if the others can bear it."""
        pushed = []
        for at, mode in modes.items():
            is_nudged = self._is_nudged(at, standing[at], move[at])
            should_stay = mode == Mode.HOLDING or (mode != Mode.FREE and is_nudged)
            if should_stay and reach[at, 0] <= standing[at] <= reach[at, 1]:
                pushed.append(at)
        if not pushed:
            return move
        spared = move.copy()
        spared[pushed] = standing[pushed]
        spared = shared.relieved(spared, {at: tuple(reach[at]) for at in modes if at not in pushed})
        # No whole count is given up for less than a meter can tell.
        return move if shared.overrun(spared) > SINGLE_PRECISION else spared

    def _rounded(
        self, move: np.ndarray, moving: list[int], yielding: list[int], reach: np.ndarray, shared: SharedLimits
    ) -> np.ndarray:
        """Coarse inputs are rounded. Where a limit needs it, the `yielding` ones make up for that and for clamps."""
        move = shared.relieved(move, {at: tuple(reach[at]) for at in yielding})
        choices = {at: self._choices(at, move[at], reach[at]) for at in moving if self.step(at)}
        if not choices:
            return move
        fine = {at: tuple(reach[at]) for at in yielding if at not in choices}
        nearest = shared.relieved(shared.rounded(move, {at: own[:1] for at, own in choices.items()}), fine)
        return shared.relieved(shared.rounded(move, choices), fine) if shared.overrun(nearest) else nearest

    def step(self, at: int) -> float:
        """Between two values that an input can be given, or 0 if it can be given any."""
        return max(self._gateway.span(self.names[at]).resolution, float(self._is_whole[at]))

    def _choices(self, at: int, value: float, reach: np.ndarray) -> list[float]:
        """The steps of a point on either side of a value that are in reach, with the nearest first."""
        step = self.step(at)
        if not step or self._is_whole[at]:
            return [value]
        set_point = self.set_points[at]
        zero = set_point.point.offset
        count = (value - zero) / step
        counts = dict.fromkeys([math.floor(count + _ON_A_STEP), math.ceil(count - _ON_A_STEP)])
        steps = sorted((zero + step * one for one in counts), key=lambda one: abs(one - value))
        slack = _ON_A_STEP * step
        in_reach = [one for one in steps if reach[0] - slack <= one <= reach[1] + slack]
        if in_reach:
            return in_reach
        lower, upper = self.bounds[set_point.name]
        in_bounds = [one for one in steps if lower - slack <= one <= upper + slack] or steps
        # It stays if it can, since a step would be more than its rate limit.
        return [min(in_bounds, key=lambda one: not set_point.is_same(one, set_point.stored))]

    def _too_coarse(self, move: np.ndarray, standing: np.ndarray, moving: list[int]) -> list[Fault]:
        faults = []
        for at in moving:
            name = self.names[at]
            step = self.step(at)
            if step * (1 - _ON_A_STEP) > self.rates[name] and abs(move[at] - standing[at]) < step / 2:
                text = f"'{name}' cannot move, since its point's steps of {step:.6g} are more than its rate limit"
                faults.append(Fault(Kind.WRITE, text, name))
        return faults

    def size(self, name: str, value: float) -> float:
        """That of a large move of an input. One with no limits has only its `value` to tell."""
        lower, upper = self.bounds[name]
        size = min(upper - lower, _MOVES_IN_A_SIZE * self.rates[name])
        return size if math.isfinite(size) else max(abs(value), abs(self._inputs.applied[name]))
