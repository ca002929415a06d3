"""`dmpc.fit` on two heaters with a sensor each, as in the Temperature Control Lab, against SciPy on the same equations.

    python benchmarks/fitting.py scipy [FOLDER]    values, standard errors, a replay and the time
    python benchmarks/fitting.py rows [ROWS]       time and memory with ten times the rows
    python benchmarks/fitting.py coverage [COUNT]  how often the 95 % intervals hold the truth

FOLDER has two measured records, fit.csv and check.csv, whose columns are the time, two heaters and two temperatures.
Without it the records are made up. Times are those of the processor.
"""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import least_squares

import dmpc_pyomo as dmpc

SAMPLE = 3.0
GUESS = {"U": 10.0, "Us": 20.0, "gain0": 0.01, "gain1": 0.0075, "tau": 15.0}
TRUTH = {"U": 4.0, "Us": 19.0, "gain0": 0.007, "gain1": 0.003, "tau": 20.0}
HEATS = ["side[0].heat", "side[1].heat"]
READINGS = ["side[0].reading", "side[1].reading"]


def warming(own, other, ambient, heat, gain, U, Us):
    """In K/s, of a heater of 2 J/K with 10 cm² to the room and 2 cm² to its neighbour. Temperatures are rises."""

    def glow(rise):
        return 0.9 * 5.67e-8 * (rise + ambient + 273.15) ** 4

    to_room = 1e-3 * (U * own + glow(own) - glow(0))
    from_neighbour = 2e-4 * (Us * (other - own) + glow(other) - glow(own))
    return (gain * heat - to_room + from_neighbour) / 2


def flowsheet(ambient=20.0, values=GUESS):
    """The controller's own. `zero` is what a sensor reads at the ambient temperature."""
    fs = dmpc.Flowsheet(SAMPLE, 30, collocation_points=2, time_unit="s")
    t = fs.time
    for name, value in values.items():
        fs.add_component(name, pyo.Param(initialize=value, mutable=True))

    def side(b, i):
        gain = fs.component(f"gain{i}")
        b.zero = pyo.Param(initialize=0.0, mutable=True)
        b.heater = dmpc.State(t, initial=0)
        b.sensor = dmpc.State(t, initial=0)
        b.heat = dmpc.Input(t, initial=0, bounds=(0, 100), move_weight=0.01)
        b.other = dmpc.Interaction(t, initial=0)
        b.target = dmpc.Signal(t, initial=0)

        @b.Constraint(t)
        def energy(b, k):
            return b.heater.dot[k] == warming(b.heater[k], b.other[k], ambient, b.heat[k], gain, fs.U, fs.Us)

        b.lag = pyo.Constraint(t, rule=lambda b, k: fs.tau * b.sensor.dot[k] == b.heater[k] - b.sensor[k])
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.sensor[k] - b.target[k]) ** 2)
        b.reading = dmpc.Measurement(t, rule=lambda b, k: b.sensor[k] + b.zero, noise=0.1)

    fs.side = dmpc.Subsystem([0, 1], rule=side)
    fs.wall = dmpc.Link([0, 1], rule=lambda fs, i: (fs.side[1 - i].heater, fs.side[i].other))
    return fs


def by_hand(values, heats, ambient=20.0, start=(0, 0, 0, 0)):
    """The sensors at each row, by one classical Runge-Kutta step a sample."""
    U, Us, *gains, tau = values
    gains = np.array(gains)

    def rates(x, heat):
        return np.concatenate([warming(x[:2], x[1::-1], ambient, heat, gains, U, Us), (x[:2] - x[2:]) / tau])

    course = [np.array(start, dtype=float)]
    for heat in heats[:-1]:
        x = course[-1]
        a = rates(x, heat)
        b = rates(x + SAMPLE / 2 * a, heat)
        c = rates(x + SAMPLE / 2 * b, heat)
        d = rates(x + SAMPLE * c, heat)
        course.append(x + SAMPLE / 6 * (a + 2 * b + 2 * c + d))
    return np.array(course)[:, 2:]


def table(heats, readings):
    times = pd.Index(SAMPLE * np.arange(len(heats)), name="time")
    return pd.DataFrame(np.hstack([heats, readings]), times, HEATS + READINGS)


def made_up(rows, seed, is_cold=True):
    random = np.random.default_rng(seed)
    heats = np.repeat(random.uniform(0, 100, (rows // 25 + 1, 2)), 25, axis=0)[:rows]
    start = np.zeros(4) if is_cold else random.uniform(0, 20, 4)
    return table(heats, by_hand(TRUTH.values(), heats, start=start) + random.normal(0, 0.1, (rows, 2)))


def measured(path):
    """With a row a sample and as rises, as the fit by hand needs it, and the ambient temperature."""
    raw = np.loadtxt(path, delimiter=",", skiprows=1)
    times = raw[:, 0]
    rows = raw[np.abs(times[:, None] - np.arange(0, times[-1] + 0.9, SAMPLE)).argmin(axis=0)]
    heats = [raw[(times > start - 0.5) & (times < start + SAMPLE - 0.5), 1:3].mean(axis=0) for start in rows[:, 0]]
    return table(heats, rows[:, 3:5] - rows[0, 3:5]), rows[0, 3:5].mean()


def errors_by_hand(values, record, ambient):
    return (by_hand(values, record[HEATS].to_numpy(), ambient) - record[READINGS].to_numpy())[1:].ravel()


def by_scipy(record, ambient):
    found = least_squares(errors_by_hand, list(GUESS.values()), x_scale="jac", xtol=1e-12, args=(record, ambient))
    variance = 2 * found.cost / (found.fun.size - len(GUESS))
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * variance)


def timed(work):
    started = time.process_time()
    result = work()
    return result, time.process_time() - started


def pooled(rmse):
    return np.sqrt(np.mean(rmse**2))


def against_scipy(folder=None):
    record, ambient = measured(Path(folder, "fit.csv")) if folder else (made_up(201, 0), 20.0)
    other, other_ambient = measured(Path(folder, "check.csv")) if folder else (made_up(201, 1), 20.0)
    fs = flowsheet(ambient)
    seconds = []
    for _ in range(5):
        fit, ours = timed(lambda: dmpc.fit(fs, record, list(GUESS), initial="declared"))
        (values, errors), theirs = timed(lambda: by_scipy(record, ambient))
        seconds.append((ours, theirs))
    figures = {"value": fit.values, "SciPy's": values, "error": fit.standard_errors, "SciPy's error": errors}
    print(pd.DataFrame(figures).to_string())
    print(f"The values differ by {np.abs(fit.values / values - 1).max():.4%} at the most,", end=" ")
    print(f"and the standard errors by {np.abs(fit.standard_errors / errors - 1).max():.2%}.")
    check = dmpc.replay(flowsheet(other_ambient, fit.values.to_dict()), other)
    print(f"RMSE of the fit: {pooled(fit.rmse):.4f} K. Of the other record: {pooled(check.rmse):.4f} K,", end=" ")
    print(f"and by hand {pooled(errors_by_hand(values, other, other_ambient)):.4f} K.")
    ours, theirs = np.median(seconds, axis=0)
    print(f"Median of 5: {ours:.2f} s, SciPy {theirs:.2f} s, a ratio of {ours / theirs:.2f}.", end=" ")
    print(f"The first call of the process took {seconds[0][0]:.2f} s.")
    if folder:
        as_they_are(folder, ambient, other_ambient)


def as_they_are(folder, *ambients):
    """The files with their own times, labels and temperatures."""
    values = GUESS
    for name, ambient in zip(("fit.csv", "check.csv"), ambients, strict=True):
        raw = pd.read_csv(Path(folder, name), skipinitialspace=True)
        data = dmpc.Data(Path(folder, name), columns=dict(zip(raw.columns[1:5], HEATS + READINGS, strict=True)))
        fs = flowsheet(ambient, values)
        for b, zero in zip(fs.side.values(), raw.iloc[0, 3:5], strict=True):
            b.zero = zero
        if values is GUESS:
            values = dmpc.fit(fs, data, list(GUESS), initial="declared").values.to_dict()
            print(f"Through Data, {name} gives", ", ".join(f"{key} {value:.5g}" for key, value in values.items()))
        else:
            print(f"The replay of all {len(raw)} rows of {name} gives {pooled(dmpc.replay(fs, data).rmse):.4f} K.")


def cost_of(rows):
    """Seconds, and the megabytes by which the process's peak has grown."""
    record = made_up(rows, 0)
    dmpc.fit(flowsheet(), record.iloc[:30], ["U"])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    _, seconds = timed(lambda: dmpc.fit(flowsheet(), record, list(GUESS)))
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def more_rows(rows=201):
    counts = int(rows), 10 * int(rows)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = np.array(pool.map(cost_of, counts, chunksize=1))
    for count, (seconds, megabytes) in zip(counts, costs, strict=True):
        print(f"{count:,} rows: {seconds:.2f} s and {megabytes:.0f} MB")
    print("Ratios: {:.1f} in time and {:.1f} in memory".format(*costs[1] / costs[0]))


def coverage(count=200):
    """Each record has its own inputs, noise and unknown start."""
    fs = flowsheet()
    fits = [dmpc.fit(fs, made_up(201, seed, is_cold=False), list(GUESS)) for seed in range(int(count))]
    distances = pd.DataFrame([(fit.values - pd.Series(TRUTH)) / fit.standard_errors for fit in fits])
    holds = distances.abs() < 1.96
    print(holds.mean().map("{:.1%}".format).to_string())
    print(f"All: {holds.mean(axis=None):.1%}. {sum(fit.converged for fit in fits)} of {len(fits)} fits converged.")


if __name__ == "__main__":
    {"scipy": against_scipy, "rows": more_rows, "coverage": coverage}[sys.argv[1]](*sys.argv[2:])
