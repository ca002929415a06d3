"""Who has joined the coordinator, as a state machine that is given messages and the time."""

from __future__ import annotations

import itertools
import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo._names import respelled, spelled
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.coordinator.agreement import Coupling, matched
from dmpc_pyomo.network.coordinator.validity import check_join

_log = logging.getLogger("dmpc_pyomo")

# How long an agent has to defend its name. It is long, since a busy process must not lose its name to a stray
# copy; the broker reports a dead one at once.
_PROBE_SECONDS = 3.0
_FAREWELL_SECONDS = 10.0  # how long a coordinator that cannot start waits to tell the other agents why


@dataclass(eq=False)
class Member:
    """What the coordinator knows of one agent. `shares` are the most that it may believe that it holds."""

    name: str
    join: wire.Join
    shares: wire.Shares
    uses: wire.Uses  # where its actuators were last known to be
    ticket: str = ""
    has_left: bool = False
    is_granted: bool = False  # whether its shares are more than its own claim to what it uses
    is_counted: bool = False  # whether it has said what it really holds, as one that has not stepped cannot
    limits: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # as it last declared them
    turn: int = 0
    ready: wire.Ready | None = None  # while it waits for a sample, or takes part in one
    waits_until: float = 0.0
    settle: wire.Settle | None = None  # of this turn, kept to be sent again
    grant: wire.Grant | None = None

    @property
    def advises(self) -> bool:
        """Whether its moves are not made."""
        return wire.ADVISES in self.join.session

    def reserved(self, resource: str) -> wire.Share:
        """What must be kept for it while it is silent: it moves within its share, or is dead and stays at its use."""
        share = self.shares[resource]
        use = self.uses[resource]
        floor = min(share.floor, use) if math.isfinite(share.floor) else use
        return wire.Share(floor, max(share.ceiling, use) if math.isfinite(share.ceiling) else use)


@dataclass(eq=False)
class Membership:
    """Admits the agents in `names` once they fit together. `limits` are the coordinator's own, by side and name."""

    identity: str
    names: Sequence[str]
    limits: dict[str, dict[str, float]]
    deadline: float
    send: Callable[[str, wire.FromCoordinator], None]
    members: dict[str, Member] = field(default_factory=dict)
    couplings: list[Coupling] = field(default_factory=list)  # a new list whenever a member has joined
    changed: dict[tuple[str, str], float] = field(default_factory=dict)  # limits since the start, by side and name
    returning: set[str] = field(default_factory=set)  # those that have called since the last sample opened
    has_started: bool = False
    strategy_without_ranks: str = ""  # the coordinator's, if it cannot keep to ranked limits

    def __post_init__(self) -> None:
        self._tickets = itertools.count(1)
        self._challenges: dict[str, tuple[wire.Join, float]] = {}
        self._resume_at = self._stop_at = math.inf
        self._failure = ""
        self._is_resumed = False  # whether the plant was running before this coordinator
        self._brought: Counter[str] = Counter()  # the sum of the counted members' first ceilings, by resource
        self._reported: set[str] = set()
        self._told: set[str] = set()

    @property
    def missing(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.members)

    def limit(self, side: str, resource: str) -> float | None:
        """The coordinator's own capacity or minimum of a resource, if it has one."""
        return self.changed.get((side, resource), self.limits[side].get(resource))

    def most_to_share(self, resource: Coupling) -> float:
        """After a restart, an agent that has not been heard from may hold anything that the others do not.

        So until all are back, only what the others brought with them is shared out.
        """
        if not self._is_resumed or not (self.missing or any(not one.is_counted for one in self.members.values())):
            return math.inf
        unheard = [self.members[agent] for agent in resource.ends if not self.members[agent].is_counted]
        return self._brought[resource.name] + sum(one.reserved(resource.name).ceiling for one in unheard)

    def count_in(self, member: Member) -> None:
        if not member.is_counted:
            member.is_counted = True
            self._brought.update({name: member.reserved(name).ceiling for name in member.shares})

    def _count_again(self) -> None:
        """Another coordinator has handed out shares, as while this one was paused, so the known ones are void."""
        self._is_resumed = True
        self._brought.clear()
        for member in self.members.values():
            member.is_counted = False

    def receive(self, agent: str, message: wire.Hello | wire.Join | wire.Probe | wire.Leave, now: float) -> None:
        member = self.members.get(agent)
        own = member if member is not None and member.join.session == message.session else None
        if isinstance(message, wire.Leave):
            if own is not None:
                self._leave(own, now)
        elif agent not in self.names:
            hint = suggestion(agent, self.names)
            self._refuse(agent, message.session, f"The coordinator expects no agent '{agent}'. {hint}")
        elif isinstance(message, wire.Hello):
            if own is not None and own.ticket and own.ticket == message.ticket:
                own.has_left = False
            else:
                if own is not None and own.ticket and message.ticket.rpartition("-")[0] not in ("", self.identity):
                    self._count_again()
                self.returning.add(agent)
                self.send(agent, wire.Invite(message.session, message.attempt, self.identity))
        elif isinstance(message, wire.Probe):
            if (
                own is not None
                and agent in self._challenges
                and self._challenges[agent][0].session == message.challenger
            ):
                del self._challenges[agent]
                reason = f"Two agents have the name '{agent}'. The first keeps it: stop it, or rename the second."
                self._refuse(agent, message.challenger, reason)
        elif member is not None and own is None and not member.has_left:
            check_join(message)
            self._challenges[agent] = message, self._challenges.get(agent, (message, now + _PROBE_SECONDS))[1]
            self.send(agent, wire.Probe(member.join.session, message.session))
        elif own is None or message.attempt > own.join.attempt:
            check_join(message)
            self._enter(agent, message, now)
        elif message.attempt == own.join.attempt:
            self._answer(own)

    def tick(self, now: float) -> float:
        """Act on what has timed out, and return the time of the next call.

        Raises:
            DmpcError: The agents do not fit together, and they have been told.
        """
        if self._failure and (now >= self._stop_at or self._told >= set(self.names)):
            raise DmpcError(self._failure)
        for agent, (join, until) in list(self._challenges.items()):
            if now >= until:
                self._enter(agent, join, now)
        if now >= self._resume_at:
            _log.warning("Going on without %s, and with only what the others already hold.", listing(self.missing))
            self._start()
        return min(self._resume_at, self._stop_at, *(until for _, until in self._challenges.values()))

    def _leave(self, member: Member, now: float) -> None:
        if not member.has_left and not self._failure:
            _log.info("'%s' has left. Its shares stay reserved.", member.name)
        member.has_left = True
        member.ready = None
        if not self.has_started and not member.join.has_run:
            del self.members[member.name]
        if member.name in self._challenges:
            self._enter(member.name, self._challenges[member.name][0], now)

    def _enter(self, agent: str, join: wire.Join, now: float) -> None:
        self._challenges.pop(agent, None)
        joins = {name: member.join for name, member in self.members.items()} | {agent: join}
        try:
            if self.strategy_without_ranks and wire.RANKS in join.session:
                raise DmpcError(
                    f"'{self.strategy_without_ranks}' cannot keep to the ranks of limits, which the agent '{agent}' "
                    "has. Start the coordinator with the strategy 'price'."
                )
            joins = {name: joins[name] for name in self.names if name in joins}
            self._respell_limits({end.name for one in joins.values() for end in one.ends})
            couplings = [] if self._failure else matched(joins, self.limits, len(joins) == len(self.names))
        except DmpcError as error:
            # A plant that is running is not stopped for the sake of a newcomer.
            if self.has_started or (not join.has_run and any(one.has_run for one in joins.values())):
                self._refuse(agent, join.session, str(error))
                return
            self._failure = str(error)
            self._resume_at = math.inf
            self._stop_at = now + _FAREWELL_SECONDS
        if self._failure:
            self._told.update(joins)
            for name, one in joins.items():
                if not one.has_run:
                    self.send(name, wire.Refusal(one.session, self._failure))
            return
        self.members[agent] = self._member(agent, join)
        self.couplings = couplings
        _log.info("'%s' has joined.", agent)
        if self.has_started:
            self._answer(self.members[agent])
        elif not self.missing:
            self._start()
        else:
            self._resume_at = min(self._resume_at, now + self.deadline / 2 if join.has_run else math.inf)
            self._answer(self.members[agent])

    def _respell_limits(self, known: set[str]) -> None:
        """An operator may write main[2] for main['2'], and before any agent has said that name."""
        self.limits = {side: respelled(own, known) for side, own in self.limits.items()}
        self.changed = {(side, spelled(name, known)): value for (side, name), value in self.changed.items()}

    def _member(self, agent: str, join: wire.Join) -> Member:
        """A new record, which keeps what was reserved under that name."""
        member = Member(agent, join, dict(join.shares), dict(join.uses), is_granted=join.has_run)
        before = self.members.get(agent)
        if before is not None:
            member.is_counted = before.is_counted
            member.is_granted = before.is_granted or join.has_run
            member.limits = before.limits if before.join.ends == join.ends else {}
            for name in join.shares.keys() & before.shares.keys() if before.is_counted else ():
                # An agent with no share of its own takes the reserved one from the Welcome.
                if not join.has_run or before.shares[name].ceiling >= join.shares[name].ceiling:
                    member.shares[name] = before.shares[name]
                if not join.has_run:
                    member.uses[name] = before.uses[name]
        if join.has_run:
            self._is_resumed |= before is None
            self.count_in(member)
        return member

    def _start(self) -> None:
        self.has_started = True
        self._resume_at = math.inf
        owners: dict[str, list[str]] = {}
        for coupling in self.couplings:
            if not (coupling.is_shared or coupling.is_link):
                owners.setdefault(coupling.name, []).extend(coupling.ends)
        for name, agents in owners.items():
            if len(agents) > 1:
                _log.warning(
                    "%s each have a resource '%s' with limits of its own, so these are taken as separate. To share "
                    "one, declare it with capacity=dmpc.REMOTE.",
                    listing(agents),
                    name,
                )
        for member in self.members.values():
            self._answer(member)

    def _answer(self, member: Member) -> None:
        join = member.join
        if not self.has_started:
            self.send(member.name, wire.Waiting(join.session, self.missing))
            return
        member.ticket = member.ticket or f"{self.identity}-{next(self._tickets)}"
        own = [coupling for coupling in self.couplings if member.name in coupling.ends]
        private = tuple(one.name for one in own if not (one.is_link or one.is_shared))
        sources = {
            one.name: (one.ends[sender].present, one.ends[sender].size)
            for one in own
            if (sender := one.agent_with("source")) not in (None, member.name)
        }
        shares = {name: share for name, share in member.shares.items() if member.is_granted and name not in private}
        welcome = wire.Welcome(join.session, join.attempt, member.ticket, self.deadline, shares, private, sources)
        self.send(member.name, welcome)

    def _refuse(self, agent: str, session: str, reason: str) -> None:
        if session not in self._reported:
            # Only the latest are kept, so that a stream of strangers cannot fill the memory.
            self._reported = {session} if len(self._reported) > len(self.names) else {*self._reported, session}
            _log.error("'%s' is refused. %s", agent, reason)
        self.send(agent, wire.Refusal(session, reason))
