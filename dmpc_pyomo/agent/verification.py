"""A batch's part in the check of an answer."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.optimality.check import Finding, KktPoint, Surroundings, check
from dmpc_pyomo.protocol.messages import Check, Checked
from dmpc_pyomo.solvers.exact_zeros import Candidate, best_candidate


def verified(members: BatchState, request: Check) -> tuple[Checked, Candidate]:
    """Check the members' iterate at the request's prices. The candidate is that iterate, perhaps with exact zeros."""
    structure = members.structure
    count = structure.variables.stop
    own = structure.contributions
    earlier = members.met.take(structure.variable_runs.name, axis=1)
    terms, prices = (
        structure.on_contributions(one)[:, count:] for one in (request.magnitudes, request.price_magnitudes)
    )
    points = []

    def examine(variables: np.ndarray, multipliers: np.ndarray) -> Finding:
        multipliers = multipliers.copy()
        multipliers[:, own] = request.prices
        point = structure.linearise(variables, multipliers, members.data, None, members.sizes, members.limits)
        points.append(point)
        answer = KktPoint(
            point.values,
            *members.limits,
            multipliers[:, count:],
            point.gradient,
            point.jacobian,
            point.hessian,
            members.data[:, -1:] > 0,
        )
        return check(structure.pattern, answer, Surroundings(earlier, members.guessed_sizes, terms, prices))

    iterate = members.iterate
    point = iterate.variables, iterate.multipliers
    candidate = best_candidate(structure.pattern, examine, point, members.sizes, request.tolerance)
    before = points[0]
    after = before if candidate.variables is iterate.variables else points[-1]
    finding = candidate.finding
    rows = slice(own.start - count, own.stop - count)
    reply = Checked(
        error=np.where(members.is_live, finding.error, 0.0),
        contributions=after.values[:, own],
        cost_change=np.where(members.is_live, after.cost - before.cost, 0.0),
        magnitudes=finding.terms[:, rows],
        price_magnitudes=finding.prices[:, rows],
    )
    return reply, candidate
