"""`dmpc coordinate`."""

from __future__ import annotations

import contextlib
import logging
import math
import secrets
import time
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from dmpc_pyomo._arguments import one_of, positive
from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.interrupts import interruptible
from dmpc_pyomo.cli.job import strategies_from
from dmpc_pyomo.cli.pairs import read_pairs, split_pairs
from dmpc_pyomo.cli.status import DONE
from dmpc_pyomo.coordination.admm import ADMM
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.coordinator.log import COUPLINGS, SAMPLES, CsvLog
from dmpc_pyomo.network.coordinator.scheduler import RoundScheduler
from dmpc_pyomo.network.coordinator.service import CoordinatedSample, CoordinatorService
from dmpc_pyomo.network.mqtt import CoordinatorPort, agent_name
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials

_log = logging.getLogger("dmpc_pyomo")
_UPDATES = ("newton", "qp", "gradient")


def add_coordinator_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--broker", required=True, metavar="URL", help="mqtt://HOST[:PORT][/PREFIX], or mqtts://")
    parser.add_argument("--agents", required=True, metavar="A,B,C", help="the names of all the agents")
    for side in "capacity", "minimum":
        about = f"a shared resource's {side}; may be repeated"
        parser.add_argument(f"--{side}", action="append", default=[], metavar="NAME=NUMBER", help=about)
    about = f"the seconds that a sample may take; default: {wire.DEFAULT_DEADLINE:g}"
    parser.add_argument("--deadline", type=float, default=wire.DEFAULT_DEADLINE, metavar="S", help=about)
    about = "price (default, by newton updates), qp, gradient, admm, or file.py:Name for your own"
    parser.add_argument("--strategy", default="price", metavar="S", help=about)
    about = "such as tol=1e-4 or max_rounds=5; may be repeated"
    parser.add_argument("--strategy-option", action="append", default=[], metavar="KEY=VALUE", help=about)
    parser.add_argument("--credentials", metavar="FILE", help="the user name, password and certificates, as TOML")
    parser.add_argument("--out", metavar="DIR", help="add each sample to samples.csv and couplings.csv in this folder")


def coordinate(given: Namespace) -> int:
    """Coordinate independent agents over MQTT, until stopped."""
    names = _agent_names(given.agents)
    limits = _limits(given)
    deadline = positive("--deadline", given.deadline)
    strategy = _strategy(given.strategy, given.strategy_option)
    address = BrokerAddress.parse(given.broker)
    port = CoordinatorPort(address, Credentials.read(given.credentials))
    scheduler = RoundScheduler(port, wire.Beacon(secrets.token_hex(4), time.time()), names, limits, deadline)
    service = CoordinatorService(scheduler, strategy, port.now)
    account = _Account(port, scheduler, given.out)
    with _log_on_screen(), contextlib.suppress(KeyboardInterrupt), interruptible() as check_interrupt:
        port.connection.open()
        with contextlib.closing(port.connection):
            screen.say(f"Coordinating {listing(names)} at {address}. Stop with Ctrl-C.")
            while True:
                record = service.run_sample()
                check_interrupt()
                account.add(record)
    screen.say(account.summary())
    return DONE


def _strategy(name: str, options: list[str]) -> Strategy:
    """Only those that need no model. `price` keeps the agents' QPs private unless it is told otherwise."""
    if name.rpartition(":")[0].endswith(".py") or name.endswith(".py"):
        (own,) = strategies_from([name], options)
        if type(own)._coordinate is not Strategy._coordinate and not isinstance(own, Price | ADMM):
            raise DmpcError(f"'{name}' needs the subsystems' models, which independent agents keep to themselves.")
        return own
    name = one_of("strategy between agents", name.removeprefix("price:"), ("price", *_UPDATES, "admm"))
    if name == "price" and "update" not in read_pairs("--strategy-option", options):
        name = "newton"
    return strategies_from([f"price:{name}" if name in _UPDATES else name], options)[0]


def _agent_names(text: str) -> list[str]:
    names = [agent_name(name.strip()) for name in text.split(",")]
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise DmpcError(f"--agents has {listing(twice)} twice. Give each agent a name of its own.")
    return names


def _limits(given: Namespace) -> dict[str, dict[str, float]]:
    limits: dict[str, dict[str, float]] = {"capacity": {}, "minimum": {}}
    for side, own in limits.items():
        for name, text in split_pairs(f"--{side}", getattr(given, side)).items():
            with contextlib.suppress(ValueError):
                own[name] = float(text)
            if not math.isfinite(own.get(name, math.nan)):
                raise DmpcError(f"--{side} {name} must be a finite number, not '{text}'.")
    for name, minimum in limits["minimum"].items():
        if minimum > limits["capacity"].get(name, math.inf):
            raise DmpcError(f"The minimum of '{name}' is above its capacity. Lower it.")
    return limits


class _Account:
    """Tells of each change of status, and keeps the record."""

    def __init__(self, port: CoordinatorPort, scheduler: RoundScheduler, folder: str | None) -> None:
        self._port = port
        self._scheduler = scheduler
        self._statuses: Counter[str] = Counter()
        self._last = ("converged", "")
        self._has_failed_to_write = False
        files = (("samples.csv", SAMPLES), ("couplings.csv", COUPLINGS)) if folder is not None else ()
        self._files = [CsvLog(Path(folder or "", name), columns) for name, columns in files]

    def add(self, record: CoordinatedSample) -> None:
        if (record.status, record.reason) != self._last:
            self._last = (record.status, record.reason)
            level = logging.WARNING if record.reason else logging.INFO
            _log.log(level, "Sample %d, %s.", self._statuses.total(), ": ".join(filter(None, self._last)))
        self._statuses[record.status] += 1
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        traffic = self._port.traffic
        counts = traffic.pop("sent", 0), traffic.pop("received", 0), self._scheduler.dropped.total()
        sample = [now, record.status, record.rounds, round(record.seconds, 6), *counts, record.reason]
        couplings = []
        for name, price in record.prices.items():
            limits = record.limits.get(name)
            amounts = (record.uses[name], limits.floor, limits.ceiling) if limits else (None,) * 3
            couplings.append([now, name, price, *amounts])
        try:
            for file, rows in zip(self._files, ([sample], couplings), strict=False):
                file.add(rows)
            self._has_failed_to_write = False
        except OSError as error:  # a full disk must not stop the plant
            if not self._has_failed_to_write:
                _log.error("The record cannot be written, and coordination goes on without it: %s", error)
            self._has_failed_to_write = True

    def summary(self) -> str:
        statuses = "".join(f", {count:,} {status}" for status, count in self._statuses.most_common())
        dropped = counted(self._scheduler.dropped.total(), "malformed message")
        return f"Stopped after {counted(self._statuses.total(), 'sample')}{statuses}. Dropped {dropped}."


class _OnScreen(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a closed terminal must not stop the plant
            style = "yellow" if record.levelno >= logging.WARNING else ""
            screen.say(f"{time.strftime('%H:%M:%S')} {record.getMessage()}", style, stderr=True)


@contextlib.contextmanager
def _log_on_screen() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_log.setLevel, _log.level)
        stack.callback(_log.removeHandler, handler := _OnScreen())
        _log.setLevel(logging.INFO)
        _log.addHandler(handler)
        yield
