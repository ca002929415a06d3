"""`models.identify` on Tennessee Eastman, beside a model that was regularised by hand. `pip install tep-studio` first.

    python benchmarks/tennessee_eastman.py [FOLDER]

The plant keeps its PI loops, but for that of production. Six inputs step at random for 250 h. Each model's R² is taken
on another 75 h. Then each controls the plant for 40 h, through two set-point changes and the upset IDV(1). The two
records are kept in FOLDER, if one is given. Time is in hours, and seconds are those of the processor.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import tep_studio as tep
from tep_studio.control.registry import RICKER_MODE1

import dmpc_pyomo as dmpc
from dmpc_pyomo import models

SAMPLE, SCAN, COEFFICIENTS = 0.25, 0.0025, 56
INPUTS = pd.DataFrame(
    {
        "feed": (100.0, 2.5, 80, 120, 0.0),
        "pct_g": (53.8, 2.0, 45, 65, 0.0),
        "reactor_pressure": (2705.0, 12.0, 2600, 2800, 0.01),
        "reactor_temperature": (120.4, 0.5, 118, 126, 0.01),
        "separator_level": (50.0, 4.0, 30, 70, 0.01),
        "stripper_level": (50.0, 4.0, 30, 70, 0.01),
    },
    index=["first", "step", "lower", "upper", "pull"],
).T
SENSORS = {"pressure": 6, "r_level": 7, "purge": 9, "sep_level": 11, "strip_level": 14, "rate": 16, "G": 39}
UNITS = {
    "reactor": (["pct_g", "reactor_temperature"], ["r_level", "G"]),
    "separator": (["reactor_pressure", "separator_level"], ["pressure", "purge", "sep_level"]),
    "stripper": (["feed", "stripper_level"], ["strip_level", "rate"]),
}
NAMES = {name: f"unit[{unit}].u[{name}]" for unit, (inputs, _) in UNITS.items() for name in inputs}
NAMES |= {name: f"unit[{unit}].y[{name}]" for unit, (_, outputs) in UNITS.items() for name in outputs}
TUNING = {
    "horizon": 32,
    "control_horizon": 8,
    "nominal_input": INPUTS["first"],
    "setpoint": [2705, 75, 0.33, 50, 50, 22.8, 53.8],
    "output_weight": [1e-4, 0, 0, 1e-3, 1e-3, 20, 1],
    "output_bounds": {"pressure": (None, 2730), "r_level": (65, 85), "sep_level": (30, 70), "strip_level": (30, 70)},
    "soft": 10.0,
    "input_bounds": list(zip(INPUTS["lower"], INPUTS["upper"], strict=True)),
    "move_weight": 4 / INPUTS["step"] ** 2,
    "input_weight": INPUTS["pull"] / INPUTS["step"] ** 2,
    "rate_limit": 0.8 * INPUTS["step"],
}


class TennesseeEastman:
    """A `dmpc.Plant` that has settled for 10 h. A reading is the mean of the last three minutes."""

    def __init__(self, seed: int, upset_at: float = np.inf) -> None:
        no_ramps = replace(RICKER_MODE1.nominal, production_sp_rate_limit=1e9, pct_g_sp_rate_limit=1e9)
        registry = replace(RICKER_MODE1, nominal=no_ramps, production=replace(RICKER_MODE1.production, kc=0.0))
        self.process = tep.TennesseeEastmanProcess(solver_method="Euler")
        self.scans = [self.process.reset(seed=seed)[0]]
        self.loops = tep.RickerMultiLoopController(registry=registry)
        self.loops.reset(self.scans[0])
        self.loops.setpoints = replace(self.loops.setpoints, reactor_level=75.0, production_rate=22.95)
        self.upset_at = 10 + upset_at - SCAN / 2
        self.advance(INPUTS["first"].rename(NAMES), {}, 10)

    def read(self) -> dict[str, float]:
        means = np.mean(self.scans, axis=0)
        return {NAMES[name]: means[sensor] for name, sensor in SENSORS.items()}

    def advance(self, inputs: dict[str, float], signals: dict[str, float], duration: float) -> None:
        setpoints = {name: inputs[NAMES[name]] for name in INPUTS.index}
        registry = self.loops.registry
        self.loops.registry = replace(registry, nominal=replace(registry.nominal, fp_base=setpoints.pop("feed")))
        self.loops.setpoints = replace(self.loops.setpoints, **setpoints)
        for _ in range(round(duration / SCAN)):
            valves, _ = self.loops.compute_action(self.scans[-1], time=self.process.time)
            upsets = np.eye(28)[0] * (self.process.time > self.upset_at)
            result = self.process.advance(valves, control_interval=SCAN, disturbances=upsets)
            if result.shutdown_status["terminated"]:
                raise RuntimeError(f"The plant has tripped: {result.shutdown_status}")
            self.scans = [*self.scans[-19:], result.measurements]


def plant_test(seed: int, samples: int, folder: Path | None) -> pd.DataFrame:
    path = folder / f"test-{seed}.csv" if folder else None
    if path and path.exists():
        return pd.read_csv(path, index_col="time")
    plant = TennesseeEastman(seed)
    flips = np.random.default_rng(seed).random((40 + samples + 1, len(INPUTS))) < 0.1
    rows = []
    for signs in np.cumprod(np.where(flips, -1, 1), axis=0)[40:]:
        inputs = (INPUTS["first"] + signs * INPUTS["step"]).rename(NAMES).to_dict()
        rows.append(plant.read() | inputs)
        plant.advance(inputs, {}, SAMPLE)
    record = pd.DataFrame(rows, pd.Index(SAMPLE * np.arange(len(rows)), name="time"))
    record = record.rename(columns={full: name for name, full in NAMES.items()})
    if path:
        record.to_csv(path)
    return record


def lagged(record: pd.DataFrame) -> np.ndarray:
    """For each row but the first, the inputs before it, by input and lag, in the test's steps."""
    moves = (record[INPUTS.index] - INPUTS["first"]) / INPUTS["step"]
    columns = [moves[name].shift(lag + 1, fill_value=0.0) for name in moves for lag in range(COEFFICIENTS)]
    return np.transpose(columns)[1:]


def by_hand(record: pd.DataFrame) -> models.StepResponse:
    """Least squares with one smooth, decaying prior, whose strength is chosen on the last quarter of the record."""
    x = lagged(record)
    lags = np.arange(COEFFICIENTS)
    prior = np.kron(np.eye(len(INPUTS)), np.linalg.inv(0.9 ** np.maximum.outer(lags, lags)))
    split = 3 * len(x) // 4

    def impulses(y: np.ndarray, rows: int, strength: float) -> np.ndarray:
        centred = x[:rows] - x[:rows].mean(axis=0)
        return np.linalg.solve(centred.T @ centred + strength * prior, centred.T @ y[:rows])

    steps = []
    for y in record[list(SENSORS)].to_numpy()[1:].T:
        errors = {one: np.std((y - x @ impulses(y, split, one))[split:]) for one in (1e-3, 1e-2, 0.1, 1, 10)}
        steps.append(impulses(y, len(x), min(errors, key=errors.get)).reshape(len(INPUTS), -1).cumsum(axis=1))
    coefficients = np.transpose(steps, (2, 0, 1)) / INPUTS["step"].to_numpy()
    means = record[list(SENSORS)].mean()
    return models.StepResponse(
        coefficients,
        SAMPLE,
        inputs=INPUTS.index,
        outputs=SENSORS.keys(),
        nominal_input=INPUTS["first"],
        nominal_output=means,
    )


def by_identify(record: pd.DataFrame) -> models.StepResponse:
    return models.identify(record, list(INPUTS.index), list(SENSORS), settling_time=COEFFICIENTS * SAMPLE)


def r_squared(model: models.StepResponse, record: pd.DataFrame) -> np.ndarray:
    impulses = np.diff(model.coefficients, axis=0, prepend=0.0) * INPUTS["step"].to_numpy()
    readings = record[list(SENSORS)].to_numpy()[1:]
    predicted = lagged(record) @ impulses.transpose(2, 0, 1).reshape(-1, len(SENSORS))
    return 1 - np.var(readings - predicted, axis=0) / np.var(readings, axis=0)


def control_cost(model: models.StepResponse) -> float:
    """The sum over the samples of 20 times the squared error in production, and the squared error in G."""
    targets = {"unit[stripper].setpoint[rate]": [22.8, 25.08, 25.08], "unit[reactor].setpoint[G]": [53.8, 53.8, 58.8]}
    scenario = pd.DataFrame({"time": [0, 1, 12], **targets})
    flowsheet = models.partition(model, UNITS, **TUNING)
    run = dmpc.simulate(flowsheet, 160, scenario=scenario, plant=TennesseeEastman(7, upset_at=24))
    table = run.trajectories
    errors = table[[NAMES["rate"], NAMES["G"]]].to_numpy()[1:] - table[list(targets)].to_numpy()[:-1]
    return float(np.sum(errors**2 @ [20, 1]))


def main(folder: Path | None) -> None:
    test = plant_test(1, 1000, folder)
    check = plant_test(2, 300, folder)
    print(f"| model | {' | '.join(SENSORS)} | cost | seconds |")
    print("|---" * (len(SENSORS) + 3) + "|")
    for label, method in {"by hand": by_hand, "`identify`": by_identify}.items():
        started = time.process_time()
        model = method(test)
        seconds = time.process_time() - started
        shares = " | ".join(f"{share:.3f}" for share in r_squared(model, check))
        print(f"| {label} | {shares} | {control_cost(model):.1f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
