"""The signals of a run: the scenario's, and else as the flowsheets declare them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dmpc_pyomo.agent.feed import started_at
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.signal_trajectories import Continuation, continuations
from dmpc_pyomo.compiler.outline import Outline, QuantityOutline
from dmpc_pyomo.scenarios.schedule import Schedule


@dataclass(frozen=True)
class UndeclaredSignals:
    """Those that only an outside plant has, which a scenario may give."""

    values: dict[str, float] = field(default_factory=dict)  # the first ones
    units: dict[str, str] = field(default_factory=dict)

    def added_to(self, outline: Outline) -> Outline:
        signals = tuple(QuantityOutline(name, None, "signal") for name in self.values)
        details = replace(outline.details, units=outline.details.units | self.units)
        return replace(outline, quantities=outline.quantities + signals, details=details)


NO_UNDECLARED = UndeclaredSignals()


class Signals(Schedule):
    """Of several flowsheets that declare a signal, the last counts.

    The scenario's times count from the start of the run, and the declared rules and sequences go by the clock, which is
    then at `start`. `undeclared` has the values of those that only an outside plant has.
    """

    def __init__(
        self,
        names: list[str],
        formulations: list[Formulation],
        table: pd.DataFrame | None,
        start: float = 0.0,
        undeclared: Mapping[str, float] | None = None,
    ) -> None:
        self.start = start
        declared = dict.fromkeys(names, np.empty(0))
        declared |= {name: np.array([value]) for name, value in (undeclared or {}).items()}
        going_on: dict[str, Continuation | None] = dict.fromkeys(names)
        for formulation in dict.fromkeys(formulations):
            problem = formulation.problem
            own = continuations(formulation.model_index, start)
            parameters = started_at(formulation, problem.parameters, start)
            declared |= dict(zip(problem.signal_names, parameters[problem.slots.signals], strict=True))
            going_on |= {name: own.get(name) for name in problem.signal_names}
        sample_time = formulations[0].model_index.sample_time
        super().__init__(declared, table, sample_time)
        self._going_on = [(row, len(declared[name]), one) for row, name in enumerate(names) if (one := going_on[name])]
        self._scenario_alone = Schedule(dict.fromkeys(names, np.full(1, np.nan)), table, sample_time)

    def declared_alone(self) -> list[str]:
        """The signals that the scenario gives no value at the start, so that their declared ones count."""
        is_open = np.isnan(self._scenario_alone.forecast(0, 1)[:, 0])
        return [name for name, is_declared in zip(self.names, is_open, strict=True) if is_declared]

    def forecast(self, sample: int, count: int) -> np.ndarray:
        values = super().forecast(sample, count)
        if self._going_on:
            is_open = np.isnan(self._scenario_alone.forecast(sample, count))
            for row, horizon, continuation in self._going_on:
                for column in np.flatnonzero(is_open[row]).tolist():
                    if sample + column >= horizon:
                        values[row, column] = continuation(sample + column)
        return values
