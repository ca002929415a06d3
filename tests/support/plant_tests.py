"""Made-up plant tests, simulated by SciPy, with their true step responses."""

import numpy as np
import pandas as pd
from scipy import signal

INPUTS, OUTPUTS, SETTLING = ["feed", "steam", "reflux"], ["top", "bottom"], 40
RESTING = {"feed": 50.0, "steam": 12.0, "reflux": -3.0, "top": 350.0, "bottom": 20.0}


def channel(random):
    """Two lags, perhaps a zero on either side, and a dead time, as a filter in powers of 1/z."""
    lags = random.uniform([2, 0.3], [7, 2])
    zero = random.choice([0, 0, -2, 3])
    gain = random.choice([-1, 1]) * random.uniform(0.5, 2)
    system = (np.trim_zeros([gain * zero, gain], "f"), np.convolve([lags[0], 1], [lags[1], 1]))
    numerator, denominator, _ = signal.cont2discrete(system, 1)
    return np.append(np.zeros(random.integers(7)), numerator), denominator


def plant_test(seed, samples=600, noise=0.3, colour=0.0, drift=0.0, missing=0.0, spikes=0, integrating=False):
    """All inputs step at random. The record starts while the plant moves. 'reflux' has no effect on 'bottom'."""
    random = np.random.default_rng(seed)
    length = SETTLING + samples
    moves = np.cumprod(np.where(random.random((len(INPUTS), length)) < 0.08, -1.0, 1.0), axis=1)
    columns = dict(zip(INPUTS, moves, strict=True))
    true = np.zeros((SETTLING, len(OUTPUTS), len(INPUTS)))
    for i, name in enumerate(OUTPUTS):
        values = np.zeros(length)
        for j in range(len(INPUTS) - i):
            numerator, denominator = channel(random)
            if integrating:
                numerator, denominator = numerator / 10, np.convolve(denominator, [1, -1])
            values += signal.lfilter(numerator, denominator, moves[j])
            true[:, i, j] = signal.lfilter(numerator, denominator, np.ones(SETTLING + 1))[1:]
        values += noise * signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], random.standard_normal(length))
        values += drift * random.standard_normal(length).cumsum()
        values[random.integers(SETTLING, length, spikes)] += 30
        columns[name] = np.where(random.random(length) < missing, np.nan, values)
    record = (pd.DataFrame(columns) + pd.Series(RESTING)).iloc[SETTLING:]
    return record.set_axis(pd.Index(np.arange(samples), name="time")), true


def least_squares(record, integrating=False):
    """The step responses by the textbook's unregularised fit, which takes differences of an integrating output."""
    lagged = np.column_stack([record[name].shift(lag + 1) for name in INPUTS for lag in range(SETTLING)])
    lagged = np.column_stack([lagged, np.ones(len(record))])
    steps = []
    for name in OUTPUTS:
        values = (record[name].diff() if integrating else record[name]).to_numpy()
        rows = ~np.isnan(lagged.sum(axis=1) + values)
        impulses = np.linalg.lstsq(lagged[rows], values[rows])[0][:-1]
        steps.append(impulses.reshape(len(INPUTS), SETTLING).cumsum(axis=1))
    return np.transpose(steps, (2, 0, 1))
