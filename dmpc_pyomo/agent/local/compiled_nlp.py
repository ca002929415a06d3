"""Everything that is compiled once for the subsystems of one structure."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from dmpc_pyomo.agent.local.linearisation import Lineariser
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled
from dmpc_pyomo.protocol.grid import Runs, shifted
from dmpc_pyomo.solvers.kkt.choice import kkt_for
from dmpc_pyomo.solvers.nlp.elastic import Elastic
from dmpc_pyomo.solvers.nlp.problem import Backend, Nlp, ScaledSolver
from dmpc_pyomo.solvers.nlp.quadratic_first import QuadraticFirst


class CompiledNlp:
    """The "rows" of a local problem are its variables, inequalities, contributions and equalities, in that order.

    A member's data end with the weight of its cost, which is 0 while it holds its inputs.
    """

    def __init__(self, members: Sequence[LocalProblem], backend: Backend) -> None:
        self.layout = layout = members[0].layout
        self._backend = backend
        self.has_chosen_solver = not isinstance(backend, QuadraticFirst)
        self.compiled = compiled = Compiled([member.bound_tape for member in members])
        parts = layout.variables, layout.inequalities, layout.contributions, layout.equalities
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.variables, self.inequalities, self.contributions, self.equalities = map(slice, ends, ends[1:])
        self.row_count = ends[-1]
        weight = ca.SX.sym("weight")
        outputs = compiled.outputs
        rows = ca.vertcat(outputs["inequalities"], outputs["contributions"], outputs["equalities"])
        self.model = model = Nlp(compiled.variables, ca.vertcat(compiled.data, weight), weight * outputs["cost"], rows)
        self.linearise = Lineariser(model.variables, model.parameters, model.cost, rows, layout)
        self.pattern = self.linearise.pattern
        entries = self.linearise.hessian_entries, self.linearise.jacobian_entries
        self.kkt = kkt_for((rows.numel(), ends[1]), *entries, slice(ends[2] - ends[1], ends[3] - ends[1]))
        self.has_cost = bool(ca.depends_on(outputs["cost"], model.variables))
        self.seems_quadratic = model.is_quadratic()
        self.variable_runs = Runs(layout.variables)
        self.contribution_runs = Runs(layout.contributions)
        self.is_input = layout.of_kind("input")
        self.is_slack = layout.of_kind("slack")
        self.tells_size = layout.tells_size()
        self.plan = np.array(layout.plan, dtype=np.intp)
        nearest: dict[int, int] = {}
        for position, (name, point) in enumerate(layout.variables):
            if name not in nearest or point == layout.points_per_sample:
                nearest[name] = position
        self.after_one_sample = np.array(list(nearest.values()), dtype=np.intp)  # of each named variable
        later = [shifted(labels, layout.points_per_sample) + start for labels, start in zip(parts, ends, strict=False)]
        self.later_variables = later[0]
        self.later_rows = np.concatenate(later)

    def on_contributions(self, values: np.ndarray) -> np.ndarray:
        """An array over all the rows, which is zero but for the contributions."""
        every = np.zeros((len(values), self.row_count))
        every[:, self.contributions] = values
        return every

    @functools.cached_property
    def nlp(self) -> Nlp:
        """The local problem. Its parameters are the data, prices, targets and proximal weights."""
        model = self.model
        contributions = self.compiled.outputs["contributions"]
        price, target, weight = (ca.SX.sym(name, contributions.numel()) for name in ("price", "target", "weight"))
        cost = model.cost + ca.dot(price, contributions) + ca.dot(weight, (contributions - target) ** 2) / 2
        return Nlp(model.variables, ca.vertcat(model.parameters, price, target, weight), cost, model.rows)

    @functools.cached_property
    def solver(self) -> ScaledSolver:
        return ScaledSolver(self.nlp, self._backend)

    @functools.cached_property
    def elastic(self) -> Elastic:
        return Elastic(self.nlp)
