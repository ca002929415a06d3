"""Price coordination: each subsystem solves its own problem at prices that the coordinator adjusts."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.coordination.integer.search import IntegerSearch
from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.coordination.price_rounds.gradient import by_gradient
from dmpc_pyomo.coordination.price_rounds.newton import NewtonRounds
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds
from dmpc_pyomo.coordination.strategy import BuiltIn
from dmpc_pyomo.coordination.verification import verified

# A hard start takes about as many rounds as Ipopt takes iterations, and its own limit is 500 here.
_MOST_ROUNDS = {"qp": 500, "newton": 500, "gradient": 2000}


@dataclass(frozen=True)
class Price(BuiltIn):
    """Lagrangean coordination, which is the default strategy. It needs no settings.

    Args:
        update: How the prices change. "newton" uses the slopes of the subsystems' coupled quantities, and nothing
            else of their models. "qp" also asks for their sensitivity QPs when limits come and go, which saves
            rounds. "gradient" is the proportional rule.
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample. It is 500 by default, or 2,000 for "gradient".
        deadline: The most seconds for a sample.
        gain: The gain of the "gradient" update, in your own units. It is automatic by default.
        step: With "breakpoint", a "newton" update stops at the next change of a subsystem's active set.

    Raises:
        DmpcError: An option is unknown or out of range, or belongs to another update.

    Example:
        `dmpc.simulate(flowsheet, strategy=dmpc.Price(deadline=0.5))`
    """

    name = "price"
    _takes = ("integers", "branches", "ranks")
    update: str = "qp"
    tol: float = 1e-6
    max_rounds: int | None = None
    deadline: float | None = None
    gain: float | None = None
    step: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        check.one_of("update", self.update, tuple(_MOST_ROUNDS))
        if self.gain is not None and check.positive("gain", self.gain) and self.update != "gradient":
            raise DmpcError(f"gain belongs to update='gradient'; the '{self.update}' update needs none.")
        if check.one_of("step", self.step, ("full", "breakpoint")) != "full" and self.update != "newton":
            raise DmpcError(f"step='{self.step}' belongs to update='newton', not '{self.update}'. Give both.")

    def _label(self) -> str:
        return self.name if self.update == "qp" else f"{self.name}:{self.update}"

    def _coordinate(self, plant: PlantView, memory: Memory) -> CoordinationResult:
        if plant.has_integers:
            return IntegerSearch(plant, functools.partial(self._run_rounds, plant)).run(memory)
        return self._run_rounds(plant, memory)

    def _run_rounds(self, plant: PlantView, memory: Memory) -> CoordinationResult:
        rounds = Rounds(plant, self.max_rounds or _MOST_ROUNDS[self.update])
        return verified(rounds, functools.partial(self._attempt, rounds), memory, self.tol)

    def _attempt(self, rounds: Rounds, memory: Memory, tol: float) -> CoordinationResult:
        if self.update == "gradient":
            return by_gradient(rounds.plant, memory, rounds, tol, self.gain)
        return NewtonRounds(rounds, tol, self.update == "qp", self.step == "breakpoint").run(memory)
