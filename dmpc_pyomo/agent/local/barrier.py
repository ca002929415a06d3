"""A batch's side of the interior-point rounds.

A barrier smooths each member's response to prices, so that no active set has to be guessed. A member takes one
Newton step a round, by as much as the coordinator's line search allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.agent.local.linearisation import Linearisation, PriceTerms
from dmpc_pyomo.agent.local.posed import Iterate, PosedProblems
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.protocol.messages import Differentiate, Goal, Progress, Reach, Slopes, StartBarrier, Step
from dmpc_pyomo.solvers.interior import COST_SIZE, REGULARISATION, InteriorRows
from dmpc_pyomo.solvers.kkt import KktData

# Of the unit of cost, or of what a member's dearest contribution is worth if that is more. It bounds the slope of a
# contribution that costs its owner nothing, which would otherwise magnify the roundoff of the prices.
_LEAST_CURVATURE = 1e-6
_ASIDE = 1e-2  # of a size: far enough from a saddle for its slope to show
_UNLIKE = 1e2  # a cost that is this many times another would lose too many digits beside it


@dataclass(eq=False)
class _TrialPoint:
    variables: np.ndarray
    rows: InteriorRows
    point: Linearisation


def _weights_of_parts(problems: PosedProblems, point: Linearisation, request: StartBarrier) -> np.ndarray:
    """A part that no coupling reaches, and whose cost is of another order than the plant's, has a unit of its own."""
    if request.goal != "optimise" or problems.softness is not None:
        return np.ones_like(point.sizes)
    weights = point.unit_stiffness * point.sizes**2 / (COST_SIZE * request.unit)
    is_unlike = (weights > _UNLIKE) | (weights < 1 / _UNLIKE)
    return np.where(is_unlike & (problems.nlp.pattern.parts.labels > 0), weights, 1.0)


def _ripple(layout: Layout) -> np.ndarray:
    """An uneven step of the decisions, in sizes, which no symmetry of the plant leaves as it is."""
    is_input = layout.of_kind("input")
    unevenness = 1 + np.sin(np.arange(len(is_input))) / 2
    return _ASIDE * unevenness * (is_input if is_input.any() else 1.0)


def _for_goal(problems: PosedProblems, goal: Goal) -> tuple[PosedProblems, np.ndarray]:
    """The problems to evaluate, and the softness of their limits. A search for violations has no cost."""
    lower, upper = problems.limits
    softness = np.zeros_like(lower) if problems.softness is None else problems.softness
    if goal == "optimise":
        return problems._replace(softness=None), softness
    limits = np.where(softness > 0, -np.inf, lower), np.where(softness > 0, np.inf, upper)
    data = problems.data.copy()
    data[:, problems.nlp.cost_weights] = 0.0
    return problems._replace(data=data, limits=limits, softness=None), np.zeros_like(lower)


class BarrierSteps:
    """It works on the live members alone. `known_sizes` are those that their contributions have had."""

    def __init__(
        self,
        problems: PosedProblems,
        start: Iterate,
        request: StartBarrier,
        is_live: np.ndarray,
        known_sizes: np.ndarray,
    ) -> None:
        self._structure = nlp = problems.nlp
        self._unit = request.unit
        self._start = start
        self._live = live = np.flatnonzero(is_live)
        self._known_sizes = known_sizes[live]
        self._problems, softness = _for_goal(problems.of(live), request.goal)
        own = nlp.variables
        lower, upper = self._problems.limits
        margin = request.push * np.minimum(self._problems.sizes, (upper - lower)[:, own])
        aside = _ripple(nlp.layout) * self._problems.sizes if request.leaves_saddle else 0.0
        variables = np.clip(start.variables[live] + aside, lower[:, own] + margin, upper[:, own] - margin)
        multipliers = start.multipliers[live] * request.keeps_multipliers
        point = self._linearise(variables, multipliers, request.prices)

        self._weights = _weights_of_parts(problems, point, request)
        self._sizes = sizes = point.sizes
        sizes[:, own] = self._problems.sizes
        self._cost_size = point.cost_size
        self._spread = point.spread
        # A use such as u² hardly moves near u = 0. By its spread there alone, the least curvature would pin it.
        widest = np.fmax(self._known_sizes, nlp.contribution_runs.level(point.spread))
        self._widest = np.fmax(sizes[:, nlp.contributions], widest)

        compliance = sizes**2 / (COST_SIZE * request.unit * self._weights)
        is_row = np.arange(sizes.shape[1]) >= own.stop
        if request.goal == "restore":
            softness = softness + compliance * is_row
        # A bound has no such give, so that the equations are never evaluated outside it.
        regularisation = REGULARISATION * compliance * (is_row | (lower == upper))
        rows = InteriorRows((lower, upper), sizes, softness, regularisation, request.unit, self._weights)
        rows.start(point.values, multipliers, request.barrier, request.push)
        if request.goal == "restore":
            rows.give_way(point.values)
        self._trial = _TrialPoint(variables, rows, self._linearise(variables, rows.multipliers, request.prices))
        self._accepted = self._trial

    def _linearise(self, variables: np.ndarray, multipliers: np.ndarray, prices: np.ndarray) -> Linearisation:
        own = prices[self._live]
        none = np.zeros_like(own)
        return self._problems._replace(terms=PriceTerms(own, none, none)).at(Iterate(variables, multipliers))

    def _of_all(self, values: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
        count = len(self._start.variables)
        if len(self._live) == count:
            return values
        every = np.full((count, *values.shape[1:]), otherwise)
        every[self._live] = values
        return every

    def iterate(self) -> Iterate:
        """That of the last trial."""
        variables = self._of_all(self._trial.variables, self._start.variables)
        return Iterate(variables, self._of_all(self._trial.rows.active_multipliers(), self._start.multipliers))

    def progress(self) -> Progress:
        trial = self._trial
        figures = trial.rows.figures(trial.point.values)
        weights = self._weights[:, self._structure.variables]
        slope = np.abs(trial.point.imbalance * self._problems.sizes / weights).max(axis=1, initial=0.0)
        figures["stationarity"] = np.maximum(figures["stationarity"], slope / self._unit)
        figures["contributions"] = trial.point.values[:, self._structure.contributions]
        figures["cost"] = trial.point.cost
        figures["sizes"] = np.fmax(self._known_sizes, self._spread)
        empty = {"least_complementarity": np.inf}
        return Progress(**{name: self._of_all(values, empty.get(name, 0.0)) for name, values in figures.items()})

    def slopes(self, request: Differentiate) -> Slopes:
        """Accepts the last trial, and factorises there."""
        if self._accepted is not self._trial:
            self._cost_size = self._trial.point.cost_size
        self._accepted = here = self._trial
        structure = self._structure
        point = here.point
        stiffness, force, self._stretch = here.rows.springs(point.values, request.barrier)
        unit = self._unit * self._weights / self._sizes**2
        self._damping = np.zeros_like(stiffness)
        self._damping[:, structure.variables] = request.damping * unit[:, structure.variables]
        worth = np.abs(request.prices[self._live] * self._widest).max(axis=1, initial=self._unit, keepdims=True)
        self._damping[:, structure.contributions] = _LEAST_CURVATURE * worth / self._widest**2
        self._force = force - self._damping * self._stretch
        cost_size = np.where(self._weights == 1, self._cost_size[:, None] / self._unit, COST_SIZE)
        typical = np.maximum(cost_size, 1.0 + request.damping) * unit
        springs = KktData(point.hessian, point.jacobian, stiffness + self._damping, typical)
        self._factors = structure.kkt.factorise(springs)
        offsets = np.zeros_like(self._spread)
        if offsets.size:
            offsets = self._newton_step(request.prices)[0][:, structure.contributions]
        return Slopes(*map(self._of_all, (offsets, self._factors.slopes(), self._factors.negative_curvatures)))

    def _newton_step(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self._accepted.point
        force = self._force + self._structure.on_contributions(prices[self._live] - point.effective_prices)
        change, pulls = self._factors.solve(point.gradient, force, self._stretch)
        pulls -= self._damping * change
        pulls[:, self._structure.contributions] = 0.0
        return change, pulls

    def reach(self, prices: np.ndarray) -> Reach:
        structure = self._structure
        point = self._accepted.point
        change, multipliers = self._newton_step(prices)
        self._step = change[:, structure.variables]
        primal, dual, slope = self._accepted.rows.aim(change, multipliers)
        slope += (point.gradient * self._step).sum(axis=1)
        slope -= (point.effective_prices * change[:, structure.contributions]).sum(axis=1)
        return Reach(self._of_all(primal, 1.0), self._of_all(dual, 1.0), self._of_all(slope))

    def step(self, request: Step) -> None:
        variables = self._accepted.variables + request.length * self._step
        rows = self._accepted.rows.moved(request.length, request.dual_length)
        self._trial = _TrialPoint(variables, rows, self._linearise(variables, rows.multipliers, request.prices))
