"""The bookkeeping of rounds that all strategies share, and how a solve ends."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dmpc_pyomo.coordination.plant_view import Measure, PlantView, RoundReplies
from dmpc_pyomo.protocol.messages import Failure
from dmpc_pyomo.protocol.rows import describe_shortfall
from dmpc_pyomo.protocol.status import Cause, Trouble

# A first round has a small error just by staying near its warm start, so a later one wins within this factor.
_NEAR_TIE = 5
_SAME_SHORTFALL = 1e-3  # of the rows this near to the worst, the first is named

# All that a strategy carries from one sample to the next. It starts empty, and goes into checkpoints.
Memory = dict[str, np.ndarray]
History = list[tuple[float, float, float, str]]  # of each round: its objective, residual, gap and next step


@dataclass(eq=False, kw_only=True)
class CoordinationResult:
    """How a solve ended. The subsystems' owners then read the plans of its `round`."""

    round: int = 0
    cost: float
    contributions: np.ndarray
    prices: np.ndarray  # of each coupling row
    converged: bool = False
    history: History = field(default_factory=list)
    residual: float = np.inf
    memory: Memory | None = None  # None: nothing of this solve is fit to start from
    reason: str = ""
    is_infeasible: bool = False
    seems_infeasible: bool = False  # a search found no plan, which proves nothing
    bound: float | None = None  # with integer inputs, the cost of the relaxation
    has_failed: bool = False  # rather than merely run out of rounds or time
    can_go_on: bool = False  # whether more rounds or time are likely to help
    modes: np.ndarray = field(default_factory=lambda: np.empty(0))  # of each subsystem, at the end
    failures: dict[int, Failure] = field(default_factory=dict)  # of the subsystems that were frozen
    # If hard limits had to give way: why, by subsystem, or under None where a coupling was to blame.
    breaches: dict[int | None, str] = field(default_factory=dict)
    remote: object = None  # in an agent: the verdict of the coordinator elsewhere, or why it planned alone

    @property
    def troubles(self) -> list[Trouble]:
        """Those of the plant as a whole. Its owner, or the agents, know the subsystems' names."""
        troubles = [Trouble(Cause.LIMITS_GAVE_WAY, self.breaches[None])] if None in self.breaches else []
        if self.has_failed:
            troubles.append(Trouble(Cause.NO_PLAN, self.reason))
        elif not self.converged:
            troubles.append(Trouble(Cause.STOPPED_EARLY, self.reason))
        return troubles


@dataclass(eq=False)
class _Round:
    round: int
    cost: float
    contributions: np.ndarray
    prices: np.ndarray
    residual: float
    error: float


class Rounds:
    """Counts rounds against their limits, and keeps the best so far."""

    def __init__(self, plant: PlantView, most: int) -> None:
        self.plant = plant
        self.most = most
        plant.rounds = self
        self.carried: Memory = {}  # what the next solve needs beside the last round, to go on from it
        self.history: History = []
        self._least = np.inf
        self._best: _Round | None = None

    def judge(self, answer: RoundReplies, prices: np.ndarray) -> Measure:
        """Measure a round, and record it."""
        measure = self.plant.measure(answer, prices)
        self.record(answer.cost, answer.contributions, prices, measure.residual, measure.gap)
        return measure

    def record(self, cost: float, contributions: np.ndarray, prices: np.ndarray, residual: float, gap: float) -> None:
        plant = self.plant
        error = max(residual, gap)
        self.history.append((cost, residual, gap, "stop"))
        self._last = _Round(plant.round, cost, contributions, prices, residual, error)
        self._least = min(self._least, error)
        if self._best is None or error <= _NEAR_TIE * self._least < np.inf:
            self._best = self._last
            plant.best_round = plant.round
            if plant.on_best is not None:
                plant.on_best(self.stopped(None))

    def forget_best(self) -> None:
        """The errors of the rounds to come are not to be compared with those so far."""
        self._least = np.inf

    def next_step(self, word: str) -> None:
        self.history[-1] = (*self.history[-1][:3], word)

    @property
    def is_refining(self) -> bool:
        """Whether the last round's answer has failed its check."""
        return bool(self.history) and self.history[-1][3] == "refine"

    def left(self) -> int:
        return self.most - len(self.history)

    def limit_reached(self) -> str:
        if len(self.history) >= self.most:
            return f"its limit of {self.most} round{'s' * (self.most > 1)}"
        deadline = self.plant.deadline
        return f"its deadline of {deadline.seconds:g} s" if deadline and deadline.left() <= 0 else ""

    def _verdict(self, entry: _Round, memory: Memory | None, converged: bool) -> CoordinationResult:
        plant = self.plant
        return CoordinationResult(
            round=entry.round,
            cost=entry.cost,
            contributions=plant.with_frozen(entry.contributions, plant.fallback_contributions),
            prices=entry.prices,
            converged=converged,
            history=list(self.history),
            residual=entry.residual,
            memory=memory,
            modes=plant.modes.copy(),
            failures=dict(plant.failures),
        )

    def progress(self) -> Memory:
        """The last round, as a start for the next solve."""
        return {"prices": self._last.prices, "targets": self._last.contributions} | self.carried

    def converged(self, **more: np.ndarray) -> CoordinationResult:
        """At the last round. `more` goes into the memory."""
        self.carried = more
        return self._verdict(self._last, self.progress(), True)

    def stopped(self, memory: Memory | None) -> CoordinationResult:
        """At a limit, with the best round so far. `memory` is kept only if the rounds got somewhere."""
        assert self._best is not None
        first, last = max(self.history[0][1:3]), self._last.error
        is_kept = memory is not None and (last <= _NEAR_TIE * first < np.inf or "barrier" in memory)
        verdict = self._verdict(self._best, memory if is_kept else None, False)
        deadline = self.plant.deadline
        limit = self.limit_reached() or (deadline and f"its deadline of {deadline.seconds:g} s")
        verdict.reason = f"the coordination stopped at {limit}, with a scaled error of {self._best.error:.2g}"
        verdict.can_go_on = last <= _NEAR_TIE * self._least
        if self._best.error == np.inf:
            verdict.reason = f"no round had a plan for every subsystem before {limit}"
            verdict.has_failed = True
        return verdict

    def failed(self, reason: str) -> CoordinationResult:
        """More rounds would not help."""
        verdict = self._verdict(self._best or self._last, None, False)
        verdict.reason = reason
        verdict.has_failed = True
        return verdict

    def infeasible(self, violation: np.ndarray, sizes: np.ndarray) -> CoordinationResult:
        relative = np.abs(violation) / sizes
        row = int(np.argmax(relative >= relative.max() * (1 - _SAME_SHORTFALL)))
        verdict = self.failed(describe_shortfall(self.plant.rows, self.plant.rows.times, row, float(violation[row])))
        verdict.prices = np.zeros(len(sizes))
        verdict.residual = float(relative.max())
        verdict.is_infeasible = True
        return verdict


def warm_start(plant: PlantView, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
    """The prices of the rows and the targets of the contributions, to start from."""
    if "prices" not in memory:
        return np.zeros(len(plant.lower)), np.full(len(plant.rows.row), np.nan)
    return plant.admissible(memory["prices"]), memory["targets"]
