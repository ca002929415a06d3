"""What one subsystem's estimator takes to be uncertain, and by how much.

Every default is a share of a size that comes from the user's own numbers, so none depends on the units.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.detectability import distinguishable, undetectable
from dmpc_pyomo.agent.estimation.estimator import Deviations, Estimator
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour

NOISE = 0.005  # of a sensor, and of a state or disturbance over one sample
INITIAL_ERROR = 0.1
_EXACT = 1e-7  # the noise of a sensor that has none, which keeps two such sensors of one state apart


@dataclass(frozen=True)
class Handle:
    """An estimated quantity enters its subsystem's model at `place`, times `factor`."""

    name: str
    place: int
    factor: float = 1.0
    size: float = np.inf  # of the variable that it acts on, or of its declared value
    start: float = 0.0


@dataclass(eq=False)
class Uncertainty:
    """It estimates the states, the disturbances, and earlier values of states. Deviations are standard ones."""

    handles: list[Handle]
    sizes: np.ndarray
    initial_error: np.ndarray
    process_noise: np.ndarray
    noise_places: np.ndarray  # where each quantity's noise enters the model
    noise_factors: np.ndarray  # and how much, for noise of unit variance
    sensor_noise: np.ndarray
    newer: tuple[int, ...] = ()  # for each earlier value, the quantity whose value it takes as a sample passes

    @property
    def present_count(self) -> int:
        return len(self.handles) - len(self.newer)

    @property
    def origins(self) -> list[int]:
        """Of an earlier value its state, and of any other quantity itself."""
        origins = list(range(self.present_count))
        for newer in self.newer:
            origins.append(origins[newer])
        return origins

    @property
    def initial_root(self) -> np.ndarray:
        """Of the covariance. Before the start a state had its initial value, and so the same error."""
        return np.diag(self.initial_error)[self.origins]


class Assessor:
    """`views` are the model's slopes over one sample: at the initial values, and then a little off them.

    A state `is_idle` if an error in it does no harm unless it moves another state.
    """

    def __init__(
        self,
        member: Neighbour,
        data: np.ndarray,
        views: list[np.ndarray],
        period: int,
        horizon: int,
        is_idle: np.ndarray,
    ) -> None:
        self._member = member
        self._is_idle = is_idle
        self._period = period
        self._horizon = horizon
        observer = member.observer
        model = member.model
        by_equation, by_reading = model.instant_slopes(observer, data)
        self._states = [
            Handle(observer.names[entry], place, 1.0, observer.scale[entry], observer.guess[entry])
            for place, entry in enumerate(observer.states.tolist())
        ]
        dots = dict(zip(observer.of_kind("state").tolist(), observer.of_kind("dot").tolist(), strict=True))
        self.offsets: dict[str, Handle] = {}  # by the variable that an equation gives, in its units over a sample
        for row, entry in enumerate(observer.determines):
            if entry >= 0:
                moved = dots.get(entry, entry)
                factor = by_equation[row, moved] * observer.scale[moved] / observer.scale[entry] or 1.0
                name = observer.names[entry]
                place = model.offsets.start + row
                self.offsets[name] = Handle(f"{name}.disturbance", place, factor, observer.scale[entry])
        sizes = np.abs(by_reading) @ observer.scale
        # A state that starts at zero and has no bounds says nothing of its size, but a sensor's noise does.
        is_blind = ((by_reading != 0) @ ~observer.is_sized | (sizes == 0)) & (observer.noise > 0)
        self._sensor_sizes = np.where(is_blind, observer.noise / NOISE, np.where(sizes > 0, sizes, 1.0))
        # A sensor may have no slope at the initial values alone, as a square has none at zero.
        self._views = sorted(views, key=lambda view: not view[model.readings, : model.offsets.stop].any(axis=1).all())

    def uncertainty(self, options: Estimator, named: list[Handle]) -> Uncertainty:
        observer = self._member.observer
        count = len(self._states)
        view = self._detectable_view(self._states, self._views)
        handles = self._states + (self._automatic(view) if options._disturbances is True else named)
        if named:
            view = self._detectable_view(handles, self._views)
        sizes = self._sizes(view, handles)
        sizes[:count] = np.where(observer.is_sized[observer.states], observer.scale[observer.states], sizes[:count])
        names = [handle.name for handle in handles]
        process_noise = _deviations(options._process_noise, names, count, NOISE * sizes)
        ways = [self.offsets.get(state.name, Handle("", state.place, 0.0)) for state in self._states] + handles[count:]
        noise = np.where(np.isnan(observer.noise), NOISE * self._sensor_sizes, observer.noise)
        return Uncertainty(
            handles=handles,
            sizes=sizes,
            initial_error=_deviations(options._initial_error, names, count, INITIAL_ERROR * sizes),
            process_noise=process_noise,
            noise_places=np.array([way.place for way in ways], dtype=np.intp),
            noise_factors=np.array([way.factor for way in ways]) * process_noise,
            sensor_noise=np.where(noise > 0, noise, _EXACT * self._sensor_sizes),
        )

    def _scaled(self, view: np.ndarray, handles: list[Handle]) -> np.ndarray:
        """The slopes of the next states and the readings."""
        row_sizes = np.concatenate([[state.size for state in self._states], self._sensor_sizes])
        columns = view[: len(row_sizes), [handle.place for handle in handles]] / row_sizes[:, None]
        return columns * [handle.factor * _unit(handle) for handle in handles]

    def _system(self, view: np.ndarray, handles: list[Handle]) -> tuple[np.ndarray, np.ndarray]:
        slopes = self._scaled(view, handles)
        count = len(self._states)
        return np.vstack([slopes[:count], np.eye(len(handles))[count:]]), slopes[count:]

    def _detectable_view(self, handles: list[Handle], views: list[np.ndarray]) -> np.ndarray:
        for view in views:
            transition, readings = self._system(view, handles)
            between = np.linalg.matrix_power(transition, self._period - 1)
            hidden = undetectable(between @ transition, readings @ between)
            idle = np.flatnonzero(self._is_idle).tolist()
            if set(hidden) <= set(idle):
                return view
        sensors = self._member.observer.sensors
        mend = "Declare a Measurement that depends on it"
        raise DmpcError(
            f"The subsystem '{self._member.name}' is not detectable: an error in "
            f"{listing(handles[place].name for place in hidden)} does not die out, and "
            + (f"does not show in {listing(sensors)}. " if sensors else "it has no sensor. ")
            + (f"{mend}, or estimate fewer disturbances." if len(handles) > len(self._states) else f"{mend}.")
        )

    def _automatic(self, view: np.ndarray) -> list[Handle]:
        candidates = list(self.offsets.values())
        states = {state.name for state in self._states}
        is_state = np.array([name in states for name in self.offsets], dtype=bool)
        chosen = distinguishable(self._scaled(view, self._states), self._scaled(view, candidates), is_state)
        return [candidates[place] for place in chosen]

    def _sizes(self, view: np.ndarray, handles: list[Handle]) -> np.ndarray:
        """How much of each moves some sensor by its own size, at the most, within the horizon."""
        transition, readings = self._system(view, handles)
        peaks = np.zeros(len(handles))
        for _ in range(max(self._horizon, min(len(handles), 100))):
            peaks = np.fmax(peaks, np.abs(readings).max(axis=0, initial=0.0))
            readings = readings @ transition
        sizes = np.array([_unit(handle) for handle in handles]) / np.where((peaks > 0) & (peaks < np.inf), peaks, 1.0)
        observer = self._member.observer
        count = len(self._states)
        unsized = {observer.names[entry] + ".disturbance" for entry in np.flatnonzero(~observer.is_sized)}
        most = [np.inf if handle.name in unsized else handle.size for handle in handles[count:]]
        sizes[count:] = np.minimum(sizes[count:], most)
        return sizes


def _unit(handle: Handle) -> float:
    return handle.size if handle.size < np.inf else 1.0


def _deviations(given: Deviations, names: list[str], state_count: int, defaults: np.ndarray) -> np.ndarray:
    if isinstance(given, Mapping):
        return np.array([given.get(name, default) for name, default in zip(names, defaults, strict=True)])
    return defaults if given is None else np.concatenate([np.full(state_count, given), defaults[state_count:]])
