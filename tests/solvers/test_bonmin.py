"""A search by Bonmin that goes wrong costs no plan that was found otherwise, and no later search."""

import casadi as ca
import numpy as np
import pytest

from dmpc_pyomo.solvers.mip import bonmin
from dmpc_pyomo.solvers.mip.program import Effort, MixedIntegerProgram
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp


def cheapest_two_of_three(effort):
    """All off would cost least, and is not feasible."""
    x = ca.SX.sym("x", 3)
    nlp = Nlp(x, ca.SX(0, 1), ca.dot(ca.DM([1, 3, 2]), ca.exp(x)), ca.sum1(x))
    instance = Instance(np.full(3, 0.5), np.empty(0), np.array([0, 0, 0, 1.5]), np.array([1, 1, 1, np.inf]))
    return MixedIntegerProgram(nlp, instance, np.ones(3, dtype=bool), np.ones(3)).solve(instance, effort)


@pytest.mark.parametrize("cost", [0.0, np.finfo(float).max])
def test_a_cheaper_point_that_is_not_feasible_does_not_displace_a_plan(monkeypatch, cost):
    monkeypatch.setattr(bonmin, "search", lambda *_: bonmin.Search("LIMIT_EXCEEDED", np.zeros(3), cost))
    assert cheapest_two_of_three(Effort(1e-4)).variables.tolist() == [1, 0, 1]


def test_a_crash_of_bonmin_leaves_a_plan_and_the_next_search_is_whole(monkeypatch):
    ask = bonmin._BonminProcess.ask

    def crash(process, request):
        process._child.kill()
        return ask(process, request)

    with monkeypatch.context() as patch:
        patch.setattr(bonmin._BonminProcess, "ask", crash)
        crashed = cheapest_two_of_three(Effort(1e-4))
    whole = cheapest_two_of_three(Effort(1e-4))
    assert crashed.variables.tolist() == whole.variables.tolist() == [1, 0, 1]
    assert whole.is_finished and not crashed.is_finished
