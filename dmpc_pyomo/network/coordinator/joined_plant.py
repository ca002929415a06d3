"""The agents that have joined, as one plant with one set of coupling rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmpc_pyomo.network import wire
from dmpc_pyomo.network.coordinator.agreement import Coupling
from dmpc_pyomo.network.coordinator.membership import Membership
from dmpc_pyomo.network.coordinator.scheduler import GatheredSample, RoundScheduler
from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.rows import CouplingRows


def structure(membership: Membership) -> str:
    """A text that stays the same while an agent only leaves and joins again."""
    joins = sorted((name, member.join) for name, member in membership.members.items())
    return repr([(name, join.ends, join.subsystems, join.batches) for name, join in joins])


def label(coupling: Coupling) -> str:
    """A coupling's name in the plant. Two agents may each have one of their own under the same name."""
    return coupling.name if coupling.is_shared else f"{next(iter(coupling.ends))}/{coupling.name}"


def _taken_on_trust(request: messages.Check | messages.Resize) -> messages.Reply:
    """The reply for an agent of a release that cannot check its own plan."""
    if isinstance(request, messages.Resize):
        return messages.Resized()
    zeros = np.zeros(len(request.prices))
    unchanged = np.full_like(request.prices, np.nan)
    return messages.Checked(zeros, unchanged, zeros, request.magnitudes, request.price_magnitudes)


class JoinedPlant:
    """It carries a strategy's requests to the agents. `fallback_contributions` hold if no one answers."""

    def __init__(self, scheduler: RoundScheduler) -> None:
        self._scheduler = scheduler
        self._membership = scheduler.membership
        membership = self._membership
        self.structure = structure(membership)
        self.couplings = membership.couplings
        self._joins = joins = {
            name: membership.members[name].join for name in membership.names if name in membership.members
        }
        grid = next(iter(joins.values())).grid
        self.horizon = grid.horizon
        labels = {(agent, one.name): label(one) for one in self.couplings for agent in one.ends}
        descriptions: list[messages.Description] = []
        self.batches: list[list[int]] = []
        self._homes: list[tuple[str, int]] = []  # of each batch: its agent, and its number there
        self.members: dict[str, range] = {}  # each agent's subsystems
        for agent, join in joins.items():
            first = len(descriptions)
            for number, one in enumerate(join.subsystems):
                terms = tuple(replace(term, coupling=labels[agent, term.coupling]) for term in one.terms)
                name = agent if len(join.subsystems) == 1 else f"{agent}, subsystem {number + 1}"
                descriptions.append(replace(one, name=name, terms=terms))
            self.members[agent] = range(first, len(descriptions))
            self.batches += [[first + member for member in batch] for batch in join.batches]
            self._homes += [(agent, number) for number in range(len(join.batches))]
        self.rows = rows = CouplingRows(
            descriptions, grid.times, grid.collocation_points, [*map(label, self.couplings)]
        )
        starts = rows.first_rows.tolist()
        self._rows = {one: slice(at, at + one.first.rows) for one, at in zip(self.couplings, starts, strict=True)}
        self._own = {
            agent: slice(*np.searchsorted(rows.owner, [members.start, members.stop]).tolist())
            for agent, members in self.members.items()
        }
        self._places = [rows.positions(batch) for batch in self.batches]
        self.fallback_contributions = np.concatenate([join.forecast for join in joins.values()])

    def ask(self, requests: dict[int, messages.Request], until: float | None = None) -> dict[int, messages.Reply]:
        by_agent: dict[str, wire.Requests] = {}
        replies: dict[int, messages.Reply] = {}
        for batch, request in requests.items():
            agent, number = self._homes[batch]
            if isinstance(request, messages.Check | messages.Resize) and not self._checks(agent):
                replies[batch] = _taken_on_trust(request)
            else:
                by_agent.setdefault(agent, {})[number] = request  # type: ignore[assignment]
        answers = self._scheduler.ask(by_agent) if by_agent else {}
        for batch in requests.keys() - replies.keys():
            agent, number = self._homes[batch]
            if agent in answers:
                replies[batch] = answers[agent][number]
        for batch, reply in replies.items():
            if isinstance(reply, messages.Response) and not reply.failures and np.isfinite(reply.contributions).all():
                self._responses[self._places[batch]] = reply.contributions
        for agent in by_agent.keys() - answers.keys():
            self._go_on_without(agent)
        return replies

    def _checks(self, agent: str) -> bool:
        member = self._membership.members.get(agent)
        return member is None or member.join.session.endswith(wire.CHECKS)

    def _go_on_without(self, agent: str) -> None:
        """It stands at its last response in the links, and at the ceiling that is kept for it in shared resources."""
        own = self._own[agent]
        self.fallback_contributions[own] = self._responses[own]
        for resource in self._couplings_of(agent):
            if resource.is_shared and not resource.is_link:
                self._stand_at_ceiling(agent, resource)

    def modes(self, sample: GatheredSample) -> np.ndarray:
        modes = np.full(len(self.rows.descriptions), messages.Mode.FROZEN)
        for agent, ready in sample.readies.items():
            modes[self.members[agent]] = ready.modes
        return modes

    def advance(self) -> None:
        self.fallback_contributions = self.fallback_contributions[self.rows.later_contributions]

    def open(self, sample: GatheredSample) -> tuple[np.ndarray, np.ndarray, dict[str, wire.Share]]:
        """Take in the agents' forecasts. Return the limits of the rows, and each shared resource's present range."""
        for agent, ready in sample.readies.items():
            self.fallback_contributions[self._own[agent]] = ready.forecast
        self._responses = self.fallback_contributions.copy()
        lower = np.zeros(len(self.rows.labels))
        upper = np.zeros(len(self.rows.labels))
        ranges = {}
        for coupling, rows in self._rows.items():
            if not coupling.is_link:
                low, high = self._declared(coupling, sample)
                if coupling.is_shared:
                    high = np.minimum(high, self._membership.most_to_share(coupling))
                    now = self._rows_a_sample(coupling)
                    ranges[coupling.name] = wire.Share(float(low[:now].max()), float(high[:now].min()))
                    silent = [agent for agent in coupling.ends if agent not in sample.readies]
                    low = np.minimum(low + sum(self._stand_at_ceiling(agent, coupling) for agent in silent), high)
                lower[rows], upper[rows] = self._thinned(coupling, low, high)
            elif coupling.is_shared and coupling.agent_with("target") is None:  # one that has yet to come back
                lower[rows] = -np.inf
                upper[rows] = np.inf
            elif coupling.is_shared and coupling.agent_with("source") is None:
                lower[rows] = upper[rows] = self.rows.total(self.fallback_contributions)[rows]
        return lower, upper, ranges

    def _declared(self, resource: Coupling, sample: GatheredSample) -> tuple[np.ndarray, np.ndarray]:
        """The tightest of the coordinator's limits and the agents'. A silent agent's count if no other has any."""
        givers = [agent for agent, end in resource.ends.items() if end.gives]
        limits = []
        for position, (side, none, tighter) in enumerate(
            (("minimum", -np.inf, np.maximum), ("capacity", np.inf, np.minimum))
        ):
            agents = [agent for agent in givers if side in resource.ends[agent].gives]
            own = self._membership.limit(side, resource.name) if resource.is_shared else None
            limit = np.full(resource.first.rows, none if own is None else own)
            for agent in [agent for agent in agents if agent in sample.readies] or agents:
                given = self._membership.members[agent].limits.get(resource.name)
                if given is not None:
                    limit = tighter(limit, given[position])
                elif side == "capacity" and resource.is_shared and own is None:  # its only giver has never stepped
                    limit = tighter(limit, self._scheduler.reserved(resource, but={}).ceiling)
            limits.append(limit)
        return limits[0], limits[1]

    def _stand_at_ceiling(self, agent: str, resource: Coupling) -> float:
        """Take a silent agent to use all that is kept for it. Return how much less it may really use."""
        kept = self._membership.members[agent].reserved(resource.name)
        own = self._own[agent]
        rows = self._rows[resource]
        is_use = (self.rows.row[own] >= rows.start) & (self.rows.row[own] < rows.stop)
        self.fallback_contributions[own][is_use] = kept.ceiling * resource.first.rows / is_use.sum()
        return kept.ceiling - kept.floor

    def _rows_a_sample(self, coupling: Coupling) -> int:
        return max(coupling.first.rows // self.horizon, 1)

    def _thinned(self, resource: Coupling, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If every use is constant over a sample, its rows repeat each other, and only the first keeps its limits."""
        count = self._rows_a_sample(resource)
        if count == 1 or not resource.is_held:
            return lower, upper
        low = np.full(len(lower), -np.inf)
        high = np.full(len(upper), np.inf)
        low[::count], high[::count] = lower.reshape(-1, count).max(axis=1), upper.reshape(-1, count).min(axis=1)
        return low, high

    def _totals(self, agent: str) -> np.ndarray:
        own = self._own[agent]
        return np.bincount(self.rows.row[own], self.fallback_contributions[own], len(self.rows.labels))

    def _couplings_of(self, agent: str) -> Iterator[Coupling]:
        """In the order of the agent's own rows."""
        own = {one.name: one for one in self.couplings if agent in one.ends}
        return (own[end.name] for end in self._joins[agent].ends)

    def needs(self, agent: str) -> wire.Uses:
        """What an agent plans to use of each resource, at the time in this sample when all use the most."""
        everyone = self.rows.total(self.fallback_contributions)
        own = self._totals(agent)
        needs = {}
        for resource in (one for one in self._couplings_of(agent) if not one.is_link):
            first = self._rows[resource].start
            count = 1 if resource.is_held else self._rows_a_sample(resource)
            needs[resource.name] = float(own[first + np.argmax(everyone[first:][:count])])
        return needs

    def sources(self, agent: str) -> np.ndarray:
        """For each of an agent's rows, what the source of a link that it receives intends; else NaN."""
        others = self._totals(agent) - self.rows.total(self.fallback_contributions)
        parts = [np.empty(0)]
        for one in self._couplings_of(agent):
            is_received = one.ends[agent].role == "target" and len(one.ends) > 1
            parts.append(others[self._rows[one]] if is_received else np.full(one.first.rows, math.nan))
        return np.concatenate(parts)

    def rows_of(self, agent: str) -> np.ndarray:
        """The plant's rows in which an agent has a part, in its own order."""
        every = np.arange(len(self.rows.labels))
        return np.concatenate([every[:0], *(every[self._rows[one]] for one in self._couplings_of(agent))])

    def prices_by_sample(self, prices: np.ndarray) -> np.ndarray:
        """A quantity that is constant over a sample has one price for all of it, which goes to the first row."""
        prices = prices.copy()
        for coupling, rows in self._rows.items():
            if coupling.is_held:
                by_sample = prices[rows].reshape(-1, self._rows_a_sample(coupling))
                by_sample[:, 0] = by_sample.sum(axis=1)
                by_sample[:, 1:] = 0.0
        return prices
