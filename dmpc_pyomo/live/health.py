"""The health of the control, as plain data: which inputs the controller has, and all that stands in its way.

A move's status says how a solve went. This says how the plant is looked after, which is what an operator asks.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field


class Charge(enum.StrEnum):
    """Who has an input."""

    CONTROLLED = "controlled"  # its moves are written
    ADVISED = "advised"  # the service writes nothing, and the input is not in manual
    MANUAL = "manual"  # the operator has it, or its flag cannot be read
    FOLLOWED = "followed"  # it has no point to write to
    HELD = "held"  # it should be ours, and a fault keeps it where it is


class Kind(enum.StrEnum):
    """What a fault is of."""

    MISSING = "missing"  # a measurement, signal, read-back or flag cannot be trusted, and is not used
    SUSPECT = "suspect"  # one is used, though it is forced, at a limit, stuck, or stamped by a wrong clock
    WRITE = "write"  # a write was refused, unheard, unconfirmed or clamped, or a point is too coarse
    RIVAL = "rival"  # someone else writes to a set-point or to the heartbeat
    SOLVE = "solve"  # the move is not that of a converged plan
    WITHHELD = "withheld"  # no move was written in this sample
    TRIGGER = "trigger"  # it cannot be read, or is overdue
    HEARTBEAT = "heartbeat"  # the plant does not take it, so its watchdog will take the loops back
    CONNECTION = "connection"
    RECORD = "record"


class Condition(enum.StrEnum):
    """All of a `Health` in a word or two."""

    WAITING = "waiting"  # for the first sample, with no fault
    CONTROLLING = "controlling"
    PARTLY_MANUAL = "partly manual"
    MANUAL = "manual"  # with --write, and every input is the operator's
    ADVISING = "advising"
    DEGRADED = "degraded"  # moves or advice go on, with a fault
    STOPPED = "no control"  # a fault keeps all moves or advice from the plant


_STOPPING = (Kind.WITHHELD, Kind.TRIGGER, Kind.HEARTBEAT, Kind.CONNECTION)


@dataclass(frozen=True)
class Fault:
    kind: Kind
    text: str  # a clause, in the user's names
    quantity: str | None = None  # None if it is the whole service's


@dataclass(frozen=True)
class Health:
    writes: bool
    inputs: Mapping[str, Charge] = field(default_factory=dict)  # empty before the first sample
    faults: tuple[Fault, ...] = ()
    estimated: frozenset[str] = frozenset()  # the states that the last plan started from with no reading of them
    gap: int = 0  # the samples that passed with no move just before the last one

    @property
    def condition(self) -> Condition:
        charges = set(self.inputs.values()) - {Charge.FOLLOWED}
        is_stuck = self.writes and Charge.HELD in charges and Charge.CONTROLLED not in charges
        if is_stuck or any(fault.kind in _STOPPING for fault in self.faults):
            return Condition.STOPPED
        if self.faults:
            return Condition.DEGRADED
        if not self.inputs:
            return Condition.WAITING
        if not self.writes:
            return Condition.ADVISING
        if Charge.CONTROLLED not in charges:
            return Condition.MANUAL
        return Condition.PARTLY_MANUAL if Charge.MANUAL in charges else Condition.CONTROLLING

    @property
    def missing(self) -> list[str]:
        """The quantities that have a reading which is not used."""
        names = [fault.quantity for fault in self.faults if fault.kind is Kind.MISSING and fault.quantity]
        return list(dict.fromkeys(names))

    def having(self, charge: Charge) -> list[str]:
        return [name for name, one in self.inputs.items() if one is charge]
