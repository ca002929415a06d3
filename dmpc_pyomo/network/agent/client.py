"""An agent's course through a sample: it takes part in the rounds, and then keeps its move within its shares.

It meets the world only through a `AgentEnd`, so that a simulated network runs the same code as a real one.
"""

from __future__ import annotations

import enum
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.language.index.boundary import NO_LIMITS
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.session import Session
from dmpc_pyomo.network.agent.share_safety import ShareSafety
from dmpc_pyomo.network.codec import Malformed, OtherVersion
from dmpc_pyomo.protocol.messages import Mode

_log = logging.getLogger("dmpc_pyomo")

_FOR_OTHERS = 30.0  # seconds that a first step waits for the other processes, which may still be loading
_NOTABLE_CUT = 1e-4  # of a use's size; a share that is short by less is only the rounds' tolerance
_ROUND_OFF = 1e-6  # of a resource's size; the others' uses may have been read back as numbers of seven digits
_ANY = wire.Share(-math.inf, math.inf)


class Duty(enum.Enum):
    """What becomes of an agent's moves. The others are given only what it has really given up."""

    MOVES = enum.auto()  # a move counts as made when the step returns it
    WRITES = enum.auto()  # it counts when `confirm` says what the plant took
    ADVISES = enum.auto()  # it is not made, so the agent holds exactly what the plant uses


class AgentEnd(Protocol):
    """An agent's end of a network."""

    arrival: Any  # a threading.Condition, which guards the session

    @property
    def trouble(self) -> str:
        """Why it is not connected, or cannot send, or nothing."""

    def now(self) -> float: ...

    def open(
        self,
        will: wire.Leave,
        on_message: Callable[[wire.FromCoordinator | Malformed], None],
        on_online: Callable[[], None],
    ) -> None: ...

    def send(self, message: wire.FromAgent) -> None: ...

    def close(self) -> None: ...


class AgentClient:
    """A step is `take_part`, `secure` and perhaps `confirm`. `dropped` counts the malformed messages that came.

    `identity` must differ from that of every other run of an agent. `forecast` is always the subsystems'
    contributions under their present plan. A `take_part` that has overrun may go on in a thread of its own.
    """

    def __init__(
        self,
        part: OwnersPart,
        safety: ShareSafety,
        join: wire.Join,
        parameters: np.ndarray,
        port: AgentEnd,
        identity: str,
        duty: Duty = Duty.MOVES,
    ) -> None:
        self.duty = duty
        self.part = part
        self._port = port
        self._safety = safety
        self._row_limits = RowLimits(part.problem)
        self._join = replace(join, forecast=_finite(join.forecast))
        self._resources = {end.name: end for end in join.ends if end.role == "use"}
        sizes = part.guessed_totals()[1]
        self._sizes = {name: float(sizes[part.rows_of[name].start]) for name in self._resources}
        self._private: Sequence[str] = ()
        self._is_new = True
        self._has_waited_in_vain = False
        self.dropped = 0
        self._unconfirmed: tuple[np.ndarray, np.ndarray] | None = None  # the last move's parameters and forecast
        if duty is Duty.ADVISES:
            identity += wire.ADVISES
        if part.penalties.has_ranks:
            identity += wire.RANKS
        identity += wire.CHECKS
        self.session = session = Session(identity, lambda: self._join, port.send)
        session.uses = self._uses(parameters[part.problem.slots.last_inputs], parameters, join.forecast)
        port.open(wire.Leave(identity), self._received, self._came_online)

    def close(self) -> None:
        self.session.leave()
        self._port.close()

    def _came_online(self) -> None:
        with self._port.arrival:
            self.session.greet()

    def _received(self, message: wire.FromCoordinator | Malformed) -> None:
        with self._port.arrival:
            if isinstance(message, Malformed):
                self._drop(message)
            elif not self._makes_sense(message):
                self._drop(Malformed(f"its {type(message).__name__} does not fit this agent"))
            else:
                self.session.receive(message, self._port.now())
            self._port.arrival.notify()

    def _makes_sense(self, message: wire.FromCoordinator) -> bool:
        # Another process that asks for this name hears the same topic, and may have another flowsheet.
        if isinstance(message, wire.Welcome):
            is_sound = 0 < message.deadline < math.inf and np.isfinite([*message.sources.values()]).all()
            return message.session != self.session.identity or bool(is_sound and self._are_own(message.shares))
        if not isinstance(message, wire.Ask | wire.Settle | wire.Grant) or message.ticket != self.session.ticket:
            return True
        if isinstance(message, wire.Ask):
            return math.isfinite(message.seconds)
        if isinstance(message, wire.Grant):
            return self._are_own(message.shares)
        verdict = message.verdict
        count = len(self._join.subsystems)
        return (
            self._are_own(message.shares)
            and message.unclaimed.keys() == message.shares.keys()
            and verdict.prices.shape == verdict.sources.shape == self.part.problem.couplings.is_link.shape
            and verdict.modes.shape == (count,)
            and set(verdict.modes.tolist()) <= Mode.ALL
            and {*verdict.failed, *verdict.breached} <= set(range(count))
        )

    def _are_own(self, shares: wire.Shares) -> bool:
        are_numbers = all(share.floor < math.inf and share.ceiling > -math.inf for share in shares.values())
        return are_numbers and shares.keys() <= self._resources.keys()

    def _drop(self, error: Malformed) -> None:
        self.dropped += 1
        if isinstance(error, OtherVersion) and not self.session.has_run:
            self.session.refusal = f"The coordinator does not fit this agent: {error}. Install one release for both."
        elif self.dropped.bit_count() == 1:  # the first, second, fourth and so on
            _log.warning("Dropped a malformed message from the coordinator (%d so far): %s.", self.dropped, error)

    def admission(self, may_wait: bool) -> wire.Welcome | None:
        """The coordinator's welcome, if any. The first call waits for it, since processes start in any order.

        Raises:
            DmpcError: The coordinator has refused this agent.
        """
        port = self._port
        session = self.session
        started = port.now()
        repeat_at = -math.inf
        waits = may_wait and self._is_new
        self._is_new = False
        with port.arrival:
            while waits and not (session.welcome or session.refusal):
                now = port.now()
                until = started + (wire.DEFAULT_DEADLINE if port.trouble else _FOR_OTHERS)
                if now >= until:
                    self._has_waited_in_vain = True
                    break
                if now >= repeat_at:
                    session.ask_to_join()
                    repeat_at = now + session.pause
                port.arrival.wait(min(until, repeat_at) - now)
            if session.refusal:
                raise DmpcError(session.refusal)
            return session.welcome

    def take_part(
        self,
        step: int,
        parameters: np.ndarray,
        modes: np.ndarray,
        forecast: np.ndarray,
        answer: Callable[[wire.Requests], wire.Replies],
        seconds: float = math.inf,
    ) -> wire.Verdict | str:
        """Answer the coordinator until the rounds end, and return its verdict or why there is none."""
        port = self._port
        session = self.session
        seconds = 0.0 if self._has_waited_in_vain else seconds
        self._has_waited_in_vain = False
        with port.arrival:
            ready = self._ready(step, parameters, modes, forecast, seconds)
            self._join = replace(self._join, forecast=ready.forecast)
            own = session.begin(ready, port.now())
        try:
            while (ask := self._next_ask(parameters)) is not None:
                try:
                    replies = answer(ask.requests)
                except Malformed as error:
                    with port.arrival:
                        self._drop(error)
                        session.reject(ask)
                else:
                    with port.arrival:
                        session.answer(ask, replies, port.now())
        finally:
            with port.arrival:
                session.close_step()
                self._private = session.welcome.private if session.welcome else self._private
        if own.settle is not None and not (own.settle.verdict.plan_round is None and port.trouble):
            return own.settle.verdict
        if session.missing and not port.trouble:
            return f"the coordinator is still waiting for {listing(session.missing)}"
        return session.refusal or port.trouble or "the coordinator did not answer in time"

    def _next_ask(self, parameters: np.ndarray) -> wire.Ask | None:
        port = self._port
        session = self.session
        with port.arrival:
            while not session.is_over(now := port.now()):
                wake_at = session.tick(now)
                if isinstance(task := session.take_task(), wire.Ask):
                    return task
                if task is None:
                    port.arrival.wait(wake_at - now)
                else:
                    self.note_sources(task.verdict, parameters)
                    session.release(self._unavoidable_uses(parameters), now)
        return None

    def _unavoidable_uses(self, parameters: np.ndarray) -> wire.Uses:
        """Those of the smallest move that comes within the present shares."""
        last = parameters[self.part.problem.slots.last_inputs]
        shares = self._shares(parameters)
        move, _ = self._safety.secure_within(shares, last, parameters, np.zeros(len(last), dtype=bool))
        planned = {name: min(use, shares[name].ceiling) for name, use in self.session.uses.items()}
        return planned | self._safety.uses(move, parameters)

    def note_sources(self, verdict: wire.Verdict, parameters: np.ndarray) -> None:
        """Enter what the others intend to send. Estimators and safe moves need it, and so does planning alone."""
        for name, slots in self.part.source_slots.items():
            heard = verdict.sources[self.part.rows_of[name]]
            parameters[slots] = np.where(np.isfinite(heard), heard, parameters[slots])

    def _ready(
        self, step: int, parameters: np.ndarray, modes: np.ndarray, forecast: np.ndarray, seconds: float
    ) -> wire.Ready:
        rows_of = self.part.rows_of
        (lower, upper) = self._row_limits(parameters)
        uses = self._uses(parameters[self.part.problem.slots.last_inputs], parameters, forecast)
        least = dict.fromkeys(uses, -math.inf) | self._safety.least(parameters)
        limits = {name: (lower[rows_of[name]], upper[rows_of[name]]) for name, e in self._resources.items() if e.gives}
        return wire.Ready("", 0, step, seconds, {}, uses, least, modes.copy(), _finite(forecast), limits)

    def _first_sample(self, name: str) -> slice:
        rows = self.part.rows_of[name]
        return slice(rows.start, rows.start + max((rows.stop - rows.start) // self.part.problem.horizon, 1))

    def _uses(self, move: np.ndarray, parameters: np.ndarray, forecast: np.ndarray) -> wire.Uses:
        """A use that depends on states is taken from the plan."""
        decided = self._safety.uses(move, parameters)
        if len(decided) == len(self._resources):
            return decided
        totals = self.part.problem.couplings.total(_finite(forecast))
        return {name: float(totals[self._first_sample(name)].max()) for name in self._resources} | decided

    def _shares(self, parameters: np.ndarray) -> wire.Shares:
        """What it holds now. All of a resource that no other agent uses is its own."""
        lower, upper = self._row_limits(parameters)
        held = self.session.held()
        shares = {}
        for name, end in self._resources.items():
            rows = self._first_sample(name)
            sides = end.needs + end.gives
            if name in self._private:
                shares[name] = wire.Share(float(lower[rows].max()), float(upper[rows].min()))
            else:
                floor = held[name].floor if "minimum" in sides else -math.inf
                ceiling = held[name].ceiling if "capacity" in sides else math.inf
                shares[name] = wire.Share(floor, ceiling)
        return shares

    def limits_alone(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits of its rows with no coordinator: shares hold over the horizon, and sources are as last heard."""
        with self._port.arrival:
            part = self.part
            (lower, upper) = self._row_limits(parameters)
            least = self._safety.least(parameters)
            shares = self._shares(parameters)
        for name, share in shares.items():
            if name not in self._private:
                rows = part.rows_of[name]
                lower[rows] = share.floor
                upper[rows] = max(share.ceiling, least.get(name, -math.inf))
        lower[lower <= NO_LIMITS["minimum"]] = -np.inf
        upper[upper >= NO_LIMITS["capacity"]] = np.inf
        for crossing in part.crossings:
            name = crossing.coupling.name
            rows = part.rows_of[crossing.coupling.name]
            if crossing.role == "source":
                lower[rows] = -np.inf
                upper[rows] = np.inf
            elif crossing.role == "target":
                lower[rows] = upper[rows] = parameters[part.source_slots[name]]
        return lower, upper

    def secure(
        self,
        wanted: np.ndarray,
        parameters: np.ndarray,
        is_reluctant: np.ndarray,
        forecast: np.ndarray,
        is_exact: bool = True,
    ) -> tuple[np.ndarray, str]:
        """The nearest safe move within the shares, and what is wrong with it.

        A plan that is not exact may well ask for more than its shares, so it is cut with no complaint.
        """
        with self._port.arrival:
            self.session.close_step()
            shares = self._shares_of_move(parameters)
            move, unmet = self._safety.secure_within(shares, wanted, parameters, is_reluctant)
            if unmet and not self._safety.secure_within(self._widened(shares), move, parameters, is_reluctant)[1]:
                unmet = ""
            uses = self._uses(move, parameters, forecast)
            planned_uses = self._safety.uses(wanted, parameters)
            if self.duty is Duty.WRITES:
                self._unconfirmed = parameters.copy(), forecast
            else:
                self.session.moved(uses if self.duty is Duty.MOVES else self.session.uses)
        for name, planned in planned_uses.items() if is_exact and not unmet else ():
            size = max(abs(planned), abs(uses[name]), self._sizes[name])
            if abs(planned - np.clip(planned, shares[name].floor, shares[name].ceiling)) > _NOTABLE_CUT * size:
                return move, f"its share of '{name}' allows {uses[name]:.6g}, where its plan has {planned:.6g}"
        return move, unmet

    def confirm(self, possible: Sequence[np.ndarray]) -> None:
        """Tell the coordinator where the last move has left the inputs. Of several possibilities the worst counts."""
        with self._port.arrival:
            if self._unconfirmed is None or self.session.step is not None:
                return
            uses = [self._uses(inputs, *self._unconfirmed) for inputs in possible]
            self._unconfirmed = None
            self.session.moved({name: max(one[name] for one in uses) for name in self._resources})

    def with_shares(self, parameters: np.ndarray) -> np.ndarray:
        """A copy of the parameters, with the limits within which the last move was secured."""
        with self._port.arrival:
            return self._safety.with_shares(self._shares_of_move(parameters), parameters)

    def _shares_of_move(self, parameters: np.ndarray) -> wire.Shares:
        """Advice is what the agent would do with the shares that its plan would have got."""
        shares = self._shares(parameters)
        if self.duty is Duty.ADVISES:
            return {name: share if name in self._private else _ANY for name, share in shares.items()}
        return shares

    def _widened(self, shares: wire.Shares) -> wire.Shares:
        """By so much as round-off can have taken from them."""
        widened = {}
        for name, share in shares.items():
            margin = _ROUND_OFF * max(self._sizes[name], abs(self.session.uses[name]))
            widened[name] = wire.Share(share.floor - margin, share.ceiling + margin)
        return widened


def _finite(forecast: np.ndarray) -> np.ndarray:
    """A starting guess may lie outside a model's domain."""
    return np.nan_to_num(forecast, posinf=0.0, neginf=0.0)
