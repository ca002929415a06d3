"""The coordinator of independent agents, as one agent's planner sees it."""

from __future__ import annotations

import functools
import logging
import math
import time
from dataclasses import replace

import numpy as np

from dmpc_pyomo.control.agent_ranks import AgentRanks
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.plant_view import CoordinationRequest
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import AgentClient, Duty
from dmpc_pyomo.network.agent.responder import Responder
from dmpc_pyomo.owner.free_response import held_plant
from dmpc_pyomo.owner.view import OwnerView
from dmpc_pyomo.protocol.messages import Failure, Mode

_log = logging.getLogger("dmpc_pyomo")

_FOR_ROUNDS = 0.85  # of a step's own deadline; the rest is for planning alone if the coordinator is silent
_UNKNOWN = Failure("the coordinator left it out")


class RemoteCoordinator:
    """It leaves each sample to that coordinator. If no plan comes of it, the agent's `own` one plans alone.

    The result's `remote` is the coordinator's verdict, or else the reason why there is none to follow.
    """

    def __init__(self, view: OwnerView, client: AgentClient) -> None:
        self._penalties = client.part.penalties
        self._view = view
        self._client = client
        self._sample = 0
        self._was_coordinated = False
        self._has_sent_qps = False

    def solve(self, request: CoordinationRequest, own: Coordinator) -> CoordinationResult:
        client = self._client
        parameters = self._view.data.parameters
        ranks = AgentRanks(self._view, self._penalties)
        responder, verdict = self._take_part(request, own, ranks)
        self._was_coordinated = isinstance(verdict, wire.Verdict) and verdict.plan_round in responder.contributions
        if isinstance(verdict, wire.Verdict) and self._was_coordinated:
            return ranks.judged(self._adopted(verdict, responder, request, own))
        if isinstance(verdict, wire.Verdict):
            client.note_sources(verdict, parameters)
            verdict = verdict.reason or "it had no part in the coordinator's last round"
        observer = request.on_best
        on_best = observer and (lambda best: observer(replace(best, remote=verdict)))
        alone = ranks.solve_alone(own, replace(request, limits=client.limits_alone(parameters), on_best=on_best))
        return replace(alone, remote=verdict)

    def _take_part(
        self, request: CoordinationRequest, own: Coordinator, ranks: AgentRanks
    ) -> tuple[Responder, wire.Verdict | str]:
        view = self._view
        fallback = request.fallback_contributions
        header = own.header(0.0)
        if self._was_coordinated and header.shifts == 1:
            header.extrapolation = math.inf  # as far as the coordinator says
        responder = Responder(view.problem, view.transport, header, fallback)
        seconds = math.inf
        if request.seconds is not None:
            seconds = _FOR_ROUNDS * (request.started + request.seconds - time.perf_counter())
        parameters = view.data.parameters
        answer = functools.partial(ranks.answer, responder)
        forecast = self._with_inputs_held(request) if self._client.duty is Duty.ADVISES else fallback
        verdict = self._client.take_part(self._sample, parameters, request.modes, forecast, answer, seconds)
        if responder.has_opened:
            own.take_header(0.0)
        if responder.has_sent_qps and not self._has_sent_qps:
            self._has_sent_qps = True
            _log.warning("The coordinator's strategy asks for this agent's local QPs, which tell much of its model.")
        return responder, verdict

    def _with_inputs_held(self, request: CoordinationRequest) -> np.ndarray:
        """What an adviser's subsystems will really send and use, since its last plan is not followed."""
        problem = self._view.problem
        rows = self._view.rows
        planned = request.fallback_contributions
        guesses = [local.declared.guess for local in problem.subsystems]
        is_live = request.modes != Mode.FROZEN
        totals = held_plant(self._client.part).respond(self._view.data.parameters, guesses, planned, is_live)[1]
        changes = (totals - rows.total(planned)) / rows.total(np.ones(len(planned)))
        return planned + np.where(np.isfinite(changes), changes, 0.0)[rows.row]

    def _adopted(
        self, verdict: wire.Verdict, responder: Responder, request: CoordinationRequest, own: Coordinator
    ) -> CoordinationResult:
        view = self._view
        assert verdict.plan_round is not None
        view.open(None, replace(request, modes=np.maximum(request.modes, verdict.modes), seconds=None))
        view.freeze({index: responder.failures.get(index, _UNKNOWN) for index in verdict.failed})
        planned = responder.contributions[verdict.plan_round]
        contributions = np.where(view.is_frozen, request.fallback_contributions, planned)
        memory = {"prices": verdict.prices, "targets": contributions}
        own.keep(memory, (view.modes != Mode.FROZEN) & verdict.is_warm_start)
        return CoordinationResult(
            round=verdict.plan_round,
            cost=math.nan,  # the plant's is no business of one owner
            contributions=contributions,
            prices=verdict.prices,
            converged=verdict.status != "early",
            history=[(math.nan, verdict.residual, 0.0, "stop")],
            residual=verdict.residual,
            memory=memory,
            reason=verdict.reason,
            modes=view.modes.copy(),
            failures=dict(view.failures),
            breaches={index: responder.failures.get(index, _UNKNOWN).reason for index in verdict.breached},
            remote=verdict,
        )

    def advance(self) -> None:
        self._sample += 1
