"""Guessed sizes are held against the sensors' noise, before an estimator takes its defaults from them.

A bound of 1e9 that stands for none, or an initial value of 1e-9 that stands for zero, says nothing of a size.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dmpc_pyomo.agent.estimation.estimator import Deviations, Estimator
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour
from dmpc_pyomo.agent.estimation.uncertainty import INITIAL_ERROR, NOISE
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel

_FINEST = 1e-5  # of its range, the noise of a very good sensor
_WIDEST = 30.0  # a size within this factor of the variable's value is believed, whatever the sensors are
# With no noise to go by, only a size that is both this large and this far beyond all other numbers is doubted.
_LARGE = 1e6
_BEYOND = 1e3


def with_credible_sizes(
    member: Neighbour, data: np.ndarray, view: np.ndarray, values: np.ndarray, horizon: int, options: Estimator
) -> ObserverModel:
    """`view` has the model's slopes over the first sample, and `values` the entries at its end."""
    observer = member.observer
    by_reading = np.abs(member.model.instant_slopes(observer, data)[1])
    is_noisy = observer.noise > 0
    per_noise = _effects(member, by_reading, view, horizon)[is_noisy] / observer.noise[is_noisy, None]
    peaks = per_noise.max(axis=0, initial=0.0)
    is_seen = (peaks > 0) & (peaks < np.inf)
    resolution = 1 / np.where(is_seen, peaks, np.inf)  # the change that shows as much as a sensor's noise
    magnitudes = np.abs(values)
    stated = np.maximum.reduce(
        [
            magnitudes,
            _given(options._process_noise, observer) / NOISE,
            _given(options._initial_error, observer) / INITIAL_ERROR,
        ]
    )
    is_wide = is_seen & (_FINEST * observer.scale > resolution) & (observer.scale > _WIDEST * magnitudes)
    is_far = (stated > 0) & (observer.scale >= np.maximum(_LARGE, _BEYOND * stated)) & ~is_seen
    is_drowned = is_noisy & (by_reading @ observer.scale < observer.noise)
    is_narrow = is_seen & by_reading[is_drowned].any(axis=0) & (observer.scale < resolution)
    is_doubted = (is_wide | is_narrow) & observer.is_sized
    is_blank = is_doubted & (magnitudes <= resolution)
    scale = np.select([is_blank, is_doubted, is_far], [resolution / NOISE, magnitudes, stated], observer.scale)
    is_sized = observer.is_sized & ~is_blank
    states = observer.of_kind("state")
    dots = observer.of_kind("dot")
    scale[dots] = observer.scale[dots] * (scale[states] / observer.scale[states])
    is_sized[dots] = is_sized[states]
    return replace(observer, scale=scale, is_sized=is_sized)


def _effects(member: Neighbour, by_reading: np.ndarray, view: np.ndarray, horizon: int) -> np.ndarray:
    """The most that one unit of each entry moves each reading: at once, or for a state within the horizon."""
    model = member.model
    states = member.observer.states
    effects = by_reading.copy()
    later = view[model.readings, model.start]
    for _ in range(horizon):
        effects[:, states] = np.fmax(effects[:, states], np.abs(later))
        later = later @ view[model.states, model.start]
    return effects


def _given(deviations: Deviations, observer: ObserverModel) -> np.ndarray:
    """An option's value for each entry, or zero."""
    found = np.zeros(len(observer.names))
    for entry in observer.states:
        given = deviations.get(observer.names[entry]) if isinstance(deviations, Mapping) else deviations
        found[entry] = given or 0.0
    return found
