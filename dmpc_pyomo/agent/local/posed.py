"""The values that a solve works on: like problems with all their numbers, and a point of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.local.linearisation import Linearisation, PriceTerms
from dmpc_pyomo.agent.local.sparse_nlp import SparseNlp


class Iterate(NamedTuple):
    """A multiplier is positive at an upper limit, negative at a lower one, and exactly zero for a free row."""

    variables: np.ndarray
    multipliers: np.ndarray

    def copy(self) -> Iterate:
        return Iterate(self.variables.copy(), self.multipliers.copy())

    def of(self, members: np.ndarray) -> Iterate:
        return Iterate(self.variables[members], self.multipliers[members])

    def where(self, is_kept: np.ndarray, other: Iterate) -> Iterate:
        """With the other's rows for the members that are not kept."""
        if is_kept.all():
            return self
        return Iterate(*(np.where(is_kept[:, None], own, theirs) for own, theirs in zip(self, other, strict=True)))


class PosedProblems(NamedTuple):
    """Every array has a row a member."""

    nlp: SparseNlp
    data: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]  # of the variables and rows
    sizes: np.ndarray  # of the variables
    softness: np.ndarray | None = None  # a limit gives way by this times its multiplier
    terms: PriceTerms | None = None

    def at(self, iterate: Iterate) -> Linearisation:
        return self.nlp.linearise(*iterate, self.data, self.terms, self.sizes, self.limits, self.softness)

    def of(self, members: np.ndarray) -> PosedProblems:
        return PosedProblems(
            self.nlp,
            self.data[members],
            (self.limits[0][members], self.limits[1][members]),
            self.sizes[members],
            None if self.softness is None else self.softness[members],
            None if self.terms is None else PriceTerms(*(values[members] for values in self.terms)),
        )

    def within_hard_bounds(self, variables: np.ndarray) -> np.ndarray:
        own = self.nlp.variables
        clipped = np.minimum(np.maximum(variables, self.limits[0][:, own]), self.limits[1][:, own])
        return clipped if self.softness is None else np.where(self.softness[:, own] > 0, variables, clipped)
