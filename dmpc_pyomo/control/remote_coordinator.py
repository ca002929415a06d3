"""Takes the place of the coordinator in an agent's planner."""

from __future__ import annotations

import logging
import math
import time

import numpy as np

from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import AgentClient
from dmpc_pyomo.network.agent.responder import Responder
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.protocol.messages import Failure, Mode, WarmStartHeader

_log = logging.getLogger("dmpc_pyomo")

_FOR_ROUNDS = 0.85  # of a step's own deadline; the rest is for planning alone if the coordinator is silent
_UNKNOWN = Failure("the coordinator left it out")


class RemoteCoordinator(Coordinator):
    """It leaves each sample to the remote coordinator. If that gives no plan, it coordinates its own subsystems."""

    plant: OwnerView

    def __init__(self, plant: OwnerView, strategy: Strategy, client: AgentClient) -> None:
        super().__init__(plant.rows, plant.transport, strategy, plant)
        self._client = client
        self.heard: dict[float, wire.Verdict | str] = {}  # by the start of the last solve: how its rounds ended
        self._samples = 0
        self._was_coordinated = self._has_sent_qps = False

    def solve(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        modes: np.ndarray,
        started: float,
        deadline: float | None = None,
        recovers: bool = False,
    ) -> CoordinationResult:
        plant, client, parameters = self.plant, self._client, self.plant.sample.parameters
        may_extrapolate = self._was_coordinated and self._shifts == 1
        header = WarmStartHeader(self._accepted, self._shifts, math.inf if may_extrapolate else 0.0)
        responder = Responder(plant.problem, plant.transport, header, self.fallback_contributions)
        seconds = math.inf if deadline is None else _FOR_ROUNDS * (started + deadline - time.perf_counter())
        heard = client.take_part(
            self._samples, parameters, modes, self.fallback_contributions, responder.answer, seconds
        )
        if responder.has_opened:
            self._shifts, self._accepted = 0, np.zeros_like(self._accepted)
        if responder.has_sent_qps and not self._has_sent_qps:
            self._has_sent_qps = True
            _log.warning("The coordinator's strategy asks for this agent's local QPs, which tell much of its model.")
        if isinstance(heard, wire.Verdict) and heard.plan_round in responder.contributions:
            self.heard, self._was_coordinated = {started: heard}, True
            return self._adopted(heard, responder, (lower, upper), modes)
        if isinstance(heard, wire.Verdict):
            client.note_sources(heard, parameters)
            heard = heard.reason or "it had no part in the coordinator's last round"
        self.heard, self._was_coordinated = {started: heard}, False
        return super().solve(*client.limits_alone(parameters), modes, started, deadline, recovers)

    def _adopted(
        self, heard: wire.Verdict, responder: Responder, limits: tuple[np.ndarray, np.ndarray], modes: np.ndarray
    ) -> CoordinationResult:
        plant, modes = self.plant, np.maximum(modes, heard.modes)
        assert heard.plan_round is not None
        plant.open(WarmStartHeader(self._accepted, 0, 0.0), limits, modes, self.fallback_contributions, None)
        plant.unsent = None  # the remote coordinator has opened the sample
        plant.freeze({index: responder.failures.get(index, _UNKNOWN) for index in heard.failed})
        contributions = np.where(
            plant.is_frozen, self.fallback_contributions, responder.contributions[heard.plan_round]
        )
        self._memory = {"prices": heard.prices, "targets": contributions}
        self._accepted = (plant.modes != Mode.FROZEN) & heard.is_warm_start
        return CoordinationResult(
            round=heard.plan_round,
            cost=math.nan,  # the plant's is no business of one owner
            contributions=contributions,
            prices=heard.prices,
            converged=heard.status != "early",
            history=[(math.nan, heard.residual, 0.0, "stop")],
            residual=heard.residual,
            memory=self._memory,
            reason=heard.reason,
            modes=plant.modes.copy(),
            failures=dict(plant.failures),
            breaches={index: responder.failures.get(index, _UNKNOWN).reason for index in heard.breached},
        )

    def advance(self) -> None:
        super().advance()
        self._samples += 1
