"""The master problem of Dantzig and Wolfe: a choice among the subsystems' proposals that meets the resources."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

_MOST_NODES = 30  # HiGHS's heuristics find its best choice early, and the rest goes into proving that
_GAP = 1e-4


@dataclass(eq=False)
class Column:
    """A plan that one subsystem has proposed."""

    totals: np.ndarray  # what it adds to each resource row, as a share of the row's size
    cost: float  # in the search's unit of cost
    integers: np.ndarray
    contributions: np.ndarray


class MasterProblem:
    """`pools` are each subsystem's columns. A row may pass its limits, at `penalty` for each unit."""

    def __init__(self, pools: Sequence[list[Column]], lower: np.ndarray, upper: np.ndarray, penalty: float) -> None:
        self._pools = pools
        self._lower = lower
        self._upper = upper
        self._columns = columns = [column for pool in pools for column in pool]
        self._owners = np.repeat(np.arange(len(pools)), [len(pool) for pool in pools])
        self._least = np.array([min(column.cost for column in pool) for pool in pools])
        costs = np.array([column.cost for column in columns]) - self._least[self._owners]
        self._costs = np.append(costs, np.full(2 * len(lower), penalty))
        totals = np.array([column.totals for column in columns]).T
        each = sparse.identity(len(lower))
        self._uses = sparse.hstack([sparse.csr_matrix(totals), -each, each], format="csr")
        self._shares = self._sums(self._owners)

    def _sums(self, groups: np.ndarray) -> sparse.csr_matrix:
        shape = (groups.max() + 1, len(self._costs))
        return sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape)

    def relaxed(self) -> tuple[float, np.ndarray]:
        """The cost of the best blend of each subsystem's columns, and the rows' prices there."""
        above = np.isfinite(self._upper)
        below = np.isfinite(self._lower)
        rows = sparse.vstack([self._uses[above], -self._uses[below]])
        limits = np.concatenate([self._upper[above], -self._lower[below]])
        found = optimize.linprog(self._costs, rows, limits, self._shares, np.ones(len(self._pools)))
        prices = np.zeros(len(above))
        if not found.success:
            return -np.inf, prices
        prices[above] -= found.ineqlin.marginals[: above.sum()]
        prices[below] += found.ineqlin.marginals[above.sum() :]
        return float(found.fun + self._least.sum()), prices

    def whole(self, seconds: float | None) -> list[Column] | None:
        """A column for each subsystem. It may be a blend of columns that have the same integers."""
        keys = [(owner, column.integers.tobytes()) for owner, column in zip(self._owners, self._columns, strict=True)]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        patterns = np.array([numbers[key] for key in keys])
        count = len(numbers)
        blocks = [[self._uses, None], [self._shares, None], [self._sums(patterns), -sparse.identity(count)]]
        sums = np.append(np.ones(len(self._pools)), np.zeros(count))
        found = optimize.milp(
            np.append(self._costs, np.zeros(count)),
            constraints=(sparse.bmat(blocks), np.append(self._lower, sums), np.append(self._upper, sums)),
            integrality=np.append(np.zeros(len(self._costs)), np.ones(count)),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": _GAP} | ({"time_limit": seconds} if seconds else {}),
        )
        if found.x is None:
            return None
        weights = found.x[: len(keys)] * (found.x[-count:][patterns] > 0.5)
        return [_blend(pool, weights[self._owners == owner]) for owner, pool in enumerate(self._pools)]


def _blend(pool: list[Column], weights: np.ndarray) -> Column:
    if np.count_nonzero(weights) == 1:
        return pool[weights.argmax()]
    totals, cost, contributions = (
        np.average([getattr(column, name) for column in pool], axis=0, weights=weights)
        for name in ("totals", "cost", "contributions")
    )
    return Column(totals, float(cost), pool[weights.argmax()].integers, contributions)
