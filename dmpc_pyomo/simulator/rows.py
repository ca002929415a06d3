"""A sample of a plant as rows of `Run.trajectories`."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.dae.dynamics import Dynamics
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.simulator.simulator import SimulationStep


class Rows:
    """The `columns` are the plant's variables, the signals, and the use and the capacity of each resource."""

    def __init__(self, problem: Problem, dynamics: Dynamics, signals: list[str], timeless: list[int]) -> None:
        """`timeless` are the entries of the free variables that have one value for the whole horizon."""
        couplings = problem.couplings
        kinds = np.array(dynamics.kinds)
        self._shown = np.flatnonzero(kinds != "dot")
        # In discrete time, what an equation gives belongs to the end of its sample.
        is_discrete = np.isin(dynamics.owners, dynamics.owners[kinds == "discrete"])
        self.lags = np.setdiff1d(np.flatnonzero(is_discrete & np.isin(kinds, ("discrete", "algebraic"))), timeless)
        is_timed = [couplings.labels[row][1] is not None for row in couplings.first_rows]
        self._resources = np.flatnonzero(~couplings.is_link[couplings.first_rows] & np.array(is_timed, dtype=bool))
        self._limits = RowLimits(problem)
        self._first_rows = couplings.first_rows[self._resources]
        resources = [f"{couplings.names[i]}.{part}" for part in ("use", "capacity") for i in self._resources]
        self.capacities = resources[len(self._resources) :]
        self._first_use = len(self._shown) + len(signals)
        self.columns = [dynamics.names[entry] for entry in self._shown] + signals + resources

    def of(
        self, simulated: SimulationStep, before: np.ndarray, signals: np.ndarray, parameters: np.ndarray
    ) -> list[np.ndarray]:
        """The rows of the sample's start and of its end. `before` has the entries at the end of the sample before."""
        capacities = self._limits(parameters)[1][self._first_rows]
        start = simulated.start.copy()
        start[self.lags] = before[self.lags]
        return [
            np.concatenate([entries[self._shown], signals, uses[self._resources], capacities])
            for entries, uses in ((start, simulated.use_at_start), (simulated.end, simulated.use_at_end))
        ]

    def with_start(self, row: np.ndarray, simulated: SimulationStep) -> np.ndarray:
        """The row of a sample's start, with the variables and the uses of another outcome of that sample."""
        changed = self._with(row, simulated.start, simulated.use_at_start)
        lagging = np.flatnonzero(np.isin(self._shown, self.lags))
        changed[lagging] = row[lagging]
        return changed

    def with_end(self, row: np.ndarray, simulated: SimulationStep) -> np.ndarray:
        """The same for the row of its end."""
        return self._with(row, simulated.end, simulated.use_at_end)

    def _with(self, row: np.ndarray, entries: np.ndarray, uses: np.ndarray) -> np.ndarray:
        row = row.copy()
        row[: len(self._shown)] = entries[self._shown]
        row[self._first_use : self._first_use + len(self._resources)] = uses[self._resources]
        return row
