"""The whole plant as one problem, made of the same tapes as the local ones."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo.agent.local.batch_state import working_size
from dmpc_pyomo.agent.local.diagnosis import describe_violation, firmness_of
from dmpc_pyomo.agent.local.sparse_nlp import SparseNlp
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.tapes.derivatives import Values
from dmpc_pyomo.compiler.tapes.to_casadi import expand
from dmpc_pyomo.owner.central_check import CentralCheck
from dmpc_pyomo.owner.one_unit import WholePlantElements, whole_layout
from dmpc_pyomo.protocol.grid import Runs, shifted
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.buffered import column
from dmpc_pyomo.solvers.nlp.elastic import Elastic
from dmpc_pyomo.solvers.nlp.problem import Backend, Instance, Nlp, ScaledSolver
from dmpc_pyomo.solvers.nlp.quadratic_first import QuadraticFirst

PARTS = ("variables", "inequalities", "equalities")
_FAR_OUT = 100.0  # in sizes


@dataclass(eq=False)
class Situation:
    """Everything about one sample that the central problem depends on."""

    parameters: np.ndarray
    modes: np.ndarray
    planned: np.ndarray  # the contributions that frozen subsystems stay at
    lower: np.ndarray  # of the coupling rows
    upper: np.ndarray
    kept: dict[int, np.ndarray] = field(default_factory=dict)  # as in Sample


class CentralProblem:
    """Its bounds and multipliers cover every subsystem's variables, then their inequalities, then their
    equalities, then the coupling rows."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem = problem
        self._backend = backend
        self.has_chosen_solver = not isinstance(backend, QuadraticFirst)
        subsystems = problem.subsystems
        couplings = problem.couplings
        counts = [len(getattr(local.layout, part)) for part in PARTS for local in subsystems]
        self._ends = np.cumsum([0, *counts])
        self.variable_count = int(self._ends[len(subsystems)])
        self.coupling_rows = slice(int(self._ends[-1]), int(self._ends[-1]) + len(couplings.labels))
        self.guess = np.concatenate([local.guess for local in subsystems])
        self._tells_size = np.concatenate([local.layout.tells_size() for local in subsystems])
        self._declared_sizes = np.concatenate([local.scale for local in subsystems])
        names = np.cumsum([0, *(len(local.scale) for local in subsystems)])
        self._runs = Runs(
            [(names[i] + name, 0) for i, one in enumerate(subsystems) for name, _ in one.layout.variables]
        )
        plans = [np.array(local.layout.plan, dtype=np.intp) + self._ends[local.index] for local in subsystems]
        split = [len(local.inputs) * problem.horizon for local in subsystems]
        inputs = np.concatenate([plan[:at] for plan, at in zip(plans, split, strict=True)])
        self.plan = inputs.reshape(-1, problem.horizon)  # each input's variable in each sample
        self.next_states = np.concatenate([plan[at:] for plan, at in zip(plans, split, strict=True)])

    def span(self, part: str, subsystem: int) -> slice:
        position = PARTS.index(part) * len(self.problem.subsystems) + subsystem
        return slice(int(self._ends[position]), int(self._ends[position + 1]))

    @functools.cached_property
    def is_integer(self) -> np.ndarray:
        """Of each variable."""
        marks = [np.isin(np.arange(len(local.guess)), local.layout.integers) for local in self.problem.subsystems]
        return np.concatenate(marks)

    @functools.cached_property
    def _elements(self) -> WholePlantElements:
        return WholePlantElements(self.problem)

    @functools.cached_property
    def sparse(self) -> SparseNlp:
        """For the engine and the check."""
        first = len(self.problem.parameters)
        cost_weights = slice(first, first + len(self.problem.subsystems))
        return SparseNlp(self._elements.coupled(), whole_layout(self.problem), cost_weights)

    @functools.cached_property
    def _symbolic(self) -> tuple[Nlp, Any]:
        subsystems = self.problem.subsystems
        couplings = self.problem.couplings
        variables = ca.SX.sym("z", self.variable_count)
        parameters = ca.SX.sym("p", len(self.problem.parameters))
        weights = ca.SX.sym("weights", len(subsystems))
        is_live = ca.SX.sym("is_live", len(subsystems))
        own = ca.vertsplit(variables, self._ends[: len(subsystems) + 1].tolist())
        outputs = expand([local.bound_tape for local in subsystems], own, parameters)
        costs = weights * column([one["cost"] for one in outputs])
        contributions = column([one["contributions"] * is_live[i] for i, one in enumerate(outputs)])
        count = len(couplings.row)
        gather = sparse.csc_matrix((np.ones(count), (couplings.row, np.arange(count))), (len(couplings.labels), count))
        sums = ca.mtimes(ca.DM(gather), contributions) if count else ca.SX(0, 1)
        rows = column([*(one[part] for part in PARTS[1:] for one in outputs), sums])
        return Nlp(variables, ca.vertcat(parameters, weights, is_live), ca.sum1(costs), rows), costs

    @property
    def nlp(self) -> Nlp:
        """In CasADi's terms, for the other solvers. It is slow to build, so that waits until one is needed."""
        return self._symbolic[0]

    @property
    def costs(self) -> Any:
        """Each subsystem's, in the variables and parameters of `nlp`."""
        return self._symbolic[1]

    @functools.cached_property
    def solver(self) -> ScaledSolver:
        return ScaledSolver(self.nlp, self._backend)

    @functools.cached_property
    def check(self) -> CentralCheck:
        return CentralCheck(self.sparse, self._declared_sizes[self._runs.name])

    @functools.cached_property
    def contribution_values(self) -> Values:
        return Values(self._elements.contributions())

    def evaluate(self, variables: np.ndarray, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The plant's cost, and the contributions."""
        (values,) = self.contribution_values(variables[None], parameters[None])
        return float(values[-1]), values[self.coupling_rows.start - self.variable_count : -1]

    @functools.cached_property
    def later(self) -> np.ndarray:
        """For each bound and row, its position one sample later."""
        problem = self.problem
        shift = functools.cache(lambda labels: shifted(labels, problem.points_per_sample))
        own = [
            shift(getattr(local.layout, part)) + self.span(part, local.index).start
            for part in PARTS
            for local in problem.subsystems
        ]
        return np.concatenate([*own, shift(tuple(problem.couplings.labels)) + self.coupling_rows.start])

    def sizes(self, variables: np.ndarray, found: np.ndarray | None = None) -> np.ndarray:
        """Those to solve with, from this start. `found` are the sizes of an answer that the guesses had spoiled."""
        seen = self.magnitudes(variables)
        declared = self._declared_sizes[self._runs.name]
        if found is None:
            return working_size(declared, np.maximum(seen, self._runs.level(np.abs(self.guess))))
        return working_size(np.where(found > 0, found, declared), seen)

    def magnitudes(self, variables: np.ndarray) -> np.ndarray:
        """For each variable, the largest that its quantity has."""
        return self._runs.level(np.abs(variables) * self._tells_size)

    def lasting(self, met: np.ndarray, start: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The largest magnitudes that two plans in a row have had. One absurd sample leaves them as they were."""
        return np.maximum(met, np.minimum(self.magnitudes(start), self.magnitudes(solution)))

    def within_reach(self, variables: np.ndarray) -> np.ndarray:
        """A start in which no slack is where the last solve's barrier drove it."""
        most = np.where(self._tells_size, np.inf, _FAR_OUT * self.sizes(variables))
        return np.clip(variables, -most, most)

    def instance(self, situation: Situation, start: np.ndarray) -> Instance:
        problem = self.problem
        modes = situation.modes
        subsystems = problem.subsystems
        couplings = problem.couplings
        inequalities = self.span("equalities", 0).start - self.variable_count
        zeros = np.zeros(self.coupling_rows.start - self.variable_count)
        fixed = couplings.total(np.where(modes[couplings.owner] == Mode.FROZEN, situation.planned, 0.0))
        lower = np.concatenate([*(local.lower for local in subsystems), zeros, situation.lower - fixed])
        upper = np.concatenate([*(local.upper for local in subsystems), zeros, situation.upper - fixed])
        lower[self.variable_count : self.variable_count + inequalities] = -np.inf
        last_inputs = situation.parameters[problem.slots.last_inputs]
        declared = (lower.copy(), upper.copy())
        for local in (subsystems[index] for index in np.flatnonzero(modes != Mode.FREE)):
            own = self.span("variables", local.index)
            upper[self.span("inequalities", local.index)] = np.inf
            if modes[local.index] == Mode.FROZEN:
                lower[own] = upper[own] = start[own]
                lower[self.span("equalities", local.index)] = -np.inf
                upper[self.span("equalities", local.index)] = np.inf
            else:
                is_slack = local.layout.of_kind("slack")
                lower[own] = np.where(is_slack, 0.0, -np.inf)
                upper[own] = np.where(is_slack, 0.0, np.inf)
                lower[self.plan[local.inputs]] = upper[self.plan[local.inputs]] = last_inputs[local.inputs, None]
                kept = np.r_[own, self.span("inequalities", local.index)][situation.kept.get(local.index, [])]
                lower[kept], upper[kept] = declared[0][kept], declared[1][kept]
        parameters = np.concatenate([situation.parameters, modes == Mode.FREE, modes != Mode.FROZEN])
        return Instance(np.clip(start, lower[: len(start)], upper[: len(start)]), parameters, lower, upper)

    def explain_infeasibility(self, instance: Instance) -> str | None:
        problem = self.problem
        own = [firmness_of(local.layout, local) for local in problem.subsystems]
        # The subsystems can each be solved alone, so the couplings take the blame first.
        firmness = [1e4 * one[part] for part in range(len(PARTS)) for one in own]
        firmness.append(np.where(problem.couplings.is_link, 1e2, 1.0))
        found = Elastic(self.nlp).worst_violation(instance, self.sizes(instance.start), np.concatenate(firmness))
        if found is None:
            return None
        position, amount = found
        if position >= self.coupling_rows.start:
            return problem.describe_shortfall(position - self.coupling_rows.start, amount)
        block = int(np.searchsorted(self._ends, position, side="right")) - 1
        part, subsystem = divmod(block, len(problem.subsystems))
        local = problem.subsystems[subsystem]
        return describe_violation(local, PARTS[part], position - self._ends[block], amount, problem.times)
