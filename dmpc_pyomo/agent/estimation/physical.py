"""Keeps an estimate within what a state can be at all: no amount is below zero, and no fraction above one.

Other hard bounds may be limits of operation, and an estimate that kept to those would hide that the plant broke them.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.estimation.kalman import KalmanFilter

_SURE = 4.0  # standard deviations of a sensor's noise


class PhysicalBounds:
    def __init__(self, own: KalmanFilter, parameters: np.ndarray) -> None:
        observer = own.member.observer
        data = np.concatenate([parameters[observer.bound_tape.parameters], own.member.constants])
        by_state = np.abs(own.member.model.instant_slopes(observer, data)[1][:, observer.states])
        self._in_noise = (by_state / own.uncertainty.sensor_noise[:, None]).max(axis=0, initial=0.0)

    def within(self, states: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A state stays outside only if a sensor of its own shows it there."""
        is_amount = lower == 0
        inside = np.clip(states, np.where(is_amount, 0.0, -np.inf), np.where(is_amount & (upper == 1), 1.0, np.inf))
        return np.where(np.abs(states - inside) * self._in_noise > _SURE, states, inside)
