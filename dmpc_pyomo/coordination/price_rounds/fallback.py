"""A solve by the interior-point rounds, and the search for the cause when they stall."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.coordination.price_rounds.interior_point import Ending, InteriorPoint
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds, warm_start
from dmpc_pyomo.protocol.messages import Goal, Solve, StartBarrier
from dmpc_pyomo.solvers.interior import COST_SIZE

# The first barrier, and how far inside their limits the variables start. The barrier is in units of cost.
_COLD = 1.0, 1e-2
_WARM = 1e-2, 1e-3
_RESTORED = 0.1, 1e-3
_OF_COST = 1e-5  # the most for a warm barrier: with thousands of limits, it then shifts the cost by a few per cent
_LEAST_WARM = 1e-5  # in units, for a cost near zero; with less, the steps would jam at the limits
_MOST_RESTORATIONS = 3
_OF_PENALTY = 1e-2  # the size of the cost while limits give way, which they do by about this share of their sizes
_SHORTFALL = 10.0  # times the tolerance: a coupling that misses by more cannot be met
_LOOKS_HARD = 0.05  # the error of a warm start

WAS_HARD = "was_hard"  # in the memory, after a warm start that needed the interior-point rounds


def looks_hard(memory: Memory, first_error: float) -> bool:
    """Whether to spare the full steps. A forecast that slides along the horizon defeats them in sample after sample."""
    return WAS_HARD in memory and first_error > _LOOKS_HARD


class InteriorPointFallback:
    def __init__(self, rounds: Rounds, tol: float) -> None:
        self._rounds = rounds
        self._plant = rounds.plant
        self._tol = tol
        self._unit = (_OF_PENALTY * self._plant.penalty or self._plant.cost_size or 1.0) / COST_SIZE
        self._no_prices = np.zeros(len(self._plant.lower))

    def solve(self, memory: Memory) -> CoordinationResult | None:
        """None if a subsystem turned out to have no plan of its own. It is frozen, and the others start again."""
        rounds = self._rounds
        if rounds.history and rounds.limit_reached():
            return rounds.stopped(rounds.progress())
        ending = self.optimise(memory)
        if ending == "solved" and memory:
            return rounds.converged(**{WAS_HARD: np.array(1.0)})
        return self._verdict(ending) or self._diagnose()

    def optimise(self, memory: Memory) -> Ending:
        """From the sample's start, with a search for a feasible point whenever the steps stall."""
        rounds = self._rounds
        tol = self._tol
        barrier = float(memory["barrier"]) if "barrier" in memory else self._warm_barrier()
        # Nearer to the limits than the barrier, a plan whose forecast has moved takes a quarter more rounds.
        start = (barrier, min(barrier, _COLD[1])) if memory else _COLD
        rounds.forget_best()
        ending = self._run("optimise", start, warm_start(self._plant, memory)[0] if memory else None, restarts=True)
        for _ in range(_MOST_RESTORATIONS):
            if ending != "stalled" or not self._method.here.figures["worst_violation"] > tol:
                break
            ending = self._run("restore", _WARM)
            if ending != "restored" and not (ending == "solved" and self._method.here.figures["shortfall"] <= tol):
                ending = "limit" if ending == "limit" else "stalled"
                break
            ending = self._run("optimise", _RESTORED)
        if ending == "solved" and self._method.is_on_saddle():
            ending = self._run("optimise", _WARM, self._method.here.rows.multipliers[0])
        return ending

    def _warm_barrier(self) -> float:
        """Steep curvature makes the unit large. A barrier of that order would undo the warm start."""
        cost, residual = self._rounds.history[0][:2] if self._rounds.history else (0.0, np.inf)
        if self._plant.penalty or not abs(cost) + residual < np.inf:
            return _WARM[0]
        return min(_WARM[0], max(_OF_COST * abs(cost) / self._unit, _LEAST_WARM))

    def _run(
        self, goal: Goal, start: tuple[float, float], prices: np.ndarray | None = None, restarts: bool = False
    ) -> Ending:
        rounds = self._rounds
        given = self._no_prices if prices is None else prices
        if rounds.history:
            rounds.next_step("barrier" if goal == "optimise" else "restore")
        barrier = start[0] * self._unit
        each = given[self._plant.rows.row]
        request = StartBarrier(each, goal, self._unit, barrier, start[1], restarts, prices is not None)
        self._method = InteriorPoint(rounds, request, given, self._tol)
        return "limit" if rounds.left() <= 0 else self._method.run()

    def _verdict(self, ending: Ending) -> CoordinationResult | None:
        if ending == "limit":
            return self._rounds.stopped(self._rounds.progress())
        return self._rounds.converged() if ending == "solved" else None

    def _diagnose(self) -> CoordinationResult | None:
        """Ask each subsystem to solve alone, and then find the least by which the couplings must give way."""
        rounds = self._rounds
        plant = self._plant
        row = self._plant.rows.row
        rounds.carried = {}
        frozen = len(plant.failures)
        rounds.next_step("alone")
        alone = plant.ask(Solve(self._no_prices[row], np.full(len(row), np.nan), tolerance=self._tol))
        rounds.record(alone.cost, alone.contributions, self._no_prices, np.inf, np.inf)
        if len(plant.failures) > frozen:
            rounds.forget_best()
            return None
        ending = self._run("blame", _WARM)
        if ending == "limit":
            return rounds.stopped(None)
        if ending == "solved":
            violation = plant.violation(self._method.here.contributions)
            sizes = self._method.sizes
            if np.abs(violation / sizes).max(initial=0.0) > _SHORTFALL * self._tol:
                return rounds.infeasible(violation, sizes)
            ending = self._run("optimise", _RESTORED)
        return self._verdict(ending) or rounds.failed(
            "the rounds stalled, though each subsystem can be solved alone. Check that the plant's cost is bounded "
            "below, that its equations are smooth, and its initial values"
        )
