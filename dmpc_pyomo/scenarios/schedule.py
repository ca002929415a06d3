"""The value of every signal in every sample."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from dmpc_pyomo.scenarios.samples import ROUND_OFF

_log = logging.getLogger("dmpc_pyomo")


class Schedule:
    """A scenario's value holds until its next row. Before its first, and for a signal that it leaves out, the
    declared values hold: one a sample over the horizon, and the last from then on."""

    def __init__(self, declared: dict[str, np.ndarray], scenario: pd.DataFrame | None, sample_time: float) -> None:
        self.names = list(declared)
        length = max(map(len, declared.values()), default=1)
        padded = [np.pad(values, (0, length - len(values)), mode="edge") for values in declared.values()]
        self._declared = np.array(padded).reshape(len(padded), length)
        table = pd.DataFrame(index=[], dtype=float) if scenario is None else scenario
        self._times = table.index.to_numpy(dtype=float)
        self._sample_time = sample_time
        self._first_samples = np.ceil(self._times / sample_time - ROUND_OFF)
        place = {name: position for position, name in enumerate(self.names)}
        self._given = np.array([place[name] for name in table.columns], dtype=np.intp)
        self._rows = np.vstack([np.full(len(self._given), np.nan), table.to_numpy(dtype=float)])

    def warn_if_unused(self, steps: int) -> None:
        """Say so if a run of so many samples meets no row of the scenario, which suggests a mistake in its times."""
        times = self._times
        end = steps * self._sample_time
        if not len(times) or ((times >= 0) & (self._first_samples < steps)).any():
            return
        _log.warning(
            "The scenario has no row inside the run: its times go from %.10g to %.10g, and the run from 0 to %.10g, so "
            "the signals %s throughout. Count its times from the start of the run, in the flowsheet's unit, or run "
            "more steps.",
            *(
                times[0],
                times[-1],
                end,
                "keep their values from before the run" if times[0] < 0 else "stay as declared",
            ),
        )

    def forecast(self, sample: int, count: int) -> np.ndarray:
        """A row a signal, and a column for each of `count` samples from `sample` on."""
        samples = np.arange(sample, sample + count)
        values = self._declared[:, np.minimum(samples, self._declared.shape[1] - 1)]
        given = self._rows[np.searchsorted(self._first_samples, samples, side="right")].T
        values[self._given] = np.where(np.isnan(given), values[self._given], given)
        return values
