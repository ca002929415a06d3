"""The inputs' set-points, kept apart from what the plant did with them.

A flow lags its set-point, and its meter may read low. Estimators, delays and real moves count from what the plant did.
An input that holds keeps its set-point, or each reading would become the next set-point and walk the valve shut.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo.agent.feed import Gauges
from dmpc_pyomo.agent.plausible import FAR, declared_limits
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.control.decider import SampleData
from dmpc_pyomo.protocol.status import Cause, Trouble

_FAR_IN_CONTROL = 1.0  # magnitudes beyond a bound, for an input whose set-point we gave: no actuator overshoots so
_FAR_IN_MOVES = 100.0  # rate limits from its set-point, for such an input where it has no bound
_NEARLY_WHOLE = 0.1  # an on/off or staged input that reads this near a whole number has that number


class InputReport(NamedTuple):
    """What a sample's data say of the inputs. A value is NaN where they say nothing."""

    applied: np.ndarray
    is_given: np.ndarray  # whether the data have an applied value, usable or not
    stored: np.ndarray
    is_manual: np.ndarray
    ranges: dict[int, tuple[float, float]]


class PlantInputs:
    """Judges the read-backs, and remembers the set-points."""

    def __init__(self, formulation: Formulation, safety: Safety) -> None:
        problem = formulation.problem
        self._names = problem.input_names
        self._safety = safety
        self._gauges = Gauges("input", self._names)
        self._limits = declared_limits(formulation, self._names)
        self.set_points = problem.parameters[problem.slots.last_inputs]
        self._is_known = np.zeros(len(self._names), dtype=bool)  # or else the set-point is only the declared value

    def read(self, data: SampleData) -> InputReport:
        """Check the names, and change nothing."""
        applied, is_given = self._read(data.applied)
        manual = dict.fromkeys([data.manual] if isinstance(data.manual, str) else data.manual, 0.0)
        limited = self._gauges.positions(data.limits).tolist() if data.limits else []
        ranges = dict(zip(limited, data.limits.values(), strict=True))
        return InputReport(applied, is_given, self._read(data.stored)[0], self._read(manual or None)[1], ranges)

    def _read(self, given: Mapping[str, float] | None) -> tuple[np.ndarray, np.ndarray]:
        if given is None:
            return np.full(len(self._names), np.nan), np.zeros(len(self._names), dtype=bool)
        return self._gauges.read(given)

    def take(self, report: InputReport, parameters: np.ndarray) -> tuple[np.ndarray, list[Trouble]]:
        """What the plant had over the last sample, NaN where nothing usable tells, and what was wrong with the data."""
        if not (report.is_given.any() or np.isfinite(report.stored).any()):
            return report.applied, []
        is_lost = report.is_given & ~np.isfinite(report.applied)
        stored = self._usable(report.stored, self._wild(report.stored, np.True_, parameters), report.is_manual)
        self.set_points = np.where(np.isfinite(stored), stored, self.set_points)
        self._is_known |= np.isfinite(stored)
        is_wild = self._wild(report.applied, report.is_manual, parameters)
        applied = self._usable(report.applied, is_wild, report.is_manual)
        # Only the first read-back stands in for a set-point that nobody has told us, unless an operator moves it.
        follows_plant = np.isfinite(applied) & np.isnan(stored) & (report.is_manual | ~self._is_known)
        self.set_points = np.where(follows_plant, applied, self.set_points)
        self._is_known |= follows_plant
        faults = {"is not a finite number": is_lost, "is far outside its limits": is_wild}
        troubles = [self._trouble(fault, has_it) for fault, has_it in faults.items() if has_it.any()]
        return np.where(np.isfinite(applied), applied, stored), troubles

    def _wild(self, values: np.ndarray, is_others: np.ndarray | np.bool_, parameters: np.ndarray) -> np.ndarray:
        """`is_others` are the inputs that somebody else may have moved."""
        if not np.isfinite(values).any():
            return np.zeros(len(values), dtype=bool)
        is_ours = self._is_known & ~is_others
        lower, upper = self._safety.bounds(parameters)
        limits = self._limits._replace(lower=lower, upper=upper)
        least, most = limits.plausible(self.set_points, np.where(is_ours, _FAR_IN_CONTROL, FAR))
        magnitudes = np.maximum(limits.sizes, np.abs(self.set_points))
        leap = np.maximum(_FAR_IN_MOVES * self._safety.rate_limits(parameters), FAR * magnitudes)
        is_unbounded = np.where(values > self.set_points, np.isinf(upper), np.isinf(lower))
        has_leapt = is_ours & is_unbounded & (np.abs(values - self.set_points) > leap)
        return np.isfinite(values) & ((values < least) | (values > most) | has_leapt)

    def _usable(self, values: np.ndarray, is_wild: np.ndarray, is_manual: np.ndarray) -> np.ndarray:
        values = np.where(is_wild | np.isinf(values), np.nan, values)
        whole = np.round(values) + 0.0
        is_whole = self._safety.is_integer & (is_manual | (np.abs(values - whole) <= _NEARLY_WHOLE))
        return np.where(is_whole, whole, values)

    def _trouble(self, fault: str, has_it: np.ndarray) -> Trouble:
        names = [self._names[position] for position in np.flatnonzero(has_it)]
        return Trouble(Cause.BAD_DATA, f"the applied value of {listing(names)} {fault}, so the last move is assumed")

    def moved(self, inputs: np.ndarray, is_planned: np.ndarray) -> None:
        self.set_points = inputs.copy()
        self._is_known |= is_planned

    def snapshot(self) -> dict[str, Any]:
        return {"set_points": self.set_points.copy(), "knows_set_points": self._is_known.copy()}

    def restore(self, snapshot: dict[str, Any], last_inputs: np.ndarray, is_planned: np.ndarray) -> None:
        """The first releases stored only the last move."""
        self.set_points = snapshot.get("set_points", last_inputs).copy()
        self._is_known = snapshot.get("knows_set_points", is_planned).copy()
