"""Integrates an FMU that has only equations, from event to event, with SciPy's Radau method.

FMPy's own loop cannot be paused for a move, and its solver loses an error that the FMU reports inside a step.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.integrate import Radau

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.closed_loop.outside.fmu.archive import Archive, Variable
from dmpc_pyomo.closed_loop.outside.fmu.instance import TOLERANCE, Instance, explained

_LEAST_STEPS = 8  # a sample, so that a short pulse or crossing is not stepped over
_LEAST_SIZE = 1e-6  # of its nominal value, for a state that has been zero so far
_SAME_TIME = 1e-11  # of a sample: how closely an event is located
_MOST_EVENTS = 10_000  # a sample, and rounds of one event. More are taken for a switch that chatters.


class ModelExchange:
    def __init__(self, archive: Archive, time: float, values: Mapping[Variable, float]) -> None:
        self._archive = archive
        self._instance = Instance(archive, time, values)
        self._fmu = fmu = self._instance.fmu
        self._get_rates = fmu.getDerivatives if archive.is_fmi2 else fmu.getContinuousStateDerivatives
        self._count = archive.description.numberOfContinuousStates
        self._time = time
        self._largest = np.zeros(self._count)  # of each state so far
        with explained():
            self._next_event = self._leave_event_mode()

    def get(self, variables: list[Variable]) -> list[float]:
        with explained():
            return self._instance.get(variables)

    def advance(self, values: Mapping[Variable, float], duration: float) -> None:
        end = self._time + duration
        margin = max(_SAME_TIME * duration, 4 * math.ulp(end))
        with explained(), np.errstate(all="ignore"):
            self._take_event(values)
            for _ in range(_MOST_EVENTS):
                is_timed = self._next_event <= end + margin
                until = self._next_event if is_timed else end
                if self._integrate(until, duration / _LEAST_STEPS, margin) or is_timed:
                    self._take_event({})
                if self._time >= end - margin:
                    return
        raise ConvergenceError(f"it has over {_MOST_EVENTS:,} events in one sample, near its time {self._time:g}.")

    def close(self) -> None:
        self._instance.close()

    def _take_event(self, values: Mapping[Variable, float]) -> None:
        self._fmu.enterEventMode()
        self._instance.set(values)
        self._next_event = self._leave_event_mode()

    def _leave_event_mode(self) -> float:
        """Let the discrete states settle, and return the time of the next event that is known beforehand."""
        update = self._fmu.newDiscreteStates if self._archive.is_fmi2 else self._fmu.updateDiscreteStates
        for _ in range(_MOST_EVENTS):
            needs_more, wants_to_end, _, _, has_next, next_time = update()
            self._refuse_to_end(wants_to_end)
            if not needs_more:
                self._fmu.enterContinuousTimeMode()
                return next_time if has_next else math.inf
        raise ConvergenceError(f"its discrete states do not settle at its time {self._time:g}.")

    def _refuse_to_end(self, wants_to_end: bool) -> None:
        if wants_to_end:
            raise ConvergenceError(f"it ended the simulation at its time {self._time:g}.")

    def _integrate(self, until: float, longest_step: float, margin: float) -> bool:
        """Go on to that time, or to an event before it. It returns whether it stopped at such an event."""
        states = _filled(self._fmu.getContinuousStates, self._count)
        if until - self._time <= margin:
            self._time = max(until, self._time)
            self._put(self._time, states)
            return False
        signs = self._signs()
        if not np.isfinite(self._rates(self._time, states)).all():
            raise ConvergenceError(f"its derivatives are not finite at its time {self._time:g}.")
        # SciPy steps over the whole span at once if there are no states, so one that stands still is added.
        solver = Radau(
            lambda time, padded: np.append(self._rates(time, padded[:-1]), 0.0),
            self._time,
            np.append(states, 0.0),
            until,
            max_step=longest_step,
            rtol=TOLERANCE,
            atol=TOLERANCE * np.append(self._sizes(states), 1.0),
        )
        while solver.status == "running":
            self._step(solver)
            self._time = solver.t
            self._put(solver.t, solver.y[:-1])
            has_crossed = (self._signs() != signs).any()
            if has_crossed:
                self._time = self._go_to_crossing(solver, signs, margin)
            if self._complete_step() or has_crossed:
                return True
        return False

    def _step(self, solver: Any) -> None:
        try:
            problem = solver.step()
        except ValueError as error:  # from the factorisation of a Jacobian that is not finite
            problem = str(error)
        if problem:
            raise ConvergenceError(
                f"its integration failed at its time {solver.t:g}, as when a state leaves the equations' domain."
            )

    def _go_to_crossing(self, solver: Any, signs: np.ndarray, margin: float) -> float:
        """Put the FMU just past the first change of sign in the last step, where it sees the event itself."""
        course = solver.dense_output()
        before = solver.t_old
        after = solver.t
        while after - before > margin:
            middle = (before + after) / 2
            self._put(middle, course(middle)[:-1])
            if (self._signs() == signs).all():
                before = middle
            else:
                after = middle
        self._put(after, course(after)[:-1])
        return after

    def _complete_step(self) -> bool:
        """Whether the FMU asks for an event."""
        wants_event, wants_to_end = self._fmu.completedIntegratorStep()
        self._refuse_to_end(wants_to_end)
        return wants_event

    def _sizes(self, states: np.ndarray) -> np.ndarray:
        """Most FMUs leave every nominal value at 1, so a state that has stayed far below is measured by itself."""
        self._largest = np.maximum(self._largest, np.abs(states))
        nominal = np.abs(_filled(self._fmu.getNominalsOfContinuousStates, self._count))
        nominal[nominal == 0] = 1.0
        return np.clip(self._largest, _LEAST_SIZE * nominal, nominal)

    def _put(self, time: float, states: np.ndarray) -> None:
        self._fmu.setTime(time)
        if self._count:
            self._fmu.setContinuousStates((ctypes.c_double * self._count)(*states), self._count)

    def _rates(self, time: float, states: np.ndarray) -> np.ndarray:
        self._put(time, states)
        return _filled(self._get_rates, self._count)

    def _signs(self) -> np.ndarray:
        return _filled(self._fmu.getEventIndicators, self._archive.description.numberOfEventIndicators) > 0


def _filled(getter: Callable[[Any, int], Any], count: int) -> np.ndarray:
    values = (ctypes.c_double * count)()
    if count:
        getter(values, count)
    return np.array(values[:], dtype=float)
