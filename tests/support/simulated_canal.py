"""The canal's three agents and their coordinator on a simulated network, with every move and share checked.

A sample is one virtual second. `Solving` runs real agents. `Grabbing` replaces only the optimisation, by plans that
ask for random amounts: it is much quicker, and far harder on the shares.
"""

import functools
import itertools
import math
from collections import Counter

import canal
import numpy as np
from simulated_network import COORDINATOR, AgentProcess, CoordinatorProcess, Faults, Network, SimulatedAgent

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent.descriptions import descriptions_of
from dmpc_pyomo.compiler.dae.input_constraints import input_limits
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import AgentClient
from dmpc_pyomo.network.agent.introduction import introduction
from dmpc_pyomo.network.agent.share_safety import ShareSafety
from dmpc_pyomo.protocol import messages

DEADLINE = 0.6
ROUNDOFF = 1e-9
CAPACITIES = (0.9, 1.1, 1.4)
HOSTILE = Faults(
    delay=0.005,
    loss=0.05,
    repeat=0.05,
    straggle=0.01,
    partition=0.02,
    outage=0.005,
    crash=0.01,
    stall=0.005,
    new_capacity=0.01,
)


class Solving:
    strategy = dmpc.Price(update="newton")

    def __init__(self, process, identity, stall):
        self._name = name = process.name
        self._agent = agent = SimulatedAgent(canal.BUILDERS[name](), name, process)
        self.client, transport, ask = (
            agent._loop.decider.client,
            agent._loop.decider.planner.transport,
            agent._loop.decider.planner.transport.ask,
        )
        self._next = None

        def slowly(requests, until=None):
            if any(request.header for request in requests.values()):
                stall()
            return ask(requests, until)

        transport.ask = slowly

    def step(self, sample, levels, applied):
        for _ in range(sample - (self._next or sample)):
            self._agent._loop.skip(applied)
        self._next, name = sample + 1, f"{self._name}.level"
        move = self._agent.step(
            {name: levels[name]}, {"middle.offtake": offtake(sample)} if "middle" in name else {}, applied
        )
        return move.inputs, "alone" if "alone" in move.reason else move.status


class TwoRounds(dmpc.Strategy):
    """The last answers stand, whatever they add up to."""

    def coordinate(self, rounds):
        if not rounds.is_over:
            rounds.ask(rounds.prices)


class Grabbing:
    strategy = TwoRounds()

    @staticmethod
    @functools.cache
    def built(name):
        part = OwnersPart(canal.BUILDERS[name]())
        safety, forecast = ShareSafety(part, input_limits(part)), np.zeros(len(part.problem.couplings.row))
        part.problem.parameters = part.read_parameters()
        return part, safety, introduction(part, descriptions_of(part.problem), [[0]], forecast)

    def __init__(self, process, identity, stall):
        self._part, self._safety, join = self.built(process.name)
        self._random, self._stall, self._forecast = process.network.random, stall, join.forecast
        self.client = AgentClient(self._part, self._safety, join, self._part.problem.parameters, process, identity)

    def step(self, sample, levels, applied):
        problem, client, safety = self._part.problem, self.client, self._safety
        parameters = problem.parameters.copy()
        parameters[problem.slots.last_inputs] = [applied[name] for name in problem.input_names]
        wanted = np.array([self._random.uniform(-0.2, 1.2) * canal.HIGHEST[name] for name in problem.input_names])
        need = safety.uses(np.clip(wanted, *safety.reach(parameters)), parameters)["supply"]
        planned, one = np.full((1, len(self._forecast)), need), np.ones(1)
        ones = np.ones_like(planned)

        def answer(requests):
            self._stall()
            if isinstance(requests[0], messages.Check):
                return {0: messages.Checked(0 * one, planned, 0 * one, ones, ones)}
            if isinstance(requests[0], messages.Resize):
                return {0: messages.Resized()}
            return {0: messages.Response(planned, planned, ones, ones, one, ones, one, one)}

        verdict = client.take_part(sample, parameters, np.zeros(1, dtype=int), self._forecast, answer)
        move, _ = client.secure(wanted, parameters, np.zeros(len(wanted), dtype=bool), self._forecast)
        return dict(zip(problem.input_names, move.tolist(), strict=True)), getattr(verdict, "status", "alone")


def offtake(sample):
    """The fields are watered for ten samples in every twenty. No controller is told in advance."""
    return 0.75 if sample // 10 % 2 else 0.4


class Simulation:
    """`breaches` lists all that went wrong. `counts` has the faults, and the moves by their status."""

    def __init__(self, kind, faults, seed=0, encodes=True):
        self.network = network = Network(faults, seed, encodes)
        self._kind, self._random, self._identities = kind, network.random, itertools.count()
        self.levels, self.inputs = dict(canal.whole.LEVELS), dict(canal.START)
        self.sample, self.breaches, self.counts, self.statuses = 0, [], Counter(), {}
        self.capacity = self._allowed = canal.whole.SUPPLY
        self._agents, self._processes, self._flowed = {}, {}, 0.0
        network.after_delivery = lambda message: (
            isinstance(message, wire.Settle | wire.Grant | wire.Welcome) and self._check_shares()
        )
        for name in self._random.sample([COORDINATOR, *canal.BUILDERS], 4):
            self._start(name)

    def run_sample(self):
        self.statuses = {}
        self._draw_faults()
        self.network.run_until(self.sample + 1.0)
        self._let_water_flow()
        self.counts["adjusting"] += self._allowed > self.capacity
        self.sample += 1

    def _let_water_flow(self):
        """Up to now, so that a move that is late also acts late."""
        duration, self._flowed = self.network.time - self._flowed, self.network.time
        if self._kind is Solving and duration > 0:
            self.levels = canal.whole.later(self.levels, self.inputs, duration, offtake=offtake(self.sample))

    def _start(self, name):
        if name == COORDINATOR:
            self._processes[name] = CoordinatorProcess(self.network, self._coordinate)
        else:
            self._processes[name] = AgentProcess(self.network, name, self._control)

    def _coordinate(self, process):
        names, capacity = list(canal.BUILDERS), {"supply": canal.whole.SUPPLY}
        service = process.service(f"c{next(self._identities)}", names, DEADLINE, self._kind.strategy, capacity)
        scheduler = process.scheduler
        while True:
            record = service.run_sample()
            self.counts["rounds"] += record.rounds
            self.counts["malformed"] += sum(scheduler.dropped.values())
            self.counts["errors"] += "raised" in record.reason
            # A capacity that has dropped binds from when every agent has come under it.
            if record.limits["supply"].ceiling == self.capacity < self._allowed:
                members = scheduler.membership.members.values()
                if sum(one.reserved("supply").ceiling for one in members) <= self.capacity + ROUNDOFF:
                    self._allowed = self.capacity if len(members) == 3 else self._allowed

    def _control(self, process):
        def stall():
            if self._random.random() < self.network.faults.stall:
                self.counts["stalls"] += 1
                process.sleep(self._random.uniform(0, 1.5 * DEADLINE))

        name = process.name
        self._agents[name] = agent = self._kind(process, f"a{next(self._identities)}", stall)
        while True:
            sample = math.ceil(process.now())
            process.sleep(sample - process.now() + self._random.uniform(0.001, 0.01))
            stall()
            applied = {key: value for key, value in self.inputs.items() if key.startswith(name)}
            inputs, self.statuses[name] = agent.step(sample, self.levels, applied)
            self.counts[self.statuses[name]] += 1
            self._apply(inputs)

    def _apply(self, inputs):
        for name, value in inputs.items():
            if not 0 <= value <= canal.HIGHEST[name]:
                self._breach(f"{name} is {value}")
            if abs(value - self.inputs[name]) > canal.RATE_LIMITS.get(name, math.inf) + ROUNDOFF:
                self._breach(f"{name} moves from {self.inputs[name]} to {value}")
        self._let_water_flow()
        self.inputs |= inputs
        if (power := canal.whole.power(self.inputs)) > self._allowed + ROUNDOFF:
            self._breach(f"the pumps take {power} of {self._allowed}")

    def _check_shares(self):
        shares = [agent.client.session.shares.get("supply") for agent in self._agents.values()]
        if (total := sum(share.ceiling for share in shares if share)) > self._allowed + ROUNDOFF:
            self._breach(f"the shares add up to {total} of {self._allowed}")

    def _breach(self, words):
        self.breaches.append(f"at {self.network.time:.4f}, {words}")

    def _draw_faults(self):
        network, faults, random = self.network, self.network.faults, self._random

        def happens(what):
            has_happened = random.random() < getattr(faults, what)
            self.counts[what] += has_happened
            return has_happened

        # Most faults strike in the first part of a sample, while its messages are under way.
        moment, names = random.random() ** 4, [COORDINATOR, *canal.BUILDERS]
        if happens("partition"):
            network.later(moment, network.cut, random.choice(names), random.uniform(0, 5))
        if happens("outage"):
            seconds = random.uniform(0, 5)
            for name in names:
                network.later(moment, network.cut, name, seconds + random.random())
        if happens("crash"):
            network.later(moment, self._crash, random.choice(names), random.uniform(0, 5))
        if happens("new_capacity"):
            network.later(moment, self._change_capacity, random.choice(CAPACITIES))

    def _crash(self, name, seconds):
        if self._processes[name].is_alive:
            self._processes[name].kill()
            self._agents.pop(name, None)
            self.network.later(seconds, self._start, name)

    def _change_capacity(self, capacity):
        network = self.network
        self.capacity, self._allowed = capacity, max(self._allowed, capacity)
        network.retained = [wire.NewLimit("capacity", "supply", capacity)]
        if COORDINATOR in network.ports and not network.is_cut(COORDINATOR):
            network.ports[COORDINATOR].deliver("", network.retained[0])
