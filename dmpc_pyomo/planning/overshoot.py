"""Finds a state's bound that only the collocation polynomial crosses.

A state that is much faster than the sample makes its polynomial swing past the value at which it settles. A bound at
or near that value then holds back a plan that the plant could follow. It is known by this: were the state at its bound,
it would move inward throughout that sample.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.dae.rates import Rates
from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.tapes.tape import incidence
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.owner.plan import SolveResult
from dmpc_pyomo.protocol.messages import Mode

_log = logging.getLogger("dmpc_pyomo")
_AT_BOUND = 1e-6  # of the state's farthest distance from the bound in the plan
_INSIDE = 1e-3  # the same: a state that starts a sample nearer than this has no swing that matters
_FAST = 2.5  # time constants in a sample. A slower state's polynomial does not swing past its end
_MATTERS = 1e-6  # of the cost: what the bound's multiplier must be worth over the state's range
_ROUND_OFF = 1e-7  # of that range in a sample: a rate that is zero
_MOST_TESTS = 4  # in one look, since each needs the subsystem's derivatives
_SAMPLES_BETWEEN_LOOKS = 10  # while no state jumps toward a bound


@dataclass(frozen=True)
class Overshoot:
    state: str
    side: str

    def __str__(self) -> str:
        return (
            f"'{self.state}' is too fast for the sample time: its collocation polynomial crosses its {self.side} bound "
            "inside a sample, where the plant would not. Remove that bound, shorten the sample time, or give the "
            "flowsheet collocation_points=1, which does not overshoot"
        )


class OvershootWatch:
    """Warns once of each such bound, or of the first among like subsystems."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._told: set[tuple[int, int, int]] = set()
        self._rates = functools.cache(Rates)
        self._limits = functools.cache(_limit_rows)
        self._samples = 0
        self._first_share = np.exp(-_FAST * radau(problem.points_per_sample).nodes[0])
        ends = [(local, at) for local in problem.subsystems for at in _next_states(local)]
        self._bounds = np.array([[local.lower[at], local.upper[at]] for local, at in ends]).reshape(-1, 2).T

    def warn(self, outcome: SolveResult, parameters: np.ndarray) -> None:
        """Look at a sample's plan if a state heads fast for a bound, and now and then in any case."""
        problem = self._problem
        if problem.points_per_sample == 1 or not problem.state_names or outcome.has_failed:
            return
        self._samples += 1
        now = parameters[problem.slots.states]
        then = outcome.plan.next_states
        has_jump = (np.abs(then - self._bounds) < np.abs(now - self._bounds) / 2).any()
        if not has_jump and self._samples % _SAMPLES_BETWEEN_LOOKS != 1:
            return
        try:
            solutions = outcome.solutions()
        except DmpcError:  # nobody was due, or a worker was lost
            return
        live = [local for local in problem.subsystems if outcome.modes[local.index] == Mode.FREE]
        suspects = (one for local in live for one in self._suspects(local, solutions[local.index], parameters, outcome))
        for _, (key, overshoot, is_inward) in zip(range(_MOST_TESTS), suspects, strict=False):
            if is_inward():
                self._told.add(key)
                _log.warning("%s. Until then, the bound changes the plan.", overshoot)

    def _suspects(
        self, local: LocalProblem, solution: LocalSolution, parameters: np.ndarray, outcome: SolveResult
    ) -> Iterator[tuple[tuple[int, int, int], Overshoot, Callable[[], bool]]]:
        """The states that rush to a bound which then holds the plan back, each with the test that decides."""
        stride = self._problem.points_per_sample
        variables = solution.variables
        rows, limited, is_lower = self._limits(local)
        for inward, side in ((1, "lower"), (-1, "upper")):
            levels = (local.lower if inward > 0 else local.upper).copy()
            prices = -inward * solution.bound_multipliers
            is_own = is_lower == (inward > 0)
            if solution.inequality_multipliers[rows[is_own]].any():
                nodes = np.array(dict(local.bound_tape.tape.outputs)["inequalities"])[rows[is_own]].tolist()
                levels[limited[is_own]] = inward * values_of(local.bound_tape, nodes, 0 * variables, parameters)[0]
                prices[limited[is_own]] = solution.inequality_multipliers[rows[is_own]]
            for state, end in zip(local.states, _next_states(local), strict=True):
                name = local.layout.variables[end][0]
                own = slice(end - stride + 1, end - stride + 1 + stride * self._problem.horizon)
                key = (id(local.layout), name, inward)
                if key in self._told or not (prices[own] > 0).any() or not np.isfinite(levels[own]).all():
                    continue
                room = (inward * (variables[own] - levels[own])).reshape(-1, stride)
                first = inward * (parameters[self._problem.slots.states[state]] - levels[own][0])
                before = np.append(first, room[:-1, -1])
                reach = max(first, room.max())
                presses = prices[own].reshape(room.shape) * reach > _MATTERS * abs(outcome.cost)
                is_held = (presses & (room <= _AT_BOUND * reach)).any(axis=1)
                is_fast = (before > _INSIDE * reach) & (room[:, 0] < self._first_share * before)
                if len(samples := np.flatnonzero(is_held & is_fast)):
                    test = functools.partial(
                        self._is_inward, local, variables, parameters, name, levels, inward, samples
                    )
                    yield key, Overshoot(local.variable_names[name], side), test

    def _is_inward(
        self,
        local: LocalProblem,
        variables: np.ndarray,
        parameters: np.ndarray,
        name: int,
        levels: np.ndarray,
        inward: int,
        samples: np.ndarray,
    ) -> bool:
        safe = _safe_samples(self._problem, self._rates(local), variables, parameters, name, levels, inward)
        return not safe.isdisjoint(samples.tolist())


def crossed_by_polynomial(problem: Problem, solutions: list[LocalSolution]) -> Overshoot | None:
    """For plans made without some states' bounds: one that they cross, if the plant would keep to them all."""
    found = None
    for local, solution in zip(problem.subsystems, solutions, strict=True):
        variables = solution.variables
        for inward, side, levels in ((1, "lower", local.lower), (-1, "upper", local.upper)):
            is_past = local.layout.of_kind("state") & (inward * (levels - variables) > _ROUND_OFF * np.abs(variables))
            if not is_past.any():
                continue
            rates = Rates(local)
            inside = np.clip(variables, local.lower, local.upper)
            for name in np.unique(rates.names[is_past]).tolist():
                state = local.states[local.layout.kinds[:name].count("state")]
                start = problem.parameters[problem.slots.states[state]]
                own = levels[rates.names == name]
                safe = _safe_samples(problem, rates, inside, problem.parameters, name, levels, inward)
                is_kept = safe.issuperset(rates.samples[is_past & (rates.names == name)].tolist())
                if not (is_kept and inward * (start - own[0]) >= 0 and (own == own[0]).all()):
                    return None
                found = Overshoot(local.variable_names[name], side)
    return found


def _safe_samples(
    problem: Problem,
    rates: Rates,
    variables: np.ndarray,
    parameters: np.ndarray,
    name: int,
    levels: np.ndarray,
    inward: int,
) -> set[int]:
    """Those in which a state that stood at its bound would not move outward."""
    slopes = rates.at_level(variables, parameters, name, np.where(np.isfinite(levels), levels, variables))
    least = -_ROUND_OFF * np.ptp(variables[rates.names == name]) / problem.times[problem.points_per_sample]
    return {sample for sample, own in slopes.items() if (inward * own >= least).all()}


def _next_states(local: LocalProblem) -> tuple[int, ...]:
    """Each state's variable after one sample."""
    return local.layout.plan[len(local.layout.plan) - len(local.states) :]


def _limit_rows(local: LocalProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The soft and moving bounds of states: their rows, their variables, and whether each is a lower one."""
    layout = local.layout
    rows = [at for at, (name, _) in enumerate(layout.inequalities) if local.constraint_names[name].endswith(".bounds")]
    uses = incidence(local.bound_tape.tape, "inequalities") if rows else []
    is_state = layout.of_kind("state")
    found = [(row, one, layout.is_lower[row]) for row in rows for one in uses[row] if is_state[one]]
    table = np.array(found, dtype=np.intp).reshape(-1, 3)
    return table[:, 0], table[:, 1], table[:, 2].astype(bool)
