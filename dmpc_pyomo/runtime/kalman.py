"""One subsystem's Kalman filter, in square-root form. Its slopes are taken anew at each sample."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.runtime.neighbourhood import Neighbour
from dmpc_pyomo.runtime.sample_model import Transition
from dmpc_pyomo.runtime.uncertainty import Uncertainty


class KalmanFilter:
    """Noise acts on the equations during a sample, so a reading at its end may depend on any variable."""

    def __init__(self, member: Neighbour, uncertainty: Uncertainty) -> None:
        self.member, self.uncertainty = member, uncertainty
        self.places = np.array([handle.place for handle in uncertainty.handles], dtype=np.intp)
        self.factors = np.array([handle.factor for handle in uncertainty.handles])
        self.mean = np.array([handle.start for handle in uncertainty.handles])
        self.root = np.diag(uncertainty.initial_error)  # of the covariance
        self.state_count = len(member.states)

    def given(self, inputs: np.ndarray, parameters: np.ndarray, passes: bool) -> np.ndarray:
        given = self.member.given(self.mean[: self.state_count], inputs, parameters, passes)
        given[self.places] = self.factors * self.mean
        return given

    def restart(self) -> None:
        """Trust the estimate no more than at the start."""
        self.root = np.diag(self.uncertainty.initial_error)

    def update(self, given: np.ndarray, transition: Transition, readings: np.ndarray) -> None:
        """Move on by `transition`, and correct by the readings that are not NaN."""
        uncertainty, model, count = self.uncertainty, self.member.model, self.state_count
        read = np.flatnonzero(np.isfinite(readings))
        rows = np.concatenate([model.readings.start + read, np.arange(count)])
        slopes, sensors, passes = transition.slopes[rows], len(read), given[-1]
        by_noise = slopes[:, uncertainty.noise_places] * uncertainty.noise_factors
        # Times its transpose, this is the covariance of the readings, the states and the disturbances.
        spread = np.zeros((sensors + len(self.mean), sensors + 2 * len(self.mean)))
        spread[:sensors, :sensors] = np.diag(uncertainty.sensor_noise[read])
        spread[: len(rows), sensors:] = np.hstack(
            [slopes[:, self.places] * self.factors @ self.root, passes * by_noise]
        )
        spread[len(rows) :, sensors:] = np.hstack([self.root, passes * np.diag(uncertainty.process_noise)])[count:]
        lower = np.linalg.qr(spread.T, mode="r").T
        surprise = np.linalg.solve(lower[:sensors, :sensors], readings[read] - transition.outputs[rows[:sensors]])
        self.mean = (
            np.concatenate([transition.outputs[:count], self.mean[count:]]) + lower[sensors:, :sensors] @ surprise
        )
        self.root = np.ascontiguousarray(lower[sensors:, sensors:])

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"mean": self.mean.copy(), "root": self.root.copy()}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self.mean, self.root = snapshot["mean"].copy(), snapshot["root"].copy()
