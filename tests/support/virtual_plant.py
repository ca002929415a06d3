"""A plant's server in memory and in virtual time, for the real service loop. It stands in for a `Connection`."""

import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from dmpc_pyomo.control.assembly import controller_loop
from dmpc_pyomo.files.live_record import LiveRecord
from dmpc_pyomo.live import gateway, heartbeat, judge, recorder, sample_clock, service, status
from dmpc_pyomo.live.config import config_from
from dmpc_pyomo.live.connections import connection
from dmpc_pyomo.live.connections.connection import ConnectionLost, Outcome, Quality, Reading, Receipt, Span

EPOCH = 1_800_000_000.0  # the Unix time at which virtual time starts
PERIOD = 4.0
_TIMED = (connection, gateway, heartbeat, judge, recorder, sample_clock, service, status)


@dataclass
class Node:
    value: object
    stamp: float = EPOCH
    quality: Quality = Quality.GOOD
    fault: str = ""
    span: Span = Span()


class VirtualPlant:
    """Nodes by name, and a clock. `advance` is called at each whole period, and `store` for each write."""

    def __init__(self, **values):
        self.nodes = {name: Node(value) for name, value in values.items()}
        self.now = 0.0
        self.period = 0  # how many have passed
        self.is_away = False
        self.stop = threading.Event()
        self.service = None

    def advance(self):
        pass

    def store(self, name, value):
        self.put(**{name: value})
        return Receipt()

    def put(self, **values):
        for name, value in values.items():
            self.nodes[name].value = value
            self.nodes[name].stamp = self.time()

    def __getitem__(self, name):
        return self.nodes[name].value

    # As the module time

    def monotonic(self):
        return self.now

    def time(self):
        return EPOCH + self.now

    def sleep(self, seconds):
        end = self.now + max(seconds, 1e-9)
        while (self.period + 1) * PERIOD <= end:
            self.period += 1
            self.now = self.period * PERIOD
            self.advance()
        self.now = end

    # As a Connection

    def open(self):
        self.read([])

    def close(self):
        pass

    def inspect(self):
        return []

    def read(self, points):
        if self.is_away:
            raise ConnectionLost("the server does not answer")
        return [self._reading(self.nodes[_name(point)]) for point in points]

    def _reading(self, node):
        code = "" if node.quality is Quality.GOOD else node.quality.name
        age = self.time() - node.stamp
        return Reading(node.value, node.fault, node.quality, code, source_stamp=node.stamp, source_age=age)

    def send(self, values):
        lost = Receipt(Outcome.UNKNOWN, "no answer")
        return {point: lost if self.is_away else self.store(_name(point), value) for point, value in values.items()}

    def span(self, point):
        return self.nodes[_name(point)].span

    def nearest(self, point, value, lower, upper):
        return round(value) if self.span(point).resolution else value

    def wait(self, seconds):
        """Nothing changes before the next period."""
        self.sleep((self.period + 1) * PERIOD - self.now)

    def snapshot(self):
        return {}

    def restore(self, snapshot):
        pass

    def reachable(self):
        """A context in which a service's connection leads here."""
        return mock.patch.object(gateway, "connection_to", lambda *_: self)

    @contextmanager
    def serving(self, flowsheet, tags, folder, *, plant=f"period = {PERIOD}", writes=True, **options):
        """The service on this plant. Addresses in `tags` are the nodes' names after "s=". It makes no report."""
        config = config_from(f'[plant]\nurl = "opc.tcp://127.0.0.1"\n{plant}\n[tags]\n{tags}', Path("plant.toml"))
        with ExitStack() as stack:
            for module in _TIMED:
                stack.enter_context(mock.patch.object(module, "time", self))
            stack.enter_context(self.reachable())
            stack.enter_context(mock.patch.object(LiveRecord, "convert", lambda _: None))
            options.setdefault("follow_changes", False)
            loop = stack.enter_context(controller_loop(flowsheet, "price", **options))
            self.service = stack.enter_context(service.Service(loop, config, Path(folder), writes, 0.0))
            self.stop.clear()
            try:
                yield self.service
            finally:
                self.service = None

    def run(self, samples=None):
        """So many samples, or until `stop` is set. It returns the health after the last."""
        self.service.run(self.stop, samples, lambda: None)
        return self.service.board.health

    def follow(self, *changes):
        """Run with a sample a period, and return the health after each. Before each, the next of `changes` is put."""
        healths = []
        waiting = list(changes)

        def enter():
            change = waiting.pop(0)
            change() if callable(change) else self.put(**change)

        def advance():
            healths.append(self.service.board.health)
            enter() if waiting else self.stop.set()

        self.sleep(PERIOD / 4)
        enter()
        with mock.patch.object(self, "advance", advance):
            self.run()
        return healths


def _name(point):
    return point.address.removeprefix("s=")
