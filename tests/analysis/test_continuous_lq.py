"""Continuous-time LQ coordination, against independently computed values and dense discretisations."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, expm

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.analysis.continuous_lq import coordinate_lq, lq_threshold

NEWELL_LEE = {
    "system": (
        [[0, 0.10445, 0.37935], [0, -0.1, 0], [0, -0.010340, -0.054738]],
        [[-0.1, 0.37266, 0], [-0.1, 0, 0], [0, 0.036914, -0.0075272]],
    ),
    "subsystems": [([0, 1], [0, 1]), ([2], [2])],
    "state_weight": 1,
    "input_weight": 100,
    "final_time": 100,
}
SECOND_LEVEL = [0, 0, 0, 1, 0]
quick = settings(derandomize=True, deadline=None, max_examples=10)


def fisher_seborg(feed_effect):
    a = [
        [0, -0.00156, -0.1711, 0, 0],
        [0, -0.1419, 0.1711, 0, 0],
        [0, -0.00875, -1.102, 0, 0],
        [0, -0.00128, -0.1489, 0, -0.00013],
        [0, 0.0605, 0.1489, 0, -0.0591],
    ]
    b = [[-0.143, 0, 0], [0, 0, 0], [0, 0.392, 0], [0.108, 0, -0.0592], [feed_effect, 0, 0]]
    return {
        "system": (a, b),
        "subsystems": [([0], [0, 1]), ([1, 2], [2, 3, 4])],
        "state_weight": [2, 0, 0, 2, 2],
        "input_weight": [2, 5, 5],
        "final_time": 100,
    }


def rounds_to(solution, tolerances):
    return [(solution.history["step"] <= tolerance).idxmax() for tolerance in tolerances]


@pytest.mark.parametrize(
    ("problem", "expected"),
    [(NEWELL_LEE, 0.481694), (fisher_seborg(0.0486), 1.82761), (fisher_seborg(-0.0486), 1.77768)],
)
def test_threshold(problem, expected):
    assert lq_threshold(**problem) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("gamma", "counts"),
    [
        (0.5, [349, 442, 535, 629]),
        (1, [19, 25, 31, 37]),
        (2, [28, 37, 47, 57]),
        (5, [51, 71, 92, 113]),
        (10, [83, 123, 162, 201]),
    ],
)
def test_newell_lee_counts(gamma, counts):
    solution = coordinate_lq(**NEWELL_LEE, initial_state=1, gamma=gamma)
    assert rounds_to(solution, [1e-3, 1e-4, 1e-5, 1e-6]) == counts
    assert solution.rounds == counts[-1]
    assert solution.cost == pytest.approx(284.331, rel=1e-5)
    assert list(solution.inputs.loc[0]) == pytest.approx([0.142871, -0.503409, 0.0320501], abs=1e-5)


@pytest.mark.parametrize(("final_time", "cost"), [(5, 14.8480), (10, 49.3262), (20, 149.213), (50, 278.026)])
def test_short_horizons_need_no_proximal_term(final_time, cost):
    problem = NEWELL_LEE | {"final_time": final_time}
    assert lq_threshold(**problem) == 0
    assert coordinate_lq(**problem, initial_state=1, gamma=0).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feed_effect", "cost", "first_input", "counts", "error_at_20"),
    [
        (0.0486, 13.8751, [0.561692, -0.407096, -0.328562], [[57, 119], [30, 101], [37, 140]], 1.4e-2),
        (-0.0486, 15.0215, [0.585394, -0.369166, -0.355709], [[44, 90], [35, 97], [45, 136]], 2.3e-2),
    ],
)
def test_fisher_seborg(feed_effect, cost, first_input, counts, error_at_20):
    runs = {g: coordinate_lq(**fisher_seborg(feed_effect), setpoint=SECOND_LEVEL, gamma=g) for g in (2, 3, 5)}
    assert [rounds_to(run, [1e-3, 1e-6]) for run in runs.values()] == counts
    assert runs[3].cost == pytest.approx(cost, rel=1e-5)
    assert list(runs[3].inputs.loc[0]) == pytest.approx(first_input, abs=1e-5)
    early = coordinate_lq(**fisher_seborg(feed_effect), setpoint=SECOND_LEVEL, gamma=3, max_rounds=20, strict=False)
    error = np.linalg.norm(early.inputs - runs[3].inputs) / np.linalg.norm(runs[3].inputs)
    assert error == pytest.approx(error_at_20, abs=5e-4)


@pytest.mark.parametrize(
    ("problem", "gamma"),
    [(NEWELL_LEE | {"initial_state": 1}, gamma) for gamma in (0, 0.45)]
    + [(fisher_seborg(b) | {"setpoint": SECOND_LEVEL}, g) for b in (0.0486, -0.0486) for g in (0, 0.5, 1, 1.7)],
)
def test_divergence_is_reported(problem, gamma):
    with pytest.raises(ConvergenceError, match="diverges .* fails condition C1, which needs more than"):
        coordinate_lq(**problem, gamma=gamma, intervals=500)


def test_unfinished_runs_can_be_inspected():
    diverged = coordinate_lq(**NEWELL_LEE, initial_state=1, gamma=0.45, strict=False)
    assert not diverged.converged and "0.481694" in diverged.reason
    assert diverged.cost > diverged.history["cost"][1]
    short = coordinate_lq(**NEWELL_LEE, initial_state=1, gamma=1, max_rounds=5, strict=False)
    assert (short.converged, short.rounds) == (False, 5) and "Raise max_rounds" in short.reason


def test_short_steps_far_from_the_optimum_are_not_convergence():
    with pytest.raises(ConvergenceError, match="has not converged after 5 rounds"):
        coordinate_lq(**NEWELL_LEE, initial_state=1, gamma=1e9, max_rounds=5)


def test_automatic_gamma_is_near_the_best():
    assert coordinate_lq(**NEWELL_LEE, initial_state=1).rounds <= 1.5 * 37
    assert coordinate_lq(**fisher_seborg(0.0486), setpoint=SECOND_LEVEL).rounds <= 101


def test_a_plant_at_rest_on_its_setpoint_is_left_there():
    solution = coordinate_lq(**NEWELL_LEE, initial_state=[0.3, 0, 0], setpoint=[0.3, 0, 0])
    assert solution.rounds == 1 and solution.cost == pytest.approx(0, abs=1e-20)


def test_python_control_systems_keep_their_names():
    names = {"inputs": ["F2", "P100", "F200"], "states": ["L2", "X2", "P2"]}
    problem = NEWELL_LEE | {
        "system": control.ss(*NEWELL_LEE["system"], np.eye(3), 0, **names),
        "subsystems": [(["F200"], ["P2"]), (["P100", "F2"], ["X2", "L2"])],
    }
    solution = coordinate_lq(**problem, initial_state=1, gamma=1)
    assert solution.rounds == 37
    assert solution.inputs["P100"][0] == pytest.approx(-0.503409, abs=1e-5)
    # The price of a state at time 0 is the slope of the optimal cost, which is quadratic in it.
    assert solution.prices.loc[0] @ solution.states.loc[0] / 2 == pytest.approx(284.331, rel=1e-4)


def random_problem(seed):
    """Perhaps unstable, with full weights, and with subsystems that may lack inputs or states."""
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(2, 5), rng.integers(1, 4)
    input_owner, state_owner = rng.integers(3, size=inputs), rng.integers(3, size=states)
    q, r = rng.normal(size=(states, states - 1)), rng.normal(size=(inputs, inputs))
    problem = {
        "system": (
            0.4 * rng.normal(size=(states, states)) - 0.3 * np.eye(states),
            rng.normal(size=(states, inputs)),
        ),
        "subsystems": [(np.flatnonzero(input_owner == i), np.flatnonzero(state_owner == i)) for i in range(3)],
        "state_weight": q @ q.T,
        "input_weight": 0.3 * r @ r.T + np.eye(inputs),
        "final_time": 2.0,
    }
    return problem, rng.normal(size=states), input_owner, state_owner


@pytest.mark.slow
@quick
@given(st.integers(0, 10**6))
def test_the_automatic_gamma_descends_to_the_centralized_cost(seed):
    problem, start, _, _ = random_problem(seed)
    (a, b), q, r = problem["system"], problem["state_weight"], problem["input_weight"]

    def riccati(_, flat):
        s = flat.reshape(a.shape)
        return (a.T @ s + s @ a - s @ b @ np.linalg.solve(r, b.T) @ s + q).ravel()

    value = solve_ivp(riccati, (0, 2), np.zeros(a.size), rtol=1e-9, atol=1e-12).y[:, -1].reshape(a.shape)
    solution = coordinate_lq(**problem, initial_state=start, tol=1e-5)
    assert solution.cost == pytest.approx(start @ value @ start / 2, rel=1e-4)
    assert np.diff(solution.history["cost"]).max(initial=0) <= 1e-6 * solution.cost


def dense_hessian(a, b, q, r, final_time, bound_tapes=100):
    """Of the cost in piecewise-constant inputs, with the states taken at the middle of each piece."""
    states, inputs = b.shape
    half = expm(np.block([[a, b], [np.zeros((inputs, states + inputs))]]) * final_time / bound_tapes / 2)[:states]
    x, hessian = np.zeros((states, bound_tapes * inputs)), np.kron(np.eye(bound_tapes), r)
    for u in np.eye(bound_tapes * inputs).reshape(bound_tapes, inputs, -1):
        x = half @ np.vstack([x, u])
        hessian += x.T @ q @ x
        x = half @ np.vstack([x, u])
    return hessian


@pytest.mark.slow
@quick
@given(st.integers(0, 10**6))
def test_the_iteration_has_an_eigenvalue_of_minus_one_at_the_threshold(seed):
    problem, _, input_owner, state_owner = random_problem(seed)
    (a, b), q, r = problem["system"], problem["state_weight"], problem["input_weight"]
    gamma, own = lq_threshold(**problem), state_owner[:, None] == state_owner
    local = dense_hessian(
        a * own,
        b * (state_owner[:, None] == input_owner),
        q * own + gamma * np.eye(len(a)),
        (1 + gamma) * r * (input_owner[:, None] == input_owner),
        2,
    )
    largest = eigh(dense_hessian(a, b, q, r, 2), local, eigvals_only=True)[-1]
    assert largest == pytest.approx(2, rel=1e-3) if gamma else largest < 2


def test_identical_halves_have_the_threshold_of_one():
    # Both halves' Riccati equations escape at once, which a determinant's sign would miss.
    twice = {
        "system": [np.kron(np.eye(2), matrix) for matrix in NEWELL_LEE["system"]],
        "subsystems": [(own, own) for own in ([0, 1], [2], [3, 4], [5])],
    }
    assert lq_threshold(**NEWELL_LEE | twice) == pytest.approx(0.481694, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": control.ss(np.eye(3), np.eye(3), np.eye(3), 0, dt=1)}, "system is discrete"),
        ({"system": control.tf(1, [1, 1])}, "state-space form"),
        ({"system": (np.eye(3), np.eye(2))}, r"A has shape \(3, 3\) and B \(2, 2\)"),
        ({"system": (-1e6 * np.eye(3), np.eye(3))}, "fastest mode"),
        ({"system": (np.ones((3, 3)), np.eye(3))}, "Shorten final_time to under 5.33"),
        ({"state_weight": 1e18}, "C1 fails for every gamma"),
        ({"system": (0.1 * np.eye(3), np.eye(3)), "gamma": 1, "intervals": 5}, "cannot follow"),
        ({"subsystems": [([0, 1, 2], [0, 1])]}, "state 2 .* in no subsystem"),
        ({"state_weight": [1, -1, 1]}, "positive semidefinite"),
        ({"state_weight": np.tri(3)}, "not symmetric"),
        ({"input_weight": [1, 0, 1]}, "not positive definite"),
        ({"final_time": np.inf}, "final_time is inf"),
        ({"initial_state": [1, 2]}, "one for each state"),
        ({"setpoint": "high"}, "finite real numbers"),
        ({"gamma": -1}, "at least 0"),
        ({"max_rounds": 0}, "whole number"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(DmpcError, match=message):
        coordinate_lq(**NEWELL_LEE | options)
