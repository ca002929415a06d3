"""Brings a move to the devices: rounded to what they can hold, and in an order that keeps the shared limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome
from dmpc_pyomo.live.gateway import Gateway
from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.shared_limits import SharedLimits
from dmpc_pyomo.protocol.messages import Mode

_ON_A_STEP = 1e-6  # of a point's resolution: a value that is no further from a step, or past a limit, is on it
_NUDGE = 1e-3  # of an input's size: a move of one with no plan that is this small is not meant
_MOVES_IN_A_SIZE = 20  # an input's size is the span of its bounds, or so many of its largest moves if that is less


@dataclass
class Delivery:
    """What became of a move."""

    taken: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)  # beside those of each set-point
    is_answered: bool = True  # whether the heartbeat may change
    lost: ConnectionLost | None = None

    @classmethod
    def withheld(cls, why: str, is_answered: bool = True, lost: ConnectionLost | None = None) -> Delivery:
        return cls([], [Fault(Kind.WITHHELD, f"the move was not written, since {why}")], is_answered, lost)


def bounds_and_rates(
    safety: Safety, names: list[str], parameters: np.ndarray
) -> tuple[dict[str, Range], dict[str, float]]:
    """Each input's declared bounds and rate limit."""
    lower, upper = safety.bounds(parameters)
    bounds = zip(lower.tolist(), upper.tolist(), strict=True)
    rates = safety.rate_limits(parameters).tolist()
    return dict(zip(names, bounds, strict=True)), dict(zip(names, rates, strict=True))


class Writer:
    """Inputs go by their positions in the problem, as in a move's vector."""

    def __init__(self, loop: ControlLoop, gateway: Gateway, inputs: Inputs) -> None:
        self._decider = loop.decider
        self._gateway = gateway
        self._inputs = inputs
        self._names = loop.problem.input_names
        self._set_points = {at: one for at, name in enumerate(self._names) if (one := inputs.set_points.get(name))}
        self._owners = {at: local for local in loop.problem.subsystems for at in local.inputs.tolist()}
        self.follow(loop.problem.parameters)

    def follow(self, parameters: np.ndarray) -> None:
        """Take over the bounds and rate limits of a sample."""
        self.parameters = parameters
        self.bounds, self.rates = bounds_and_rates(self._decider.safety, self._names, parameters)

    def limits(self) -> dict[str, Range]:
        """The ranges and the clamps of the devices, where they are narrower than the bounds."""
        limits = {}
        for name, set_point in self._inputs.set_points.items():
            span = self._gateway.span(name)
            low, high = set_point.open_range(span.resolution)
            low = max(low, span.lower)
            high = min(high, span.upper)
            if low <= high and (low > self.bounds[name][0] or high < self.bounds[name][1]):
                limits[name] = low, high
        return limits

    def failing(self, out_of_reach: Collection[str]) -> set[str]:
        """The inputs on which no plan may count, since their devices take no write.

        Each is first offered the value that it has. One that timed out is offered it after the move, as that is slow.
        """
        offers = self._offers(out_of_reach)
        self._send({name: value for name, value in offers.items() if not self._inputs.set_points[name].has_timed_out})
        return {name for name in offers if self._inputs.set_points[name].failure}

    def _offers(self, out_of_reach: Collection[str]) -> dict[str, float]:
        offers = {}
        for name, value in self._inputs.offers().items():
            lower, upper = self.bounds[name]
            if name not in out_of_reach and lower <= value <= upper:
                offers[name] = value
        return offers

    def deliver(self, result: SampleResult, held: Collection[str], is_late: Callable[[], bool]) -> Delivery:
        """Write all but the `held` inputs. `is_late` says whether the next sample is due."""
        free = [at for at in self._set_points if self._names[at] not in held]
        resting = self._inputs.resting()
        standing = result.inputs.copy()
        standing[free] = [resting.get(self._names[at], standing[at]) for at in free]
        expected = result.inputs.copy()
        expected[free] = [self._set_points[at].within_clamps(expected[at]) for at in free]
        reach = np.column_stack(self._decider.safety.reach(result.parameters))
        probes = self._probes(result.inputs, expected, reach)
        shared = SharedLimits(lambda move: self._decider.excess(move, result.parameters), result.inputs, probes)
        moving = [at for at in free if expected[at] == result.inputs[at] != standing[at]]
        modes = {at: self._mode(at, result) for at in moving}
        move = self._spared(expected, standing, modes, reach, shared)
        moving = [at for at in moving if move[at] != standing[at]]
        move = self._fitted(move, moving, [at for at in moving if modes[at] == Mode.FREE], reach, shared)
        faults = self._too_coarse(move, standing, moving)
        offers = self._offers(self._inputs.out_of_reach())
        slow = {name: offers[name] for name in held if name in offers and self._inputs.set_points[name].has_timed_out}
        lost = None
        try:
            faults += self._write_in_turn(free, standing, move, shared, is_late)
            self._send(slow)
        except ConnectionLost as error:
            lost = error
            faults.append(Fault(Kind.WITHHELD, "the connection was lost while the move was written"))
        taken = [self._names[at] for at in free if not self._set_points[at].failure]
        return Delivery(taken, faults, is_answered=lost is None, lost=lost)

    def _write_in_turn(
        self, free: list[int], standing: np.ndarray, move: np.ndarray, shared: SharedLimits, is_late: Callable[[], bool]
    ) -> list[Fault]:
        """Inputs that take of a shared limit are first given the values that they have, while others make room."""
        asked = shared.with_probes(move)
        stored = self._as_stored(standing, free)  # another value, in an input that an operator has just handed back
        starts = [standing] if np.array_equal(stored, standing) else [standing, stored]
        takers = sorted({at for start in starts for at in shared.takers(start, move)}.intersection(free))
        first = asked.copy()
        first[takers] = standing[takers]
        self._send(self._by_name([at for at in free if at not in takers or self._is_in_bounds(at, first[at])], first))
        if not takers:
            return []
        if is_late():
            return self._held_back(takers, "the other writes took too long")
        standing = self._as_stored(standing, free)
        reached = standing.copy()
        reached[takers] = [self._set_points[at].within_clamps(move[at]) for at in takers]
        has_room = not shared.overrun(reached)
        cut = reached if has_room else self._cut(reached, standing, takers, shared.without_probes())
        second = first.copy()
        second[takers] = (asked if has_room else cut)[takers]
        # The fields of one MQTT payload go together.
        addresses = {self._set_points[at].point.address for at in takers if not self._set_points[at].has_timed_out}
        self._send(self._by_name([at for at in free if self._set_points[at].point.address in addresses], second))
        return self._held_back(np.flatnonzero(cut != reached), "another input has not made room")

    def _is_in_bounds(self, at: int, value: float) -> bool:
        lower, upper = self.bounds[self._names[at]]
        return lower <= value <= upper

    def _probes(self, planned: np.ndarray, expected: np.ndarray, reach: np.ndarray) -> dict[int, float]:
        """The planned values that lie past a clamp, as their points can hold them."""
        probes = {}
        for at in np.flatnonzero(planned != expected).tolist():
            choices = self._choices(at, planned[at], reach[at])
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
            is_nudged = abs(move[at] - standing[at]) <= _NUDGE * self._size(self._names[at], move[at])
            if (mode == Mode.HOLDING or (mode != Mode.FREE and is_nudged)) and reach[at, 0] <= standing[at] <= reach[
                at, 1
            ]:
                pushed.append(at)
        if not pushed:
            return move
        spared = move.copy()
        spared[pushed] = standing[pushed]
        spared = shared.relieved(spared, {at: tuple(reach[at]) for at in modes if at not in pushed})
        return move if shared.overrun(spared) else spared

    def _fitted(
        self, move: np.ndarray, moving: list[int], yielding: list[int], reach: np.ndarray, shared: SharedLimits
    ) -> np.ndarray:
        """Coarse inputs are rounded. Where a limit needs it, the `yielding` ones make up for that and for clamps."""
        move = shared.relieved(move, {at: tuple(reach[at]) for at in yielding})
        choices = {at: self._choices(at, move[at], reach[at]) for at in moving if self._step(at)}
        if not choices:
            return move
        fine = {at: tuple(reach[at]) for at in yielding if at not in choices}
        nearest = shared.relieved(shared.rounded(move, {at: own[:1] for at, own in choices.items()}), fine)
        return shared.relieved(shared.rounded(move, choices), fine) if shared.overrun(nearest) else nearest

    def _step(self, at: int) -> float:
        return self._gateway.span(self._names[at]).resolution

    def _choices(self, at: int, value: float, reach: np.ndarray) -> list[float]:
        """The steps of a point on either side of a value that are in reach, with the nearest first."""
        step = self._step(at)
        if not step:
            return [value]
        set_point = self._set_points[at]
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
            name = self._names[at]
            step = self._step(at)
            if step * (1 - _ON_A_STEP) > self.rates[name] and abs(move[at] - standing[at]) < step / 2:
                text = f"'{name}' cannot move, since its point's steps of {step:.6g} are more than its rate limit"
                faults.append(Fault(Kind.WRITE, text, name))
        return faults

    def _as_stored(self, standing: np.ndarray, written: list[int]) -> np.ndarray:
        stored = standing.copy()
        for at in written:
            if self._set_points[at].stored is not None:
                stored[at] = self._set_points[at].stored
        return stored

    def _cut(self, move: np.ndarray, standing: np.ndarray, takers: list[int], shared: SharedLimits) -> np.ndarray:
        """The takers go only as far as there is room."""
        cut = shared.relieved(move, {at: (standing[at],) for at in takers})
        for at in takers:
            if (step := self._step(at)) and cut[at] != move[at]:
                cut[at] = standing[at] + step * math.trunc((cut[at] - standing[at]) / step)
        return cut

    def _held_back(self, positions: Iterable[int], why: str) -> list[Fault]:
        names = [self._names[at] for at in positions]
        return [Fault(Kind.WRITE, f"'{name}' is moved less than planned, since {why}", name) for name in names]

    def _by_name(self, positions: list[int], move: np.ndarray) -> dict[str, float]:
        return {self._names[at]: float(move[at]) for at in positions}

    def _send(self, values: Mapping[str, float]) -> None:
        """Write, and see what the devices have made of it."""
        if not values:
            return
        receipts = self._gateway.send(values, self.bounds)
        taken = [name for name, one in receipts.items() if one.outcome in (Outcome.TAKEN, Outcome.CLAMPED)]
        shown: dict[str, float] = {}
        try:
            shown = self._gateway.stored_now(taken)
        finally:
            for name, value in values.items():
                self._inputs.set_points[name].wrote(value, receipts[name], shown.get(name), self._size(name, value))
            for name in taken:
                self._inputs.written(name)

    def _size(self, name: str, value: float) -> float:
        lower, upper = self.bounds[name]
        size = min(upper - lower, _MOVES_IN_A_SIZE * self.rates[name])
        return size if math.isfinite(size) else max(abs(value), abs(self._inputs.applied[name]))
