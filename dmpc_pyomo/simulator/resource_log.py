"""What a run records of its shared resources: who used each, and what one more unit would have saved."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.compiler.dae.dynamics import Dynamics
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.report.records import saving_column, use_column


class ResourceLog:
    """Makes the rows of `Run.resources`, from the controller's `model` and the simulated `plant`."""

    def __init__(self, model: Problem, plant: Problem, dynamics: Dynamics) -> None:
        terms = [(unit.name, coupling) for unit in dynamics.units for coupling in unit.couplings]
        is_link = plant.couplings.is_link[plant.couplings.first_rows]
        self._uses = np.flatnonzero([not is_link[coupling] for _, coupling in terms])
        self.columns = [use_column(plant.couplings.names[terms[at][1]], terms[at][0]) for at in self._uses]
        # A use that varies within a sample has a price at each collocation point, and one more unit earns them all.
        couplings = model.couplings
        is_first = [point is not None and point <= model.points_per_sample for _, point in couplings.labels]
        self._rows = np.flatnonzero(np.array(is_first, dtype=bool) & ~couplings.is_link)
        resources, self._resource_of_row = np.unique(couplings.name_of_row[self._rows], return_inverse=True)
        self.columns += [saving_column(couplings.names[resource]) for resource in resources]

    def row(self, terms: np.ndarray, prices: np.ndarray | None) -> np.ndarray:
        """From the plant's terms of the couplings, and the prices of the sample's plan if it has one."""
        first = np.full(len(self._rows), np.nan) if prices is None else prices[self._rows]
        return np.concatenate([terms[self._uses], np.bincount(self._resource_of_row, first)])

    def with_uses(self, row: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The row with other terms of the couplings."""
        return np.concatenate([terms[self._uses], row[len(self._uses) :]])
