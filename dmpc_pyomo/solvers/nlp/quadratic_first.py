"""The default back end, which tries a QP solver before the general one."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.nlp.problem import Backend, Instance, Nlp, Result, Solve
from dmpc_pyomo.solvers.qp.sparse import is_convex, solve_sparse_qp

_AS_EXPECTED = 1e-9  # in the scaled problem: above roundoff, and below the solvers' tolerance


@dataclass(frozen=True)
class QuadraticFirst:
    """Sends convex quadratic problems to PIQP, and the rest to another solver."""

    general: Backend

    def prepare(self, nlp: Nlp) -> Solve:
        general = self.general.prepare(nlp)
        if not nlp.is_quadratic():
            return general
        curvature, slope = ca.hessian(nlp.cost, nlp.variables)
        jacobian = ca.jacobian(nlp.rows, nlp.variables)
        terms = Buffered(
            [nlp.variables, nlp.parameters], [curvature, ca.densify(slope), jacobian, ca.densify(nlp.rows)]
        )
        patterns = [(*matrix.sparsity().get_ccs()[::-1], matrix.shape) for matrix in (curvature, jacobian)]
        patterns = [(np.array(rows, dtype=int), np.array(starts), shape) for rows, starts, shape in patterns]

        def solve(instance: Instance) -> Result:
            second, gradient, first, values = terms(instance.start, instance.parameters)
            hessian, rows = (
                sparse.csc_array((entries, indices, starts), shape)
                for entries, (indices, starts, shape) in zip((second, first), patterns, strict=True)
            )
            if is_convex(hessian):
                here = np.concatenate([instance.start, values])
                found = solve_sparse_qp(hessian, gradient, rows, instance.lower - here, instance.upper - here)
                if found is not None:
                    step, multipliers = found
                    _, slope, slopes, reached = terms(instance.start + step, instance.parameters)
                    expected = np.concatenate([gradient + hessian @ step, first, values + rows @ step])
                    # CasADi takes a kink or a switch for a straight line, since it has no second derivative.
                    if np.allclose(np.concatenate([slope, slopes, reached]), expected, _AS_EXPECTED, _AS_EXPECTED):
                        return Result(instance.start + step, multipliers, True, "PIQP: solved")
            return general(instance)

        return solve
