"""Finds the side of each kink on which the optimum lies, by solves of smooth problems.

A kink is *open* while all its gaps may be positive, and *pinned* to an arm whose gap is held at zero. A plan in which
every kink has a zero gap is a plan of the declared problem.

1. Solve with every kink open. If no kink is loose, that optimum of a relaxation is the answer.
2. Pin the loose kinks to the arms that count there, and solve again, until none is loose.
3. While a pinned kink presses against its corner, pin it to the other arm. The last plan is still allowed, so the cost
   cannot rise. The plan is a local optimum once no such turn lowers it.
4. If only a few kinks were loose, look for a better local optimum by branch and bound.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.owner.plan import SolveResult

Place = tuple[int, int]  # a subsystem, and a kink of it
Pins = dict[Place, int]  # the arm of each pinned kink

_LOOSE = 1e-8  # of the kink's values in the plan: a smaller gap is zero, to the solvers' tolerance
_AT_CORNER = 1e-5  # the same, for the second gap. A generous share costs only a needless turn
_LOWER = 1e-7  # of the cost: a smaller gain is the solvers' noise
_MOST_SOLVES = 400
_MOST_FOLLOWED = 8  # solves that only follow the arms, in search of pins that can be met
_FEW_LOOSE = 16  # kinks: with more, a search of a few nodes would seldom reach a plan
_MOST_NODES = 100


@dataclass(eq=False)
class Trial:
    """One solve. Without a plan, it has no gaps."""

    pins: Pins
    outcome: SolveResult
    gaps: dict[Place, np.ndarray]  # as shares of the kink's values
    presses: dict[Place, np.ndarray]  # what the cost would gain if each gap could be negative by those values
    is_solved: bool

    @property
    def cost(self) -> float:
        return self.outcome.plan.cost

    def loose(self) -> list[Place]:
        return [place for place, gaps in self.gaps.items() if place not in self.pins and gaps.min() > _LOOSE]

    def arms(self, places: list[Place]) -> Pins:
        return {place: int(self.gaps[place].argmin()) for place in places}

    def turns(self) -> Pins:
        """The pinned kinks that press against a corner, each with the arm beyond it."""
        turns = {}
        for place, arm in self.pins.items():
            presses = np.where(self.gaps[place] <= _AT_CORNER, self.presses[place], 0.0)
            presses[arm] = 0.0
            if presses.max() > _LOWER * np.abs(self.presses[place]).max():
                turns[place] = int(presses.argmax())
        return turns

    def beats(self, other: Trial) -> bool:
        return self.is_solved and self.cost < other.cost - _LOWER * abs(other.cost)


class OutOfSolvesError(Exception):
    """The search has used its solves or its time."""


class ArmSearch:
    """`solve(pins, keeps_side)` solves once. Without `keeps_side`, a pinned arm counts past its corner too."""

    def __init__(self, solve: Callable[[Pins, bool], Trial]) -> None:
        self._solve_once = solve
        self._solves = itertools.count(1)

    def run(self, relaxed: Trial, guessed: Pins) -> tuple[Trial | None, bool]:
        """The best plan of the declared problem that was found, and whether it is a local optimum.

        `relaxed` has every kink open. The `guessed` arms stand in for its own if it has no plan.
        """
        best = None
        is_optimal = False
        try:
            best = self._dive(relaxed) if relaxed.is_solved else self._dive(self._follow(guessed))
            while best is not None and (better := self._turned(best)):
                best = better
            is_optimal = best is not None
            is_worth = relaxed.is_solved and (best is None or relaxed.beats(best))
            if is_worth and len(relaxed.loose()) <= _FEW_LOOSE and (found := self._branch(relaxed, best)):
                while better := self._turned(found):
                    found = better
                best = found
                is_optimal = True
        except OutOfSolvesError:
            pass
        return best, is_optimal

    def _solve(self, pins: Pins, keeps_side: bool = True) -> Trial:
        if next(self._solves) > _MOST_SOLVES:
            raise OutOfSolvesError
        return self._solve_once(pins, keeps_side)

    def _dive(self, trial: Trial | None) -> Trial | None:
        while trial is not None and trial.is_solved and (places := trial.loose()):
            if trial.pins:  # the looseness has moved on to other kinks, so all that are clear of a corner are pinned
                places += [place for place, gaps in trial.gaps.items() if np.sort(gaps)[1] > _AT_CORNER]
            pins = trial.arms(places) | trial.pins
            trial = self._solve(pins)
            if not trial.is_solved:
                trial = self._follow(pins)
        return trial if trial is not None and trial.is_solved else None

    def _follow(self, pins: Pins) -> Trial | None:
        """Let each pinned kink pass its corner, and pin it where it ends up, until that has a plan."""
        for _ in range(_MOST_FOLLOWED):
            free = self._solve(pins, keeps_side=False)
            if not free.is_solved:
                return None
            pins = free.arms([*pins, *free.loose()])
            trial = self._solve(pins)
            if trial.is_solved:
                return trial
        return None

    def _turned(self, best: Trial) -> Trial | None:
        """A better plan beyond the corners: all of them at once, or else one of each subsystem at a time."""
        turns = best.turns()
        by_subsystem = [list(own) for _, own in itertools.groupby(sorted(turns), key=lambda place: place[0])]
        singles = [[place for place in places if place] for places in itertools.zip_longest(*by_subsystem)]
        choices = singles if len(singles) < 2 else [list(turns), *singles]
        if len(by_subsystem) > 1 and len(turns) <= _FEW_LOOSE:  # one may need the others to stay as they are
            choices = choices + [[place] for place in turns]
        for places in choices:
            trial = self._solve(best.pins | {place: turns[place] for place in places})
            if trial.beats(best) and trial.loose():
                # The open kinks are pinned as in the last plan, which so stays allowed.
                trial = self._solve(best.arms(list(best.gaps)) | trial.pins)
            if trial.beats(best):
                return trial
        return None

    def _branch(self, relaxed: Trial, best: Trial | None) -> Trial | None:
        """A plan that beats `best`, by a search in depth that takes the cheaper arm first."""
        found = None
        waiting = [relaxed]
        solves = 0
        while waiting and solves < _MOST_NODES:
            parent = waiting.pop()
            if best is not None and not parent.beats(best):
                continue
            if not parent.loose():
                best = found = parent
                continue
            place = max(parent.loose(), key=lambda one: parent.gaps[one].min())
            children = [self._solve(parent.pins | {place: arm}) for arm in range(len(parent.gaps[place]))]
            waiting += sorted((one for one in children if one.is_solved), key=lambda one: -one.cost)
            solves += len(children)
        return found
