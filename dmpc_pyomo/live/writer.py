"""Brings a move to the devices, in an order that keeps the shared limits even if a write fails."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome
from dmpc_pyomo.live.fitter import FittedMove, MoveFitter
from dmpc_pyomo.live.gateway import Gateway
from dmpc_pyomo.live.health import Fault, Kind
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.shared_limits import SharedLimits, changed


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


class Writer:
    """Inputs go by their positions in the problem, as in a move's vector."""

    def __init__(self, fitter: MoveFitter, gateway: Gateway, inputs: Inputs) -> None:
        self._fitter = fitter
        self._gateway = gateway
        self._inputs = inputs
        self._names = fitter.names
        self._set_points = fitter.set_points

    def failing(self, out_of_reach: Collection[str]) -> set[str]:
        """The inputs on which no plan may count, since their devices take no write.

        Each is first offered the value that it has. One that timed out is offered it after the move, as that is slow.
        """
        offers = self._offers(out_of_reach)
        self._send({name: value for name, value in offers.items() if not self._inputs.set_points[name].has_timed_out})
        return {name for name in offers if self._inputs.set_points[name].failure}

    def _offers(self, out_of_reach: Collection[str]) -> dict[str, float]:
        offers = self._inputs.offers()
        bounds = self._fitter.bounds
        return {name: float(np.clip(offers[name], *bounds[name])) for name in offers if name not in out_of_reach}

    def deliver(self, result: SampleResult, held: Collection[str], is_late: Callable[[], bool]) -> Delivery:
        """Write all but the `held` inputs. `is_late` says whether the next sample is due."""
        free = [at for at in self._set_points if self._names[at] not in held]
        free = self._fitter.unpinned(result, free)
        fitted = self._fitter.fit(result, free)
        faults = list(fitted.faults)
        # These are offered what the plan has counted on.
        offered = self._offers(self._inputs.out_of_reach()).keys() & held
        slow = [at for at, one in self._set_points.items() if one.name in offered and one.has_timed_out]
        lost = None
        try:
            faults += self._write_in_turn(free, fitted, is_late)
            self._send(self._by_name(slow, result.inputs))
        except ConnectionLost as error:
            lost = error
            faults.append(Fault(Kind.WITHHELD, "the connection was lost while the move was written"))
        taken = [self._names[at] for at in free if not self._set_points[at].failure]
        return Delivery(taken, faults, is_answered=lost is None, lost=lost)

    def _write_in_turn(self, free: list[int], fitted: FittedMove, is_late: Callable[[], bool]) -> list[Fault]:
        """Inputs that take of a shared limit are first given the values that they have, while others make room."""
        standing, move, probes, shared, _ = fitted
        asked = changed(move, probes)
        stored = self._as_stored(standing, free)  # another value, in an input that an operator has just handed back
        taking = shared.takers(stored, move)
        if not np.array_equal(stored, standing):
            taking |= {at for at in shared.takers(standing, move) if stored[at] == standing[at]}
        takers = sorted(taking.intersection(free))
        first = asked.copy()
        first[takers] = standing[takers]
        left_out = {at for at in takers if stored[at] != standing[at] or not self._is_in_bounds(at, standing[at])}
        self._send(self._by_name([at for at in free if at not in left_out], first))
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
        second[takers] = (changed(reached, probes) if has_room else cut)[takers]
        # The fields of one MQTT payload go together.
        addresses = {self._set_points[at].point.address for at in takers if not self._set_points[at].has_timed_out}
        self._send(self._by_name([at for at in free if self._set_points[at].point.address in addresses], second))
        return self._held_back(np.flatnonzero(cut != reached), "another input has not made room")

    def _is_in_bounds(self, at: int, value: float) -> bool:
        lower, upper = self._fitter.bounds[self._names[at]]
        return lower <= value <= upper

    def _as_stored(self, standing: np.ndarray, written: list[int]) -> np.ndarray:
        stored = standing.copy()
        for at in written:
            if self._set_points[at].stored is not None:
                stored[at] = self._set_points[at].stored
        return stored

    def _cut(self, move: np.ndarray, standing: np.ndarray, takers: list[int], shared: SharedLimits) -> np.ndarray:
        """The takers go only as far as there is room."""
        cut = shared.given_way(move, {at: (standing[at],) for at in takers})
        if shared.overrun(cut) >= shared.overrun(move):
            return move
        for at in takers:
            if (step := self._fitter.step(at)) and cut[at] != move[at]:
                cut[at] = standing[at] + step * math.trunc((cut[at] - standing[at]) / step)
        return cut

    def _held_back(self, positions: Iterable[int], why: str) -> list[Fault]:
        names = [self._names[at] for at in positions]
        return [Fault(Kind.WRITE, f"'{name}' is moved less than planned, since {why}", name) for name in names]

    def _by_name(self, positions: list[int], move: np.ndarray) -> dict[str, float]:
        """A device may have clamped a value to outside its bounds, which is not written back."""
        names = {at: self._names[at] for at in positions}
        return {name: float(np.clip(move[at], *self._fitter.bounds[name])) for at, name in names.items()}

    def _send(self, values: Mapping[str, float]) -> None:
        """Write, and see what the devices have made of it."""
        if not values:
            return
        receipts = self._gateway.send(values, self._fitter.bounds)
        taken = [name for name, one in receipts.items() if one.outcome in (Outcome.TAKEN, Outcome.CLAMPED)]
        shown: dict[str, float] = {}
        try:
            shown = self._gateway.stored_now(taken)
        finally:
            for name, value in values.items():
                self._inputs.set_points[name].wrote(
                    value, receipts[name], shown.get(name), self._fitter.size(name, value)
                )
            for name in taken:
                self._inputs.written(name)
