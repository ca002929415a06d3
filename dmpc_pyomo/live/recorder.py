"""Keeps a service's record and its checkpoint. Whatever happens to the disk, the control goes on."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.files.live_record import CHECKPOINT, LiveRecord
from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import ConnectionLost
from dmpc_pyomo.live.health import Charge
from dmpc_pyomo.live.run_rows import PlantValues, RunRows
from dmpc_pyomo.live.sample_clock import SampleClock, Trigger
from dmpc_pyomo.live.status import LiveSample
from dmpc_pyomo.live.tags import Tags

_log = logging.getLogger("dmpc_pyomo.live")

# A checkpoint is fresh for as long as its plan reaches, or for the time that a computer takes to boot.
_BOOT_SECONDS = 300.0
_MEGABYTE = 1e6


class LiveRecorder:
    def __init__(self, folder: Path, loop: ControlLoop, config: Config, tags: Tags, build_seconds: float) -> None:
        self._loop = loop
        self._config = config
        self._build_seconds = build_seconds
        self._tagged_signals = list(tags.signals)
        written = [name for name, tag in tags.inputs.items() if tag.write]
        self.run_rows = RunRows(loop, [*tags.sensors, *tags.settings], written)
        self._record = LiveRecord(folder, config.record_limit * _MEGABYTE)
        self.trouble = ""  # why the last sample was not recorded

    def known_of_server(self) -> dict[str, Any]:
        """What the connection had learnt by the last checkpoint, which holds however old that is."""
        with suppress(DmpcError, OSError):  # `begin` says what is wrong with it
            saved = self._record.read_checkpoint()
            if saved and saved["plant"] == self._config.url:
                return saved["service"].get("connection", {})
        return {}

    def begin(self, sample_clock: SampleClock | Trigger, known: dict[str, Any]) -> tuple[dict[str, Any], float] | None:
        """Put the controller back to a fresh checkpoint, and return the service's part of that and its age.

        After a clean start, the checkpoint holds only what is `known` of the server, until the first sample.
        """
        resumed = None
        try:
            saved = self._record.read_checkpoint()
            if saved and "controller" in saved:
                resumed = self._resume(saved, sample_clock)
                _log.info("Going on from the checkpoint of %.0f s ago, at sample %d.", resumed[1], self._loop.sample)
        except ConnectionLost:
            raise
        except (DmpcError, OSError) as error:
            cause = str(error).partition(". ")[0].rstrip(".")  # the rest is advice for a program that chose the file
            _log.warning("%s. Starting cleanly; the earlier record goes to a subfolder.", cause)
        with self._survived():
            self._record.begin(self.run_rows.header() | {"build_seconds": self._build_seconds}, resumed is not None)
            if resumed is None:
                self._record.save_checkpoint({"plant": self._config.url, "service": {"connection": known}})
        return resumed

    def _resume(self, saved: dict[str, Any], sample_clock: SampleClock | Trigger) -> tuple[dict[str, Any], float]:
        config = self._config
        age = time.time() - saved["due"]
        limit = config.resume_within
        if limit is None:
            limit = max(self._loop.problem.horizon * (config.period or 0.0), _BOOT_SECONDS)
        if not 0 <= age < limit:
            raise DmpcError(f"The checkpoint is {age:.0f} s old, and resume_within is {limit:g} s.")
        if saved["plant"] != config.url:
            raise DmpcError(f"The checkpoint is of the plant at {saved['plant']}.")
        if sample_clock.has_started_again(saved["service"]["pacing"]):
            raise DmpcError("The plant's trigger has gone back since the checkpoint.")
        self._loop.restore(saved["controller"], str(self._record.folder / CHECKPOINT), self._tagged_signals)
        return saved["service"], age

    def keep(self, sample: LiveSample, plant: PlantValues, state: dict[str, Any]) -> dict[str, Any]:
        """Record a sample, and return its line. `state` is the service's part of the checkpoint."""
        health = sample.health
        earlier = self.run_rows.settle(sample.result, plant)
        line = self.run_rows.enter(sample.result, plant) | {
            "status": sample.status,
            "rounds": sample.result.move.rounds,
            "seconds": sample.seconds,
            "residual": float(sample.result.solve.residual),
            "reason": sample.reason,
            "started": datetime.fromtimestamp(sample.due, UTC).isoformat(timespec="milliseconds"),
            "written": sample.written,
            "given_up": sample.result.given_up(),
            "health": health.condition.value,
            "manual": "; ".join(health.having(Charge.MANUAL)),
            "held": "; ".join(health.having(Charge.HELD)),
            "missing": "; ".join(health.missing),
            "gap": health.gap,
        }
        checkpoint = {"due": sample.due, "plant": self._config.url, "service": state}
        with self._survived():
            self._record.add(*earlier, line)
            self._record.save_checkpoint(checkpoint | {"controller": self._loop.snapshot()})
        return line

    def close(self) -> None:
        try:
            end = self.run_rows.end()
            if end:
                self._record.add(*end)
            self._record.convert()
        except (DmpcError, OSError) as error:
            _log.warning("The record could not be finished, and can be loaded as it is. %s", error)
        finally:
            self._record.close()

    @contextmanager
    def _survived(self) -> Iterator[None]:
        try:
            yield
        except (DmpcError, OSError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not self.trouble:
                _log.warning("Cannot record in '%s', and the control goes on: %s", self._record.folder, error)
            self.trouble = getattr(cause, "strerror", None) or str(error)
        else:
            if self.trouble:
                _log.warning("Recording again.")
            self.trouble = ""
