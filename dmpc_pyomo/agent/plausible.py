"""The one rule for a value that no plant can have, such as the -9999 of a failed transmitter.

Distances count in the magnitude of a quantity's own numbers, so the rule does not depend on its units. The margins are
wide, since a plant that has really left a limit is just the one whose readings are needed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

FAR = 20.0  # magnitudes beyond a limit
_FAR_FROM_SOFT = 50.0  # times the band between soft limits, which may be much narrower than the plant's travel
_ALIKE = 2.0  # two readings within this factor of each other may be of one real excursion
_MOVED = 1e-3  # of such a reading. Less may be the noise on a failure's mark.
_FARTHEST_JUMP = 100.0  # times the farthest that is believed at once
_LEAST_RANGE = 0.1  # of a range's distance from zero, so that a narrow one leaves room for a plant that starts cold
_OVERFLOW = 1e20  # where there is no limit. Devices mark a failure with 1e30, or with a Float's largest value.
_BEYOND_ALL_KNOWN = 1e6  # magnitudes, for a quantity such as a number density that really is so large


class Limits(NamedTuple):
    """Of some quantities. A side with no limit is infinite."""

    lower: np.ndarray
    upper: np.ndarray
    is_soft: np.ndarray
    sizes: np.ndarray  # as guessed, or zero

    def plausible(self, seen: np.ndarray | float = 0.0, far: np.ndarray | float = FAR) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that can be believed. `seen` are magnitudes that the quantities are known to reach."""
        ends = np.abs([self.lower, self.upper])
        magnitudes = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
        magnitudes = np.fmax(np.maximum(magnitudes, self.sizes), np.abs(seen))
        widths = self.upper - self.lower
        bands = np.where(np.isfinite(widths), widths, magnitudes)
        margins = np.maximum(far * magnitudes, _FAR_FROM_SOFT * bands * self.is_soft)
        margins[margins == 0] = np.inf
        overflow = np.maximum(_OVERFLOW, _BEYOND_ALL_KNOWN * magnitudes)
        return np.maximum(self.lower - margins, -overflow), np.minimum(self.upper + margins, overflow)

    def readable(self, seen: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The same for a sensor. A range away from zero counts from its own end, so that kelvin do as Celsius do."""
        is_closed = np.isfinite(self.upper - self.lower)
        origin = np.where(is_closed, np.clip(0.0, self.lower, self.upper), 0.0)
        sizes = np.maximum(self.sizes - np.abs(origin), _LEAST_RANGE * np.abs(origin))
        # Only near zero do soft limits say nothing of how far the plant can go.
        is_soft = self.is_soft & (2 * np.abs(origin) < self.upper - self.lower)
        shifted = Limits(self.lower - origin, self.upper - origin, is_soft, sizes)
        least, most = shifted.plausible(np.maximum(np.abs(seen) - np.abs(origin), 0.0))
        return least + origin, most + origin


def declared_limits(formulation: Formulation, names: Sequence[str]) -> Limits:
    """Of states, inputs and Measurements by name, as the flowsheet declares them now."""
    model_index = formulation.model_index
    families = {one.name: one for unit in model_index.units for one in (*unit.variables, *unit.measurements)}
    rows = []
    for family in map(families.__getitem__, names):
        if family in formulation.guesses:
            rows.append((*_of_variable(model_index, family), formulation.guesses[family].scale))
        else:
            rows.append((*_of_measurement(model_index, family), 0.0))
    lower, upper, is_soft, sizes = np.array(rows, dtype=float).reshape(-1, 4).T
    return Limits(lower, upper, is_soft > 0, sizes)


def plausible_ranges(formulation: Formulation) -> dict[str, tuple[float, float]]:
    """By name, for every state, input and Measurement, before anything has been read."""
    measurements = [one.name for unit in formulation.model_index.units for one in unit.measurements]
    sensors = [*formulation.problem.state_names, *measurements]
    inputs = formulation.problem.input_names
    of_sensors = np.column_stack(declared_limits(formulation, sensors).readable())
    of_inputs = np.column_stack(declared_limits(formulation, inputs).plausible())
    return dict(zip([*sensors, *inputs], map(tuple, [*of_sensors.tolist(), *of_inputs.tolist()]), strict=True))


def _of_variable(model_index: ModelIndex, family: Family) -> tuple[float, float, bool]:
    """A bound that follows a signal may be anywhere later on."""
    member = family.at.get(model_index.first_end, next(iter(family.at.values())))
    lower, upper = bounds_of(member)
    moves = [follows_signal(model_index, bound) for bound in _pyomo.declared_bounds(member)]
    return -np.inf if moves[0] else lower, np.inf if moves[1] else upper, family.is_soft


def _of_measurement(model_index: ModelIndex, sensor: Family) -> tuple[float, float, bool]:
    """What it reads while its variables are within their limits."""
    no_limits = -np.inf, np.inf, False
    if model_index.first_end not in sensor.at:
        return no_limits
    expression = sensor.at[model_index.first_end].expr
    read = [family for leaf in leaves(expression) if (family := model_index.place(leaf)[0]) is not None]
    if not read or any(family.source.kind in ("signal", "clock") or family.kind == "past" for family in read):
        return no_limits
    if read[0].kind == "delayed" and expression.is_variable_type():
        return _of_variable(model_index, read[0].source)
    members = [family.at[model_index.first_end] for family in read if model_index.first_end in family.at]
    if any(follows_signal(model_index, bound) for one in members for bound in _pyomo.declared_bounds(one)):
        return no_limits
    try:
        lower, upper = compute_bounds_on_expr(expression)
    except Exception:  # Pyomo's interval arithmetic raises many kinds of error outside a function's domain
        return no_limits
    is_soft = any(family.is_soft for family in read)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper, is_soft


class Screen:
    """Finds the wild ones among a sample's readings.

    The margins grow with the last reading that was believed, so a plant that drifts far is followed. After a jump, a
    reading that moves a little is a plant's and is believed, while the mark of a failed transmitter stays the same.
    """

    def __init__(self, formulation: Formulation, names: Sequence[str]) -> None:
        self._formulation = formulation
        self._names = names
        self._believed = np.zeros(len(names))  # the last one
        self._largest = np.zeros(len(names))  # the magnitude of those within the limits
        self._doubted = np.full(len(names), np.nan)  # the first of the latest wild readings that were alike
        details = formulation.problem.outline.details
        self._floors = self._bounded_by(details.lower_signals)
        self._ceilings = self._bounded_by(details.upper_signals)
        self.read_limits()

    def _bounded_by(self, signals: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
        """The sensors that have one of these signals as a bound, and the slots of the signals' present values."""
        problem = self._formulation.problem
        slots = dict(zip(problem.signal_names, problem.slots.signals[:, 0], strict=True))
        found = {at: slots[signals[name]] for at, name in enumerate(self._names) if signals.get(name) in slots}
        return np.array(list(found), dtype=np.intp), np.array(list(found.values()), dtype=np.intp)

    def read_limits(self) -> None:
        self._limits = declared_limits(self._formulation, self._names)

    def follow_signals(self, parameters: np.ndarray) -> None:
        """A bound that is a signal is the widest that it has been, since the plant may still be there."""
        sides = (self._limits.lower, self._floors, np.minimum), (self._limits.upper, self._ceilings, np.maximum)
        for bounds, (sensors, slots), wider in sides:
            widest = wider(bounds[sensors], parameters[slots])
            bounds[sensors] = np.where(np.isfinite(widest), widest, parameters[slots])

    def wild(self, readings: np.ndarray) -> np.ndarray:
        """Whether each is wild. It changes nothing."""
        is_outside = (readings < self._limits.lower) | (readings > self._limits.upper)
        if not (is_outside | (np.abs(readings) > _OVERFLOW)).any():
            return is_outside
        least, most = self._limits.readable(np.maximum(np.abs(self._believed), self._largest))
        with np.errstate(all="ignore"):
            has_moved = np.abs(readings / self._doubted - 1) > _MOVED
            is_in_reach = np.abs(readings) <= _FARTHEST_JUMP * np.abs(np.where(readings < least, least, most))
        is_alive = self._is_like_doubted(readings) & has_moved & is_in_reach
        return ((readings < least) | (readings > most)) & np.isfinite(readings) & ~is_alive

    def _is_like_doubted(self, readings: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            ratios = readings / self._doubted
        return (ratios > 1 / _ALIKE) & (ratios < _ALIKE)

    def remember(self, readings: np.ndarray, is_wild: np.ndarray) -> None:
        is_read = np.isfinite(readings)
        is_inside = is_read & ~is_wild & (readings >= self._limits.lower) & (readings <= self._limits.upper)
        np.maximum(self._largest, np.abs(readings), out=self._largest, where=is_inside)
        np.copyto(self._believed, readings, where=is_read & ~is_wild)
        self._doubted[is_read & ~is_wild] = np.nan
        if is_wild.any():
            np.copyto(self._doubted, readings, where=is_wild & ~self._is_like_doubted(readings))

    def snapshot(self) -> np.ndarray:
        return np.array([self._believed, self._largest, self._doubted])

    def restore(self, snapshot: np.ndarray | None) -> None:
        """The first releases have none."""
        if snapshot is not None:
            self._believed, self._largest, self._doubted = snapshot.copy()
