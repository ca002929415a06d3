"""What a strategy sees of the plant: it sends requests, and reads what the subsystems answer."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_pyomo.protocol.messages import Failure, Mode, Request, Response, Solve, Transport, WarmStartHeader
from dmpc_pyomo.protocol.rows import CouplingRows
from dmpc_pyomo.solvers.magnitudes import largest, one_for_zero

_LEAST_SHARE = 1e-6  # of a resource's size: a user that takes less is not judged by its own size
# The fields of a request that are split among the batches.
_BY_CONTRIBUTION = ("prices", "targets", "weights", "floor", "ceiling", "magnitudes", "price_magnitudes")


class OutOfTimeError(Exception):
    """The deadline passed while the subsystems were answering."""


class SubsystemLostError(Exception):
    """A subsystem was frozen between two rounds, so whatever was worked out from the last is void."""


@dataclass(eq=False)
class RoundReplies:
    """One round's responses. The arrays have an entry for each contribution."""

    round: int
    cost: float
    contributions: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    natural_weights: np.ndarray
    proximal_multiplier: np.ndarray  # the proximal terms used the weights times this
    sizes: np.ndarray
    error: float  # of the local solves that were left unfinished
    failed: list[int] = field(default_factory=list)  # the subsystems that failed, but may be asked again


@dataclass(eq=False)
class Measure:
    """How far a round is from the optimum."""

    totals: np.ndarray  # of each row
    violation: np.ndarray  # positive over its upper limit, negative under its lower
    misses: np.ndarray  # the same, but a row with a price must be at its limit
    sizes: np.ndarray  # of each row
    compliance: np.ndarray  # of each row: how far a unit of price moves it against the proximal weights
    residual: float  # of feasibility and complementarity
    gap: float  # of the proximal terms, which must vanish

    @property
    def error(self) -> float:
        return max(self.residual, self.gap)


@dataclass(frozen=True)
class Deadline:
    started: float  # by time.perf_counter
    seconds: float

    def left(self) -> float:
        return self.started + self.seconds - time.perf_counter()


@dataclass(frozen=True, eq=False)
class CoordinationRequest:
    """All that one solve is told."""

    limits: tuple[np.ndarray, np.ndarray]  # the lower and the upper ones of the coupling rows
    modes: np.ndarray  # of each subsystem
    fallback_contributions: np.ndarray  # those that a frozen subsystem is taken to make: the last good plan's
    started: float  # by time.perf_counter
    seconds: float | None = None  # from then to the deadline
    may_relax: bool = False  # whether hard state limits give way when they cannot be met
    on_best: Callable[[Any], None] | None = None  # is shown the result, should the rounds stop now
    is_trial: bool = False  # whether the answer only serves to challenge another, and so is not put to the check

    def within(self, seconds: float | None) -> CoordinationRequest:
        """With the shorter of the two deadlines."""
        if seconds is None or (self.seconds is not None and self.seconds < seconds):
            return self
        return replace(self, seconds=seconds)


class PlantView:
    """It is opened for each solve. `lower` and `upper` are then the limits of the coupling rows."""

    def __init__(self, rows: CouplingRows, transport: Transport) -> None:
        self.rows = rows
        self.transport = transport
        self.members = [np.array(batch, dtype=np.intp) for batch in transport.batches]
        self.places = [rows.positions(batch) for batch in transport.batches]  # of each batch's contributions
        self.spans = [_as_slice(own.ravel()) for own in self.places]  # the same, flat
        self.is_quadratic = all(one.is_quadratic for one in rows.descriptions)
        self.has_integers = False  # whether any subsystem has on/off or staged inputs
        self.cost_size = 0.0  # the largest among the subsystems, when they last answered
        self.workspace: dict[Any, Any] = {}  # for what a strategy works out once from the plant's structure
        self._row_shares = np.where(rows.is_link, 0.5, 1.0)
        self._least_shares = np.where(rows.is_link, 1.0, _LEAST_SHARE)[rows.row]
        self.unsent: WarmStartHeader | None = None
        self.rounds: Any = None  # those of the solve in progress

    def open(self, header: WarmStartHeader | None, request: CoordinationRequest) -> None:
        """Start a solve. The `header` goes out with the first request, unless the subsystems have had one."""
        if header is not None and self.unsent is not None:  # a central strategy may never have asked
            header.accepted = self.unsent.accepted
            header.shifts += self.unsent.shifts
        self.unsent = header
        self.request = request
        self.penalty = header.penalty if header else 0.0
        self.fallback_contributions = request.fallback_contributions
        self.lower = request.limits[0].copy()
        self.upper = request.limits[1].copy()
        self.modes = request.modes.copy()
        self.on_best = request.on_best
        self.deadline = None if request.seconds is None else Deadline(request.started, request.seconds)
        self.until = None if request.seconds is None else request.started + request.seconds
        self.failures: dict[int, Failure] = {}
        self.scratch: dict[Any, Any] = {}  # as `workspace`, for this solve alone
        self.round = self.best_round = 0
        self._leave_out_frozen()

    def freeze(self, failures: dict[int, Failure]) -> None:
        self.failures |= failures
        self.modes[list(failures)] = Mode.FROZEN
        self._leave_out_frozen()

    def _leave_out_frozen(self) -> None:
        rows = self.rows
        is_frozen = self.modes == Mode.FROZEN
        self.is_frozen = is_frozen[rows.owner]
        self.has_frozen = is_frozen.any()
        self.live = [at for at, own in enumerate(self.members) if not (self.has_frozen and is_frozen[own].all())]
        if self.has_frozen:
            # Nothing can be done about a row with no one left in it but the safe move.
            is_void = rows.total(~self.is_frozen) == 0
            is_void[rows.row[self.is_frozen & rows.is_target]] = True
            self.lower[is_void] = -np.inf
            self.upper[is_void] = np.inf
        self.has_ranges = (self.lower != self.upper).any()  # otherwise every row is an equation

    def exchange(self, request: Request, extras: dict[int, dict[str, np.ndarray]] | None = None) -> dict[int, Any]:
        """Send each batch its share of a request, and its `extras`. One that does not answer is frozen."""
        header = self.unsent
        self.unsent = None
        given = vars(request)
        requests = {}
        for batch in self.live if header is None else range(len(self.members)):
            own = dict(given, round=self.round, best=self.best_round)
            for name in _BY_CONTRIBUTION:
                values = given.get(name)
                if values is not None:
                    own[name] = values[self.spans[batch]].reshape(self.places[batch].shape)
            if header is not None:
                accepted = header.accepted[self.members[batch]]
                own["header"] = WarmStartHeader(accepted, header.shifts, header.extrapolation, header.penalty)
            requests[batch] = type(request)(**(own | extras[batch] if extras and batch in extras else own))
        deadline = self.deadline
        replies = self.transport.ask(requests, self.until)
        if list(replies) == self.live:
            return replies
        missing = [batch for batch in self.live if batch not in replies]
        if missing:
            is_late = deadline is not None and deadline.left() <= 0
            if is_late and self.best_round:
                raise OutOfTimeError
            failure = Failure("it did not answer within the deadline" if is_late else "its worker was lost")
            lost = np.concatenate([self.members[batch] for batch in missing])
            self.freeze(dict.fromkeys(lost[self.modes[lost] != Mode.FROZEN].tolist(), failure))
            if not isinstance(request, Solve) and header is None:
                raise SubsystemLostError
        return {batch: replies[batch] for batch in self.live}

    def gather(self, replies: dict[int, Any], name: str, otherwise: np.ndarray | float) -> np.ndarray:
        """A field of the replies as one array over the contributions. Frozen subsystems get `otherwise`."""
        values = np.empty(len(self.rows.row))
        for batch, reply in replies.items():
            own = getattr(reply, name)
            values[self.spans[batch]] = own.ravel() if own.ndim == 2 else own.repeat(self.places[batch].shape[1])
        return self.with_frozen(values, otherwise)

    def with_frozen(self, values: np.ndarray, of_frozen: np.ndarray | float) -> np.ndarray:
        return np.where(self.is_frozen, of_frozen, values) if self.has_frozen else values

    def ask(self, request: Request, extras: dict[int, dict[str, np.ndarray]] | None = None) -> RoundReplies:
        """One round. A subsystem whose failure is final is frozen."""
        self.round += 1
        stiffness = 1.0
        if isinstance(request, Solve):
            request.typical_curvature = self.cost_size
            stiffness = request.stiffness
        replies: dict[int, Response] = self.exchange(request, extras)
        cost = 0.0
        error = 0.0
        failed = []
        for batch, reply in replies.items():
            cost += sum(reply.cost.tolist())
            error = max(error, reply.error)
            if reply.failures:
                failures = {int(self.members[batch][at]): failure for at, failure in reply.failures.items()}
                failed += [index for index, failure in failures.items() if not failure.is_final]
                self.freeze({index: failure for index, failure in failures.items() if failure.is_final})
        if not (self.penalty or (self.round > 1 and self.cost_size)):
            self.cost_size = self._cost_size_of(replies) or self.cost_size
        fallback_contributions = self.fallback_contributions
        return RoundReplies(
            self.round,
            cost,
            self.gather(replies, "contributions", fallback_contributions),
            self.gather(replies, "targets", fallback_contributions),
            self.gather(replies, "weights", np.inf),
            self.gather(replies, "natural_weights", np.inf),
            self.gather(replies, "proximal_multiplier", 0.0) * stiffness,
            self.gather(replies, "sizes", np.abs(fallback_contributions) if self.has_frozen else 0.0),
            error,
            failed,
        )

    def _cost_size_of(self, replies: dict[int, Response]) -> float:
        """The largest among the subsystems that are coupled, since the others' costs say nothing of the prices."""
        sizes = {batch: largest(reply.cost_size) for batch, reply in replies.items()}
        coupled = [size for batch, size in sizes.items() if self.places[batch].size]
        return max(coupled, default=0.0) or max(sizes.values(), default=0.0)

    def violation(self, contributions: np.ndarray) -> np.ndarray:
        totals = self.rows.total(contributions)
        return self._beyond_limits(totals, totals)

    def _beyond_limits(self, totals: np.ndarray, pushed: np.ndarray) -> np.ndarray:
        return totals - (np.minimum(np.maximum(pushed, self.lower), self.upper) if self.has_ranges else self.lower)

    def row_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """From those of the contributions."""
        return one_for_zero(self.rows.runs.level(self.rows.total(sizes))) * self._row_shares

    def measure(self, answer: RoundReplies, prices: np.ndarray) -> Measure:
        rows = self.rows
        contributions = answer.contributions
        totals = rows.total(contributions)
        sizes = self.row_sizes(answer.sizes)
        own_sizes = np.maximum(answer.sizes, sizes[rows.row] * self._least_shares)
        compliance = rows.total(1 / answer.weights)
        # Zero exactly when the row holds, and has a price only at a limit.
        natural = violation = self._beyond_limits(totals, totals)
        if self.has_ranges:
            natural = self._beyond_limits(totals, totals + prices * compliance)
        # A heavy weight keeps a subsystem near its target even at a wrong price.
        heaviness = answer.proximal_multiplier * np.fmax(answer.weights / answer.natural_weights, 1.0)
        gap = max(largest(heaviness * (contributions - answer.targets) / own_sizes), answer.error)
        residual = largest(natural / sizes)
        if answer.failed or not residual + gap < np.inf:
            residual = gap = np.inf
        return Measure(totals, violation, natural, sizes, compliance, residual, gap)

    def project(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The contributions nearest to `points` that meet the couplings, and the prices that takes."""
        compliance = self.rows.total(1 / weights)
        prices = self.violation(points) / np.where(compliance > 0, compliance, np.inf)
        return points - prices[self.rows.row] / weights, prices

    def admissible(self, prices: np.ndarray) -> np.ndarray:
        """The nearest prices that have the sign of a limit which their row has."""
        if not self.has_ranges:
            return prices
        return np.where(np.where(prices > 0, self.upper < np.inf, self.lower > -np.inf), prices, 0.0)


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """If they follow each other, since a slice is several times quicker."""
    is_run = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions
