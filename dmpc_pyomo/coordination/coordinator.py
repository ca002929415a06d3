"""Runs a strategy sample after sample, and keeps what carries over. It knows the subsystems by their messages."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from dmpc_pyomo.coordination.extrapolation import extrapolated, learnt_extrapolation, no_extrapolation
from dmpc_pyomo.coordination.plant_view import Deadline, OutOfTimeError, PlantView
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.protocol.messages import Mode, Transport, WarmStartHeader
from dmpc_pyomo.protocol.rows import CouplingRows
from dmpc_pyomo.solvers.reductions import any_of

_log = logging.getLogger("dmpc_pyomo")

# While a subsystem is outside its limits, violating one by its own size costs this many times the plant's cost size.
_PENALTY = 1e5


class Coordinator:
    """`fallback_contributions` are the contributions that a frozen subsystem is taken to make: those of the last good plan."""

    def __init__(
        self, rows: CouplingRows, transport: Transport, strategy: Strategy, plant: PlantView | None = None
    ) -> None:
        """`plant` is for the strategies that see more of it than the messages tell."""
        self.rows, self.strategy, self.plant = rows, strategy, plant or PlantView(rows, transport)
        self.fallback_contributions = np.zeros(len(rows.row))
        self._memory: Memory = {}
        self._accepted = np.zeros(len(rows.descriptions), dtype=bool)
        self._extrapolation, self._shifts = no_extrapolation(), 0

    def solve(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        modes: np.ndarray,
        started: float,
        deadline: float | None = None,
        recovers: bool = False,
    ) -> CoordinationResult:
        """Coordinate one sample, with these limits on the rows.

        The shorter of `deadline` and the strategy's own runs from `started`, by `time.perf_counter`. If it
        `recovers`, hard state limits that cannot be met give way, and the verdict has `breaches`.
        """
        seconds = [one for one in (deadline, self.strategy.deadline) if one is not None]
        situation = (
            (lower, upper),
            modes,
            self.fallback_contributions,
            Deadline(started, min(seconds)) if seconds else None,
        )
        share = float(self._extrapolation["share"]) if self._shifts == 1 else 0.0
        self.plant.open(WarmStartHeader(self._accepted, self._shifts, share), *situation)
        self._shifts, self._accepted = 0, np.zeros(len(modes), dtype=bool)
        verdict = self._run(self.strategy, extrapolated(self._memory, self._extrapolation, share))
        is_steady = verdict.converged and verdict.memory and not (any_of(verdict.modes) or self.plant.has_integers)
        self._extrapolation = (
            learnt_extrapolation(self.rows, self._memory, verdict.memory or {}, self._extrapolation)
            if is_steady
            else no_extrapolation()
        )
        has_no_plan = verdict.is_infeasible or verdict.seems_infeasible
        if recovers and (has_no_plan or any(one.is_infeasible for one in verdict.failures.values())):
            verdict = self._relaxed(verdict, situation)
        if verdict.memory is not None:
            self._memory, self._accepted = verdict.memory, verdict.modes != Mode.FROZEN
        if not verdict.has_failed:
            self.fallback_contributions = verdict.contributions
        return verdict

    def after_error(self, error: Exception, modes: np.ndarray) -> CoordinationResult:
        """The verdict of a solve that raised. Nothing that it left is fit to start from."""
        _log.error("The strategy failed: %r", error, exc_info=error)
        self.forget_warm_start()
        return CoordinationResult(
            cost=np.nan,
            contributions=self.fallback_contributions,
            prices=np.zeros(len(self.rows.labels)),
            reason=f"the coordinator's strategy raised {type(error).__name__}",
            has_failed=True,
            modes=modes,
        )

    def _run(self, strategy: Strategy, memory: Memory) -> CoordinationResult:
        plant = self.plant
        try:
            verdict = strategy._coordinate(plant, memory)
        except OutOfTimeError:
            verdict = plant.rounds.stopped(plant.rounds.progress())
        verdict.modes, verdict.failures = plant.modes.copy(), dict(plant.failures)
        return verdict

    def _relaxed(self, hard: CoordinationResult, situation: tuple[Any, ...]) -> CoordinationResult:
        """The plan that violates the state limits least, or `hard` if letting them give way does not help."""
        plant, strategy = self.plant, self.strategy if self.strategy._can_relax else Price()
        if plant.deadline is not None and plant.deadline.left() <= 0:
            return hard
        plant.open(WarmStartHeader(self._accepted, 0, 0.0, _PENALTY * (plant.cost_size or 1.0)), *situation)
        observer, plant.on_best = plant.on_best, None
        try:
            relaxed = self._run(strategy, self._memory if strategy is self.strategy else {})
        finally:
            plant.on_best = observer
        breaches: dict[int | None, str] = {None: hard.reason} if hard.is_infeasible or hard.seems_infeasible else {}
        helped = hard.failures.keys() - relaxed.failures.keys()
        breaches |= {index: hard.failures[index].reason for index in sorted(helped)}
        if relaxed.has_failed and not hard.has_failed:
            # The subsystems have filed other plans since, so the rounds around the frozen ones are run again.
            plant.open(WarmStartHeader(self._accepted, 0, 0.0), *situation)
            return self._run(self.strategy, self._memory)
        if relaxed.has_failed:
            return hard
        relaxed.history, relaxed.breaches = hard.history + relaxed.history, breaches
        relaxed.memory = relaxed.memory if strategy is self.strategy else None
        return relaxed

    def forget_prices(self, rows: np.ndarray) -> None:
        if "prices" in self._memory:
            self._memory = self._memory | {"prices": np.where(rows, 0.0, self._memory["prices"])}
            self._extrapolation = no_extrapolation()

    def forget_warm_start(self) -> None:
        self._memory, self._accepted, self._extrapolation = {}, np.zeros_like(self._accepted), no_extrapolation()

    def advance(self) -> None:
        """A sample has passed."""
        self.fallback_contributions = self.fallback_contributions[self.rows.later_contributions]
        self._memory = self.strategy._shift(self.plant, self._memory)
        self._shifts += 1

    def snapshot(self) -> dict[str, Any]:
        unsent = self.plant.unsent
        return {
            "memory": self._memory,
            "drift": self._extrapolation,
            "accepted": self._accepted if unsent is None else unsent.accepted,
            "shifts": np.array(self._shifts + (0 if unsent is None else unsent.shifts)),
            "cost_size": np.array(self.plant.cost_size),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._memory, self._extrapolation, self._accepted = snapshot["memory"], snapshot["drift"], snapshot["accepted"]
        self._shifts, self.plant.unsent = int(snapshot["shifts"]), None
        self.plant.cost_size = float(snapshot.get("cost_size", 0.0))
