"""The Newton systems, and Newton's method, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmpc_pyomo.solvers.kkt import Kkt, KktData
from dmpc_pyomo.solvers.newton import find_root

VARIABLES, ROWS, OUTPUTS = 7, 5, slice(1, 3)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**31))
def test_steps_slopes_and_curvature_are_those_of_the_dense_matrix(seed):
    random = np.random.default_rng(seed)
    upper = np.triu(random.normal(size=(VARIABLES,) * 2) * (random.random((VARIABLES,) * 2) < 0.3), 1)
    upper += np.diag(random.uniform(-0.5, 3, VARIABLES))
    jacobian = random.normal(size=(ROWS, VARIABLES)) * (random.random((ROWS, VARIABLES)) < 0.5)
    stiffness = random.choice([0, 1, 1e4], VARIABLES + ROWS)
    stiffness[VARIABLES:][OUTPUTS] = 1.0
    gradient, (force, stretch) = random.normal(size=VARIABLES), random.normal(size=(2, VARIABLES + ROWS))

    kkt = Kkt((ROWS, VARIABLES), np.array(upper.nonzero()), np.array(jacobian.nonzero()), OUTPUTS)
    numbers = upper[upper != 0], jacobian[jacobian != 0], stiffness, np.ones(VARIABLES + ROWS)
    factors = kkt.factorise(KktData(*(1.0 * values[None] for values in numbers)))
    change, multipliers = factors.solve(gradient[None], force[None], stretch[None])

    every = np.vstack([np.eye(VARIABLES), jacobian])
    matrix = upper + np.triu(upper, 1).T + every.T @ (stiffness[:, None] * every)
    expected = every @ np.linalg.solve(matrix, -gradient - every.T @ (force + stiffness * stretch))
    assert change[0] == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert multipliers[0] == pytest.approx(force + stiffness * (expected + stretch), rel=1e-4, abs=1e-4)
    assert factors.slopes()[0] == pytest.approx(
        jacobian[OUTPUTS] @ np.linalg.solve(matrix, jacobian[OUTPUTS].T), rel=1e-5, abs=1e-7
    )
    assert factors.negative_curvatures[0] == (np.linalg.eigvalsh(matrix) < 0).sum()


def test_newtons_method_is_damped_where_full_steps_diverge_and_gives_up_without_a_root():
    found = find_root(np.arctan, lambda x: lambda errors: errors * (1 + x**2), np.array([5.0]), np.ones(1))
    assert found == pytest.approx([0], abs=1e-12)
    assert find_root(lambda x: x**2 + 1, lambda x: lambda errors: errors / (2 * x), np.array([0.7]), np.ones(1)) is None
