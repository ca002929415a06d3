"""The base of every strategy, and what a user's own strategy works with."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.coordination.plant_view import Measure, PlantView
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.coordination.verification import verified
from dmpc_pyomo.protocol.messages import Solve

MOST_ROUNDS = 1_000_000


class Strategy:
    """The base class of a coordination method. Subclass it, and write `coordinate`.

    The method only chooses prices. The subsystems solve their own problems wherever they run, and whether a sample
    has converged is judged as it is for the built-in strategies.

    Attributes:
        name: What results and checkpoints call the strategy. It is the class's name unless you set it.
        tol: The scaled error at which a sample has converged.
        max_rounds: The most rounds in a sample.
        deadline: The most seconds for a sample, or None.

    Example:
        ```python
        class DualAscent(dmpc.Strategy):
            def coordinate(self, rounds):
                while not rounds.is_over:
                    rounds.ask(rounds.prices + rounds.excess / rounds.compliance / 2)
        ```
    """

    name: ClassVar[str] = ""
    tol: float = 1e-6
    max_rounds: int | None = 2000
    deadline: float | None = None
    _is_distributed: ClassVar[bool] = True  # whether it needs no model of the whole plant
    _uses_transport: ClassVar[bool] = True  # whether the subsystems solve anything at all
    _can_relax: ClassVar[bool] = True  # whether it can solve the problem in which hard limits give way
    # The features of `compiler/rewrites` that it can solve with: scenario trees, whole inputs and ranked limits.
    _takes: ClassVar[tuple[str, ...]] = ("branches",)

    def coordinate(self, rounds: PriceRounds) -> None:
        """Run the rounds of one sample, by calling `rounds.ask` until `rounds.is_over`.

        It is called again in the same sample if the answer then fails the check behind `converged`.

        Args:
            rounds: The sample's rounds. The first has been run, at the prices that the last sample left.
        """
        raise DmpcError(f"{type(self).__name__} must define coordinate(self, rounds).")

    def _check_options(self) -> None:
        check.positive("tol", self.tol)
        if self.deadline is not None:
            check.positive("deadline", self.deadline, or_zero=True)
        if self.max_rounds is not None:
            check.whole_number("max_rounds", self.max_rounds, MOST_ROUNDS)

    def _label(self) -> str:
        return self.name or type(self).__name__

    def _check(self, plant: Any) -> None:
        """Raise a DmpcError, with the reason, if the method does not apply to this plant."""

    def _shift(self, plant: Any, memory: Memory) -> Memory:
        """The memory one sample later."""
        later = {"prices": plant.rows.later_rows, "targets": plant.rows.later_contributions}
        return {name: values[later[name]] if name in later else values for name, values in memory.items()}

    def _coordinate(self, plant: Any, memory: Memory) -> CoordinationResult:
        """Solve one sample."""
        rounds = Rounds(plant, self.max_rounds or MOST_ROUNDS)
        return verified(rounds, functools.partial(self._attempt, rounds), memory, self.tol)

    def _attempt(self, rounds: Rounds, memory: Memory, tol: float) -> CoordinationResult:
        """Run rounds until their scaled error is within `tol`."""
        price_rounds = PriceRounds(rounds, memory, tol)
        self.coordinate(price_rounds)
        return price_rounds._verdict(self._label())


class PriceRounds:
    """What `Strategy.coordinate` is given. Every array has an entry for each coupling at each time.

    Attributes:
        prices: Those of the last round.
        excess: By how much each coupling's total passes its limit. Where there is a price, it is negative for a
            total that falls short of the limit. It is zero everywhere at the optimum.
        compliance: About how far a unit of price moves each total. Dividing by it makes a step free of units.
        error: The last round's scaled error, which is compared with `tol`.
        is_over: Whether the sample has converged, or has run out of rounds or time.
    """

    def __init__(self, rounds: Rounds, memory: Memory, tol: float) -> None:
        self._rounds = rounds
        self._tol = tol
        self._plant: PlantView = rounds.plant
        self._run(*warm_start(self._plant, memory))

    def ask(self, prices: Any) -> None:
        """Run a round, and update the attributes.

        Each subsystem minimises its own cost plus the prices times its coupled quantities. A proximal term keeps
        those near their last values, corrected to meet the couplings, so that the answer is bounded.

        Args:
            prices: The new prices. One with the wrong sign for its limit, such as a negative price on a capacity,
                counts as zero.

        Raises:
            DmpcError: The rounds are over, or the prices are not as many finite numbers as there are rows.
        """
        if self.is_over:
            raise DmpcError("The sample's rounds are over. Call ask only while not rounds.is_over.")
        given = np.asarray(prices, dtype=float)
        if given.shape != self.prices.shape or not np.isfinite(given).all():
            raise DmpcError(f"ask needs {len(self.prices)} finite prices, in the shape of rounds.prices.")
        answer = self._answer
        row = self._plant.rows.row
        self._rounds.next_step("custom")
        targets = self._plant.project(answer.contributions + self.prices[row] / answer.weights, answer.weights)[0]
        self._run(self._plant.admissible(given), targets)

    def _run(self, prices: np.ndarray, targets: np.ndarray) -> None:
        plant = self._plant
        self._answer = answer = plant.ask(Solve(prices[plant.rows.row], targets, tolerance=self._tol))
        measure: Measure = self._rounds.judge(answer, prices)
        self.prices = prices.copy()
        self.error = measure.error
        self.excess = measure.misses
        self.compliance = np.where(measure.compliance > 0, measure.compliance, 1.0)
        self.is_over = measure.error <= self._tol or bool(self._rounds.limit_reached())

    def _verdict(self, label: str) -> CoordinationResult:
        if self.error <= self._tol:
            return self._rounds.converged()
        verdict = self._rounds.stopped(self._rounds.progress())
        if not self.is_over:
            verdict.reason = f"'{label}' ended its rounds with a scaled error of {self.error:.2g}"
        return verdict


class _Checked(type):
    def __call__(cls: Any, *args: Any, **options: Any) -> Any:
        check.refuse_unknown(cls.__name__, options, [one.name for one in fields(cls)])
        return super().__call__(*args, **options)


@dataclass(frozen=True)
class BuiltIn(Strategy, metaclass=_Checked):
    """Options only, checked when it is made: a strategy's state is the `Memory` that is passed to it."""

    _takes: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._check_options()
