"""The part of a control loop that differs between a controller and an agent: who plans, and what a safe move is."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.compiler.penalties import Penalties
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.planning.multirate import solve_due
from dmpc_pyomo.planning.planner import Planner
from dmpc_pyomo.planning.request import PlanRequest
from dmpc_pyomo.planning.soft_limits import SoftLimits
from dmpc_pyomo.protocol.status import Trouble


@dataclass(frozen=True)
class SampleData:
    """The arguments of `Controller.step` as the user gave them, and what only the live service knows."""

    states: Mapping[str, float]
    signals: Mapping[str, Any] | None = None
    applied: Mapping[str, float] | None = None
    manual: Collection[str] = ()
    deadline: float | None = None
    stored: Mapping[str, float] | None = None  # the set-points as they stand in the devices
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the devices' own ranges


@dataclass(frozen=True, eq=False)
class Decision:
    """A sample's plan, before its first move is made safe."""

    result: SolveResult
    parameters: np.ndarray  # that it was solved with
    rounds: int
    troubles: list[Trouble] = field(default_factory=list)  # beside those that the result shows


class Decider(Protocol):
    """`parameters` are always the loop's own, into which a decider may enter what it hears from others."""

    planner: Planner
    safety: Safety
    label: str  # what a record calls it

    def admit(self, data: SampleData, parameters: np.ndarray, sample: int) -> SampleData:
        """The part of the data that is this loop's. It may wait, or raise DmpcError."""

    def decide(self, request: PlanRequest, waits: np.ndarray, sample: int, passed: np.ndarray | None) -> Decision:
        """`waits` are the samples until each subsystem is due, and `passed` the last sample's parameters."""

    def secure(
        self, result: SolveResult, wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """As `Safety.secure`."""

    def excess(self, move: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Safety.excess`."""

    def advance(self, parameters: np.ndarray) -> None:
        """A sample has passed."""

    def snapshot(self, parameters: np.ndarray) -> dict[str, Any]:
        """Its entries of the loop's snapshot."""

    def restore(self, snapshot: dict[str, Any], parameters: np.ndarray) -> None: ...

    def close(self) -> None: ...


class OwnDecider:
    """For an owner of the whole plant."""

    def __init__(self, planner: Planner, safety: Safety, penalties: Penalties, is_separate: bool) -> None:
        self.planner = planner
        self.safety = safety
        self.label = planner.strategy._label()
        self._soft_limits = SoftLimits(planner, penalties)
        self._is_separate = is_separate

    def admit(self, data: SampleData, parameters: np.ndarray, sample: int) -> SampleData:
        return data

    def decide(self, request: PlanRequest, waits: np.ndarray, sample: int, passed: np.ndarray | None) -> Decision:
        def solve(request: PlanRequest) -> SolveResult:
            return solve_due(self.planner, request, waits, self._is_separate)

        result, parameters = self._soft_limits.solve(solve, request, sample)
        return Decision(result, parameters, len(result.history))

    def secure(
        self, result: SolveResult, wanted: np.ndarray, parameters: np.ndarray, is_reluctant: np.ndarray
    ) -> tuple[np.ndarray, str]:
        return self.safety.secure(wanted, parameters, is_reluctant)

    def excess(self, move: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.safety.excess(move, parameters)

    def advance(self, parameters: np.ndarray) -> None:
        self.planner.advance()

    def snapshot(self, parameters: np.ndarray) -> dict[str, Any]:
        return {"coordinator": self.planner.snapshot(), "soft_limits": self._soft_limits.snapshot()}

    def restore(self, snapshot: dict[str, Any], parameters: np.ndarray) -> None:
        self.planner.restore(snapshot["coordinator"])
        self._soft_limits.restore(snapshot.get("soft_limits", {}))

    def close(self) -> None:
        self.planner.close()
