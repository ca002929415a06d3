"""What the service knows of the plant and of itself, for the operator's page and the metrics.

The service's thread writes, and the web server's reads. Each `Picture` is complete before it replaces the last.
"""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.control.result import SampleResult
from dmpc_pyomo.language.index.boundary import NO_LIMITS
from dmpc_pyomo.live.health import Fault, Health, Kind
from dmpc_pyomo.protocol.status import Cause, Status, Trouble, by_subsystem, reason_of, status_of

_HORIZONS_KEPT, _MOST_KEPT = 6, 240  # for the trends; a longer past would leave the plan no room


@dataclass(frozen=True)
class LiveSample:
    """How one sample went."""

    result: SampleResult
    status: Status
    reason: str
    withheld: str  # why the move was not written, if it was meant to be
    tag_troubles: list[Trouble]
    manual: set[str]
    due: float  # in Unix time
    seconds: float
    written: int
    rejected: int
    missed: int  # samples since the last
    health: Health  # as the sample left it. `StatusBoard.health` also has what happened since.


def live_sample(
    result: SampleResult, health: Health, manual: set[str], due: float, seconds: float, written: int
) -> LiveSample:
    """The sample's status is the move's, unless the plant's inputs may not be what the plan takes them for."""
    of_plant = [Trouble(_cause(fault, health), fault.text, quantity=fault.quantity) for fault in health.faults]
    withheld = [trouble.text for trouble in of_plant if trouble.cause is Cause.NOT_WRITTEN]
    told = {trouble.text for trouble in result.troubles}
    troubles = [*(trouble for trouble in of_plant if trouble.text not in told), *result.troubles]
    of_solve = [Fault(Kind.SOLVE, result.move.reason or f"the solve ended as {result.move.status}")]
    is_sound = result.move.status == "converged" and not result.move.reason
    return LiveSample(
        result=result,
        status=status_of(troubles),
        reason=reason_of(troubles),
        withheld="; ".join(withheld),
        tag_troubles=[trouble for trouble in of_plant if trouble.quantity or trouble.cause is Cause.INPUT_TAG],
        manual=manual,
        due=due,
        seconds=seconds,
        written=written,
        rejected=len({fault.quantity for fault in health.faults if fault.kind is Kind.WRITE}),
        missed=health.gap,
        health=health if is_sound else replace(health, faults=(*health.faults, *of_solve)),
    )


def _cause(fault: Fault, health: Health) -> Cause:
    if fault.kind is Kind.WITHHELD:
        return Cause.NOT_WRITTEN
    is_of_an_input = fault.quantity in health.inputs and fault.kind is not Kind.SUSPECT
    return Cause.INPUT_TAG if is_of_an_input or fault.kind is Kind.RIVAL else Cause.READING_TAG


@dataclass(frozen=True)
class Picture:
    """The last sample, with what came before it and what is planned after."""

    sample: LiveSample
    posted: float  # by time.monotonic
    period: float | None
    line: dict[str, Any]  # as it was recorded
    history: tuple[dict[str, Any], ...]
    statuses: dict[str, tuple[Status, str]]  # each subsystem's status in the solve, and the reason
    plan: dict[str, np.ndarray]  # by name, at the problem's times


class StatusBoard:
    def __init__(
        self,
        problem: Problem,
        owners: dict[str, str | None],
        columns: dict[str, list[str]],
        writes: bool,
        measured: Collection[str] = (),
    ) -> None:
        self.writes = writes
        self.outline = problem.outline
        self.owners = owners
        self.measured = frozenset(measured)
        self.times = np.array(problem.times)
        self.quantities = {one.name: one for one in self.outline.quantities}
        self.places = {table: {name: at for at, name in enumerate(names)} for table, names in columns.items()}
        self.is_watched = False  # plans take time to tabulate, so they are left out unless there is a page
        self.picture: Picture | None = None
        self.counts = Counter(dict.fromkeys(("converged", "early", "fallback"), 0))
        self.no_connection = "there has been no connection yet"
        self.no_heartbeat = self.no_record = self.no_trigger = ""
        self.has_rival_heartbeat = False
        self.started = time.time()
        self.sample: LiveSample | None = None
        self._history: deque[dict[str, Any]] = deque(maxlen=min(_HORIZONS_KEPT * problem.horizon, _MOST_KEPT))
        self._has_lost = False

    @property
    def health(self) -> Health:
        """At this moment: the last sample's, with the faults that show between samples."""
        last = self.sample.health if self.sample else Health(self.writes)
        standing = {
            Kind.CONNECTION: self.no_connection and f"there is no connection to the plant: {self.no_connection}",
            Kind.TRIGGER: self.no_trigger,
            Kind.RECORD: self.no_record and f"the run is not being recorded: {self.no_record}",
        }
        faults = [Fault(kind, text) for kind, text in standing.items() if text] + self.heartbeat_faults()
        faults += [fault for fault in last.faults if fault.kind not in (*standing, Kind.HEARTBEAT)]
        return replace(last, faults=tuple(dict.fromkeys(faults)))

    def heartbeat_faults(self) -> list[Fault]:
        """Those of the last beat, which comes after its sample has been recorded."""
        faults = []
        if self.no_heartbeat:
            faults.append(Fault(Kind.HEARTBEAT, f"the plant does not take the heartbeat ({self.no_heartbeat})"))
        if self.has_rival_heartbeat:
            faults.append(Fault(Kind.RIVAL, "someone else changes the heartbeat, as a second service would"))
        return faults

    def follow(self, quantities: Iterable[QuantityOutline]) -> None:
        """Take over bounds that have changed."""
        self.outline = replace(self.outline, quantities=tuple(quantities))
        self.quantities = {one.name: one for one in self.outline.quantities}

    def connected(self) -> None:
        self.no_connection = ""
        self.sample = None  # whose health says nothing of the plant after a gap
        self.has_rival_heartbeat = False
        self._has_lost = False

    def connection_lost(self, why: str) -> bool:
        """Returns whether that is news."""
        is_news = not self._has_lost
        self._has_lost = True
        self.counts["losses"] += not self.no_connection
        self.no_connection = why
        return is_news

    def post(self, sample: LiveSample, line: dict[str, Any], period: float | None, no_record: str) -> None:
        self.no_record = no_record
        self.sample = sample
        if self.is_watched:
            self._history.append(
                {
                    key: line[key]
                    for key in ("sample", "trajectories", "prices", "resources", "health", "given_up", "started", "gap")
                }
            )
            table = sample.result.plan.table
            values = table.where(table.abs() < NO_LIMITS["capacity"]).to_numpy(dtype=float)  # as for a REMOTE one
            plan = dict(zip(table.columns, values.T, strict=True))
            statuses = by_subsystem(sample.result.troubles, self.outline.subsystems)
            history = tuple(self._history)
            self.picture = Picture(sample, time.monotonic(), period, line, history, statuses, plan)
        # Last, so that whoever sees a sample counted sees the rest of it too.
        self.counts.update(
            {sample.status: 1, "skipped": sample.missed + bool(sample.withheld), "rejected": sample.rejected},
            unrecorded=int(bool(no_record)),
        )

    def latest(self, picture: Picture, table: str, name: str) -> float:
        """A column's value in the last sample, or NaN if there is no such column."""
        place = self.places[table].get(name)
        return np.nan if place is None else float(picture.line[table][place])
