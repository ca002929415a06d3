"""What is known of the plant's inputs, and which of them the controller has.

Three values are kept apart: what was asked for, what the device has stored, and what the plant does. Models and rate
limits count from the last. An input that holds keeps the second, so a meter that reads low cannot walk it away.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.integers import integer_inputs
from dmpc_pyomo.live.config import Tag
from dmpc_pyomo.live.gateway import Observation
from dmpc_pyomo.live.health import Charge, Fault, Kind
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.meters import Meters
from dmpc_pyomo.live.set_point import SetPoint


class Inputs:
    def __init__(self, problem: Problem, tags: Mapping[str, Tag], writes: bool) -> None:
        self._tags = tags
        self._writes = writes
        self._names = problem.input_names
        self._declared = problem.parameters[problem.slots.last_inputs].tolist()
        self.applied = dict(zip(self._names, self._declared, strict=True))  # the best that is known of the plant's
        self.set_points = {name: SetPoint(name, tag.write) for name, tag in tags.items() if tag.write}
        self.meters = Meters(self.set_points, tags, set(integer_inputs(problem)))
        self.settled: dict[str, float] = {}  # what devices turned out to store, which they had not shown at once
        self.manual: set[str] = set()
        self.unknown = set(tags)  # those that have been neither read nor written
        # A move from a value that nobody has read would be a bump, so these are left alone until they are read.
        self.unread = {name for name, tag in tags.items() if tag.applied}
        self._released: set[str] = set()  # by an operator, and not written since, so their set-points are old
        self._was_away = False  # whether the next sample is the first of a connection

    def take(self, seen: Observation, bounds: Mapping[str, Range], rates: Mapping[str, float]) -> list[Fault]:
        """Enter a sample's readings. It returns the faults of read-backs that stray or stall."""
        before = {name: self.set_points[name].stored for name in self.manual & self.set_points.keys()}
        self._take_set_points(seen)
        # The plant follows a set-point unless an operator has it, and then one that changes follows the plant.
        unfollowed = {name for name, value in before.items() if self.set_points[name].stored == value}
        faults, untouched = self.meters.take(seen, self._released, bounds, rates) if self._writes else ([], set())
        self._released -= untouched  # or a flag that flickers would walk a held input away, by its meter's error
        self.unread |= {name for name in seen.manual if self._tags[name].applied}
        self.unread -= seen.applied.keys()
        for name, tag in self._tags.items():
            if name in seen.applied:
                self._enter(name, seen.applied[name])
            elif name in seen.stored and (not tag.applied or name in self.unknown or name not in unfollowed):
                self._enter(name, seen.stored[name])
        return faults

    def _take_set_points(self, seen: Observation) -> None:
        self.manual = seen.manual
        self._released |= seen.manual
        if self._was_away:  # anyone may have changed a set-point that cannot be read
            self._released |= {name for name in self.set_points.keys() - seen.stored if self._tags[name].applied}
        self._was_away = False
        self.settled = {}
        for name, set_point in self.set_points.items():
            set_point.pass_sample()
            if name in seen.manual:
                set_point.forget()
            if name in seen.stored and set_point.read(seen.stored[name]):
                self.settled[name] = seen.stored[name]

    def _enter(self, name: str, value: float) -> None:
        set_point = None if name in self.manual else self.set_points.get(name)
        if set_point and set_point.stored is not None and set_point.is_same(set_point.stored, value):
            value = set_point.stored  # a Float node's round-off would break a limit that the move just met
        self.applied[name] = value
        self.unknown.discard(name)

    def written(self, name: str) -> None:
        """Its set-point has taken a write, and the plant is taken to follow until it is read again."""
        stored = self.set_points[name].stored
        assert stored is not None
        self.applied[name] = stored
        self.unknown.discard(name)
        self._released.discard(name)

    def resting(self) -> dict[str, float]:
        """The value that each input keeps if it is not moved, where that is known and is not the operator's."""
        if not self._writes:
            return {name: value for name, value in self.applied.items() if name not in self.unknown}
        values = {}
        for name, set_point in self.set_points.items():
            if name in self.manual:
                continue
            # The plant follows even an old set-point if that cannot be replaced.
            if set_point.stored is not None and (
                name not in self._released or set_point.failure or name in self.unread
            ):
                values[name] = set_point.stored
            elif name not in self.unknown:
                values[name] = self.applied[name]
        return values

    def are_as_declared(self) -> bool:
        """Whether both the plant's inputs and its set-points have the flowsheet's initial values."""
        both = self.applied, self.applied | self.resting()
        return np.allclose([[one[name] for name in self._names] for one in both], self._declared, atol=0)

    def possible(self) -> list[np.ndarray]:
        """The inputs as the plant has them now: if no write that timed out has landed, and if all have."""
        certain = self.applied | self.resting()
        landed = {name: one.asked for name, one in self.set_points.items() if one.has_timed_out}
        ways = [certain, certain | landed] if landed else [certain]
        return [np.array([way[name] for name in self._names], dtype=float) for way in ways]

    def offers(self) -> dict[str, float]:
        """For each input whose last write failed, the value that it keeps anyway, on which the others count."""
        return {name: value for name, value in self.resting().items() if self.set_points[name].failure}

    def out_of_reach(self) -> set[str]:
        """Those that may not be written. Advice is given as if the operator had handed over."""
        if not self._writes:
            return set(self.unread)
        return self.manual | self.unread | (self._tags.keys() - self.set_points.keys())

    def charges(self, held: set[str]) -> dict[str, Charge]:
        return {name: self._charge(name, name in held) for name in self.applied}

    def _charge(self, name: str, is_held: bool) -> Charge:
        if name in self.manual:
            return Charge.MANUAL
        if not self._writes:
            return Charge.ADVISED
        if name not in self.set_points:
            return Charge.FOLLOWED
        return Charge.HELD if is_held or self.set_points[name].failure else Charge.CONTROLLED

    def faults(self) -> list[Fault]:
        of_writes = [fault for set_point in self.set_points.values() for fault in set_point.faults()]
        unread = [
            Fault(Kind.MISSING, f"'{name}' is not moved until its value has been read", name)
            for name in sorted(self.unread)
        ]
        return of_writes + unread

    def connected(self) -> None:
        self.meters.connected()
        self._was_away = True
        for set_point in self.set_points.values():
            set_point.forget()

    def snapshot(self) -> dict[str, Any]:
        return self.meters.snapshot() | {
            "inputs": self.applied,
            "unknown": sorted(self.unknown),
            "released": sorted(self._released),
            "stored": {name: one.stored for name, one in self.set_points.items()},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.applied = dict(snapshot["inputs"])
        self.unknown = set(snapshot["unknown"])
        self._released = set(snapshot.get("released", ()))
        self.meters.restore(snapshot)
        for name, set_point in self.set_points.items():
            set_point.stored = snapshot.get("stored", {}).get(name)
