"""Tells the user when a run without preview keeps a declared forecast from the controller."""

from __future__ import annotations

import logging

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo.agent.feed import started_at
from dmpc_pyomo.closed_loop.signals import Signals
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.signal_trajectories import continuations

_log = logging.getLogger("dmpc_pyomo")


class HiddenForecasts:
    """Warns once: at the start if a declared signal changes within the first horizon, or else when one does."""

    def __init__(self, model: Formulation, schedule: Signals) -> None:
        problem = model.problem.nominal
        # A horizon of one sample has no future to hide, and a decomposed model's Params were not declared as signals.
        can_hide = problem.horizon > 1 and not model.model_index.origin
        declared = set(schedule.declared_alone() if can_hide else ())
        values = started_at(model, model.problem.parameters, schedule.start)[problem.slots.signals]
        changes = np.ptp(values, axis=1) > 0
        names = [name for name, does in zip(problem.signal_names, changes, strict=True) if does and name in declared]
        courses = continuations(model.model_index, schedule.start)
        self._courses = {name: course for name, course in courses.items() if name in declared}
        self._last_declared = problem.horizon - 1
        self._warn(names)

    def look_at(self, sample: int) -> None:
        """A rule is asked only about samples that the run has reached, since it may have no answer for others."""
        if sample > self._last_declared:
            self._warn([name for name, course in self._courses.items() if course.changes_in(sample)])

    def _warn(self, names: list[str]) -> None:
        if not names:
            return
        self._courses = {}
        _log.warning(
            "The declared values of %s change with time, but this run tells the controller only the present one. Give "
            "preview=True (or --preview) if it is a forecast, and preview=False if the controller is not to know.",
            listing(names, most=3),
        )
