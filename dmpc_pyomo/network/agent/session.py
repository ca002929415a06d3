"""An agent's dealings with its coordinator, as a state machine that is given messages and the time.

Its one rule of safety: `shares` rise past what the agent holds or uses only by a Settle or a Grant for the present
ticket and turn. Whatever it last told a coordinator of those two is therefore a bound that no late message can break.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from dmpc_pyomo.network import wire

# An agent waits this many deadlines, so that a coordinator that keeps its own is heard before the agent gives up.
_GRACE = 1.1
# However often it is admitted anew, a step ends after this many deadlines: one for a sample that had begun without it,
# one for a coordinator that is lost, and one for its own sample.
_MOST_DEADLINES = 3


@dataclass(eq=False)
class AgentStep:
    """One step of the agent, from its Ready to its move."""

    ready: wire.Ready
    began: float
    latest: float  # when the caller needs the move, whatever the coordinator does
    give_up: float
    repeat_at: float = -math.inf
    task: wire.Ask | wire.Settle | None = None  # what the agent has to work on
    exchange: int = 0
    answer: wire.Answer | None = None
    settle: wire.Settle | None = None
    released: wire.Released | None = None
    is_settled: bool = False


class Session:
    """`join` makes the agent's description of itself, and `send` takes each message for the coordinator.

    A step is `begin`, then `tick` and `take_task` until `is_over`, and then `close_step` and `moved`. An Ask is met
    by `answer`, and a Settle by `release`.
    """

    def __init__(self, identity: str, join: Callable[[], wire.Join], send: Callable[[wire.FromAgent], None]) -> None:
        self.identity = identity
        self._join = join
        self._send = send
        self.shares: wire.Shares = {}  # as last granted; empty until then
        self.uses: wire.Uses = {}
        self.welcome: wire.Welcome | None = None  # None while it is not admitted
        self.refusal = ""
        self.missing: tuple[str, ...] = ()
        self.step: AgentStep | None = None
        self._deadline = wire.DEFAULT_DEADLINE
        self._coordinator = ""
        self._attempt = 0
        self._turn = 0
        self.has_run = False
        self._moved: wire.Moved | None = None  # of this turn, kept to be sent again

    @property
    def ticket(self) -> str:
        return self.welcome.ticket if self.welcome else ""

    @property
    def pause(self) -> float:
        """The seconds after which a message that has had no answer is sent again."""
        return wire.RETRY_SHARE * self._deadline

    def held(self) -> wire.Shares:
        """Its shares. Until it is granted one, an agent keeps to what it already uses. An adviser always does."""
        granted = {} if wire.ADVISES in self.identity else self.shares
        return {name: granted.get(name) or wire.Share(use, use) for name, use in self.uses.items()}

    def greet(self) -> None:
        """Ask who coordinates. Call it whenever the connection comes up."""
        self._send(wire.Hello(self.identity, self._attempt, self.ticket))

    def ask_to_join(self) -> None:
        (self._send_join if self._coordinator else self.greet)()

    def receive(self, message: wire.FromCoordinator, now: float) -> None:
        if isinstance(message, wire.Ask | wire.Settle | wire.Grant):
            if not self.welcome or (message.ticket, message.turn) != (self.ticket, self._turn):
                return
            if self.step is not None:
                self._receive_in_step(self.step, message, now)
            elif self._moved is not None and not isinstance(message, wire.Grant):
                self._send(self._moved)
        elif isinstance(message, wire.Beacon):
            self.greet()
        elif message.session != self.identity or self.refusal:
            return
        elif isinstance(message, wire.Probe):
            self._send(message)
        elif isinstance(message, wire.Refusal):
            self.refusal = message.reason
            self.welcome = None
        elif isinstance(message, wire.Waiting):
            self.missing = message.missing
        elif message.attempt != self._attempt:
            return
        elif isinstance(message, wire.Invite):
            self._coordinator = message.coordinator
            self._attempt = self._attempt + 1
            self.welcome = None
            self._send_join()
        elif self.welcome is None:
            self._admitted(message, now)

    def _send_join(self) -> None:
        own = {"session": self.identity, "attempt": self._attempt, "coordinator": self._coordinator}
        self._send(replace(self._join(), **own, has_run=self.has_run, shares=self.held(), uses=self.uses))  # type: ignore[arg-type]

    def _admitted(self, welcome: wire.Welcome, now: float) -> None:
        self.welcome = welcome
        self._deadline = welcome.deadline
        self.missing = ()
        self.shares = self.shares or welcome.shares
        self._moved = None
        self.has_run |= bool(self.shares)
        step = self.step
        if step is not None and step.settle is None:
            # Rounds that another coordinator began count for nothing.
            step.task = None
            step.answer = None
            step.exchange = 0
            step.repeat_at = -math.inf
            self._wait_until(step, max(step.give_up, now + _GRACE * self._deadline))
            self._turn += 1
            self.tick(now)

    def _receive_in_step(self, step: AgentStep, message: wire.Ask | wire.Settle | wire.Grant, now: float) -> None:
        if isinstance(message, wire.Grant):
            if step.released is not None and step.released.ticket == message.ticket and not step.is_settled:
                self.shares = self.shares | message.shares
                step.is_settled = True
        elif step.settle is not None:
            return
        elif isinstance(message, wire.Settle):
            step.settle = message
            self.has_run = True
            held = self.held()
            allowed = {
                name: max(held[name].ceiling, self.uses[name], message.unclaimed[name]) for name in message.shares
            }
            lowered = {
                name: wire.Share(one.floor, min(one.ceiling, allowed[name])) for name, one in message.shares.items()
            }
            self.shares = self.shares | lowered
            # One that only gives way moves first, and so its actuators are down before any other goes up.
            step.is_settled = lowered == message.shares
            step.task = None if step.is_settled else message
        elif message.exchange > step.exchange:
            step.task = message
            step.exchange = message.exchange
            step.answer = None
            self._wait_until(step, now + message.seconds + (_GRACE - 1) * self._deadline)
        elif step.answer is not None and message.exchange == step.exchange:
            self._send(step.answer)

    def _wait_until(self, step: AgentStep, moment: float) -> None:
        step.give_up = min(moment, step.began + _MOST_DEADLINES * _GRACE * self._deadline)

    def begin(self, ready: wire.Ready, now: float) -> AgentStep:
        """Ask for a sample. The agent waits for the coordinator's deadline, but never past `ready.seconds`."""
        self._turn += 1
        self.uses = ready.uses
        self._moved = None
        self.step = AgentStep(ready, now, now + ready.seconds, now + _GRACE * self._deadline)
        self.tick(now)
        return self.step

    def tick(self, now: float) -> float:
        """Repeat what has had no answer, and return the time at which to call again."""
        step = self.step
        assert step is not None
        if now >= step.repeat_at and not self.is_over(now):
            step.repeat_at = now + wire.RETRY_SHARE * min(self._deadline, step.ready.seconds)
            if self.welcome is None:
                self.ask_to_join()
            elif step.released is not None:
                self._send(step.released)
            elif step.settle is None:
                # Also between rounds: it is how a coordinator that has started again learns of this agent.
                left = (step.latest - now) / _GRACE
                self._send(replace(step.ready, ticket=self.ticket, turn=self._turn, seconds=left, shares=self.held()))
        return min(step.repeat_at, step.give_up, step.latest)

    def take_task(self) -> wire.Ask | wire.Settle | None:
        assert self.step is not None
        task = self.step.task
        self.step.task = None
        return task

    def answer(self, ask: wire.Ask, replies: wire.Replies, now: float) -> None:
        step = self.step
        if step is not None and (ask.ticket, ask.turn, ask.exchange) == (self.ticket, self._turn, step.exchange):
            step.answer = wire.Answer(ask.ticket, ask.turn, ask.exchange, replies)
            step.repeat_at = now + self.pause
            self._send(step.answer)

    def reject(self, ask: wire.Ask) -> None:
        """An Ask was malformed. A sound repeat of it is still welcome."""
        if self.step is not None and self.step.exchange == ask.exchange:
            self.step.exchange -= 1

    def release(self, uses: wire.Uses, now: float) -> None:
        """`uses` are those of a safe move within the lowered shares, which the agent can make if no Grant comes."""
        step = self.step
        assert step is not None and step.settle is not None
        step.released = wire.Released(step.settle.ticket, step.settle.turn, self.held(), uses)
        step.repeat_at = -math.inf
        self.tick(now)

    def is_over(self, now: float) -> bool:
        step = self.step
        if step is None or (step.settle is not None and step.settle.ticket != self.ticket):
            return True
        return step.is_settled or bool(self.refusal) or now >= min(step.give_up, step.latest)

    def close_step(self) -> None:
        """Stop listening, so that the shares stand still while the move is made."""
        self.step = None

    def moved(self, uses: wire.Uses) -> None:
        self.uses = uses
        if self.welcome is not None:
            self._moved = wire.Moved(self.ticket, self._turn, self.held(), uses)
            self._send(self._moved)

    def leave(self) -> None:
        self._send(wire.Leave(self.identity))
