"""An agent's ranked limits in one sample, whether its coordinator runs their sequence of solves or it does."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmpc_pyomo.agent.ranks import OwnRanks
from dmpc_pyomo.compiler.penalties import Penalties
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.plant_view import CoordinationRequest
from dmpc_pyomo.coordination.ranks import solve_by_rank
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.responder import Responder
from dmpc_pyomo.network.codec import Malformed
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.protocol.messages import Mode, Prioritise, Prioritised, ReadViolations, Violations

_NEVER_ASKED = "a ranked limit gives way, and the coordinator is of a release that knows no ranks"


class AgentRanks:
    """It changes the parameters that the `view` is loaded with."""

    def __init__(self, view: OwnerView, penalties: Penalties) -> None:
        self._view = view
        self._penalties = penalties
        self._data = view.data
        self._ranks = OwnRanks(penalties, view.data.parameters)
        self._was_asked = False

    def answer(self, responder: Responder, requests: wire.Requests) -> wire.Replies:
        """As `Responder.answer`, which it leaves the rounds to."""
        request = requests.get(0)
        if isinstance(request, ReadViolations):
            self._was_asked = True
            modes = self._data.modes.copy()
            modes[list(responder.failures)] = Mode.FROZEN
            return {0: self._violations(modes)}
        if not isinstance(request, Prioritise):
            return responder.answer(requests)
        penalties = [request.guard, 1.0 if request.penalty is None else request.penalty]
        if not (request.idle > 0 and all(0 < penalty < math.inf for penalty in penalties)):
            raise Malformed("its penalties are not positive numbers")
        if request.rank == wire.AS_DECLARED:
            self._start_again()
        else:
            self._prioritise(request)
        return {0: Prioritised()}

    def judged(self, result: CoordinationResult) -> CoordinationResult:
        """The coordinator's result, unless it took the ranked limits for soft ones and that mattered."""
        if self._was_asked or not (self._penalties.has_ranks and result.converged) or result.breaches:
            return result
        if self._violations(result.modes).amounts.any():
            return replace(result, converged=False, reason=_NEVER_ASKED)
        return result

    def solve_alone(self, own: Coordinator, request: CoordinationRequest) -> CoordinationResult:
        """From the declared limits, whatever a coordinator had given up of them."""
        if self._was_asked:
            self._start_again()
        if not self._penalties.has_ranks:
            return own.solve(request)
        return solve_by_rank(_Alone(own, request, self._violations, self._prioritise))

    def _violations(self, modes: np.ndarray) -> Violations:
        solutions = self._view.solutions() if self._penalties.has_ranks else []
        return self._ranks.violations(solutions, modes)

    def _prioritise(self, request: Prioritise) -> None:
        self._ranks.prioritise(request)
        self._load()

    def _start_again(self) -> None:
        self._ranks = OwnRanks(self._penalties, self._data.parameters)
        self._load()

    def _load(self) -> None:
        self._view.load(replace(self._data, parameters=self._ranks.parameters), self._view.fallback)


class _Alone:
    """See `RankedPlant`."""

    def __init__(
        self,
        own: Coordinator,
        request: CoordinationRequest,
        violations: Callable[[np.ndarray], Violations],
        prioritise: Callable[[Prioritise], None],
    ) -> None:
        self._own = own
        self._request = request
        self._violations = violations
        self._prioritise = prioritise

    def solve(self, is_trial: bool) -> CoordinationResult:
        return self._own.solve(replace(self._request, is_trial=is_trial))

    def violations(self, result: CoordinationResult) -> Violations:
        return self._violations(result.modes)

    def prioritise(self, request: Prioritise) -> None:
        self._prioritise(request)

    def seconds_left(self) -> float:
        request = self._request
        return math.inf if request.seconds is None else request.started + request.seconds - time.perf_counter()
