"""The safe move of an agent, which keeps to its shares of the resources where a controller keeps to their limits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.compiler.dae.input_constraints import InputLimits
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.language.index.boundary import NO_LIMITS
from dmpc_pyomo.network.wire import Share, Uses
from dmpc_pyomo.solvers.quiet import quiet_numerics

_FAR = 1e20  # an input that can go past this has no bound


class ShareSafety(Safety):
    """It knows only the uses that the inputs alone decide."""

    def __init__(self, part: OwnersPart, limits: InputLimits) -> None:
        super().__init__(part.problem, limits)
        self._slots = part.share_slots
        self._all_slots = [slot for pair in self._slots.values() for slot in pair]
        # The last row of a resource is that of its ceiling.
        self._rows = {name: row for row, name in enumerate(limits.row_names) if name in self._slots}

    def secure_within(
        self, shares: Mapping[str, Share], wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """As `secure`."""
        with quiet_numerics():
            return self.secure(wanted, self.with_shares(shares, parameters), is_reluctant)

    def with_shares(self, shares: Mapping[str, Share], parameters: np.ndarray) -> np.ndarray:
        """A copy of the parameters, with the shares as the limits of the resources."""
        parameters = parameters.copy()
        for name, share in shares.items():
            parameters[self._slots[name]] = np.clip(
                [share.floor, share.ceiling], NO_LIMITS["minimum"], NO_LIMITS["capacity"]
            )
        return parameters

    def uses(self, move: np.ndarray, parameters: np.ndarray) -> Uses:
        """What a move takes of each resource."""
        if not self._rows:
            return {}
        used = self._evaluate(move, self._data(parameters))[0]
        return {name: float(used[row]) for name, row in self._rows.items() if np.isfinite(used[row])}

    def least(self, parameters: np.ndarray) -> Uses:
        """How low each use can go in this sample, with each input at the end of its reach that lowers it."""
        if not self._rows:
            return {}
        data = self._data(parameters)
        (lower, upper) = self.reach(parameters)
        last = np.clip(parameters[self._problem.slots.last_inputs], lower, upper)
        present, _, slopes = (values.copy() for values in self._evaluate(last, data))
        least = {}
        for name, row in self._rows.items():
            own = slice(self._row_starts[row], self._row_starts[row + 1])
            move = last.copy()
            inputs = self._row_inputs[own]
            signs = np.sign(slopes[own])
            move[inputs] = np.where(signs > 0, lower[inputs], np.where(signs < 0, upper[inputs], last[inputs]))
            lowest = np.fmin(self._evaluate(move, data)[0][row], present[row])
            least[name] = float(lowest) if np.isfinite(lowest) and (np.abs(move) < _FAR).all() else -np.inf
        return least

    def _data(self, parameters: np.ndarray) -> np.ndarray:
        """With every share at zero, the excess of a row is its use."""
        parameters = parameters.copy()
        parameters[self._all_slots] = 0.0
        return self._shared.data_for(parameters)[0]
