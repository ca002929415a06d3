"""Runs a strategy sample after sample, and keeps what carries over. It knows the subsystems by their messages."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo.coordination.extrapolation import extrapolated, learnt_extrapolation, no_extrapolation
from dmpc_pyomo.coordination.plant_view import CoordinationRequest, OutOfTimeError, PlantView
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.protocol.messages import Mode, WarmStartHeader

_log = logging.getLogger("dmpc_pyomo")

# While a subsystem is outside its limits, violating one by its own size costs this many times the plant's cost size.
_PENALTY = 1e5


class Coordinator:
    """Solves one request after another, each from the warm start that the last one left.

    That is the strategy's memory, such as its prices, and which subsystems' own iterates are fit to start from.
    """

    def __init__(self, plant: PlantView, strategy: Strategy) -> None:
        self.plant = plant
        self.strategy = strategy
        self._memory: Memory = {}
        self._accepted = np.zeros(len(plant.rows.descriptions), dtype=bool)
        self._extrapolation = no_extrapolation()
        self._shifts = 0  # the samples that have passed since the last solve

    def solve(self, request: CoordinationRequest) -> CoordinationResult:
        """Coordinate one sample, within the request's deadline and the strategy's own."""
        request = request.within(self.strategy.deadline)
        share = float(self._extrapolation["share"]) if self._shifts == 1 else 0.0
        self.plant.open(self.take_header(share), request)
        result = self._run(self.strategy, extrapolated(self._memory, self._extrapolation, share))
        self._extrapolation = self._next_extrapolation(result)

        has_no_plan = result.is_infeasible or result.seems_infeasible
        is_stuck = any(failure.is_infeasible for failure in result.failures.values())
        if request.may_relax and (has_no_plan or is_stuck):
            result = self._relaxed(result, request)
        if result.memory is not None:
            self.keep(result.memory, result.modes != Mode.FROZEN)
        return result

    def header(self, extrapolation: float) -> WarmStartHeader:
        """What the subsystems must know to set up their warm starts."""
        return WarmStartHeader(self._accepted, self._shifts, extrapolation)

    def take_header(self, extrapolation: float) -> WarmStartHeader:
        """The same, for a solve that begins. Until `keep`, none of its iterates is fit to start from."""
        header = self.header(extrapolation)
        self._shifts = 0
        self._accepted = np.zeros_like(self._accepted)
        return header

    def keep(self, memory: Memory, accepted: np.ndarray) -> None:
        """Make these the next warm start."""
        self._memory = memory
        self._accepted = accepted

    def after_error(self, error: Exception, request: CoordinationRequest) -> CoordinationResult:
        """The result of a solve that raised. Nothing that it left is fit to start from."""
        _log.error("The strategy failed: %r", error, exc_info=error)
        self.forget_warm_start()
        return CoordinationResult(
            cost=np.nan,
            contributions=request.fallback_contributions,
            prices=np.zeros(len(self.plant.rows.labels)),
            reason=f"the coordinator's strategy raised {type(error).__name__}",
            has_failed=True,
            modes=request.modes,
        )

    def _run(self, strategy: Strategy, memory: Memory) -> CoordinationResult:
        plant = self.plant
        try:
            result = strategy._coordinate(plant, memory)
        except OutOfTimeError:
            result = plant.rounds.stopped(plant.rounds.progress())
        result.modes = plant.modes.copy()
        result.failures = dict(plant.failures)
        return result

    def _next_extrapolation(self, result: CoordinationResult) -> Memory:
        """Only samples in which all took part, and no integer jumps, tell how the solution moves."""
        if not (result.converged and result.memory) or result.modes.any() or self.plant.has_integers:
            return no_extrapolation()
        return learnt_extrapolation(self.plant.rows, self._memory, result.memory, self._extrapolation)

    def _relaxed(self, hard: CoordinationResult, request: CoordinationRequest) -> CoordinationResult:
        """The plan that violates the state limits least, or `hard` if letting them give way does not help."""
        plant = self.plant
        if plant.deadline is not None and plant.deadline.left() <= 0:
            return hard
        is_own = self.strategy._can_relax
        penalty = _PENALTY * (plant.cost_size or 1.0)
        plant.open(WarmStartHeader(self._accepted, 0, 0.0, penalty), replace(request, on_best=None))
        relaxed = self._run(self.strategy, self._memory) if is_own else self._run(Price(), {})
        if relaxed.has_failed and hard.has_failed:
            return hard
        if relaxed.has_failed:
            # The subsystems have filed other plans since, so the rounds around the frozen ones are run again.
            plant.open(WarmStartHeader(self._accepted, 0, 0.0), request)
            return self._run(self.strategy, self._memory)

        breaches: dict[int | None, str] = {}
        if hard.is_infeasible or hard.seems_infeasible:
            breaches[None] = hard.reason
        for index in sorted(hard.failures.keys() - relaxed.failures.keys()):
            breaches[index] = hard.failures[index].reason
        memory = relaxed.memory if is_own else None
        return replace(relaxed, history=hard.history + relaxed.history, breaches=breaches, memory=memory)

    def forget_prices(self, rows: np.ndarray) -> None:
        if "prices" in self._memory:
            self._memory = self._memory | {"prices": np.where(rows, 0.0, self._memory["prices"])}
            self._extrapolation = no_extrapolation()

    def forget_warm_start(self) -> None:
        self.keep({}, np.zeros_like(self._accepted))
        self._extrapolation = no_extrapolation()

    def advance(self) -> None:
        """A sample has passed."""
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
        self.keep(snapshot["memory"], snapshot["accepted"])
        self._extrapolation = snapshot["drift"]
        self._shifts = int(snapshot["shifts"])
        self.plant.unsent = None
        self.plant.cost_size = float(snapshot.get("cost_size", 0.0))
