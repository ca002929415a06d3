"""One subsystem's Kalman filter, in square-root form. Its slopes are taken anew at each sample."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour
from dmpc_pyomo.agent.estimation.sample_model import Transition
from dmpc_pyomo.agent.estimation.uncertainty import Uncertainty


class KalmanFilter:
    """Noise acts on the equations during a sample, so a reading at its end may depend on any variable."""

    def __init__(self, member: Neighbour, uncertainty: Uncertainty) -> None:
        self.member = member
        self.uncertainty = uncertainty
        self.places = np.array([handle.place for handle in uncertainty.handles], dtype=np.intp)
        self.factors = np.array([handle.factor for handle in uncertainty.handles])
        self.mean = np.array([handle.start for handle in uncertainty.handles])
        self.unbounded = self.mean  # the last Kalman step's, whatever became of it
        self.root = uncertainty.initial_root  # of the covariance
        self.state_count = len(member.states)
        # Beside the states: the quantity whose value each has after a sample.
        self.carried = [*range(self.state_count, uncertainty.present_count), *uncertainty.newer]
        self._initial_root = self.root

    def given(self, inputs: np.ndarray, parameters: np.ndarray, passes: bool) -> np.ndarray:
        given = self.member.given(self.mean[: self.state_count], inputs, parameters, passes)
        given[self.places] = self.factors * self.mean
        return given

    def restart(self, mean: np.ndarray) -> None:
        """Start from this estimate, and trust it no more than the first. Its earlier values are not read."""
        self.mean = mean[self.uncertainty.origins]
        self.root = self._initial_root
        self.unbounded = self.mean

    def update(self, given: np.ndarray, transition: Transition, readings: np.ndarray, doubt: np.ndarray) -> None:
        """Move on by `transition`, and correct by the readings that are not NaN."""
        read = np.flatnonzero(np.isfinite(readings))
        count = self.state_count
        gain, self.root = self.advanced(self.root, transition.slopes, read, given[-1], doubt)
        surprise = readings[read] - transition.outputs[self.member.model.readings][read]
        others = self.mean[self.carried] if given[-1] else self.mean[count:]
        self.mean = np.concatenate([transition.outputs[:count], others]) + gain @ surprise
        self.unbounded = self.mean

    def spread(self, root: np.ndarray, slopes: np.ndarray, passes: float) -> np.ndarray:
        """A root of the covariance of what it publishes over a sample.

        Its neighbours take that for independent noise, which round a loop could grow without end. So it is
        never more than it would be at the start.
        """
        sources = slopes[self.member.model.sources]
        found = self._through(sources, root, passes)
        most = np.linalg.norm(self._through(sources, self._initial_root, passes), axis=1)
        lengths = np.linalg.norm(found, axis=1)
        return found * np.divide(most, lengths, out=np.ones(len(most)), where=lengths > most)[:, None]

    def advanced(
        self, root: np.ndarray, slopes: np.ndarray, read: np.ndarray, passes: float, doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain of the sensors that are `read`, and the root after them. `doubt` is that of the interactions."""
        uncertainty = self.uncertainty
        model = self.member.model
        count = self.state_count
        sensors = len(read)
        slopes = slopes[np.concatenate([model.readings.start + read, np.arange(count)])]
        # Times its transpose, this is the covariance of the readings, the states and the disturbances.
        spread = np.zeros((sensors + len(root), sensors + 2 * len(root) + doubt.shape[1]))
        own = slice(sensors, sensors + 2 * len(root))
        spread[:sensors, :sensors] = np.diag(uncertainty.sensor_noise[read])
        spread[: len(slopes), own] = self._through(slopes, root, passes)
        spread[: len(slopes), own.stop :] = slopes[:, model.interactions] @ doubt
        others = root[self.carried] if passes else root[count:]
        spread[len(slopes) :, own] = np.hstack([others, passes * np.diag(uncertainty.process_noise)[count:]])
        upper = np.asarray(np.linalg.qr(spread.T, mode="r"))
        gain = np.linalg.solve(upper[:sensors, :sensors], upper[:sensors, sensors:]).T
        return gain, np.ascontiguousarray(upper[sensors:, sensors:].T)

    def _through(self, slopes: np.ndarray, root: np.ndarray, passes: float) -> np.ndarray:
        """What its errors at the start of a sample, and its noise during it, do to some outputs."""
        by_noise = slopes[:, self.uncertainty.noise_places] * self.uncertainty.noise_factors
        return np.hstack([slopes[:, self.places] * self.factors @ root, passes * by_noise])

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"mean": self.mean.copy(), "root": self.root.copy()}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self.mean = snapshot["mean"].copy()
        self.root = snapshot["root"].copy()
