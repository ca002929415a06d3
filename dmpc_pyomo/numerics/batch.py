"""Solves the local problems of like subsystems together.

From a warm start, Newton steps on the active set do it, and they check the optimality conditions and the
curvature as they go. Ipopt is for cold starts, and for whenever those checks fail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.numerics import sensitivity
from dmpc_pyomo.numerics.diagnosis import explain_local_failure
from dmpc_pyomo.numerics.drift import drifted_multipliers
from dmpc_pyomo.numerics.linearisation import Iterate, Linearisation
from dmpc_pyomo.numerics.messages import Mode, Model, Opening, Prediction, Reply, Request
from dmpc_pyomo.numerics.nlp import Instance
from dmpc_pyomo.numerics.quadratic import Qps, solve_qps, times, transposed_times
from dmpc_pyomo.numerics.sizes import working_size
from dmpc_pyomo.numerics.structure import Structure
from dmpc_pyomo.problems.form import LocalProblem

_NEWTON_STEPS = 12
_MOST_BOOST = 1e4


@dataclass(eq=False)
class _Round:
    """The terms of one round, a row a member."""

    prices: np.ndarray
    targets: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    request: Request
    linear: Linearisation
    base_weights: np.ndarray | None = None
    metric: np.ndarray | None = None
    qps: Qps | None = None


class Batch:
    def __init__(
        self, structure: Structure, members: Sequence[LocalProblem], places: slice, times: list[float]
    ) -> None:
        """`places` are the members' positions among all those of their structure."""
        self.structure, self.members, self._places, self._times = structure, members, places, times
        self.subsystems = np.array([member.index for member in members])
        self.contributions = np.array([member.contributions for member in members], dtype=np.intp)
        layout, count, rows = structure.layout, len(members), structure.contributions.stop
        self._inputs = np.array([member.inputs for member in members], dtype=np.intp)
        self._states = np.array([member.states for member in members], dtype=np.intp)
        self._guess = np.array([member.guess for member in members])
        self._declared_sizes = np.array([member.scale for member in members])
        self._lower, self._upper = np.full((count, rows), -np.inf), np.full((count, rows), np.inf)
        self._upper[:, structure.inequalities] = 0.0
        for position, member in enumerate(members):
            self._set_bounds(position, member.lower, member.upper)
        self.iterate = Iterate(self._guess.copy(), np.zeros((count, len(layout.equalities))), np.zeros((count, rows)))
        self._start = self.iterate.copy()
        self._is_cold = np.ones(count, dtype=bool)
        self._boost = np.ones(count)
        self._cost_size = np.zeros((count, 1))  # of the metric, when the member last had its cost
        self._seen = structure.variable_runs.largest(np.abs(self._guess))
        self._contribution_sizes = np.zeros(self.contributions.shape)
        self._last: tuple[Linearisation, Iterate] | None = None
        self._kept: tuple[Linearisation, Iterate] | None = None

    def _set_bounds(self, position: int, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower[position, self.structure.variables] = lower
        self._upper[position, self.structure.variables] = upper

    def memory(self) -> dict[str, np.ndarray]:
        """What carries over from one sample to the next, a row a member. The arrays are the batch's own."""
        return {
            **vars(self.iterate),
            **{f"start_{name}": values for name, values in vars(self._start).items()},
            "is_cold": self._is_cold,
            "boost": self._boost,
            "cost_size": self._cost_size,
            "seen": self._seen,
            "contribution_sizes": self._contribution_sizes,
        }

    def open(self, opening: Opening, data: np.ndarray) -> None:
        structure, iterate = self.structure, self.iterate
        accepted = opening.accepted[self.subsystems]
        if not accepted.all():
            iterate.take(self._start, ~accepted)
        self._is_cold &= ~accepted
        self._opening, self._now = opening, iterate.variables[:, structure.after_one_sample]
        self._shift(min(opening.shifts, len(self._times)), opening.drift)
        self._boost = np.maximum(self._boost / 2, 1.0)
        self._last = self._kept = None
        for position, subsystem in enumerate(self.subsystems.tolist() if opening.bounds else ()):
            if subsystem in opening.bounds:
                self._set_bounds(position, *opening.bounds[subsystem])
        modes = opening.modes[self.subsystems]
        self._is_live = modes != Mode.FROZEN
        self._data = np.concatenate([data[self._places], (modes == Mode.FREE)[:, None]], axis=1)
        self._limits = self._lower, self._upper
        if (modes == Mode.HOLDING).any():
            self._limits = self._holding(modes == Mode.HOLDING, opening.last_inputs[self._inputs])
        for position, subsystem in enumerate(self.subsystems.tolist() if opening.kept else ()):
            if (rows := opening.kept.get(subsystem)) is not None:
                for limits, declared in zip(self._limits, (self._lower, self._upper), strict=True):
                    limits[position, rows] = declared[position, rows]

    def _shift(self, samples: int, drift: float) -> None:
        structure, solved, before = self.structure, self.iterate, self._start
        self._start = start = solved
        for _ in range(samples):
            self._start = start = Iterate(
                start.variables[:, structure.later_variables],
                start.duals[:, structure.later_equalities],
                start.multipliers[:, structure.later_rows],
            )
        self.iterate = start.copy()
        if drift:
            self.iterate.variables += drift * (solved.variables - before.variables)
            self.iterate.duals += drift * (solved.duals - before.duals)
            self.iterate.multipliers = drifted_multipliers(
                start.multipliers, solved.multipliers, before.multipliers, drift
            )
            self._clip(self._lower, self._upper)

    def _holding(self, members: np.ndarray, last_inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        structure = self.structure
        names = structure.variable_runs.name[structure.is_input]
        held = np.full(self._lower.shape, np.nan)
        held[:, np.flatnonzero(structure.is_input)] = last_inputs[:, np.unique(names, return_inverse=True)[1]]
        held[:, np.flatnonzero(structure.is_slack)] = 0.0
        lower, upper = (np.where(np.isnan(held), none, held) for none in (-np.inf, np.inf))
        return np.where(members[:, None], lower, self._lower), np.where(members[:, None], upper, self._upper)

    def solve(self, request: Request) -> Reply:
        """`request` holds this batch's own entries, a row a member."""
        structure = self.structure
        if request.keep:
            self._kept = self._last
        if request.frozen is not None:
            self._is_live = self._is_live & ~request.frozen[self.subsystems]
        if request.wants == "present":
            return self._present()
        for prediction in (request.predictions or {}).values():
            self._follow(prediction, request)
        lower, upper = self._limits
        if request.floor is not None or request.ceiling is not None:
            lower, upper = lower.copy(), upper.copy()
            lower[:, structure.contributions] = -np.inf if request.floor is None else request.floor
            upper[:, structure.contributions] = np.inf if request.ceiling is None else request.ceiling
        before = self.iterate.copy()
        anchor = next(((weights, before.variables) for weights in (request.anchors or {}).values()), None)
        linear = Linearisation(structure, len(self.members), anchor)
        terms = _Round(request.prices, request.targets, lower, upper, request, linear)
        is_warm = self._is_live & (structure.is_quadratic | ~self._is_cold | (self._last is not None))
        unsolved = self._is_live & ~self._newton(terms, is_warm)
        failures = {}
        if unsolved.any():
            self.iterate.take(before, unsolved)
            failures = self._by_ipopt(terms, unsolved)
        solved = self._is_live & ~np.isin(self.subsystems, list(failures)) if failures else self._is_live
        if failures:
            self.iterate.take(before, ~solved)
        self._last = linear, self.iterate.copy()
        return self._reply(terms, solved, failures)

    def _present(self) -> Reply:
        """The contributions if every variable stayed where it is now."""
        structure = self.structure
        values = self._now.copy()
        for kind, known, positions in (
            ("state", self._opening.states, self._states),
            ("input", self._opening.last_inputs, self._inputs),
        ):
            values[:, np.array(structure.layout.kinds) == kind] = known[positions]
        duals = np.zeros(self.iterate.duals.shape[1] + structure.contributions.stop - structure.variables.stop)
        rows = [
            structure.derivatives(own[structure.variable_runs.name], duals, data)[3]
            for own, data in zip(values, self._data, strict=True)
        ]
        contributions = np.array(rows)[:, len(structure.layout.inequalities) :]
        ones, zeros = np.ones_like(contributions), np.zeros(len(rows))
        plan = self.iterate.variables[:, structure.plan]
        return Reply(contributions, contributions, ones, zeros, ones, ones, 0 * ones, zeros, plan, {})

    def _follow(self, prediction: Prediction, request: Request) -> None:
        origin = self._kept if request.back else self._last
        if origin is None:
            return
        linear, solution = origin
        multipliers = np.zeros_like(solution.multipliers)
        multipliers[:, prediction.rows] = prediction.multipliers
        members = self._is_live & linear.is_finite
        self.iterate = solution.copy()
        linear.advance(self.iterate, members, linear.change(prediction.step), multipliers, request.prices)
        if prediction.fraction < 1:
            for name, values in vars(self.iterate).items():
                values += (1 - prediction.fraction) * (getattr(solution, name) - values)
        self._clip(*self._limits)

    def _clip(self, lower: np.ndarray, upper: np.ndarray) -> None:
        own, variables = self.structure.variables, self.iterate.variables
        np.minimum(np.maximum(variables, lower[:, own], out=variables), upper[:, own], out=variables)

    def _sizes(self, variables: np.ndarray) -> np.ndarray:
        runs = self.structure.variable_runs
        seen = np.fmax(self._seen, runs.largest(np.abs(variables)))
        return working_size(self._declared_sizes, seen)[:, runs.name]

    def _weights(self, terms: _Round) -> np.ndarray:
        return terms.base_weights * (terms.request.stiffness * self._boost)[:, None]

    def _expand(self, terms: _Round, members: np.ndarray, facing: np.ndarray) -> None:
        """Linearise. The first time in a round, that also sizes the proximal weights."""
        linear, own = terms.linear, self.structure.contributions
        linear.update(members, self.iterate, facing, self._data, self._sizes(self.iterate.variables))
        if terms.metric is not None:
            return
        runs = self.structure.contribution_runs
        spread = np.maximum(linear.row_sizes[:, own], 0.01 * np.abs(linear.contributions))
        sizes = np.fmax(self._contribution_sizes, runs.largest(np.where(spread < np.inf, spread, 0.0))[:, runs.name])
        if not terms.request.predictions:
            self._contribution_sizes = sizes
        self._present_sizes = np.where(sizes > 0, sizes, 1.0)
        metric = linear.metric(terms.prices)
        # A holding member has only its prices to size it. They may vanish, and its weights must not.
        is_holding = (self._opening.modes[self.subsystems] == Mode.HOLDING)[:, None]
        np.copyto(
            self._cost_size,
            metric.max(axis=1, keepdims=True, initial=0.0),
            where=~is_holding & linear.is_finite[:, None],
        )
        metric = np.where(is_holding, np.fmax(metric, self._cost_size), metric)
        self._is_sized = (metric > 0).all(axis=1)
        terms.metric = metric = np.where(self._is_sized[:, None], metric, 1.0)
        size = metric.max(axis=1, keepdims=True, initial=0.0) if metric.shape[1] else 1.0
        compliance = times(linear.rows[:, own] ** 2, 1 / metric)
        given = terms.request.weights
        self._natural_weights = 1 / np.fmax(compliance, self._present_sizes**2 / size)
        terms.base_weights = self._natural_weights if given is None else given
        terms.targets = np.where(np.isnan(terms.targets), np.nan_to_num(linear.contributions), terms.targets)

    def _local_qps(self, terms: _Round, weights: np.ndarray) -> Qps:
        linear, own = terms.linear, self.structure.contributions
        slopes = linear.rows[:, own]
        weighted = np.sqrt(weights)[:, :, None] * slopes
        proximal = weighted.transpose(0, 2, 1) @ weighted
        facing = terms.prices + weights * (linear.values[:, own] - terms.targets)
        return Qps(
            hessian=linear.hessian + proximal,
            gradient=linear.gradient + transposed_times(slopes, facing),
            rows=linear.rows,
            lower=terms.lower - linear.values,
            upper=terms.upper - linear.values,
            multipliers=self.iterate.multipliers,
            row_sizes=np.where(linear.row_sizes > 0, linear.row_sizes, 1.0),
            metric=terms.metric + proximal.diagonal(axis1=1, axis2=2),
        )

    def _newton(self, terms: _Round, wanted: np.ndarray, facing: np.ndarray | None = None) -> np.ndarray:
        """Returns the members that reached a checked minimum."""
        linear, own = terms.linear, self.structure.contributions
        facing = terms.prices if facing is None else facing
        pending, solved = wanted.copy(), np.zeros_like(wanted)
        # A step of this size leaves an error of about its square.
        small = 0.1 * np.sqrt(terms.request.tolerance)
        last_size = np.full(len(wanted), np.inf)
        self._expand(terms, pending if terms.metric is not None else np.ones_like(wanted), facing)
        for count in range(_NEWTON_STEPS if wanted.any() else 0):
            if count:
                self._expand(terms, pending, facing)
            pending &= linear.is_finite
            weights = self._weights(terms)
            steps = solve_qps(qps := self._local_qps(terms, weights), pending)
            while (soft := pending & ~steps.is_convex & (self._boost < _MOST_BOOST) & weights.any(axis=1)).any():
                self._boost[soft] *= 10
                weights = self._weights(terms)
                steps = solve_qps(qps := self._local_qps(terms, weights), pending)
            terms.qps = qps
            change = linear.change(steps.step)
            size = (np.abs(change) / self._sizes(self.iterate.variables + change)).max(axis=1)
            pending &= steps.solved & (size < 4 * last_size + small)
            reached = linear.values[:, own] + times(linear.rows[:, own], steps.step)
            facing = terms.prices + weights * (reached - terms.targets)
            linear.advance(self.iterate, pending, change, steps.multipliers, facing)
            solved |= pending & (size <= small)
            pending &= size > small
            last_size = size
            if not pending.any():
                break
        return solved

    def _instance(self, terms: _Round, position: int, start: np.ndarray) -> Instance:
        zeros = np.zeros(self.iterate.duals.shape[1])
        anchor = terms.linear.anchor or (np.zeros_like(self._guess), self._guess)
        numbers = (self._data, terms.prices, terms.targets, self._weights(terms), *anchor)
        lower, upper = (np.concatenate([limits[position], zeros]) for limits in (terms.lower, terms.upper))
        start = np.clip(start, lower[: len(start)], upper[: len(start)])
        return Instance(start, np.concatenate([values[position] for values in numbers]), lower, upper)

    def _by_ipopt(self, terms: _Round, members: np.ndarray) -> dict[int, tuple[str, bool]]:
        structure, iterate = self.structure, self.iterate
        rows, sizes = structure.contributions.stop, self._sizes(iterate.variables)
        failures, solved = {}, members.copy()
        for position in np.flatnonzero(members).tolist():
            instance = self._instance(terms, position, iterate.variables[position])
            result = structure.solver.solve(instance, sizes[position])
            if not result.solved and not self._is_cold[position]:
                result = structure.solver.solve(self._instance(terms, position, self._guess[position]), sizes[position])
            if result.solved:
                iterate.variables[position] = result.variables
                iterate.multipliers[position], iterate.duals[position] = np.split(result.multipliers, [rows])
                continue
            solved[position] = False
            member = self.members[position]
            failures[member.index] = result.message, False
            if terms.request.explains:
                failures[member.index] = explain_local_failure(
                    structure, member, instance, sizes[position], result.message, self._times
                )
        if solved.any():
            self._polish(terms, solved)
        return failures

    def _polish(self, terms: _Round, members: np.ndarray) -> None:
        """An interior point stops a little inside weakly active bounds. Land on them, where that works."""
        linear, iterate = terms.linear, self.iterate
        self._expand(terms, members, terms.prices)
        facing = terms.prices + self._weights(terms) * (linear.contributions - terms.targets)
        distance = np.minimum(linear.values - terms.lower, terms.upper - linear.values)
        iterate.multipliers[members[:, None] & (distance > 1e-6 * linear.row_sizes)] = 0.0
        interior, boost = iterate.copy(), self._boost.copy()
        rough = members & ~self._newton(terms, members, facing)
        if rough.any():
            iterate.take(interior, rough)
            self._boost[rough] = boost[rough]
            self._expand(terms, rough, facing)
            terms.qps = self._local_qps(terms, self._weights(terms))

    def _reply(self, terms: _Round, solved: np.ndarray, failures: dict[int, tuple[str, bool]]) -> Reply:
        structure, linear, request = self.structure, terms.linear, terms.request
        self._clip(terms.lower, terms.upper)
        if not request.predictions:
            self._seen = np.fmax(self._seen, structure.variable_runs.largest(np.abs(self._start.variables)))
        reply = Reply(
            contributions=linear.contributions_at(self.iterate),
            targets=terms.targets,
            weights=terms.base_weights,
            firmness=self._boost * request.stiffness,
            natural_weights=self._natural_weights,
            sizes=self._present_sizes,
            limit_prices=self.iterate.multipliers[:, structure.contributions].copy(),
            cost=np.where(solved, linear.cost(self.iterate), 0.0),
            plan=self.iterate.variables[:, structure.plan],
            failures=failures,
        )
        self._solved = terms, solved & linear.is_finite
        if request.wants == "slopes":
            reply.slopes = sensitivity.slopes(self._final_qps(terms), structure.contributions, self._solved[1])
        return reply

    def _final_qps(self, terms: _Round) -> Qps:
        return replace(terms.qps or self._local_qps(terms, self._weights(terms)), multipliers=self.iterate.multipliers)

    def model(self, reach: float) -> Model:
        """The sensitivity QPs of the last round."""
        terms, responds = self._solved
        qps = self._final_qps(terms)
        qps.metric = qps.metric * self._is_sized[:, None]
        return sensitivity.model(terms.linear, qps, self.structure.contributions, responds, reach)
