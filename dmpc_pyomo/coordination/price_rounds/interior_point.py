"""The interior-point rounds: Newton steps on prices to which a barrier has smoothed the subsystems' responses.

In exact arithmetic they are the iterations of a primal-dual interior-point method on the whole plant, though only
the coupled quantities, their slopes and a few sums are shared. The filter, the damping and the barrier follow Ipopt
(Wächter and Biegler, Mathematical Programming 106, 2006), whose symbols stand beside the constants.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from dmpc_pyomo.coordination.price_rounds.schur import SchurSystem
from dmpc_pyomo.coordination.rounds import Rounds
from dmpc_pyomo.protocol.messages import Aim, Differentiate, Progress, Request, StartBarrier, Step
from dmpc_pyomo.solvers.interior import COST_SIZE, REGULARISATION, InteriorRows

_BARRIER_ERROR = 10.0  # κ_ε: the barrier falls once the error is below this times it
_BARRIER_FACTOR, _BARRIER_POWER = 0.1, 2.0  # κ_μ, θ_μ: bolder than Ipopt, which saved a tenth of the rounds
_OF_SLOPE = 1e-2  # the least first barrier, over the steepest slope
_STEEP = 3.0  # a barrier that is nearer than this factor to that will do
_LARGE_MULTIPLIER = 100.0  # s_max
_VIOLATION_MARGIN, _COST_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8  # γ_θ, γ_φ, η_φ
_SWITCH_POWERS = 2.3, 1.1  # s_φ, s_θ
_VIOLATION_RANGE = 1e-4, 1e4  # θ_min and θ_max, as multiples of the first violation
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e12  # δ_w^0, δ_w^max
_DAMPING_RISES, _DAMPING_FALL = (100.0, 8.0), 3.0  # κ_w^+ the first time and later, 1 / κ_w^-
_ROUNDOFF = 1e-13  # of the barrier function, which a step may raise by this share
_MOST_BACKTRACKS = 12
_MOST_CUT_STEPS, _NEAR_LIMITS = 2, 1e-2  # in place of the watchdog, which would need a way back
_SHORT_STEP, _MOST_SHORT_STEPS = 1e-2, 10  # so many in a row show that the constraints may not be met at all
_RUNAWAY_MULTIPLIER = 1e8  # so do multipliers of this mean size, in units of cost
_IDLE_CHANGE, _MOST_IDLE_STEPS = 1e-2, 10  # so many whole steps that change the error by less lead nowhere
_RUNAWAY_COST = -1e15  # in those units: the cost has no lower bound
_MOST_ACCEPTABLE_ROUNDS = 5
_OF_TOLERANCE = 1e-2  # the violation and the complementarity at the end
_FINEST = 1e-4  # of that complementarity, for a cost that is small beside its unit; less would be roundoff
_ACCEPTABLE = 100.0  # times the tolerance, where roundoff stops the line search; a cost size is 1000 units
_LINK_FIRMNESS = 1e6  # when the couplings take the blame, a link gives way this much less than a resource
_RESTORED = 0.1  # κ_resto: the share of the violation at which restoration hands back
_RESTORATION_DAMPING = 1e-6
_LAST_DAMPING = 1e-2  # far below a cost size, and far above the least curvature of a contribution

Ending = Literal["solved", "stalled", "blocked", "limit", "restored"]


@dataclass(eq=False)
class _Trial:
    """A point of the whole plant. `figures` are the fields of `Progress`, over all subsystems and couplings."""

    rows: InteriorRows
    contributions: np.ndarray
    totals: np.ndarray
    figures: dict[str, float]


class InteriorPoint:
    """One run, from the start that the request describes. Its barrier is in units of cost."""

    def __init__(self, rounds: Rounds, request: StartBarrier, prices: np.ndarray, tol: float) -> None:
        self._rounds = rounds
        self._plant = rounds.plant
        self._tol = tol
        self._goal = request.goal
        self._unit = request.unit
        plant = self._plant
        replies = self._ask(request)
        steepest = max((float(reply.stationarity.max()) for reply in replies.values()), default=0.0) * request.unit
        if not request.keeps_multipliers and _STEEP * request.barrier < _OF_SLOPE * steepest < np.inf:
            # A steep cost would drive the first steps straight into the limits, and they would stay short.
            request = replace(request, barrier=_OF_SLOPE * steepest)
            replies = self._ask(request)
        self.barrier = request.barrier / request.unit
        totals = plant.rows.total(plant.gather(replies, "contributions", plant.fallback_contributions))[None]
        self.sizes = plant.row_sizes(
            np.nan_to_num(plant.gather(replies, "sizes", np.abs(plant.fallback_contributions)), posinf=0.0)
        )
        compliance = self.sizes[None] ** 2 / (COST_SIZE * self._unit)
        softness = compliance * (self._goal != "optimise")
        softness /= np.where(plant.rows.is_link & (self._goal == "blame"), _LINK_FIRMNESS, 1.0)
        limits = plant.lower[None], plant.upper[None]
        rows = InteriorRows(limits, self.sizes[None], softness, REGULARISATION * compliance, self._unit)
        rows.start(totals, prices[None], request.barrier, request.push)
        if self._goal == "restore":
            rows.give_way(totals)
        self.here = self._trial(rows, replies)
        self._violation_range = [share * max(1.0, self.here.figures["violation"]) for share in _VIOLATION_RANGE]
        self._filter: list[tuple[float, float]] = []
        self._last_damping = 0.0
        self._skips_zero = False
        self._was_damped = False
        self._cut_steps = 0  # in a row

    def _ask(self, request: Request) -> dict[int, Progress]:
        self._plant.round += 1
        return self._plant.exchange(request)

    def _trial(self, rows: InteriorRows, replies: dict[int, Progress]) -> _Trial:
        plant = self._plant
        contributions = plant.gather(replies, "contributions", plant.fallback_contributions)
        totals = plant.rows.total(contributions)[None]
        own = rows.figures(totals) | {"cost": np.zeros(1)}
        figures = {}
        for name in (field.name for field in fields(Progress)[2:]):
            values = np.concatenate([own[name], *(getattr(reply, name) for reply in replies.values())])
            is_largest = name in ("worst_violation", "stationarity", "most_complementarity", "multiplier_size")
            figures[name] = float(values.max() if is_largest else values.min() if "least" in name else values.sum())
        return _Trial(rows, contributions, totals, figures)

    def _errors(self, barrier: float) -> tuple[float, float, float]:
        """The violation, stationarity and complementarity of the problem with this barrier."""
        figures = self.here.figures
        scale = max(1.0, figures["multiplier_size"] / _LARGE_MULTIPLIER)
        least, most = (figures[f"{end}_complementarity"] / self._unit for end in ("least", "most"))
        complementarity = max(most - barrier, barrier - least, 0.0)
        return figures["worst_violation"], figures["stationarity"] / scale, complementarity / scale

    def _merit(self, trial: _Trial) -> tuple[float, float]:
        figures = trial.figures
        cost = (figures["cost"] + figures["penalty"]) / self._unit - self.barrier * figures["log_distance"]
        return figures["violation"], cost

    def run(self) -> Ending:
        """Each step is a round. The starting point counts as one only if there is no other to report."""
        rounds = self._rounds
        first_shortfall = self.here.figures["shortfall"]
        short_steps = 0
        idle_steps = 0
        acceptable_rounds = 0
        cost = np.inf
        is_recorded = self._record(not rounds.history)
        while True:
            violation, stationarity, complementarity = self._errors(0.0)
            error = max(violation / _OF_TOLERANCE, stationarity, complementarity / _OF_TOLERANCE)
            cost, before = self.here.figures["cost"], cost
            # Errors in a unit that dwarfs the cost prove little, so the cost itself must then have come to rest.
            is_settled = abs(cost - before) <= self._tol * max(abs(cost), self._unit * _FINEST)
            is_fine = (
                self._goal != "optimise"
                or abs(cost) >= self._unit
                or (is_settled and self.barrier < 2 * self._least_barrier())
            )
            # Near limits that are far from zero, round-off keeps the multipliers from settling.
            is_all_but_solved = is_settled and max(violation, complementarity) <= self._tol
            allowed = _ACCEPTABLE * self._tol * (COST_SIZE if is_all_but_solved else 1.0)
            is_acceptable = is_fine and error <= allowed
            acceptable_rounds = acceptable_rounds + 1 if is_acceptable else 0
            ending = self._trouble(violation, short_steps)
            if not ending and ((error <= self._tol and is_fine) or acceptable_rounds > _MOST_ACCEPTABLE_ROUNDS):
                ending = "solved"
            if idle_steps >= _MOST_IDLE_STEPS and error > _ACCEPTABLE * self._tol:
                ending = ending or "stalled"
            if self._goal == "restore" and self.here.figures["shortfall"] <= _RESTORED * first_shortfall:
                ending = ending or "restored"
            self._lower_barrier()
            rounds.carried = {"barrier": np.array(self.barrier)} if self._goal == "optimise" else {}
            if ending or rounds.limit_reached():
                self._record(not is_recorded)
                return ending or "limit"
            rounds.next_step("barrier" if self._goal == "optimise" else "restore")
            unmet = max(self._errors(self.barrier))
            length = self._take_step()
            if not length:
                if error > _ACCEPTABLE * self._tol:
                    return "stalled"
                self._ask(Step(self.here.rows.multipliers[0][self._plant.rows.row], 0.0, 0.0))
                self._record(True)
                return "solved"
            is_idle = length == 1 and abs(max(self._errors(self.barrier)) - unmet) < _IDLE_CHANGE * unmet
            idle_steps = idle_steps + 1 if is_idle else 0
            short_steps = short_steps + 1 if length < _SHORT_STEP else 0
            is_recorded = self._record(True)

    def _record(self, is_wanted: bool) -> bool:
        if is_wanted:
            here = self.here
            (violation, *others) = self._errors(0.0)
            is_measured = self._goal == "optimise" and self._is_defined()
            errors = (violation, max(others) / COST_SIZE) if is_measured else (np.inf, np.inf)
            self._rounds.record(here.figures["cost"], here.contributions, here.rows.active_multipliers()[0], *errors)
        return is_wanted

    def _is_defined(self) -> bool:
        return bool(np.isfinite(self.here.figures["stationarity"] + sum(self._merit(self.here))))

    def _trouble(self, violation: float, short_steps: int) -> Ending | None:
        """It is "blocked" if the constraints seem to contradict each other, and "stalled" if that is unclear."""
        figures = self.here.figures
        if not self._is_defined() or figures["cost"] < _RUNAWAY_COST * self._unit:
            return "stalled"
        if self._goal == "optimise" and violation > _OF_TOLERANCE * self._tol:
            if figures["multiplier_size"] > _RUNAWAY_MULTIPLIER:
                return "blocked"
            if short_steps >= _MOST_SHORT_STEPS and violation > self._tol:
                return "stalled"
        return None

    def _least_barrier(self) -> float:
        """A steep penalty makes the unit large, while the cost may be small. The barrier must not show in it."""
        fineness = abs(self.here.figures["cost"]) / self._unit if self._goal == "optimise" else 1.0
        return self._tol * _OF_TOLERANCE / _BARRIER_ERROR * min(max(fineness, _FINEST), 1.0)

    def _lower_barrier(self) -> None:
        least = self._least_barrier()
        while self.barrier > least and max(self._errors(self.barrier)) <= _BARRIER_ERROR * self.barrier:
            self.barrier = max(least, min(_BARRIER_FACTOR * self.barrier, self.barrier**_BARRIER_POWER))
            self._filter = []

    def _least_damping(self) -> float:
        """Flat directions magnify roundoff into violations. Once only those are left, a damped step removes them."""
        if self._goal != "optimise":
            return _RESTORATION_DAMPING
        violation, *others = self._errors(0.0)
        return _LAST_DAMPING if max(others) <= self._tol and violation > _OF_TOLERANCE * self._tol else 0.0

    def is_on_saddle(self) -> bool:
        """Whether the plant's cost still curves down. Damped steps come to rest there, if they start on its ridge."""
        return self._was_damped and self._newton_step(_LAST_DAMPING) is None

    def _newton_step(self, damping: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The changes of the prices and of the totals, or None if the damped cost curves down."""
        plant = self._plant
        here = self.here
        barrier = self.barrier * self._unit
        stiffness, force, stretch = (values[0] for values in here.rows.springs(here.totals, barrier))
        prices = here.rows.multipliers[0]
        system = SchurSystem(plant, plant.exchange(Differentiate(prices[plant.rows.row], damping, barrier)))
        change = system.solve(stiffness > 0, 1 / stiffness, (force - prices) / stiffness + stretch + system.shift)
        return None if change is None else (change, system.shift - system.times(change))

    def _direction(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The Newton step with as little damping as makes the plant's cost curve up."""
        damping = self._last_damping / _DAMPING_FALL if self._skips_zero else 0.0
        least = self._least_damping()
        tries = 0
        while damping <= _MOST_DAMPING:
            step = self._newton_step(damping + least)
            if step is not None:
                # Each try costs a factorisation, so none is spent on zero straight after a struggle.
                self._last_damping = damping or self._last_damping
                self._skips_zero = damping > 0 and tries > 0
                self._was_damped = damping > _LAST_DAMPING
                return step
            tries += 1
            if damping:
                damping *= _DAMPING_RISES[self._last_damping > 0]
            else:
                damping = self._last_damping / _DAMPING_FALL or _FIRST_DAMPING
        return None

    def _take_step(self) -> float:
        """The share of the Newton step that the filter accepted, or 0."""
        direction = self._direction()
        if direction is None:
            return 0.0
        plant = self._plant
        here = self.here
        row = self._plant.rows.row
        prices = here.rows.multipliers + direction[0]
        reaches = [here.rows.aim(direction[1][None], prices)]
        reaches += [tuple(vars(reach).values()) for reach in plant.exchange(Aim(prices[0][row])).values()]
        longest, longest_dual, descents = map(np.concatenate, zip(*reaches, strict=True))
        length = float(longest.min())
        dual_length = float(longest_dual.min())
        descent = descents.sum() / self._unit
        for backtracks in range(_MOST_BACKTRACKS):
            rows = here.rows.moved(length, dual_length)
            trial = self._trial(rows, self._ask(Step(rows.multipliers[0][row], length, dual_length)))
            is_let_through = self._cut_steps >= _MOST_CUT_STEPS and self._stays_near(trial)
            if is_let_through:
                self._filter = []
            if is_let_through or self._accepts(trial, length * descent, descent):
                self._cut_steps = self._cut_steps + 1 if backtracks and not is_let_through else 0
                self.here = trial
                return length
            length /= 2
        return 0.0

    def _stays_near(self, trial: _Trial) -> bool:
        """Along a curved limit, a good step raises both the cost and the violation, and the next one mends them.

        That is the Maratos effect. So after some steps that were cut, one that stays near the limits is let through.
        """
        is_defined = np.isfinite(sum(self._merit(trial)) + trial.figures["stationarity"])
        return bool(self._goal == "optimise" and is_defined and trial.figures["worst_violation"] <= _NEAR_LIMITS)

    def _accepts(self, trial: _Trial, expected: float, descent: float) -> bool:
        (violation, cost) = self._merit(trial)
        (before, cost_before) = self._merit(self.here)
        if not (np.isfinite(cost + trial.figures["stationarity"]) and violation <= self._violation_range[1]):
            return False
        cost -= _ROUNDOFF * abs(cost_before)
        if any(violation >= most and cost >= highest for most, highest in self._filter):
            return False
        is_for_cost = descent < 0 and -expected * (-descent) ** (_SWITCH_POWERS[0] - 1) > before ** _SWITCH_POWERS[1]
        has_fallen = cost <= cost_before + _ARMIJO * expected
        if is_for_cost and before <= self._violation_range[0]:
            return bool(has_fallen)
        corner = (1 - _VIOLATION_MARGIN) * before, cost_before - _COST_MARGIN * before
        if violation > corner[0] and cost > corner[1]:
            return False
        if not (is_for_cost and has_fallen):
            self._filter.append(corner)
        return True
