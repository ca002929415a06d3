"""The coordinator of independent agents: it runs a strategy over their messages, one sample after another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import listing
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.multirate import solve_while_holding, stale_prices
from dmpc_pyomo.coordination.plant_view import CoordinationRequest, PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.coordinator.joined_plant import JoinedPlant, label, structure
from dmpc_pyomo.network.coordinator.scheduler import GatheredSample, RoundScheduler
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.protocol.status import Cause, Status, Trouble, reason_of, status_of
from dmpc_pyomo.solvers import kkt
from dmpc_pyomo.solvers.quiet import quiet_numerics


@dataclass(frozen=True)
class CoordinatedSample:
    """What the coordinator knows of a sample that has ended."""

    status: Status
    reason: str
    rounds: int
    seconds: float  # from when the agents had gathered
    prices: dict[str, float]  # of the couplings between agents, at the start of the horizon
    uses: wire.Uses  # of the shared resources, as planned or reserved
    limits: dict[str, wire.Share]


class CoordinatorService:
    _plant: JoinedPlant
    _coordinator: Coordinator

    def __init__(self, scheduler: RoundScheduler, strategy: Strategy, clock: Callable[[], float]) -> None:
        kkt.load()
        self._scheduler = scheduler
        self._strategy = strategy
        self._clock = clock
        self._couplings: object = None  # the membership's, when the plant was last looked at
        self._steps: dict[str, int] = {}  # by session: the step that an agent has in the sample that is planned for

    def run_sample(self) -> CoordinatedSample:
        """Wait for the agents to step, and coordinate them."""
        sample = self._scheduler.gather()
        started = self._clock()
        self._follow_membership()
        self._keep_time(sample)
        plant = self._plant
        lower, upper, ranges = plant.open(sample)
        verdict = self._solve(lower, upper, sample, started)
        if not verdict.has_failed:
            plant.fallback_contributions = verdict.contributions.copy()
        # One that is late only for the last round still has the plan of the best.
        slow = [agent for agent in sorted(sample.slow) if (verdict.modes[plant.members[agent]] == Mode.FROZEN).all()]
        troubles = self._troubles(verdict, sample, slow)
        status = status_of(troubles)
        reason = reason_of(troubles)
        prices = plant.prices_by_sample(verdict.prices)
        verdicts = {}
        for agent in sample.readies:
            own = plant.members[agent]
            verdicts[agent] = wire.Verdict(
                status=status,
                reason=reason,
                rounds=len(verdict.history),
                residual=verdict.residual,
                plan_round=None if verdict.has_failed or agent in slow else verdict.round,
                is_warm_start=verdict.memory is not None,
                modes=verdict.modes[own],
                failed=tuple(index - own.start for index in own if index in verdict.failures),
                breached=tuple(index - own.start for index in own if index in verdict.breaches),
                prices=prices[plant.rows_of(agent)],
                sources=plant.sources(agent),
            )
        self._scheduler.settle(verdicts, {agent: plant.needs(agent) for agent in sample.readies}, ranges)
        firsts = dict(zip(plant.rows.names, plant.rows.first_rows.tolist(), strict=True))
        totals = plant.rows.total(plant.fallback_contributions)
        shared = {label(one): float(prices[firsts[label(one)]]) for one in plant.couplings if one.is_shared}
        uses = {name: float(totals[firsts[name]]) for name in ranges}
        return CoordinatedSample(status, reason, len(verdict.history), self._clock() - started, shared, uses, ranges)

    def _follow_membership(self) -> None:
        membership = self._scheduler.membership
        if membership.couplings is self._couplings:
            return
        if self._couplings is None or structure(membership) != self._plant.structure:
            self._plant = JoinedPlant(self._scheduler)
            self._steps = {}
            self._coordinator = self._new_coordinator()
            self._modes = np.full(len(self._plant.rows.descriptions), Mode.FROZEN)
        self._coordinator.plant.workspace.clear()  # an agent may have come back with another model
        self._couplings = membership.couplings

    def _keep_time(self, sample: GatheredSample) -> None:
        """Shift the warm start by the samples that the agents have seen pass. A latecomer's sample is no new one."""
        members = self._scheduler.membership.members
        steps = {members[agent].join.session: ready.step for agent, ready in sample.readies.items()}
        passed = max([0, *(step - self._steps[one] for one, step in steps.items() if one in self._steps)])
        for _ in range(min(passed, self._plant.horizon)):
            self._plant.advance()
            self._coordinator.advance()
        sessions = {member.join.session for member in members.values()}
        self._steps = {one: step + passed for one, step in self._steps.items() if one in sessions} | steps

    def _new_coordinator(self) -> Coordinator:
        return Coordinator(PlantView(self._plant.rows, self._plant), self._strategy)

    def _solve(
        self, lower: np.ndarray, upper: np.ndarray, sample: GatheredSample, started: float
    ) -> CoordinationResult:
        plant = self._plant
        coordinator = self._coordinator
        modes = plant.modes(sample)
        has_just_moved = (modes == Mode.HOLDING) & (self._modes == Mode.FREE)
        if has_just_moved.any():
            coordinator.forget_prices(stale_prices(plant.rows, has_just_moved))
        self._modes = modes
        seconds = sample.rounds_end - started
        request = CoordinationRequest((lower, upper), modes, plant.fallback_contributions, started, seconds)

        def solve(modes: np.ndarray, may_relax: bool) -> CoordinationResult:
            return coordinator.solve(replace(request, modes=modes, may_relax=may_relax))

        try:
            with quiet_numerics():
                return solve_while_holding(solve, modes)[0]
        except Exception as error:  # absurd numbers from one agent, or a user's strategy, must not stop the plant
            self._coordinator = self._new_coordinator()
            return coordinator.after_error(error, request)

    def _troubles(self, result: CoordinationResult, sample: GatheredSample, slow: list[str]) -> list[Trouble]:
        """Only a sample in which every subsystem took part to the end can be said to have converged."""
        members = self._plant.members
        present = [agent for agent in sample.readies if agent not in slow]
        absent = [agent for agent in self._scheduler.membership.names if agent not in sample.readies]
        is_stuck = self._modes == Mode.FROZEN
        is_stuck[list(result.failures)] = True
        stuck = [agent for agent in present if is_stuck[members[agent]].any()]
        breached = [agent for agent in present if not result.breaches.keys().isdisjoint(members[agent])]
        conducts = {
            "{} did not step in time": absent,
            "{} did not answer in time": slow,
            "a subsystem of {} follows its last plan": stuck,
            "a subsystem of {} cannot keep to its limits": breached,
        }
        clauses = [conduct.format(listing(agents)) for conduct, agents in conducts.items() if agents]
        return [Trouble(Cause.OTHER_AGENT, clause) for clause in clauses] + result.troubles
