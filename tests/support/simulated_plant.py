"""Any agents and their coordinator on a simulated network, stepped together by the test."""

import itertools
import math

import pyomo.environ as pyo
from simulated_network import AgentProcess, CoordinatorProcess, Faults, Network, SimulatedAgent

import dmpc_pyomo as dmpc

NEWTON = dmpc.Price(update="newton")


def replay(run):
    """The states, signals and inputs of each sample of a run."""
    kinds = {one.name: one.kind for one in run._outline.quantities}
    rows = run.trajectories[:-1].to_dict("records")
    return [
        [{n: v for n, v in row.items() if kinds.get(n) == kind} for kind in ("state", "signal", "input")]
        for row in rows
    ]


def split(flowsheet, *groups, **options):
    """The arguments of `Together` for these groups of subsystems, or for one agent a subsystem."""
    groups = groups or [
        [block.name]
        for block in flowsheet.component_data_objects(pyo.Block, descend_into=False)
        if isinstance(block.parent_component(), dmpc.Subsystem)
    ]
    return {f"a{at}": {"flowsheet": flowsheet, "subsystems": group, **options} for at, group in enumerate(groups)}


def joined(moves, field="inputs"):
    return {name: value for move in moves.values() for name, value in getattr(move, field).items()}


class Together:
    """`owners` has a flowsheet or the arguments of each Agent. `error` is what has stopped the coordinator."""

    def __init__(self, owners, strategy=NEWTON, deadline=10.0, names=None, **limits):
        self.network, self.records, self.error = Network(Faults()), [], None
        self.agents, self.processes, self._identities = {}, {}, itertools.count()
        self._settings = names or list(owners), deadline, strategy, limits
        self.start_coordinator()
        for name, own in owners.items():
            self.start(name, own)

    def start_coordinator(self):
        names, deadline, strategy, limits = self._settings

        def work(process):
            service = process.service(f"c{next(self._identities)}", names, deadline, strategy, **limits)
            try:
                while True:
                    self.records.append(service.run_sample())
            except dmpc.DmpcError as error:
                self.error = error

        self.coordinator = CoordinatorProcess(self.network, work)

    def start(self, name, own):
        def work(process):
            while True:
                process.wait(math.inf)
                if process.task is not None:
                    task, process.task = process.task, None
                    try:
                        self._results[name] = task()
                    except dmpc.DmpcError as error:
                        self._results[name] = error

        self.processes[name] = process = AgentProcess(self.network, name, work)
        process.task = None
        self.agents[name] = SimulatedAgent(
            name=name, broker=process, **(own if isinstance(own, dict) else {"flowsheet": own})
        )
        self.wait(0.005)

    def wait(self, seconds):
        self.network.run_until(self.network.time + seconds)

    def step(self, states, signals=None, applied=None, without=(), **options):
        """Each agent's move, or its DmpcError. An agent is given only the names that it knows."""
        self._results, names = {}, [name for name in self.agents if name not in without]
        for name in names:
            agent, process = self.agents[name], self.processes[name]
            known = {one.name for one in agent._loop.problem.outline.quantities} | set(
                getattr(agent._loop.estimator, "sensors", ())
            )
            own = [{k: v for k, v in (given or {}).items() if k in known} for given in (states, signals, applied)]
            process.task = lambda agent=agent, own=own: agent.step(*own, **options)
            process.notify()
        self.network.run_until(self.network.time + 100, lambda: len(self._results) == len(names))
        self.wait(0.1)
        return {name: self._results[name] for name in names}
