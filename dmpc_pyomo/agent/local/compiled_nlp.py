"""Everything that is compiled once for the subsystems of one structure."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from dmpc_pyomo.agent.local.sparse_nlp import SparseNlp
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.tapes.placement import ROW_KINDS, batch_elements
from dmpc_pyomo.compiler.tapes.tape import MemberData
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled, pick
from dmpc_pyomo.protocol.grid import shifted
from dmpc_pyomo.solvers.nlp.elastic import Elastic
from dmpc_pyomo.solvers.nlp.problem import Backend, Nlp, ScaledSolver
from dmpc_pyomo.solvers.nlp.quadratic_first import QuadraticFirst


class CompiledNlp(SparseNlp):
    """A member's data end with the weight of its cost, which is 0 while it holds its inputs.

    The problem in CasADi's terms, and its solvers, are built only if the engine fails or the user has chosen one.
    """

    def __init__(self, members: Sequence[LocalProblem], backend: Backend) -> None:
        layout = members[0].layout
        self._bound_tapes = [member.bound_tape for member in members]
        super().__init__(batch_elements(self._bound_tapes), layout, cost_weights=slice(-1, None))
        self.member_data = MemberData(self._bound_tapes)
        self._backend = backend
        self.has_chosen_solver = not isinstance(backend, QuadraticFirst)
        parts = layout.variables, layout.inequalities, layout.contributions, layout.equalities
        spans = self.variables, self.inequalities, self.contributions, self.equalities
        later = [shifted(part, layout.points_per_sample) + span.start for part, span in zip(parts, spans, strict=True)]
        self.later_variables = later[0]
        self.later_rows = np.concatenate(later)
        self.is_input = layout.of_kind("input")
        self.is_slack = layout.of_kind("slack")
        self.plan = np.array(layout.plan, dtype=np.intp)
        nearest: dict[int, int] = {}
        for position, (name, point) in enumerate(layout.variables):
            if name not in nearest or point == layout.points_per_sample:
                nearest[name] = position
        self.after_one_sample = np.array(list(nearest.values()), dtype=np.intp)  # of each named variable

    @functools.cached_property
    def model(self) -> Nlp:
        """Without the price terms."""
        compiled = Compiled(self._bound_tapes)
        weight = ca.SX.sym("weight")
        rows = ca.vertcat(*(compiled.outputs[kind] for kind in ROW_KINDS))
        return Nlp(compiled.variables, ca.vertcat(compiled.data, weight), weight * compiled.outputs["cost"], rows)

    @functools.cached_property
    def nlp(self) -> Nlp:
        """The local problem. Its parameters are the data, prices, targets and proximal weights."""
        model = self.model
        contributions = pick(ca.vertcat(model.variables, model.rows), np.r_[self.contributions])
        price, target, weight = (ca.SX.sym(name, contributions.numel()) for name in ("price", "target", "weight"))
        cost = model.cost + ca.dot(price, contributions) + ca.dot(weight, (contributions - target) ** 2) / 2
        return Nlp(model.variables, ca.vertcat(model.parameters, price, target, weight), cost, model.rows)

    @functools.cached_property
    def solver(self) -> ScaledSolver:
        return ScaledSolver(self.nlp, self._backend)

    @functools.cached_property
    def elastic(self) -> Elastic:
        return Elastic(self.nlp)
