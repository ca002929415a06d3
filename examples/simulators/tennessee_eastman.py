"""Tennessee Eastman under its PI loops: a plant test, a model from it, and control. `pip install tep-studio` first."""

from dataclasses import replace

import numpy as np
import pandas as pd
import tep_studio as tep
from tep_studio.control.registry import RICKER_MODE1

import dmpc_pyomo as dmpc
from dmpc_pyomo import models

# The PI set-points that the controller moves, with their first values, and the numbers of the sensors that it reads.
INPUTS = {"production_rate": 22.95, "pct_g": 53.8, "reactor_pressure": 2705.0, "reactor_temperature": 120.4}
OUTPUTS = {"rate": 16, "G": 39, "pressure": 6}
UNITS = {"product": (list(INPUTS)[:2], ["rate", "G"]), "reactor": (list(INPUTS)[2:], ["pressure"])}
NAMES = {one: f"unit[{unit}].{'uy'[one in OUTPUTS]}[{one}]" for unit, (u, y) in UNITS.items() for one in u + y}
NO_RAMPS = replace(RICKER_MODE1.nominal, production_sp_rate_limit=1e9, pct_g_sp_rate_limit=1e9)


class TennesseeEastman:  # time is in hours, and the PI loops scan every 9 s
    def __init__(self, seed, upset_at=np.inf):
        self.process = tep.TennesseeEastmanProcess(solver_method="Euler")
        self.loops = tep.RickerMultiLoopController(registry=replace(RICKER_MODE1, nominal=NO_RAMPS))
        self.scans, self.upset_at = [self.process.reset(seed=seed)[0]], upset_at
        self.loops.reset(self.scans[-1])
        self.advance({NAMES[name]: value for name, value in INPUTS.items()}, {}, 10)  # to settle

    def read(self):  # the means of the last three minutes
        return {NAMES[name]: np.mean(self.scans, axis=0)[sensor] for name, sensor in OUTPUTS.items()}

    def advance(self, inputs, signals, duration):
        self.loops.setpoints = replace(self.loops.setpoints, **{name: inputs[NAMES[name]] for name in INPUTS})
        for _ in range(round(duration / 0.0025)):
            valves, _ = self.loops.compute_action(self.scans[-1], time=self.process.time)
            upsets = np.eye(28)[0] * (self.process.time > 10 + self.upset_at)  # IDV(1): a step in the feed's A/C ratio
            result = self.process.advance(valves, control_interval=0.0025, disturbances=upsets)
            if result.shutdown_status["terminated"]:
                raise RuntimeError(f"The plant has tripped: {result.shutdown_status}")
            self.scans = [*self.scans[-19:], result.measurements]


plant, random, signs, rows = TennesseeEastman(seed=1), np.random.default_rng(1), np.ones(4), []
for sample in range(800):  # the plant test: random steps in all four inputs
    signs *= np.where(random.random(4) < 0.1, -1, 1)
    moves = dict(zip(map(NAMES.get, INPUTS), [*INPUTS.values()] + signs * [0.6, 2, 12, 0.5], strict=True))
    rows.append({"time": sample / 4, **plant.read(), **moves})
    plant.advance(moves, {}, 0.25)
record = pd.DataFrame(rows).rename(columns={full: name for name, full in NAMES.items()})
model = models.identify(record, list(INPUTS), list(OUTPUTS), settling_time=16)

tuning = {"output_weight": [20, 1, 1e-4], "move_weight": [10, 1, 0.03, 16], "input_weight": [0, 0, 1e-3, 1]}
limits = {"output_bounds": {"pressure": (None, 2730)}, "soft": 10, "rate_limit": [0.5, 1.5, 10, 0.4]}
limits["input_bounds"] = {"reactor_pressure": (2600, 2730), "reactor_temperature": (118, 126)}
fs = models.partition(model, UNITS, horizon=32, control_horizon=8, name="Tennessee Eastman", **tuning, **limits)
targets = {"time": [0, 1, 12], "unit[product].setpoint[rate]": [23, 25, 25], "unit[product].setpoint[G]": [54, 54, 58]}
run = dmpc.simulate(fs, 160, scenario=pd.DataFrame(targets), plant=TennesseeEastman(seed=7, upset_at=24))
print(run, "The report is", run.save("runs/tennessee_eastman") / "report.html")
