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
from dmpc_pyomo.network.coordinator.ranks import solve_ranked, take_back_priorities
from dmpc_pyomo.network.coordinator.scheduler import GatheredSample, RoundScheduler, SupersededError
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


@dataclass(eq=False)
class _Planning:
    """A series of solves, one a sample, each of which starts from the one before."""

    coordinator: Coordinator
    modes: np.ndarray  # of the subsystems in the last one


class CoordinatorService:
    """Where only some agents advise, a sample has two solves. All take part in the first, which gives the advice.
    The second gives the moves, and takes the advisers to stay as they are. So advice changes nothing in the plant.
    """

    _plant: JoinedPlant
    _moves: _Planning
    _advice: _Planning

    def __init__(self, scheduler: RoundScheduler, strategy: Strategy, clock: Callable[[], float]) -> None:
        kkt.load()
        self._scheduler = scheduler
        self._strategy = strategy
        self._clock = clock
        if "ranks" not in strategy._takes:
            scheduler.membership.strategy_without_ranks = strategy._label()
        self._couplings: object = None  # the membership's, when the plant was last looked at
        self._steps: dict[str, int] = {}  # by session: the step that an agent has in the sample that is planned for

    def run_sample(self) -> CoordinatedSample:
        """Wait for the agents to step, and coordinate them."""
        sample = self._scheduler.gather()
        started = self._clock()
        self._follow_membership()
        self._keep_time(sample)
        plant = self._plant
        members = self._scheduler.membership.members
        advisers = [agent for agent in sample.readies if members[agent].advises]
        if 0 < len(advisers) < len(sample.readies):
            self._advise(sample, advisers)
        lower, upper, ranges = plant.open(sample)
        result = self._solve(self._moves, (lower, upper), sample)
        verdicts = self._verdicts(self._moves, result, sample, excused=advisers)
        needs = {agent: plant.needs(agent) for agent in sample.readies if agent not in advisers}
        self._scheduler.settle(verdicts, needs, ranges)
        prices = plant.prices_by_sample(result.prices)
        firsts = dict(zip(plant.rows.names, plant.rows.first_rows.tolist(), strict=True))
        totals = plant.rows.total(plant.fallback_contributions)
        shared = {label(one): float(prices[firsts[label(one)]]) for one in plant.couplings if one.is_shared}
        uses = {name: float(totals[firsts[name]]) for name in ranges}
        verdict = next(iter(verdicts.values()))
        seconds = self._clock() - started
        return CoordinatedSample(verdict.status, verdict.reason, verdict.rounds, seconds, shared, uses, ranges)

    def _advise(self, sample: GatheredSample, advisers: list[str]) -> None:
        """Give the advisers their verdict, and take them out of the sample."""
        sample.begin_advice()
        lower, upper, _ = self._plant.open(sample)
        unadvised = self._plant.fallback_contributions.copy()
        result = self._solve(self._advice, (lower, upper), sample)
        verdicts = self._verdicts(self._advice, result, sample, excused=[])
        self._scheduler.settle({agent: verdicts[agent] for agent in advisers}, {}, {})
        self._plant.fallback_contributions = unadvised
        sample.end_advice(advisers)
        take_back_priorities(self._scheduler, sample)

    def _verdicts(
        self, planning: _Planning, result: CoordinationResult, sample: GatheredSample, excused: list[str]
    ) -> dict[str, wire.Verdict]:
        plant = self._plant
        # One that is late only for the last round still has the plan of the best.
        slow = [agent for agent in sorted(sample.slow) if (result.modes[plant.members[agent]] == Mode.FROZEN).all()]
        accounted = {*sample.readies, *excused}
        absent = [agent for agent in self._scheduler.membership.names if agent not in accounted]
        troubles = self._troubles(result, planning.modes, sample, slow, absent)
        status = status_of(troubles)
        reason = reason_of(troubles)
        prices = plant.prices_by_sample(result.prices)
        verdicts = {}
        for agent in sample.readies:
            own = plant.members[agent]
            verdicts[agent] = wire.Verdict(
                status=status,
                reason=reason,
                rounds=len(result.history),
                residual=result.residual,
                plan_round=None if result.has_failed or agent in slow else result.round,
                is_warm_start=result.memory is not None,
                modes=result.modes[own],
                failed=tuple(index - own.start for index in own if index in result.failures),
                breached=tuple(index - own.start for index in own if index in result.breaches),
                prices=prices[plant.rows_of(agent)],
                sources=plant.sources(agent),
            )
        return verdicts

    def _follow_membership(self) -> None:
        membership = self._scheduler.membership
        if membership.couplings is self._couplings:
            return
        if self._couplings is None or structure(membership) != self._plant.structure:
            self._plant = JoinedPlant(self._scheduler)
            self._steps = {}
            modes = np.full(len(self._plant.rows.descriptions), Mode.FROZEN)
            self._moves = _Planning(self._new_coordinator(), modes)
            self._advice = _Planning(self._new_coordinator(), modes)
        for planning in self._moves, self._advice:
            planning.coordinator.plant.workspace.clear()  # an agent may have come back with another model
        self._couplings = membership.couplings

    def _keep_time(self, sample: GatheredSample) -> None:
        """Shift the warm start by the samples that the agents have seen pass. A latecomer's sample is no new one."""
        members = self._scheduler.membership.members
        steps = {members[agent].join.session: ready.step for agent, ready in sample.readies.items()}
        passed = max([0, *(step - self._steps[one] for one, step in steps.items() if one in self._steps)])
        for _ in range(min(passed, self._plant.horizon)):
            self._plant.advance()
            self._moves.coordinator.advance()
            self._advice.coordinator.advance()
        sessions = {member.join.session for member in members.values()}
        self._steps = {one: step + passed for one, step in self._steps.items() if one in sessions} | steps

    def _new_coordinator(self) -> Coordinator:
        return Coordinator(PlantView(self._plant.rows, self._plant), self._strategy)

    def _solve(
        self, planning: _Planning, limits: tuple[np.ndarray, np.ndarray], sample: GatheredSample
    ) -> CoordinationResult:
        """The plant's `fallback_contributions` are then those of the plan, if there is one."""
        plant = self._plant
        coordinator = planning.coordinator
        modes = plant.modes(sample)
        has_just_moved = (modes == Mode.HOLDING) & (planning.modes == Mode.FREE)
        if has_just_moved.any():
            coordinator.forget_prices(stale_prices(plant.rows, has_just_moved))
        planning.modes = modes
        started = self._clock()
        request = CoordinationRequest(limits, modes, plant.fallback_contributions, started, sample.rounds_end - started)

        def solve(is_trial: bool) -> CoordinationResult:
            def with_modes(modes: np.ndarray, may_relax: bool) -> CoordinationResult:
                return coordinator.solve(replace(request, modes=modes, may_relax=may_relax, is_trial=is_trial))

            return solve_while_holding(with_modes, modes)[0]

        try:
            with quiet_numerics():
                result = solve_ranked(solve, self._scheduler, sample, coordinator.plant, self._clock)
        except SupersededError:
            raise
        except Exception as error:  # absurd numbers from one agent, or a user's strategy, must not stop the plant
            planning.coordinator = self._new_coordinator()
            return coordinator.after_error(error, request)
        if not result.has_failed:
            plant.fallback_contributions = result.contributions.copy()
        return result

    def _troubles(
        self, result: CoordinationResult, modes: np.ndarray, sample: GatheredSample, slow: list[str], absent: list[str]
    ) -> list[Trouble]:
        """Only a sample in which every subsystem took part to the end can be said to have converged."""
        members = self._plant.members
        present = [agent for agent in sample.readies if agent not in slow]
        is_stuck = modes == Mode.FROZEN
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
