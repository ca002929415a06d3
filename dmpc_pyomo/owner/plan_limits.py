"""The limits that a plan touches or passes, under the user's names and in the user's units."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.local_builder import Softening
from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.chain import declared_name
from dmpc_pyomo.compiler.rewrites.kinks import tightened
from dmpc_pyomo.compiler.tapes.tape import Tape, evaluate, operands, with_outputs
from dmpc_pyomo.owner.solved import Solved
from dmpc_pyomo.protocol.grid import Runs

_EXACT = 1e-6  # of a limit's own terms: the tolerance of a converged plan
_ROUND_OFF = 1e-8  # of a guessed size of at most 1, for a limit whose terms are all but zero
_NEAR = 1e-4  # of a size: the room that an interior-point solver may leave at a limit that binds
_COUPLING_TOLERANCE = 1e-4  # of a resource's terms: what the loosest of the strategies leaves of its residual
# The rows that keep an input on or off for a time are bookkeeping, and most of them are always touched.
_DWELL_ROW = re.compile(r"\.(min_(on|off)(\(\d+\))?|stage\(\d+\)\.(on|off))$")


class Limit(NamedTuple):
    """One side of a limit at one time. The first five fields are the columns of `Move.limits`."""

    name: str
    side: str  # "lower" or "upper"
    time: float  # from now; NaN for a limit that has none
    price: float
    violation: float
    kind: str  # "bound", "rate limit", "constraint" or "resource"
    subsystem: str | None  # None for a resource
    is_first: bool  # whether it holds in the sample that starts now


class _Sides(NamedTuple):
    """Sides of limits, as arrays."""

    excess: np.ndarray  # negative while there is room
    prices: np.ndarray
    magnitudes: np.ndarray  # of their terms in this plan
    guessed_sizes: np.ndarray

    def violations(self) -> np.ndarray:
        noise = _EXACT * self.magnitudes + _ROUND_OFF * np.minimum(self.guessed_sizes, 1.0)
        return np.where(self.excess > noise, self.excess, 0.0)

    def is_reached(self, cost: float) -> np.ndarray:
        """Of the room that a limit leaves and its price, one is zero but for the solver's tolerance."""
        room = -self.excess
        sizes = np.maximum(self.magnitudes, self.guessed_sizes)
        with np.errstate(invalid="ignore"):
            is_pressed = (room <= _NEAR * sizes) & (self.prices * sizes**2 > room * cost)
        return (room <= _EXACT * self.magnitudes) | is_pressed


def limit_table(limits: list[Limit]) -> pd.DataFrame:
    types = {"name": str, "side": str, "time": float, "price": float, "violation": float}
    return pd.DataFrame([limit[: len(types)] for limit in limits], columns=list(types)).astype(types)


def own_limits(solved: Solved) -> list[Limit]:
    """The bounds, rate limits and constraints of the subsystems that were solved."""
    cost = _cost_size(solved)
    by_subsystem: dict[int, list[Limit]] = {}
    for group in solved.groups():
        variables = np.array([_exact_variables(solved, local) for local in group])
        rows = _inequality_sides(solved, group, variables)
        for local, own, sides in zip(group, variables, rows, strict=True):
            bounds = _bounds(solved, local, own, cost)
            by_subsystem[local.index] = [*bounds, *_inequalities(solved, local, sides, cost)]
    return _merged([limit for index in sorted(by_subsystem) for limit in by_subsystem[index]])


def resource_limits(solved: Solved, totals: np.ndarray, limits: tuple[np.ndarray, np.ndarray]) -> list[Limit]:
    """`totals` and `limits` are those of the coupling rows."""
    problem = solved.formulation.problem
    couplings = problem.couplings
    result = solved.result
    if result.has_failed or not len(totals):
        return []
    runs = Runs(couplings.labels)
    magnitudes = runs.level(couplings.total(np.abs(result.plan.contributions)))
    noise = _COUPLING_TOLERANCE * magnitudes + _ROUND_OFF * np.minimum(magnitudes.max(), 1.0)
    is_held = _held_rows(problem)
    found = []
    for side, sign, limit in ("lower", -1, limits[0]), ("upper", 1, limits[1]):
        excess = sign * (totals - limit)
        prices = np.maximum(sign * result.prices, 0.0)
        is_reached = excess >= -noise
        if result.remote is not None:  # an agent sees only its own use, so the price alone tells
            is_reached |= prices * magnitudes > _EXACT * _cost_size(solved)
        violations = np.where(excess > noise, excess, 0.0)
        for row in np.flatnonzero(is_reached & ~couplings.is_link).tolist():
            name, point = couplings.labels[row]
            time, is_first = _when(problem, point, is_held[row])
            declared = declared_name(problem, couplings.names[name])
            found.append(Limit(declared, side, time, prices[row], violations[row], "resource", None, is_first))
    return _merged(found)


def uses_slack(solved: Solved) -> bool:
    """A quick test, which is true at least whenever a soft limit gives way."""
    subsystems = solved.formulation.problem.subsystems
    for index, solution in solved.solutions.items():
        for softening in solved.formulation.builders[index].softenings:
            noise = _ROUND_OFF * min(subsystems[index].scale[softening.family], 1.0)
            slacks = solution.variables[list(softening.slacks.values())]
            allowances = solved.parameters[list(softening.allowances.values())]
            if max(slacks.max(initial=0.0), allowances.max(initial=0.0)) > noise:
                return True
    return False


def _cost_size(solved: Solved) -> float:
    """An agent is not told the plant's cost, so it takes what its contributions are worth."""
    result = solved.result
    if np.isfinite(result.plan.cost):
        return abs(result.plan.cost)
    prices = result.prices[solved.formulation.problem.couplings.row]
    return float(np.abs(prices * result.plan.contributions).sum())


def _exact_variables(solved: Solved, local: LocalProblem) -> np.ndarray:
    """The declared variables, with no slack to make up for a soft limit."""
    declared = local.declared
    variables = tightened(local, solved.solutions[local.index].variables, solved.parameters)[: len(declared.guess)]
    return np.where(declared.layout.of_kind("slack"), 0.0, variables)


def _bounds(solved: Solved, local: LocalProblem, variables: np.ndarray, cost: float) -> Iterator[Limit]:
    problem = solved.formulation.problem
    layout = local.declared.layout
    count = len(variables)
    lower, upper = (side[:count] for side in solved.bounds[local.index])
    multipliers = solved.solutions[local.index].bound_multipliers[:count]
    runs = Runs(layout.variables)
    magnitudes = runs.level(np.abs(variables))
    is_limited = (lower < upper) & ~layout.of_kind("slack")  # a fixed variable, or one in manual, has no limits
    for side, sign, bound in ("lower", -1, lower), ("upper", 1, upper):
        prices = np.maximum(sign * multipliers, 0.0)
        sides = _Sides(sign * (variables - bound), prices, magnitudes, local.scale[runs.name])
        violations = sides.violations()
        for at in np.flatnonzero(is_limited & sides.is_reached(cost)).tolist():
            number, point = layout.variables[at]
            name = declared_name(problem, local.variable_names[number])
            time, is_first = _variable_time(solved, local, name, point)
            price = np.nan if at in layout.integers else prices[at]  # a whole number has no marginal price
            yield Limit(name, side, time, price, violations[at], "bound", local.name, is_first)


def _variable_time(solved: Solved, local: LocalProblem, name: str, point: int | None) -> tuple[float, bool]:
    """A variable that holds stands at the start of the first sample over which it does."""
    problem = solved.formulation.problem
    builder = solved.formulation.builders[local.index]
    family = next(family for family in builder.families if family.name == name)
    if point is None or not family.held:
        return _when(problem, point, False)
    index = builder.index[family]
    first = min(one for one, variable in index.items() if one and variable == index[point])
    return _when(problem, first, True)


def _inequality_sides(solved: Solved, group: list[LocalProblem], variables: np.ndarray) -> list[_Sides]:
    """Those of each of these like subsystems, at a row of `variables` each."""
    bound_tapes = [local.declared.bound_tape for local in group]
    layout = group[0].declared.layout
    rows = dict(bound_tapes[0].tape.outputs)["inequalities"]
    if not rows:
        return [_Sides(*np.empty((4, 0)))] * len(group)
    terms = [_summands(bound_tapes[0].tape, row) for row in rows]
    starts = np.cumsum([0, *map(len, terms)])[:-1]
    excerpts = with_outputs(bound_tapes, rows=rows, terms=[term for own in terms for term in own])
    names = [name for name, _ in layout.variables]
    guessed = np.array([local.scale[names] for local in group])
    parameters = solved.formulation.penalties.without_allowances(solved.parameters)
    planned = evaluate(excerpts, variables, parameters)
    typical = evaluate(excerpts, guessed, parameters)

    def sizes(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(np.nan_to_num(np.abs(values), posinf=0.0), starts, axis=1)

    multipliers = [solved.solutions[local.index].inequality_multipliers[: len(rows)] for local in group]
    prices = np.maximum(multipliers, 0.0)
    each = zip(planned["rows"], prices, sizes(planned["terms"]), sizes(typical["terms"]), strict=True)
    return [_Sides(*own) for own in each]


def _summands(tape: Tape, node: int) -> list[int]:
    if tape.nodes[node][0] not in ("add", "sub", "neg"):
        return [node]
    return [term for one in operands(tape.nodes[node]) for term in _summands(tape, one)] or [node]


def _inequalities(solved: Solved, local: LocalProblem, sides: _Sides, cost: float) -> Iterator[Limit]:
    problem = solved.formulation.problem
    softenings = solved.formulation.builders[local.index].softenings
    ranked = {row for softening in softenings if softening.rank for row in softening.rows}
    layout = local.declared.layout
    violations = sides.violations()
    # A plan that rests on a limit of 0 has no terms to judge round-off by, but the ranks' solves have judged it.
    kept = [row for one in softenings if _is_kept(one, solved.parameters) for row in one.rows]
    violations[kept] *= violations[kept] > _ROUND_OFF * sides.guessed_sizes[kept]
    inputs = {problem.input_names[at] for at in local.inputs}
    for at in np.flatnonzero(sides.is_reached(cost)).tolist():
        number, point = layout.inequalities[at]
        name = declared_name(problem, local.constraint_names[number])
        if _DWELL_ROW.search(name):
            continue
        variable, _, suffix = name.rpartition(".")
        kind = "constraint"
        if suffix == "bounds" and variable in local.variable_names:
            kind = "bound"
            name = variable
        elif suffix == "rate_limit" and variable in inputs:
            kind = "rate limit"
        time, is_first = _when(problem, point, is_held=kind != "constraint" and variable in inputs)
        side = "lower" if layout.is_lower[at] else "upper"
        # More room in a ranked limit that is given up lessens its violation, and leaves the plan as it is.
        price = 0.0 if at in ranked and violations[at] else sides.prices[at]
        yield Limit(name, side, time, price, violations[at], kind, local.name, is_first)


def _is_kept(softening: Softening, parameters: np.ndarray) -> bool:
    """Whether it is a ranked limit of which nothing has been given up."""
    return softening.rank > 0 and not parameters[list(softening.allowances.values())].any()


def _held_rows(problem: Problem) -> np.ndarray:
    """A coupling with one row a sample is made of things that hold over it."""
    couplings = problem.couplings
    declared = problem.nominal.couplings
    counts = dict(zip(declared.names, np.bincount(declared.name_of_row), strict=True))
    is_held = [counts.get(declared_name(problem, name)) == problem.horizon for name in couplings.names]
    return np.array(is_held)[couplings.name_of_row]


def _when(problem: Problem, point: int | None, is_held: bool) -> tuple[float, bool]:
    """A point's time as in `Move.plan`, and whether it is in the first sample."""
    if point is None:
        return np.nan, True
    sample = max(point - 1, 0) // problem.points_per_sample
    return problem.times[sample * problem.points_per_sample if is_held else point], sample == 0


def _merged(limits: list[Limit]) -> list[Limit]:
    """One for each side and time, by name and then by time. Room for one branch of a tree is room for them all."""
    by_name: dict[str, dict[tuple[float, str], Limit]] = {}
    for limit in limits:
        own = by_name.setdefault(limit.name, {})
        key = np.inf if np.isnan(limit.time) else limit.time, limit.side
        other = own.get(key, limit._replace(price=0.0))
        violation = float(max(limit.violation, other.violation))
        own[key] = limit._replace(price=float(limit.price + other.price), violation=violation)
    return [own[key] for own in by_name.values() for key in sorted(own)]
