"""Steps an FMU that has its own solver, in steps that are short enough for that solver.

Some exporters take one Euler step a call, and no FMU says whether it does. So a twin of the FMU runs in steps that are
twice as long. When the two part, the steps are halved and the run so far is repeated. That asks nothing optional of the
FMU, such as saving its state or changing its step.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping

import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.closed_loop.outside.fmu.archive import Archive, Variable
from dmpc_pyomo.closed_loop.outside.fmu.instance import Instance, explained

_log = logging.getLogger("dmpc_pyomo")
_AGREEMENT = 3e-5  # of the range that a variable has covered, which keeps a quadratic cost within 1e-4
_WORTH_A_WARNING = 1e-4  # the same, once the steps are as short as they get
_LEAST_RANGE = 1e-2  # of its value, for a variable that has hardly moved
_LEAST_SHARE_OF_NOMINAL = 1e-12  # below this, a variable that should be zero is only round-off
_MOST_STEPS = 2**16  # a sample
_STEPS_TO_BELIEVE_A_FAILURE = 2**10  # with fewer, it may be that of an unstable Euler step
_MOST_GIVEN_STEPS = 10**8  # a sample, which would take minutes with the lightest FMU

Sample = tuple[Mapping[Variable, float], float]  # the values to set, and the time that then passes


class _Stepper:
    """An instance that takes each sample in the same number of steps."""

    def __init__(self, archive: Archive, time: float, values: Mapping[Variable, float], steps: int) -> None:
        self.instance = Instance(archive, time, values)
        self.steps = steps
        self.failure: ConvergenceError | None = None
        self._time = time

    def advance(self, values: Mapping[Variable, float], duration: float) -> None:
        """A failure is kept, and the instance then stands still."""
        if self.failure is not None:
            return
        try:
            with explained():
                self.instance.set(values)
                self._step_through(duration)
        except ConvergenceError as error:
            self.failure = error

    def _step_through(self, duration: float) -> None:
        do_step = self.instance.fmu.doStep
        length = duration / self.steps
        for _ in range(self.steps):
            outcome = do_step(self._time, length)
            self._time += length  # as the FMU adds it up, which may check that the steps join
            if outcome is not None and outcome[1]:
                raise ConvergenceError(f"it ended the simulation at its time {outcome[3]:g}.")

    def get(self, variables: list[Variable]) -> np.ndarray:
        """NaN after a failure."""
        if self.failure is not None:
            return np.full(len(variables), np.nan)
        with explained():
            return np.array(self.instance.get(variables))


class CoSimulation:
    """The twins are compared in the `watched` variables. With a `step`, or one that the FMU fixes, there is no twin."""

    def __init__(
        self,
        archive: Archive,
        time: float,
        values: Mapping[Variable, float],
        watched: list[Variable],
        step: float | None,
    ) -> None:
        self._archive = archive
        self._start = time, values
        self._step = step
        self._fixed_step = None if step else _fixed_step(archive)
        self._watched = [one for one in watched if one.is_real]
        self._history: list[Sample] = []
        self._coarse = None if step or self._fixed_step else self._replayed(1)
        self._fine = self._replayed(2)
        self._lowest = self._highest = self._fine.get(self._watched)

    def get(self, variables: list[Variable]) -> list[float]:
        return self._fine.get(variables).tolist()

    def advance(self, values: Mapping[Variable, float], duration: float) -> None:
        if self._step or self._fixed_step:
            self._fine.steps = self._steps_in(duration)
        self._fine.advance(values, duration)
        if self._coarse is not None:
            self._coarse.advance(values, duration)
            self._history.append((values, duration))
            self._refine()
        if self._fine.failure is not None:
            raise self._fine.failure

    def close(self) -> None:
        self._drop_twin()
        self._fine.instance.close()

    def _steps_in(self, duration: float) -> int:
        count = duration / (self._step or self._fixed_step or duration)
        if count > _MOST_GIVEN_STEPS:
            raise DmpcError(f"a sample of {duration:g} would take {count:.3g} steps. Give a longer step.")
        if math.isclose(count, round(count)):
            return round(count)
        if self._fixed_step:
            raise DmpcError(
                f"its fixed step, {self._fixed_step:g}, does not divide the sample, which is {duration:g} in its time. "
                "Change sample_time, or give a step that it can take."
            )
        return math.ceil(count)

    def _refine(self) -> None:
        """Halve the steps until the twins agree, or until that has proved useless."""
        while self._coarse is not None:
            present = self._fine.get(self._watched)
            gaps = self._gaps(present, self._coarse.get(self._watched))
            has_failed = self._fine.failure is not None
            if not has_failed and (gaps <= _AGREEMENT).all():
                self._lowest = np.fmin(self._lowest, present)
                self._highest = np.fmax(self._highest, present)
                return
            if has_failed and self._coarse.failure is not None and self._fine.steps >= _STEPS_TO_BELIEVE_A_FAILURE:
                return
            if self._fine.steps >= _MOST_STEPS:
                self._give_up(gaps)
                return
            self._drop_twin()
            self._coarse = self._fine
            self._fine = self._replayed(2 * self._coarse.steps)

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """As shares of each variable's range. They are NaN where a twin has run away."""
        nominal = np.array([float(one.declared.nominal or 1.0) for one in self._watched])
        with np.errstate(all="ignore"):
            covered = np.fmax(self._highest, fine) - np.fmin(self._lowest, fine)
            least = _LEAST_RANGE * np.abs(fine) + _LEAST_SHARE_OF_NOMINAL * np.abs(nominal)
            gaps = np.abs(fine - coarse) / np.maximum(covered, least)
        # With steps this short, NaN from both is what the FMU has to say: a missing reading.
        is_missing = np.isnan(fine) & np.isnan(coarse) & (self._fine.steps >= _STEPS_TO_BELIEVE_A_FAILURE)
        return np.where(is_missing, 0.0, gaps)

    def _give_up(self, gaps: np.ndarray) -> None:
        self._drop_twin()
        self._history = []
        if self._fine.failure is None and not (gaps <= _WORTH_A_WARNING).all():
            worst = int(np.argmax(gaps))
            _log.warning(
                "%s still depends on the length of its steps with %d of them a sample: '%s' changes by %.2g %% of its "
                "range. The run goes on with those steps. Export it for model exchange or with a better solver, or "
                "give FmuPlant a step if it is random.",
                *(self._archive.label, self._fine.steps, self._watched[worst].name, 100 * gaps[worst]),
            )

    def _replayed(self, steps: int) -> _Stepper:
        stepper = _Stepper(self._archive, *self._start, steps)
        for sample in self._history:
            stepper.advance(*sample)
        return stepper

    def _drop_twin(self) -> None:
        if self._coarse is not None:
            self._coarse.instance.close()
        self._coarse = None


def _fixed_step(archive: Archive) -> float | None:
    """That of an FMU with a fixed-step solver, for which shorter steps are no better and may be wrong."""
    capabilities = archive.capabilities
    step = capabilities.fixedInternalStepSize
    if not step and not capabilities.canHandleVariableCommunicationStepSize:
        step = getattr(archive.description.defaultExperiment, "stepSize", None)
    return float(step or 0.0) or None
