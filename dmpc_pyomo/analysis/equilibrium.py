"""Steady states, as the end of a few very long implicit Euler steps.

Setting the rates to zero would leave a level, or the output of a step-response model, undetermined. A long step
keeps what the plant conserves, reaches unstable steady states too, and can be shortened where it fails.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dmpc_pyomo._errors import ConvergenceError, DmpcError, InfeasibleError, listing
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.analysis.steady_limits import SteadyLimits
from dmpc_pyomo.compiler.tapes.to_casadi import pick
from dmpc_pyomo.language.softness import Softness
from dmpc_pyomo.solvers.buffered import column
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

_LONG_STEP = 1e4  # samples
_LONGEST_STEP = 1e8  # for modes that a long step hardly moves
_MOST_STEPS = 40
_AT_REST = 1e-6  # the change over a long step, relative to a variable's size
_RELUCTANCE = 1e-7  # relative to the cost: of equally good targets, the nearest is taken
_SOFT_PENALTY = 1e3
_RELUCTANCE_IN_RANK = 0.1  # beside that penalty. Most directions cost nothing there, and must not wander.
_EVENNESS = 0.01  # the weight of a ranked violation's square, as in a controller: like limits share evenly
_LEEWAY = 1e-8  # of a ranked limit's size, beyond its least violation, so that the next problem has an inside


class _Stage(NamedTuple):
    """One problem of the sequence for ranked limits."""

    rank: int  # whose violations are the cost. 0 is the flowsheet's own cost, with the soft limits that have no rank.
    allowances: np.ndarray  # of each soft limit, how far it may be passed. Infinite until its rank has been settled.


def settle(instant: Instant, limits: SteadyLimits | None) -> np.ndarray:
    """The entries at rest: with the inputs as they are in `instant`, or with `limits` at the least cost."""
    if limits is None:
        return _settle(instant, None, _Stage(0, np.empty(0)))
    _size_by_cost(instant)
    ranks = np.array([one.rank for one in limits.softness], dtype=np.intp)
    allowances = np.full(len(ranks), np.inf)
    excesses = instant.expressions(limits.bound_tape)["soft"]
    excesses_at = ca.Function("excesses", [instant.entry_symbols, instant.parameter_symbols], [excesses])
    for rank in np.unique(ranks[ranks > 0]).tolist():
        values = _settle(instant, limits, _Stage(rank, allowances))
        # The next search starts here, since a first step from elsewhere would end short of the allowances.
        instant = copy.copy(instant)
        instant.values = values
        instant.parameters = instant.at_rest(values)
        violations = np.maximum(excesses_at(values, instant.parameters).full().ravel(), 0.0)
        allowances = np.where(ranks == rank, violations + _LEEWAY * _spread(instant, excesses), allowances)
    return _settle(instant, limits, _Stage(0, allowances))


def _settle(instant: Instant, limits: SteadyLimits | None, stage: _Stage) -> np.ndarray:
    dynamics = instant.dynamics
    kinds = instant.kinds
    is_used = np.array(ca.which_depends(instant.outputs["equations"], instant.entry_symbols, 1, False), dtype=bool)
    is_used[dynamics.states] = True  # an integrator appears by its derivative alone
    free = np.flatnonzero((kinds != "dot") & (True if limits else is_used & (kinds != "input")))
    if not len(free):
        return instant.values
    nlp, lower, upper = _long_step(instant, free, limits, stage)
    solver = ScaledSolver(nlp, EmbeddedIpopt())
    slacks = np.zeros(nlp.variables.numel() - len(free))
    moving = np.concatenate([dynamics.states, dynamics.inputs])
    values = instant.values.copy()
    before = instant.values.copy()
    before[dynamics.inputs] = instant.parameters[instant.slots.last_inputs]
    must_rest = np.append(~instant.may_drift, np.ones(len(dynamics.inputs), dtype=bool))
    past = instant.parameters
    violations = slacks + np.inf
    length = _LONG_STEP
    failure = ""
    drift = np.zeros(len(moving))
    for _ in range(_MOST_STEPS):
        sizes = np.maximum(dynamics.scale, np.abs(values))
        numbers = np.concatenate([values, before, past[_history_slots(instant)], [1 / length]])
        instance = Instance(np.concatenate([values[free], slacks]), numbers, lower, upper)
        result = solver.solve(instance, np.concatenate([sizes[free], slacks + 1]))
        if not result.solved:
            length = length / 30
            failure = result.message
            if length < 1e-2:
                break
            continue
        values[free] = result.variables[: len(free)]
        last_drift = drift
        drift = must_rest * np.abs(values - before)[moving] / sizes[moving]
        if length >= _LONG_STEP and drift.max(initial=0.0) <= _AT_REST:
            return values
        # Only a rank's violations are wanted. The solver's barrier goes on nudging what they do not depend on.
        change = np.abs(result.variables[len(free) :] - violations).max(initial=0.0)
        violations = result.variables[len(free) :]
        if stage.rank and change <= _LEEWAY and drift.max(initial=0.0) <= _LEEWAY * length:
            return values
        is_slow = 0 < last_drift.max(initial=0.0) < 10 * drift.max(initial=0.0)
        length = min(10 * length, _LONGEST_STEP if is_slow else max(length, _LONG_STEP))
        before = values.copy()
        past = instant.at_rest(values)
    restless = [dynamics.names[moving[i]] for i in np.argsort(-drift) if drift[i] > max(_AT_REST, 0.1 * drift.max())]
    raise _no_rest(restless, failure, is_target=limits is not None)


def _no_rest(restless: list[str], failure: str, is_target: bool) -> DmpcError:
    cause = f"{listing(restless)} did not come to rest" if restless else f"the solver stopped ({failure})"
    if is_target:
        error = InfeasibleError if "infeasible" in failure else ConvergenceError
        return error(
            f"No steady target was found within the hard limits: {cause}. Widen the limits or make them soft, and "
            "bound whatever the cost rewards without end."
        )
    return ConvergenceError(
        f"No steady state was found at these inputs: {cause}. A state that integrates needs inputs that balance, "
        "which dmpc.steady_target finds. Otherwise give initial values nearer to the steady state."
    )


def _history_slots(instant: Instant) -> list[int]:
    return [slot for history in instant.histories for slot in history]


def _long_step(
    instant: Instant, free: np.ndarray, limits: SteadyLimits | None, stage: _Stage
) -> tuple[Nlp, np.ndarray, np.ndarray]:
    """The problem and its bounds. Its parameters: the entries, those before, the past inputs, and 1 / its length."""
    dynamics = instant.dynamics
    count = len(instant.kinds)
    unknown = ca.SX.sym("w", len(free))
    given = ca.SX.sym("given", count)
    before = ca.SX.sym("before", count)
    shortness = ca.SX.sym("shortness")
    entries = given.elements()
    parameters = [ca.SX(value) for value in instant.parameters.tolist()]
    for entry, symbol in zip(free.tolist(), unknown.elements(), strict=True):
        entries[entry] = symbol
    change = ((column(entries) - before) * shortness).elements()  # in one sample
    for dot, entry in zip(dynamics.dots, np.flatnonzero(instant.kinds == "state"), strict=True):
        entries[dot] = change[entry] / instant.sample_time
    for entry, slot in zip(dynamics.states, instant.slots.states, strict=True):
        parameters[slot] = entries[entry] - change[entry]
    # Each past input makes its own way to the new one, so the moves that have yet to act are counted.
    past = {slot: ca.SX.sym("past") for slot in _history_slots(instant)}
    for entry, history in zip(dynamics.inputs, instant.histories, strict=True):
        newer = entries[entry]
        for slot in history:
            newer = parameters[slot] = newer - (entries[entry] - past[slot]) * shortness

    def stepped(*expressions: Any) -> list[Any]:
        function = ca.Function("stepped", [instant.entry_symbols, instant.parameter_symbols], list(expressions))
        return function.call([column(entries), column(parameters)])

    numbers = column([given, before, *past.values(), shortness])
    equations = instant.outputs["equations"]
    if limits is None:
        upper = np.concatenate([np.full(len(free), np.inf), np.zeros(equations.numel())])
        return Nlp(unknown, numbers, ca.SX(0), stepped(equations)[0]), -upper, upper
    extra = instant.expressions(limits.bound_tape)
    cost = ca.SX(0) if stage.rank else _cost(instant)
    slopes = ca.gradient(cost, instant.entry_symbols) * dynamics.scale
    cost_size = float(_spread(instant, column([cost, slopes]), default=0.0).max()) or 1.0
    priced = np.flatnonzero([one.rank == stage.rank for one in limits.softness])
    settled = np.flatnonzero(np.isfinite(stage.allowances))
    slacks = ca.SX.sym("slack", len(priced))
    sizes = _spread(instant, extra["soft"])[priced]
    prices = _prices([limits.softness[row] for row in priced], sizes, cost_size)
    cost, equations, hard, soft = stepped(cost, column([equations, extra["equalities"]]), extra["hard"], extra["soft"])
    hard = column([hard, pick(soft, settled) - ca.DM(stage.allowances[settled])]) if len(settled) else hard
    soft = pick(soft, priced)
    # Longer steps are less reluctant, so that a poor idea of the sizes only delays the answer.
    start = pick(before, free)
    reluctance = (_RELUCTANCE_IN_RANK if stage.rank else _RELUCTANCE * cost_size) * ca.fmin(_LONG_STEP * shortness, 1)
    cost += reluctance * ca.sumsqr((unknown - start) / ca.fmax(dynamics.scale[free], ca.fabs(start)))
    excesses = [hard, soft - slacks * sizes] if prices else [hard]
    violations = slacks + _EVENNESS * slacks**2 if stage.rank else slacks
    cost += ca.dot(ca.DM(prices), violations) if prices else 0
    zeros = np.zeros(equations.numel())
    open_sides = np.full(hard.numel() + len(prices), -np.inf)
    lower = np.concatenate([limits.lower[free], np.zeros(len(prices)), zeros, open_sides])
    upper = np.concatenate([limits.upper[free], np.full(len(prices), np.inf), zeros, np.zeros(len(open_sides))])
    return Nlp(column([unknown, slacks]), numbers, cost, column([equations, *excesses])), lower, upper


def _prices(softness: list[Softness], sizes: np.ndarray, cost_size: float) -> list[float]:
    """Of violations by one size each. Within a rank, declared penalties count only if all its limits have them."""
    chosen = _SOFT_PENALTY * cost_size
    prices = [chosen if one.penalty is True else one.penalty * size for one, size in zip(softness, sizes, strict=True)]
    if not any(one.rank for one in softness):
        return prices
    if any(one.penalty is True for one in softness):
        return [chosen] * len(prices)
    return [chosen * price / max(prices) for price in prices]


def _cost(instant: Instant) -> Any:
    """The cost of one sample."""
    periods = np.array([unit.period for unit in instant.dynamics.units], dtype=float)
    return ca.sum1(instant.outputs["stage"] / periods) + instant.sample_time * ca.sum1(instant.outputs["integral"])


def _size_by_cost(instant: Instant) -> None:
    """An entry that starts at zero may have no size of its own. A heavy weight on it says that it is small."""
    cost = _cost(instant)
    symbols = instant.entry_symbols
    scale = instant.dynamics.scale
    bend = ca.diag(ca.hessian(cost, symbols)[0])
    function = ca.Function("bend", [symbols, instant.parameter_symbols], [cost, bend])
    value, curvature = (np.abs(one.full().ravel()) for one in function(instant.values, instant.parameters))
    is_heavy = (instant.values == 0) & (curvature > 0) & (curvature < np.inf)
    scale[is_heavy] = np.fmin(scale[is_heavy], np.sqrt(np.maximum(value, 1.0) / curvature[is_heavy]))


def _spread(instant: Instant, rows: Any, default: float = 1.0) -> np.ndarray:
    """How much each row changes when the entries change by their typical sizes."""
    spread = ca.mtimes(ca.fabs(ca.jacobian(rows, instant.entry_symbols)), instant.dynamics.scale)
    function = ca.Function("spread", [instant.entry_symbols, instant.parameter_symbols], [spread])
    values = function(instant.values, instant.parameters).full().ravel()
    return np.where(np.isfinite(values) & (values > 0), values, default)
