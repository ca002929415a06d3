"""The operator's page on a simulated plant, with whatever health a test makes up. No plant's server is needed."""

import time

import numpy as np

from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.control.assembly import controller_loop
from dmpc_pyomo.live.health import Charge, Health
from dmpc_pyomo.live.page.server import Page
from dmpc_pyomo.live.status import StatusBoard, live_sample
from dmpc_pyomo.live.tags import TagNames

LONG_PERIOD = 1000.0  # so that no sample is old before a test says so


class ControlRoom:
    def __init__(self, flowsheet, writes=True, port=0):
        self.loop = loop = controller_loop(flowsheet, "price", follow_changes=False)
        observers = loop.estimator.observers if loop.estimator else None
        process = SimulatedProcess(loop.formulation, observers, None, flowsheet.scenario, 0)
        self._simulation = simulation = Simulation(loop, 0.0, process, False, process.sensor_names)
        names = TagNames.of(loop.formulation, observers)
        self.columns = {
            "trajectories": simulation.columns,
            "prices": loop.problem.couplings.names,
            "resources": simulation._resource_log.columns,
        }
        self.board = StatusBoard(loop.problem, names.owners, self.columns, writes, measured=names.sensors)
        self.board.connected()
        self.page = Page(self.board, "127.0.0.1", port)
        self.url = self.page.url
        self._number = -1

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.page.__exit__()

    def samples(self, count=1, *, faults=(), charges=None, shown=None, prices=None, gap=0, period=LONG_PERIOD):
        """`shown` and `prices` replace values of the simulated plant's, and `charges` say who has which input."""
        writes = self.board.writes
        inputs = dict.fromkeys(self.loop.problem.input_names, Charge.CONTROLLED if writes else Charge.ADVISED)
        for _ in range(count):
            record = self._simulation.step()
            self._number += 1 + gap
            health = Health(writes, inputs | (charges or {}), tuple(faults), gap=gap)
            manual = set(health.having(Charge.MANUAL))
            line = {
                "sample": self._number,
                "trajectories": self._with("trajectories", record.values, shown),
                "prices": self._with("prices", record.prices, prices),
                "resources": record.resources,
                "given_up": record.given_up,
                "health": health.condition,
                "started": "",
                "gap": gap,
            }
            sample = live_sample(self._simulation.last, health, manual, time.time(), record.seconds, len(inputs))
            self.board.post(sample, line, period, "")
            gap = 0

    def _with(self, table, values, changes):
        return np.array([(changes or {}).get(name, one) for name, one in zip(self.columns[table], values, strict=True)])
