"""Finds whole plans that share the resources, from the subsystems' own mixed-integer solves at prices.

Columns are generated at the master problem's prices, and one is chosen for each subsystem. Each subsystem in turn then
plans within what the others leave. While that helps, a few at a time give up their plans and make new ones at disturbed
prices, and the master chooses again among all the columns.

Links are no part of this: an interaction is held at its relaxed value, and its source is paid the relaxed price.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.coordination.integer.master import Column, MasterProblem
from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult, History
from dmpc_pyomo.protocol.messages import Mode, PlanIntegers

CLOSE_ENOUGH = 4e-3  # of the cost: a plan this near to a bound ends the search
# In the search's units, in which the plant's cost and each row have the size 1.
_PENALTY = 1e2  # for passing a limit: an overload of 0.1 % outweighs any likely saving
_HELD = 1e3  # for leaving an interaction's value
_ROUNDING = 1e-9
_SMOOTHING = 0.7  # the weight of the best prices so far, since those of a master with few columns swing widely
# Rounds of column generation, and sweeps in a row that may bring nothing. The second of each pair is for
# subsystems that are not linear, whose solves take far longer.
_ROUNDS, _PATIENCE = (12, 3), (3, 1)
_PATIENCE_WITH_NO_PLAN = (15, 3)
_MOST_SWEEPS = 30
_GROUP_SIZES = 2, 5
_MOST_GROUPS = 10  # in a sweep: a large plant is near its bound anyway
_DISTURBANCE = 0.3  # of a price, and of the mean price
_SHARE_OF_TIME = 0.6  # of a deadline; the rest is for the continuous decisions


class ColumnSearch:
    """`lacking` are the subsystems that proposed nothing, with whether they have proved that they cannot."""

    def __init__(self, plant: PlantView, relaxed: CoordinationResult, history: History) -> None:
        self._plant = plant
        self._history = history
        rows = plant.rows
        self._live = np.flatnonzero(plant.modes != Mode.FROZEN).tolist()
        self._rows = own = np.flatnonzero(~rows.is_link & (np.isfinite(plant.lower) | np.isfinite(plant.upper)))
        self._sizes = plant.row_sizes(np.abs(relaxed.contributions))
        self._unit = max(abs(relaxed.cost), float(np.abs(relaxed.prices) @ self._sizes), plant.cost_size) or 1.0
        taken = rows.total(np.where(plant.is_frozen, plant.fallback_contributions, 0.0))
        self._lower, self._upper = (((side - taken) / self._sizes)[own] for side in (plant.lower, plant.upper))
        self._link_prices = np.where(rows.is_link, relaxed.prices, 0.0)
        self._held = relaxed.contributions
        self._centre = (relaxed.prices * self._sizes / self._unit)[own]
        self._pools: dict[int, list[Column]] = {index: [] for index in self._live}
        self._has_links = bool(rows.is_link.any())
        self._is_slow = False
        self._bound = -np.inf
        self._congestion = np.zeros(len(own))
        self._random = np.random.default_rng(0)
        self._answered: set[tuple[int, bytes]] = set()  # the limits within which each has already planned at no price
        self.lacking: dict[int, bool] = {}
        self.was_cut_short = False

    @property
    def bound(self) -> float:
        """The best Lagrangean bound, which is tighter than the relaxation's. It is as exact as the local solves."""
        return -np.inf if self._has_links else self._bound * self._unit

    def run(self) -> dict[int, Column] | None:
        """The best choice found, which may still pass a limit. None if some subsystem is `lacking`."""
        best = self._priced(self._centre)
        if self.lacking:
            return None
        self._bound = self._lagrangean(best, self._centre)
        if not self._is_done(best):
            self._generate()
            best = self._chosen(best)
        idle = 0
        for _ in range(_MOST_SWEEPS if len(self._live) > 1 and len(self._rows) else 0):
            if self._is_done(best) or idle >= (_PATIENCE if self.fits(best) else _PATIENCE_WITH_NO_PLAN)[self._is_slow]:
                break
            better = self._chosen(self._swept(best))
            idle = (
                0 if self._merit(better) < self._merit(best) - CLOSE_ENOUGH / 5 * abs(self._merit(best)) else idle + 1
            )
            best = better
        return best

    def fits(self, choice: dict[int, Column]) -> bool:
        return self._excess(choice) <= _ROUNDING

    def _violation(self, choice: dict[int, Column]) -> np.ndarray:
        totals = sum(column.totals for column in choice.values())
        return totals - np.clip(totals, self._lower, self._upper)

    def _excess(self, choice: dict[int, Column]) -> float:
        return float(np.abs(self._violation(choice)).sum())

    def _merit(self, choice: dict[int, Column]) -> float:
        return (
            sum(column.cost for column in choice.values()) + _PENALTY * self._excess(choice) + (not self.fits(choice))
        )

    def _is_done(self, choice: dict[int, Column]) -> bool:
        merit = self._merit(choice)
        return self._is_late() or (self.fits(choice) and merit - self._bound <= CLOSE_ENOUGH * abs(merit))

    def _seconds(self) -> float | None:
        deadline = self._plant.deadline
        return max(deadline.left() - (1 - _SHARE_OF_TIME) * deadline.seconds, _ROUNDING) if deadline else None

    def _is_late(self) -> bool:
        self.was_cut_short = self._seconds() == _ROUNDING
        return self.was_cut_short

    def _left_by(self, choice: dict[int, Column], but: int) -> tuple[np.ndarray, np.ndarray]:
        taken = sum(column.totals for index, column in choice.items() if index != but)
        return self._lower - taken, self._upper - taken

    def _master(self) -> MasterProblem:
        return MasterProblem(list(self._pools.values()), self._lower, self._upper, _PENALTY)

    def _generate(self) -> None:
        for _ in range(_ROUNDS[self._is_slow]):
            cost, prices = self._master().relaxed()
            if self._is_late() or cost - self._bound <= CLOSE_ENOUGH * abs(cost) / 2:
                break
            prices = _SMOOTHING * self._centre + (1 - _SMOOTHING) * np.clip(prices, *self._trusted(self._centre))
            proposed = self._priced(prices)
            if len(proposed) == len(self._live) and (bound := self._lagrangean(proposed, prices)) > self._bound:
                self._bound = bound
                self._centre = prices

    def _chosen(self, best: dict[int, Column]) -> dict[int, Column]:
        """The master's choice after each subsystem has answered it, unless `best` is better."""
        chosen = None if self._is_done(best) else self._master().whole(self._seconds())
        choice = best if chosen is None else dict(zip(self._live, chosen, strict=True))
        if not self._is_done(choice) and (choice != best or not self.fits(best)):
            choice = self._in_turn(choice, self._live)
        best = min(choice, best, key=self._merit)
        self._record(best, "choose")
        return best

    def _swept(self, best: dict[int, Column]) -> dict[int, Column]:
        random = self._random
        count = len(self._live)
        for _ in range(min(count // 2 + 1 if self._is_slow else 2 * count - 2, _MOST_GROUPS)):
            if self._is_done(best):
                break
            # A row that stays overloaded gets dearer, until someone finds another time.
            self._congestion += np.sign(self._violation(best)) * _DISTURBANCE / max(len(self._rows), 1)
            size = min(int(random.integers(*_GROUP_SIZES, endpoint=True)), count)
            group = random.choice(self._live, size, replace=False).tolist()
            prices = self._centre + self._congestion * (not self.fits(best))
            choice = {index: column for index, column in best.items() if index not in group}
            for place, index in enumerate(group):
                noise = _DISTURBANCE * (np.abs(prices) + np.abs(prices).mean()) * random.normal(size=len(prices))
                # Until all have planned, a minimum is not this one's alone to meet. The last needs no price.
                floor, ceiling = self._left_by(choice, index)
                floor = floor - sum(np.maximum(self._most(later), 0) for later in group[place + 1 :])
                own = (prices + noise) * (index != group[-1])
                choice |= self._ask([index], own, (floor, ceiling)) or {index: best[index]}
            if self._excess(choice) <= self._excess(best) + _ROUNDING:
                choice = self._in_turn(choice, group[:-1])
            best = min(choice, best, key=self._merit)
            self._record(best, "repair")
        return best

    def _most(self, index: int) -> np.ndarray:
        return np.max([column.totals for column in self._pools[index]], axis=0)

    def _trusted(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A master that still passes a limit has the penalty for a price, which would drown all the others."""
        reach = np.abs(centre).max(initial=0.0) + 1 / max(len(centre), 1)
        return centre - reach, centre + reach

    def _lagrangean(self, choice: dict[int, Column], prices: np.ndarray) -> float:
        limits = np.where(prices > 0, self._upper, np.where(prices < 0, self._lower, 0.0))
        return float(sum(column.cost + prices @ column.totals for column in choice.values()) - prices @ limits)

    def _in_turn(self, choice: dict[int, Column], group: list[int]) -> dict[int, Column]:
        """Each subsystem plans within what the others leave."""
        for index in group:
            limits = self._left_by(choice, index)
            question = (index, np.round(limits, 9).tobytes())
            if question not in self._answered and not self._is_done(choice):
                self._answered.add(question)
                proposed = self._ask([index], np.zeros(len(self._rows)), limits)
                choice = min(choice, choice | proposed, key=self._merit)
        return choice

    def _priced(self, prices: np.ndarray) -> dict[int, Column]:
        proposed = self._ask(self._live, prices, None)
        self._record(proposed, "propose")
        return proposed

    def _record(self, choice: dict[int, Column], word: str) -> None:
        cost = self._unit * sum(column.cost for column in choice.values())
        self._history.append((cost, self._excess(choice), 0.0, word))

    def _ask(
        self, group: list[int], prices: np.ndarray, limits: tuple[np.ndarray, np.ndarray] | None
    ) -> dict[int, Column]:
        plant = self._plant
        rows = self._plant.rows
        own = self._rows
        sizes = self._sizes
        all_prices = self._link_prices.copy()
        floor = np.full(len(sizes), -np.inf)
        ceiling = np.full(len(sizes), np.inf)
        all_prices[own] = prices * self._unit / sizes[own]
        if limits is not None:
            floor[own], ceiling[own] = (side * sizes[own] for side in limits)
        is_held = rows.is_target & np.isfinite(plant.upper[rows.row])
        floor, ceiling = (np.where(is_held, self._held, side[rows.row]) for side in (floor, ceiling))
        penalties = (np.where(rows.is_link, _HELD, _PENALTY) * self._unit / sizes)[rows.row]
        extras = {
            batch: {"is_asked": np.isin(members, group), "rows": rows.row[places], "penalties": penalties[places]}
            for batch, (members, places) in enumerate(zip(plant.members, plant.places, strict=True))
        }
        seconds = max(plant.deadline.left(), _ROUNDING) / len(group) if plant.deadline else None
        request = PlanIntegers(all_prices[rows.row], floor, ceiling, seconds=seconds)
        proposed = {}
        for batch, reply in plant.exchange(request, extras).items():
            self._is_slow |= not reply.is_linear
            for at in np.flatnonzero(extras[batch]["is_asked"]):
                index = int(plant.members[batch][at])
                places = plant.places[batch][at]
                if np.isfinite(reply.cost[at]):
                    totals = np.bincount(rows.row[places], reply.contributions[at], len(sizes))
                    cost = (reply.cost[at] + self._link_prices @ totals) / self._unit
                    proposed[index] = self._kept(
                        index, Column((totals / sizes)[own], cost, reply.integers[at], reply.contributions[at])
                    )
                elif not self._pools[index]:
                    self.lacking[index] = bool(reply.cost[at] == np.inf)
        return proposed

    def _kept(self, index: int, new: Column) -> Column:
        for old in self._pools[index]:
            is_same = np.array_equal(old.integers, new.integers) and old.cost <= new.cost + _ROUNDING
            if is_same and np.abs(old.totals - new.totals).max(initial=0.0) <= _ROUNDING:
                return old
        self._pools[index].append(new)
        return new
