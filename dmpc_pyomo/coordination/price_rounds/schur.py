"""The linear system in the prices that the subsystems' slopes add up to. It is the plant's Schur complement.

Each subsystem adds a dense block on the rows of its own couplings, so the system is sparse by blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.protocol.messages import Slopes
from dmpc_pyomo.solvers.ldl.analysis import front_tree
from dmpc_pyomo.solvers.ldl.factors import Ldl, factorise

_ROWS_TOGETHER = 32  # of one coupling, in a front: with more, too little of the work would be left to BLAS
_SAME_COMPLIANCE = 0.5  # relative. A compliance only keeps the system regular, so its value hardly matters.
_UNMOVED = 1e100  # a compliance that takes a row out of the system


class _Pattern:
    """Where the slopes of some batches go in the matrix.

    `rows` has each member's rows, by batch. Members with the same rows, such as a resource's users, count as one.
    """

    def __init__(self, plant: PlantView, batches: list[int]) -> None:
        self.rows: dict[int, np.ndarray] = {}
        self._upper = []  # by batch, the positions of the slopes that fall in the upper triangle
        entries = []
        for batch in batches:
            own = plant.rows.row[plant.places[batch]]
            own = own[:1] if (own == own[0]).all() else own
            pairs = np.array(np.broadcast_arrays(own[:, :, None], own[:, None, :]), np.int32).reshape(2, -1)
            self.rows[batch] = own
            self._upper.append(np.flatnonzero(pairs[0] <= pairs[1]).astype(np.int32))
            entries.append(pairs[:, self._upper[-1]])
        every = np.arange(len(plant.lower), dtype=np.int32)
        self._count = len(every)
        with_diagonal = np.hstack([*entries, [every, every]])
        rows, columns = with_diagonal[:, : with_diagonal.shape[1] - len(every)]
        self._diagonal_entries = np.flatnonzero(rows == columns)
        self._diagonal_rows = rows[self._diagonal_entries]
        first_rows = plant.rows.runs.starts[plant.rows.runs.name]
        groups = every - (every - first_rows) % _ROWS_TOGETHER
        self.tree = front_tree(with_diagonal, groups)

    def entries(self, slopes: list[np.ndarray]) -> np.ndarray:
        found = [np.empty(0)]
        for rows, upper, own in zip(self.rows.values(), self._upper, slopes, strict=True):
            found.append((own if len(rows) == len(own) else own.sum(axis=0)).take(upper))
        return np.concatenate(found)

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._diagonal_rows, entries[self._diagonal_entries], self._count)


class _Factors(NamedTuple):
    """They serve again for as long as the subsystems keep their slopes."""

    slopes: list[np.ndarray]
    is_held: np.ndarray
    compliance: np.ndarray
    ldl: Ldl

    def are_of(self, slopes: list[np.ndarray], is_held: np.ndarray, compliance: np.ndarray) -> bool:
        return (
            len(slopes) == len(self.slopes)
            and all(new is old or np.array_equal(new, old) for new, old in zip(slopes, self.slopes, strict=True))
            and np.array_equal(is_held, self.is_held)
            and np.allclose(compliance, self.compliance, rtol=_SAME_COMPLIANCE, atol=0.0)
        )


class SchurSystem:
    """After a change p of the prices, the rows' totals change by `shift - times(p)`."""

    def __init__(self, plant: PlantView, replies: dict[int, Slopes]) -> None:
        self._plant = plant
        self._replies = replies
        self._offsets = plant.gather(replies, "offsets", 0.0)
        self.shift = plant.rows.total(self._offsets)
        self._negatives = sum(reply.negative_curvatures.sum() for reply in replies.values())
        pattern = plant.workspace.get(_Pattern)
        if pattern is None or list(pattern.rows) != list(replies):
            pattern = plant.workspace[_Pattern] = _Pattern(plant, list(replies))
        self._pattern = pattern

    def changes(self, price_change: np.ndarray) -> np.ndarray:
        """Those of the contributions."""
        return self._offsets + self.response(price_change)

    def response(self, price_change: np.ndarray) -> np.ndarray:
        """The part of `changes` that is due to the prices."""
        changes = np.zeros_like(self._offsets)
        for batch, reply in self._replies.items():
            each = price_change[self._pattern.rows[batch]]
            members, count, _ = reply.slopes.shape
            stacked = reply.slopes.reshape(len(each), members // len(each) * count, count)
            changes[self._plant.spans[batch]] -= (stacked @ each[:, :, None]).ravel()
        return changes

    def times(self, price_change: np.ndarray) -> np.ndarray:
        return -self._plant.rows.total(self.response(price_change))

    def curves_up(self, is_held: np.ndarray, compliance: np.ndarray) -> bool:
        """Whether the plant's cost does so in every direction that the held rows allow, or is undefined.

        By Haynsworth's formula it does when this system has as many negative eigenvalues as the subsystems have
        directions in which theirs curve down.
        """
        return (
            not self._negatives > 0 or self._factors(is_held, compliance).ldl.negative_eigenvalues[0] >= self._negatives
        )

    def solve(self, is_held: np.ndarray, compliance: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """The p with (matrix + compliance) p = right on the held rows, and 0 elsewhere. None unless it curves up."""
        if not is_held.any():
            return np.zeros(len(right)) if self._negatives == 0 else None
        factors = self._factors(is_held, compliance)
        if factors.ldl.negative_eigenvalues[0] != self._negatives:
            return None
        right = np.where(is_held, right, 0.0)
        change = is_held * factors.ldl.solve(right[None])[0]
        if self._negatives:  # the pivots may then have magnified round-off
            miss = is_held * (right - self.times(change) - factors.compliance * change)
            change += is_held * factors.ldl.solve(miss[None])[0]
        return change if np.isfinite(change).all() else None

    def _factors(self, is_held: np.ndarray, compliance: np.ndarray) -> _Factors:
        slopes = [reply.slopes for reply in self._replies.values()]
        compliance = np.where(is_held, compliance, _UNMOVED)
        factors = self._plant.scratch.get(_Factors)
        if factors is None or not factors.are_of(slopes, is_held, compliance):
            factors = self._plant.scratch[_Factors] = None  # to make room for the new ones
            entries = self._pattern.entries(slopes)
            scales = (np.abs(self._pattern.diagonal(entries)) + compliance) ** -0.5
            ldl = factorise(self._pattern.tree, np.concatenate([entries, compliance])[None], scales[None])
            factors = self._plant.scratch[_Factors] = _Factors(slopes, is_held, compliance, ldl)
        return factors
