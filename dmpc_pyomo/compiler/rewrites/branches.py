"""The branches of a scenario tree: which value each uncertain parameter has in each, sample by sample."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.language.uncertain import Uncertain

MAX_BRANCHES = 1000


class Branches:
    """The tree forks into every combination of the values in each of its first `depth` samples.

    After those, the parameters stay as they last were. The first branch keeps nearest to the Params' own values.
    """

    def __init__(self, parameters: Sequence[Uncertain], slots: Sequence[int], depth: int) -> None:
        self.names = [one.name for one in parameters]
        self.slots = list(slots)
        self.depth = depth
        self._forks = math.prod(len(one._possible) for one in parameters)
        if depth * math.log(self._forks) > math.log(MAX_BRANCHES + 0.5):
            count = f"{self._forks**depth:,}" if depth * math.log10(self._forks) < 15 else "more than 1e15"
            raise DmpcError(
                f"The values of {listing(self.names)} make {count} branches with robust_horizon={depth}, and the "
                f"limit is {MAX_BRANCHES:,}. Give fewer values, declare one Uncertain on the flowsheet for all the "
                "subsystems, or shorten robust_horizon."
            )
        forks = np.array(list(itertools.product(*map(_nominal_first, parameters))))
        paths = forks[np.array(list(itertools.product(range(self._forks), repeat=depth)))]
        self.values = paths[..., 0]  # by branch, sample and parameter
        self.weights = paths[..., 1].prod(axis=(1, 2))

    def __len__(self) -> int:
        return len(self.weights)

    def first_alike(self, branch: int, depth: int) -> int:
        """The first of the branches that are the same as this one for so many samples."""
        return branch - branch % self._forks ** (self.depth - depth)

    def sharing(self, depths: np.ndarray) -> np.ndarray:
        """For things that are known after so many samples each: their positions, a row a branch.

        The first branch has them in their own order. Each later one adds those that it shares with no earlier one.
        """
        positions = np.empty((len(self), len(depths)), dtype=np.intp)
        count = 0
        for branch in range(len(self)):
            firsts = branch - branch % self._forks ** (self.depth - depths)
            is_new = firsts == branch
            positions[branch] = positions[firsts, np.arange(len(depths))]
            positions[branch, is_new] = count + np.arange(is_new.sum())
            count += is_new.sum()
        return positions

    def copies(self, depths: np.ndarray) -> int:
        return int((self._forks**depths).sum())


def _nominal_first(parameter: Uncertain) -> list[tuple[float, float]]:
    pairs = list(zip(parameter._possible, parameter._shares, strict=True))
    nearest = min(range(len(pairs)), key=lambda at: abs(pairs[at][0] - parameter.value))
    return [pairs.pop(nearest), *pairs]
