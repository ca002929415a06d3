"""A seeded network in virtual time, on which the agents' and the coordinator's own code runs.

Each process is a greenlet, so code that waits for a message runs unchanged, and a run can be repeated exactly.
"""

import heapq
import itertools
import math
import random
from collections import Counter, deque
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

from greenlet import greenlet

import dmpc_pyomo as dmpc
from dmpc_pyomo.network import codec, wire
from dmpc_pyomo.network.coordinator.scheduler import RoundScheduler
from dmpc_pyomo.network.coordinator.service import CoordinatorService

COORDINATOR = ""
TICK = 1e-9  # every wait takes some time, as on a real clock


@dataclass
class Faults:
    """The first four are of each message. The rest are chances in each sample."""

    delay: float = 0.001  # the mean, in seconds; it is exponential, so messages overtake each other
    loss: float = 0.0
    repeat: float = 0.0
    straggle: float = 0.0  # the chance to arrive up to five samples late
    partition: float = 0.0  # that a process is cut off for some samples
    outage: float = 0.0  # that the broker is away for some samples
    crash: float = 0.0  # that a process is killed, at any moment, and starts again some samples later
    stall: float = 0.0  # that an agent steps late, or takes long over a round
    new_capacity: float = 0.0


class Network:
    """With `encodes`, each message goes through the codec, and `counts["bytes"]` adds up their sizes."""

    def __init__(self, faults, seed=0, encodes=True):
        self.faults, self.random, self.encodes = faults, random.Random(seed), encodes
        self.time, self.counts = 0.0, Counter()
        self.ports, self.retained = {}, []
        self.after_delivery = lambda message: None
        self._events, self._order, self._cuts = [], itertools.count(), Counter()

    def later(self, seconds, action, *arguments):
        heapq.heappush(self._events, (self.time + seconds, next(self._order), action, arguments))

    def run_until(self, time, is_done=bool):
        with mock.patch("dmpc_pyomo.coordination.plant_view.time", SimpleNamespace(perf_counter=lambda: self.time)):
            while self._events and self._events[0][0] <= time:
                if is_done():
                    return
                self.time, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
        self.time = self.time if is_done() else time

    def is_cut(self, name):
        return self._cuts[name] > 0

    def cut(self, name, seconds):
        """The broker notices, or does not."""
        self._cuts[name] += 1
        if name != COORDINATOR and name in self.ports and self.random.random() < 0.5:
            self.post(name, COORDINATOR, self.ports[name].will)
        self.later(seconds, self._mend, name)

    def _mend(self, name):
        self._cuts[name] -= 1
        if name in self.ports and not self.is_cut(name):
            self.ports[name].came_online()

    def post(self, sender, receiver, message):
        faults, chance = self.faults, self.random.random
        self.counts["messages"] += 1
        if self.encodes:
            packet = codec.encode(message)
            message = codec.decode(packet, wire.FromAgent if sender else wire.FromCoordinator)
            self.counts["bytes"] += len(packet)
        for _ in range((chance() >= faults.loss) + (chance() < faults.repeat)):
            delay = 5 * chance() if chance() < faults.straggle else -faults.delay * math.log(1 - chance())
            self.later(delay, self._deliver, sender, receiver, message)

    def _deliver(self, sender, receiver, message):
        if receiver in self.ports and not self.is_cut(receiver):
            self.ports[receiver].deliver(sender, message)
            self.after_delivery(message)


class Process:
    """Runs `work(self)` until it is killed. It is also the port by which that code reaches the network."""

    def __init__(self, network, name, work):
        self.network, self.name, self.is_alive = network, name, True
        self._waits, self._is_listening = 0, False
        self._greenlet = greenlet(lambda: work(self))
        network.later(0.0, self._resume, 0)

    def now(self):
        return self.network.time

    def sleep(self, seconds, is_listening=False):
        self._waits += 1
        self._is_listening = is_listening
        if seconds < math.inf:
            self.network.later(max(seconds, 0.0) + TICK, self._resume, self._waits)
        self._greenlet.parent.switch()

    def wait(self, seconds):
        self.sleep(seconds, is_listening=True)

    def notify(self):
        if self._is_listening:
            self._is_listening = False
            self.network.later(0.0, self._resume, self._waits)

    def _resume(self, wait):
        if self.is_alive and wait == self._waits:
            self._greenlet.switch()

    def kill(self):
        self.is_alive = False
        self.network.ports.pop(self.name, None)
        self._greenlet.throw()

    def _connect(self):
        self.network.ports[self.name] = self
        if not self.network.is_cut(self.name):
            self.came_online()

    def _post(self, receiver, message):
        if self.is_alive and not self.network.is_cut(self.name):
            self.network.post(self.name, receiver, message)


class AgentProcess(Process):
    trouble, will = "", None

    @property
    def arrival(self):
        return self

    def __enter__(self):
        """No lock is needed, since only one greenlet runs at a time."""

    def __exit__(self, *exception):
        pass

    def open(self, will, on_message, on_online):
        self.will, self._on_message, self.came_online = will, on_message, on_online
        self._connect()

    def close(self):
        self.network.ports.pop(self.name, None)

    def deliver(self, sender, message):
        self._on_message(message)

    def send(self, message):
        self._post(COORDINATOR, message)

    def kill(self):
        if self.will is not None:
            self.send(self.will)
        super().kill()


class SimulatedAgent(dmpc.Agent):
    """An agent whose `broker` is an AgentProcess."""

    def __init__(self, flowsheet, name, broker, **options):
        with mock.patch("dmpc_pyomo.control.agent.agent_port", return_value=broker):
            super().__init__(flowsheet, name, broker, **options)


class CoordinatorProcess(Process):
    def __init__(self, network, work):
        super().__init__(network, COORDINATOR, work)
        self._inbox = deque()
        self._connect()

    def service(self, identity, names, deadline, strategy, capacity=(), minimum=()):
        limits = {"capacity": dict(capacity), "minimum": dict(minimum)}
        self.scheduler = RoundScheduler(self, wire.Beacon(identity, self.now()), names, limits, deadline)
        return CoordinatorService(self.scheduler, strategy, self.now)

    def came_online(self):
        for event in wire.Online(), *self.network.retained:
            self.deliver("", event)

    def deliver(self, sender, message):
        self._inbox.append((sender, message))
        self.notify()

    def send(self, agent, message):
        if agent:
            self._post(agent, message)

    def receive(self, until):
        if not self._inbox:
            self.wait(until - self.now())
        return self._inbox.popleft() if self._inbox else None
