"""Price coordination of a plant that has on/off or staged inputs.

1. The relaxation is coordinated, which gives the bound and the prices.
2. `ColumnSearch` chooses whole inputs. These are fixed, and the continuous decisions are coordinated around them.
3. If that gives no plan, or the choice could not see what the continuous decisions can do, a limited branch and bound
   follows. Each of its nodes is a coordination of the relaxation within narrower bounds.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmpc_pyomo.coordination.integer.column_generation import CLOSE_ENOUGH, ColumnSearch
from dmpc_pyomo.coordination.plant_view import OutOfTimeError, PlantView, SubsystemLostError
from dmpc_pyomo.coordination.rounds import CoordinationResult, History, Memory
from dmpc_pyomo.protocol.messages import Confine, Failure, Integers, Mode, WarmStartHeader

_WHOLE = 1e-4  # a relaxed value this near to a whole number needs no branch
# The rounds that branching may take. It seldom finds for rigid subsystems what their own proposals have missed.
_ROUNDS_TO_IMPROVE, _ROUNDS_TO_FIND, _ROUNDS_IF_RIGID = 300, 2000, 150
_NO_WHOLE_PLAN = "no plan with whole values of its on/off and staged inputs meets its limits"
Box = tuple[np.ndarray, np.ndarray]  # bounds on the integers of all the subsystems


class IntegerSearch:
    """`coordinate` solves the continuous problem within the present bounds, from a warm start."""

    def __init__(self, plant: PlantView, coordinate: Callable[[Memory], CoordinationResult]) -> None:
        self._plant = plant
        self._coordinate = coordinate
        self._history: History = []
        self._observer = plant.on_best
        self._last: CoordinationResult | None = None  # whose plans the subsystems have on file
        self._best: tuple[CoordinationResult, Box] | None = None
        self._closest: CoordinationResult | None = None  # a whole choice that passes a resource's limit
        self._unfinished: tuple[CoordinationResult, Box] | None = None  # a whole choice whose rounds were cut short
        self._is_proved = self._is_cut_short = False

    def run(self, memory: Memory) -> CoordinationResult:
        plant = self._plant
        plant.on_best = None  # a relaxed plan is nothing to act on
        try:
            while True:
                with contextlib.suppress(SubsystemLostError):  # the others then start again without it
                    return replace(self._search(memory), history=self._history)
                self._best = self._unfinished = None
        finally:
            plant.on_best = self._observer

    def _search(self, memory: Memory) -> CoordinationResult:
        plant = self._plant
        self._confine(None)
        self._relaxed = relaxed = self._coordinate(memory)
        self._history += relaxed.history
        if relaxed.has_failed or (plant.modes == Mode.FROZEN).all():
            return relaxed
        self._keep_situation()
        self._last = relaxed
        self._bound = relaxed.cost
        try:
            self._find()
            found = self._best or self._unfinished
            if found and found[0] is not self._last and not self._is_late():
                found = self._node(found[1], found[0].memory or {}), found[1]
        except OutOfTimeError:
            found = self._best
            self._last = None
            self._is_cut_short = True
        if found is None or found[0].has_failed:
            return self._no_plan()
        verdict = self._finished(found[0])
        return self._cut_short(verdict) if self._is_cut_short or found[0] is not self._last else verdict

    def _finished(self, verdict: CoordinationResult) -> CoordinationResult:
        relaxed = self._relaxed
        is_bound = relaxed.converged and not self._plant.penalty
        return replace(verdict, memory=relaxed.memory, bound=min(relaxed.cost, verdict.cost) if is_bound else None)

    def _cut_short(self, verdict: CoordinationResult) -> CoordinationResult:
        reason = verdict.reason or "the search for whole inputs stopped at its deadline, with a feasible plan"
        return replace(verdict, converged=False, reason=reason, can_go_on=True, history=list(self._history))

    def _no_plan(self) -> CoordinationResult:
        cause = f": {self._closest.reason}" if self._closest else ""
        if self._is_cut_short:
            reason = "no plan with whole inputs was found before the deadline"
        elif self._is_proved:
            reason = f"the limits can be met only by inputs that are not whole{cause}"
        else:
            reason = f"the search found no plan with whole inputs, though it has not proved that there is none{cause}"
        self._reopen()
        return replace(
            self._relaxed,
            converged=False,
            has_failed=True,
            is_infeasible=self._is_proved,
            seems_infeasible=not self._is_cut_short,
            reason=reason,
            memory=None,
        )

    def _is_late(self) -> bool:
        deadline = self._plant.deadline
        self._is_cut_short |= deadline is not None and deadline.left() <= 0
        return deadline is not None and deadline.left() <= 0

    def _find(self) -> None:
        plant = self._plant
        relaxed = self._relaxed
        replies = self._confine(None)
        self._places = {}
        start = 0
        for batch, reply in replies.items():
            self._places[batch] = start + np.arange(reply.values.size).reshape(reply.values.shape)
            start += reply.values.size
        values, *box = (self._gathered(replies, name) for name in ("values", "lower", "upper"))
        self._points = self._gathered(replies, "points")
        self._is_open = box[0] < box[1]
        for batch, places in self._places.items():
            self._is_open[places[plant.modes[plant.members[batch]] == Mode.FROZEN]] = False
        is_rigid = all(reply.is_rigid for reply in replies.values())
        if not self._fractions(values).any():
            self._try(self._pinned(values, box), relaxed.memory or {})
        if self._best is None:
            self._choose(values, box, replies)
        if not (self._best and (is_rigid or plant.penalty)):
            self._branch(values, (box[0], box[1]), _ROUNDS_IF_RIGID if is_rigid else _ROUNDS_TO_FIND)

    def _gathered(self, replies: dict[int, Integers], name: str) -> np.ndarray:
        parts = (np.broadcast_to(getattr(replies[batch], name), own.shape) for batch, own in self._places.items())
        return np.concatenate([part.ravel() for part in parts])

    def _fractions(self, values: np.ndarray) -> np.ndarray:
        return self._is_open & (np.abs(values - np.round(values)) > _WHOLE)

    def _pinned(self, values: np.ndarray, box: Box | list[np.ndarray]) -> Box:
        whole = np.round(values) + 0.0
        return np.where(self._is_open, whole, box[0]), np.where(self._is_open, whole, box[1])

    def _choose(self, values: np.ndarray, box: list[np.ndarray], replies: dict[int, Integers]) -> None:
        plant = self._plant
        rows = self._plant.rows
        if self._last is not self._relaxed:
            self._reopen()
        search = ColumnSearch(plant, self._relaxed, self._history)
        choice = search.run()
        self._is_cut_short |= search.was_cut_short
        proved = [index for index, is_proved in search.lacking.items() if is_proved]
        if proved:
            plant.freeze(dict.fromkeys(proved, Failure(_NO_WHOLE_PLAN, is_infeasible=True)))
            self._keep_situation()
            self._reopen()
            raise SubsystemLostError
        if choice is None:
            return
        self._bound = max(self._bound, search.bound)
        chosen = values.copy()
        targets = plant.fallback_contributions.copy()
        is_flexible = np.zeros(len(rows.row))
        for batch, places in self._places.items():
            for at, index in enumerate(plant.members[batch].tolist()):
                if index in choice:
                    chosen[places[at]] = choice[index].integers
                    targets[plant.places[batch][at]] = choice[index].contributions
                    is_flexible[plant.places[batch][at]] = not replies[batch].is_rigid
        if not search.fits(choice):
            self._closest = plant.rounds.infeasible(
                plant.violation(targets) * ~rows.is_link, plant.row_sizes(np.abs(targets))
            )
        if search.fits(choice) or is_flexible.any():
            # With its inputs fixed, no price moves a rigid subsystem.
            prices = np.where(rows.total(is_flexible) > 0, self._relaxed.prices, 0.0)
            self._try(self._pinned(chosen, box), {"prices": prices, "targets": targets})

    def _branch(self, values: np.ndarray, box: Box, rounds: int) -> None:
        """Depth first, on the earliest fraction, so that later inputs can make up for the rounding of earlier ones."""
        stack = self._children(values, box, self._relaxed)
        is_exhaustive = self._relaxed.converged
        last_round = len(self._history) + rounds
        while True:
            stack = [node for node in stack if self._may_improve(max(node[1].cost, self._bound))]
            if self._best is not None:
                last_round = min(last_round, len(self._history) + _ROUNDS_TO_IMPROVE)
            if not stack or self._unfinished or len(self._history) >= last_round or self._is_late():
                break
            box, parent = stack.pop()
            verdict = self._node(box, parent.memory or {})
            is_exhaustive &= verdict.converged or verdict.is_infeasible
            if verdict.converged and self._may_improve(verdict.cost):
                values = self._gathered(self._confine(box), "values")
                stack += self._children(values, box, verdict)
                if not self._fractions(values).any():
                    is_exhaustive &= self._try(self._pinned(values, box), verdict.memory or {})
        self._is_proved = is_exhaustive and not stack and bool(self._fractions(values).any())

    def _may_improve(self, bound: float) -> bool:
        if self._best is None or self._plant.penalty:  # the cost says nothing of how far limits are violated
            return self._best is None
        return bound < self._best[0].cost - CLOSE_ENOUGH * abs(self._best[0].cost)

    def _children(
        self, values: np.ndarray, box: Box, parent: CoordinationResult
    ) -> list[tuple[Box, CoordinationResult]]:
        """The nearer comes last."""
        candidates = np.flatnonzero(self._fractions(values))
        if not len(candidates):
            return []
        at = candidates[self._points[candidates].argmin()]
        lower, upper = box[0].copy(), box[1].copy()
        lower[at], upper[at] = np.ceil(values[at]), np.floor(values[at])
        children = [((lower, box[1]), parent), ((box[0], upper), parent)]
        return children if values[at] % 1 < 0.5 else children[::-1]

    def _try(self, box: Box, memory: Memory) -> bool:
        """Coordinate around whole inputs, and keep the plan if it is the best. False if there is none."""
        verdict = self._node(box, memory)
        if verdict.converged and (self._best is None or verdict.cost < self._best[0].cost):
            self._best = verdict, box
        elif not (verdict.converged or verdict.has_failed or self._best):
            self._unfinished = verdict, box
        else:
            return verdict.converged
        if self._observer is not None:
            self._observer(self._cut_short(self._finished(verdict)))
        return verdict.converged

    def _node(self, box: Box, memory: Memory) -> CoordinationResult:
        plant = self._plant
        self._reopen()
        self._confine(box)
        verdict = self._coordinate(memory)
        self._history += verdict.history
        failed = [failure for index, failure in plant.failures.items() if index not in self._failures]
        if failed:
            verdict = replace(verdict, converged=False, has_failed=True, is_infeasible=failed[0].is_infeasible)
        self._last = verdict
        return verdict

    def _keep_situation(self) -> None:
        plant = self._plant
        self._request = replace(
            plant.request, limits=(plant.lower, plant.upper), modes=plant.modes.copy(), on_best=None
        )
        self._failures = dict(plant.failures)

    def _reopen(self) -> None:
        """The subsystems that a node's bounds made fail take part again."""
        plant = self._plant
        accepted = (self._request.modes != Mode.FROZEN) & bool(self._last and self._last.converged)
        plant.open(WarmStartHeader(accepted, 0, 0.0, plant.penalty), self._request)
        plant.failures = dict(self._failures)

    def _confine(self, box: Box | None) -> dict[int, Integers]:
        if box is None:
            return self._plant.exchange(Confine())
        extras = {batch: {"lower": box[0][own], "upper": box[1][own]} for batch, own in self._places.items()}
        return self._plant.exchange(Confine(), extras)
