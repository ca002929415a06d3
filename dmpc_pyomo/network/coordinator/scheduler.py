"""The course of a sample among independent agents: gather them, carry the rounds, and hand out the shares.

It meets the world only through a `CoordinatorEnd`, so that a simulated network runs the same code as a real one.
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo._names import spelled
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.codec import Malformed, OtherVersion
from dmpc_pyomo.network.coordinator import shares, validity
from dmpc_pyomo.network.coordinator.agreement import Coupling
from dmpc_pyomo.network.coordinator.membership import Member, Membership

_log = logging.getLogger("dmpc_pyomo")

# Shares of the deadline. Agents have until the first to step, the rounds end at the second, and the rest is for
# passing shares on.
_GATHERING, _ROUNDS = 0.4, 0.85
_ADVICE = 0.55  # where some agents only advise, their rounds come first and end at this
_PATIENCE = 0.2  # of the deadline: an agent that answers within this is never dropped as slow
_LISTENING_SECONDS = 0.2  # for another coordinator on the same topics, before this one says a word to the agents
_BEACON_SECONDS = 2.0  # between two calls to any other coordinator, since a call or its answer may be lost


class SupersededError(DmpcError):
    """An earlier coordinator is running, so this one must stop."""


class CoordinatorEnd(Protocol):
    """The coordinator's end of a network. The name "" stands for the topic that only coordinators use."""

    def now(self) -> float: ...

    def send(self, agent: str, message: wire.FromCoordinator) -> None: ...

    def receive(self, until: float) -> tuple[str, wire.Event | Malformed] | None:
        """The next event and its sender, or None at the time `until`."""


@dataclass(eq=False)
class GatheredSample:
    """The agents that stepped in time, and how far their sample has come."""

    readies: dict[str, wire.Ready]
    opened: float
    ends: float
    slow: set[str] = field(default_factory=set)  # those that missed an exchange, and are asked no more
    rounds_share: float = _ROUNDS  # of its time, at which the present rounds end
    exchange: int = 0
    asked: Mapping[str, wire.Requests] = field(default_factory=dict)
    answers: dict[str, wire.Replies] = field(default_factory=dict)
    promised: dict[str, wire.Uses] = field(default_factory=dict)  # by those that have released their shares

    @property
    def rounds_end(self) -> float:
        return self.opened + self.rounds_share * (self.ends - self.opened)

    def begin_advice(self) -> None:
        """The rounds for advice leave most of the time to those for the plant's moves."""
        self.rounds_share = _ADVICE

    def end_advice(self, advisers: Collection[str]) -> None:
        """Go on without these. One that was too slow for the advice may be quick enough now."""
        self.readies = {agent: ready for agent, ready in self.readies.items() if agent not in advisers}
        self.slow = set()
        self.rounds_share = _ROUNDS


class RoundScheduler:
    """A sample is `gather`, any number of `ask`, and `settle`. `dropped` counts malformed messages by sender."""

    def __init__(
        self,
        port: CoordinatorEnd,
        beacon: wire.Beacon,
        agents: Sequence[str],
        limits: dict[str, dict[str, float]],
        deadline: float,
    ) -> None:
        self._port = port
        self._beacon = beacon
        self._deadline = deadline
        self.membership = Membership(beacon.coordinator, agents, limits, deadline, port.send)
        self.dropped: Counter[str] = Counter()
        self._sample = GatheredSample({}, 0.0, 0.0)
        self._silent_until = math.inf
        self._is_silent = self._is_first = True
        self._beacon_at = math.inf
        self._is_superseded = False

    def gather(self) -> GatheredSample:
        """Wait for an agent to step, and then a while for the others."""
        members = self.membership.members
        now = self._port.now

        def waiting() -> list[Member]:
            return [one for one in members.values() if one.ready and not one.settle and one.waits_until > now()]

        def are_all_here() -> bool:
            return len(waiting()) >= sum(
                not one.has_left or one.name in self.membership.returning for one in members.values()
            )

        def end_of_sample() -> float:
            return min([opened + self._deadline, *(one.waits_until for one in waiting() if _is_hurried(one))])

        while True:
            self._wait(lambda: bool(waiting()), math.inf)
            opened = now()
            self._is_first = False
            self._wait(are_all_here, opened + _GATHERING * (end_of_sample() - opened))
            self.membership.returning.clear()
            readies = {one.name: one.ready for one in waiting() if one.ready}
            if readies:
                self._sample = GatheredSample(readies, opened, end_of_sample())
                return self._sample

    def ask(self, requests: Mapping[str, wire.Requests]) -> dict[str, wire.Replies]:
        """One exchange. An agent that takes half of the time that is left, while others answer, is dropped."""
        sample = self._sample
        now = self._port.now
        sample.exchange += 1
        sample.asked = {a: r for a, r in requests.items() if a in sample.readies.keys() - sample.slow}
        sample.answers = {}

        def owing() -> list[str]:
            return [agent for agent in sample.asked if agent not in sample.answers and self._is_in_sample(agent)]

        def send(agent: str) -> None:
            ready = sample.readies[agent]
            left = sample.ends - now()
            self._port.send(agent, wire.Ask(ready.ticket, ready.turn, sample.exchange, left, sample.asked[agent]))

        patience = max((sample.rounds_end - now()) / 2, _PATIENCE * (sample.ends - sample.opened))
        self._repeat(send, owing, min(now() + patience, sample.rounds_end))
        if not sample.answers:
            self._repeat(send, owing, sample.rounds_end)
        sample.slow |= sample.asked.keys() - sample.answers.keys()
        answers = sample.answers
        sample.asked = {}
        return answers

    def reserved(self, resource: Coupling, but: Mapping[str, object]) -> wire.Share:
        """The range that is kept for a resource's users other than those in `but`."""
        kept = [self.membership.members[agent].reserved(resource.name) for agent in resource.ends if agent not in but]
        return wire.Share(sum(one.floor for one in kept), sum(one.ceiling for one in kept))

    def settle(
        self, verdicts: Mapping[str, wire.Verdict], needs: Mapping[str, wire.Uses], limits: Mapping[str, wire.Share]
    ) -> None:
        """End the sample. `needs` are each agent's planned uses, and `limits` each shared resource's range."""
        sample = self._sample
        members = self.membership.members
        resources = [
            one for one in self.membership.couplings if one.name in limits and one.is_shared and not one.is_link
        ]
        present = [agent for agent in verdicts if self._is_in_sample(agent)]
        proposals: dict[str, wire.Shares] = {agent: {} for agent in present}
        unclaimed: dict[str, dict[str, float]] = {agent: {} for agent in present}
        for resource in resources:
            name = resource.name
            users = {agent: needs[agent][name] for agent in present if agent in needs and agent in resource.ends}
            if users:
                kept = self.reserved(resource, but=users)
                limit = limits[name]
                available = wire.Share(limit.floor - kept.floor, limit.ceiling - kept.ceiling)
                held = {agent: members[agent].shares[name].ceiling for agent in users}
                least = {agent: sample.readies[agent].least[name] for agent in users}
                for agent, share in shares.proposed(available, users, held, least).items():
                    proposals[agent][name] = share
                wanted = {agent: proposals[agent][name].ceiling for agent in users}
                for agent, ceiling in self._hand_out_unclaimed(resource, limit, wanted).items():
                    unclaimed[agent][name] = ceiling
        settles = {}
        for agent in present:
            member = members[agent]
            settles[agent] = member.settle = wire.Settle(
                member.ticket, member.turn, verdicts[agent], proposals[agent], unclaimed[agent]
            )
            member.is_granted = True
            if not proposals[agent]:
                self._port.send(agent, settles[agent])

        def owing() -> list[str]:
            return [one for one in present if proposals[one] and one not in sample.promised and self._is_in_sample(one)]

        # The grants leave early enough to arrive, and to be asked for again, before the agents give up.
        last_call = (max(self._port.now(), sample.rounds_end) + sample.ends) / 2
        self._repeat(lambda agent: self._port.send(agent, settles[agent]), owing, last_call)
        self._grant(resources, proposals, limits)

    def _hand_out_unclaimed(self, resource: Coupling, limit: wire.Share, wanted: wire.Uses) -> wire.Uses:
        """The ceilings that need no one to give way first. Without this, shares would only shrink on a slow network."""
        members = self.membership.members
        name = resource.name
        held = {agent: members[agent].reserved(name).ceiling for agent in wanted}
        available = limit.ceiling - self.reserved(self._as_now(resource), but=held).ceiling
        ceilings = shares.granted(available, held, held, wanted)
        for agent, ceiling in ceilings.items():
            if ceiling > held[agent]:
                member = members[agent]
                member.shares = member.shares | {name: wire.Share(member.shares[name].floor, ceiling)}
        return ceilings

    def _grant(
        self, resources: list[Coupling], proposals: Mapping[str, wire.Shares], limits: Mapping[str, wire.Share]
    ) -> None:
        sample = self._sample
        members = self.membership.members
        grants: dict[str, wire.Shares] = {agent: {} for agent in proposals if self._is_in_sample(agent)}
        for resource in resources:
            name = resource.name
            users = [agent for agent in grants if agent in sample.promised and name in proposals[agent]]
            held = {agent: members[agent].shares[name].ceiling for agent in users}
            uses = {agent: sample.promised[agent][name] for agent in users}
            wanted = {agent: proposals[agent][name].ceiling for agent in users}
            available = limits[name].ceiling - self.reserved(self._as_now(resource), but=held).ceiling
            for agent, ceiling in shares.granted(available, held, uses, wanted).items():
                grants[agent][name] = wire.Share(proposals[agent][name].floor, ceiling)
        for agent, granted in grants.items():
            member = members[agent]
            member.shares = member.shares | granted
            member.grant = wire.Grant(member.ticket, member.turn, granted)
            if proposals[agent]:
                self._port.send(agent, member.grant)

    def _as_now(self, resource: Coupling) -> Coupling:
        """A resource with the users that it has now, since one may have joined during the sample."""
        same = (one for one in self.membership.couplings if one.name == resource.name and one.is_shared)
        return next(same, Coupling(resource.name, False, True))

    def _is_in_sample(self, agent: str) -> bool:
        return agent in self._sample.readies and self.membership.members[agent].ready is self._sample.readies[agent]

    def _repeat(self, send: Callable[[str], None], owing: Callable[[], list[str]], until: float) -> None:
        """Send to those that owe an answer, again and again, until none does or the time is up."""
        now = self._port.now
        pause = wire.RETRY_SHARE * (self._sample.ends - self._sample.opened)
        while agents := owing():
            for agent in agents:
                send(agent)
            self._wait(lambda: not owing(), min(now() + pause, until))
            if now() >= until:
                return

    def _wait(self, is_done: Callable[[], bool], until: float) -> None:
        port = self._port
        while True:
            self._look_for_rival()
            if self._is_silent and port.now() >= self._silent_until:
                self._is_silent = False
                self._call_agents()
            timer = min(self.membership.tick(port.now()), self._silent_until if self._is_silent else math.inf)
            if is_done():
                return
            # What has arrived is read even when the time is up, but a flood cannot hold the sample.
            is_late = port.now() >= until
            received = port.receive(min(until, timer, self._beacon_at))
            if received is not None:
                try:
                    self._handle(*received)
                except Malformed as error:
                    self._drop(received[0], error)
            if is_late:
                return

    def _look_for_rival(self) -> None:
        """It raises again and again, since a user's strategy may catch the error."""
        if self._is_superseded:
            raise SupersededError("Another coordinator is running on these topics. Stop it, or choose another prefix.")
        if self._port.now() >= self._beacon_at:
            self._beacon_at = self._port.now() + _BEACON_SECONDS
            self._port.send("", self._beacon)

    def _drop(self, sender: str, error: Malformed) -> None:
        sender = sender if sender in self.membership.names else ""
        self.dropped[sender] += 1
        if self.dropped[sender].bit_count() == 1:  # the first, second, fourth and so on
            whose = f"'{sender}'" if sender else "no known agent"
            _log.warning("Dropped a malformed message from %s (%d so far): %s.", whose, self.dropped[sender], error)

    def _call_agents(self) -> None:
        for agent in self.membership.names:
            self._port.send(agent, self._beacon)

    def _handle(self, sender: str, event: wire.Event | Malformed) -> None:
        if isinstance(event, OtherVersion) and sender:
            self._port.send(sender, self._beacon)  # from which the agent learns the same
        if isinstance(event, Malformed):
            raise event
        if isinstance(event, wire.Online):
            self._beacon_at = self._port.now()
            self._is_silent = True
            self._silent_until = self._port.now() + _LISTENING_SECONDS * self._is_first
        elif isinstance(event, wire.Beacon):
            self._meet_rival(event)
        elif isinstance(event, wire.NewLimit):
            self._change_limit(event)
        elif self._is_silent:
            return
        elif isinstance(event, wire.Join) and event.coordinator != self.membership.identity:
            self._port.send(sender, self._beacon)
        elif isinstance(event, wire.Hello | wire.Join | wire.Probe | wire.Leave):
            self.membership.receive(sender, event, self._port.now())
        elif (
            (member := self.membership.members.get(sender)) is None or not event.ticket or event.ticket != member.ticket
        ):
            self._port.send(sender, self._beacon)
        elif event.turn >= member.turn:
            self._hear(member, event)

    def _hear(self, member: Member, message: wire.Ready | wire.Answer | wire.Released | wire.Moved) -> None:
        sample = self._sample
        agent = member.name
        is_new = message.turn > member.turn
        if isinstance(message, wire.Moved):
            validity.check_holding(message.shares, message.uses, member.join)
            member.turn = message.turn
            member.shares = message.shares
            member.uses = message.uses
            member.ready = None
        elif isinstance(message, wire.Ready) and is_new:
            validity.check_ready(message, member.join)
            member.turn = message.turn
            member.shares = message.shares
            member.uses = message.uses
            member.ready = message
            member.has_left = False
            member.settle = None
            member.grant = None
            member.limits = message.limits
            self.membership.count_in(member)
            member.waits_until = self._port.now() + min(message.seconds, self._deadline)
        elif is_new or member.ready is None:
            return
        elif isinstance(message, wire.Ready):
            if member.settle is not None:
                self._port.send(agent, member.settle)
        elif isinstance(message, wire.Answer):
            if message.exchange == sample.exchange and agent in sample.asked and self._is_in_sample(agent):
                validity.check_replies(message.replies, sample.asked[agent], member.join)
                sample.answers.setdefault(agent, message.replies)
        elif member.grant is not None:
            self._port.send(agent, member.grant)
        elif member.settle is not None:
            validity.check_holding(message.shares, message.uses, member.join)
            member.shares = message.shares
            sample.promised[agent] = message.uses

    def _meet_rival(self, other: wire.Beacon) -> None:
        own = self._beacon
        if other.coordinator == own.coordinator:
            return
        is_later = (own.started, own.coordinator) > (other.started, other.coordinator)
        if is_later and other.rival == own.coordinator:
            self._is_superseded = True
        else:
            self._port.send("", wire.Beacon(own.coordinator, own.started, other.coordinator))

    def _change_limit(self, limit: wire.NewLimit) -> None:
        membership = self.membership
        known = [one.name for one in membership.couplings if one.is_shared and one.has(limit.side)]
        known += membership.limits[limit.side]
        name = spelled(limit.resource, set(known))
        if name in known or not membership.has_started:
            membership.changed[limit.side, name] = limit.value
            _log.info("The %s of '%s' is now %g.", limit.side, limit.resource, limit.value)
        else:
            _log.error(
                "No shared resource '%s' has a %s. %s", limit.resource, limit.side, suggestion(limit.resource, known)
            )


def _is_hurried(member: Member) -> bool:
    """Whether an agent has said how long it can wait."""
    return member.ready is not None and member.ready.seconds < math.inf
