"""The robust gain, against independently computed tables and a controller simulated from its definition."""

import itertools
import sys

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.analysis.gain import lmi as robust_lmi
from dmpc_pyomo.analysis.gain.peak_gain import peak_gain
from dmpc_pyomo.analysis.realization import Realization
from dmpc_pyomo.analysis.robust import robust_gain
from dmpc_pyomo.analysis.robust_tuning import Decomposition, rank_decompositions, tune_move_weights

PAIRS = [([0], [0]), ([1], [1])]
STRATEGIES = ["centralized", "decentralized", "nash"]
POLE = np.exp(-1 / 75)
seeds = st.integers(0, 10**6)


def quick(examples):
    return settings(derandomize=True, deadline=None, max_examples=examples)


def column(d1=0.0, d2=0.0, gain_in="B"):
    gain = np.array([[0.878 * (1 + d1), 0.864 * (1 + d2)], [1.082, 1.096]])
    b, c = (gain, np.eye(2)) if gain_in == "B" else (np.eye(2), gain)
    return control.ss(POLE * np.eye(2), (1 - POLE) * b, c, 0, dt=1)


def reactors(d1=0.0, d2=0.0):
    a = [[-1.1002, 0.4463, 0], [0.6695, -1.1369, 0], [11.7337, 0, -0.0214 * (1 + d2)]]
    b = [[-0.0368 * (1 + d1), 0], [0.0552, 0], [0, -0.0026]]
    return control.c2d(control.ss(a, b, np.eye(3)[1:], 0), 0.1)


def box(plant, d1, d2, **options):
    return [plant(s1 * d1, s2 * d2, **options) for s1, s2 in itertools.product([1, -1], repeat=2)]


PHYSICAL = control.c2d(control.ss(np.diag([-1.1369, -0.0214]), np.diag([0.0552, -0.0026]), np.eye(2), 0), 0.1)
REACTOR_MPC = {"strategy": "decentralized", "horizon": 300, "control_horizon": 100, "error_weight": [100, 1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "weight", "nominal", "worst_vertex", "boxed", "boxed_in_c", "one_sided"),
    [
        ("centralized", 1, 0.988180, 0.990944, 1.05431, 1.05431, 1.00768),
        ("centralized", 0.01, 0.578034, 0.604590, 0.832863, 0.832863, 0.641516),
        ("decentralized", 1, 0.920698, 0.942554, 1.00699, 1.00699, 0.939020),
        ("decentralized", 0.01, 0.736186, 0.787684, 0.849249, 0.849249, 0.752870),
        ("nash", 1, 0.648285, 0.676106, 0.913340, 0.913340, 0.715400),
        ("nash", 0.01, 0.116508, 0.146459, 0.152034, 0.366829, 0.118191),
    ],
)
def test_column_table(strategy, weight, nominal, worst_vertex, boxed, boxed_in_c, one_sided):
    def gain(plants):
        return robust_gain(column(), plants, subsystems=PAIRS, strategy=strategy, move_weight=weight)

    in_box = gain(box(column, 0.002, 0.005))
    assert float(in_box) == pytest.approx(boxed, rel=1e-5)
    assert max(in_box.vertex_norms) == pytest.approx(worst_vertex, rel=1e-5)
    assert float(gain([column()])) == pytest.approx(nominal, rel=1e-5)
    assert float(gain(box(column, 0.002, 0.005, gain_in="C"))) == pytest.approx(boxed_in_c, rel=1e-5)
    assert float(gain([column(), column(0.025, 0.02)])) == pytest.approx(one_sided, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "weight", "nominal", "worst_vertex", "boxed"),
    [
        (reactors(), 1, 44.4884, 73.9360, 74.2416),
        (reactors(), 0.01, 13.1960, 22.3756, 22.4067),
        (PHYSICAL, 1, 44.8735, 74.0406, 74.3725),
        (PHYSICAL, 0.01, 13.3722, 22.4926, 22.5272),
    ],
)
def test_reactor_table(model, weight, nominal, worst_vertex, boxed):
    alone = robust_gain(model, [reactors()], PAIRS, move_weight=weight, **REACTOR_MPC)
    in_box = robust_gain(model, box(reactors, 0.2, 0.05), PAIRS, move_weight=weight, **REACTOR_MPC)
    found = (alone.gamma, max(in_box.vertex_norms), in_box.gamma)
    assert found == pytest.approx((nominal, worst_vertex, boxed), rel=1e-5)


def test_nearly_dead_beat_control_stays_accurate():
    for model, expected in [(reactors(), 1.24605), (PHYSICAL, 1.52774)]:
        gain = robust_gain(model, box(reactors, 0.2, 0.05), move_weight=1e-8, **REACTOR_MPC)
        assert gain.gamma == pytest.approx(expected, rel=1e-5)
    gain = robust_gain(column(), column(), strategy="decentralized", move_weight=[1e-6, 1e-8])
    assert gain.gamma == pytest.approx(0.424273, rel=1e-5)


@pytest.mark.slow
def test_the_mathematical_decomposition_ranks_first():
    candidates = {"physical": Decomposition(PAIRS, model=PHYSICAL), "mathematical": PAIRS}
    ranking = rank_decompositions(reactors(), [reactors()], candidates, **REACTOR_MPC)
    assert list(ranking) == ["mathematical", "physical"]
    assert [gain.gamma for gain in ranking.values()] == pytest.approx([1.00572, 1.27747], rel=1e-5)


def test_ranking_at_fixed_weights_and_own_strategies():
    candidates = {name: Decomposition(strategy=name) for name in STRATEGIES}
    ranking = rank_decompositions(column(), [column()], candidates, move_weight=1)
    assert list(ranking) == ["nash", "decentralized", "centralized"]
    assert ranking["nash"].gamma == pytest.approx(0.648285, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "plants", "least"),
    [
        ("centralized", [column()], 0.0132163),
        ("decentralized", [column()], 0.4235),
        ("nash", [column(), column(0.025, 0.02)], 0.01154),
        ("decentralized", box(column, 0.002, 0.005, gain_in="C"), 0.604),
    ],
)
def test_tuning_finds_the_reference_minimum(strategy, plants, least):
    best = tune_move_weights(column(), plants, PAIRS, strategy)
    assert best.gamma == pytest.approx(least, rel=1e-3)
    assert robust_gain(column(), plants, PAIRS, strategy, move_weight=best.move_weight) == best


def test_tuning_keeps_to_its_bounds():
    best = tune_move_weights(column(), [column()], bounds=(0.01, 1))
    assert best.move_weight == pytest.approx((0.01, 0.01))
    assert best.gamma == pytest.approx(0.116508, rel=1e-5)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_determinant_that_changes_sign_cannot_be_stabilised(strategy):
    plants = box(column, 0.025, 0.02)
    gain = robust_gain(column(), plants, strategy=strategy)
    assert float(gain) == np.inf
    assert min(gain.vertex_norms) < np.inf == max(gain.vertex_norms)
    assert tune_move_weights(column(), plants, strategy=strategy).gamma == np.inf


def test_stable_vertices_with_an_unstable_blend_have_no_bound():
    # One transfer function, with the states swapped: the midpoint has a pole at 1.5.
    first = control.ss([[0, 3], [0, 0]], [[0], [1]], [[1, 0]], 0, dt=1)
    second = control.ss([[0, 0], [3, 0]], [[1], [0]], [[0, 1]], 0, dt=1)
    gain = robust_gain(first, [first, second])
    assert max(gain.vertex_norms) < np.inf == gain.gamma


def test_a_solver_that_claims_too_little_is_not_believed(monkeypatch):
    propose, plants = robust_lmi._propose, box(column, 0.002, 0.005)

    def understate(loops, margin):
        storage, claimed = propose(loops, margin)
        return storage, claimed / 2

    monkeypatch.setattr(robust_lmi, "_propose", understate)
    assert robust_gain(column(), plants, move_weight=1).gamma == pytest.approx(0.913340, rel=1e-4)
    monkeypatch.setattr(robust_lmi, "_propose", lambda loops, margin: (np.eye(len(loops[0].a)), 0.5))
    with pytest.raises(ConvergenceError, match="worst vertex's norm is 0.6761"):
        robust_gain(column(), plants, move_weight=1)


def random_case(seed, most_parts=3, most_extra=2):
    """A model, a plant with one more state, and a shuffled partition with non-square blocks."""
    rng = np.random.default_rng(seed)
    parts = rng.integers(1, most_parts + 1)
    input_owner, output_owner = (
        rng.permutation(np.append(np.arange(parts), rng.integers(parts, size=rng.integers(most_extra + 1))))
        for _ in range(2)
    )
    states = len(output_owner)
    a = np.diag(rng.uniform(0, 0.7, states)) + 0.02 * rng.normal(size=(states, states))
    b = rng.normal(size=(states, len(input_owner))) * np.where(output_owner[:, None] == input_owner, 1, 0.05)
    model = control.ss(a, b, np.eye(states), 0, dt=1)
    side = control.ss(0.5, rng.normal(size=(1, model.ninputs)), 0.01 * rng.normal(size=(states, 1)), 0, dt=1)
    subsystems = [(np.flatnonzero(input_owner == i), np.flatnonzero(output_owner == i)) for i in range(parts)]
    return rng, model, model + side, subsystems


def simulated_norm(model, plant, subsystems, strategy, weights, error_weight, horizon, moves, pole):
    """The peak of the spectrum of simulated impulse responses, or None if they have not died out."""
    inputs, outputs = model.ninputs, model.noutputs
    agents = [(np.arange(inputs), np.arange(outputs))] if strategy == "centralized" else subsystems
    a, b, c = model.A, model.B, model.C
    if strategy == "decentralized":
        a = np.kron(np.eye(len(agents)), a)
        b = np.vstack([b * np.isin(range(inputs), own) for own, _ in agents])
        c = np.hstack([c * np.isin(range(outputs), own)[:, None] for _, own in agents])

    def predict(x, u, plan):
        for k in range(horizon):
            u = u + plan[k] if k < moves else u
            x = a @ x + b @ u
            yield c @ x

    plans = np.eye(moves * inputs).reshape(moves, inputs, -1)
    effect = np.array(list(predict(np.zeros((len(a), moves * inputs)), 0, plans)))
    # Each agent's cost is stationary in its own moves.
    watched = np.zeros_like(effect)
    for own_inputs, own_outputs in agents:
        block = np.ix_(range(horizon), own_outputs, np.flatnonzero(plans[:, own_inputs].any(axis=(0, 1))))
        watched[block] = effect[block]
    stationary = np.einsum("kyi,kyj->ij", watched, effect) + np.diag(np.tile(weights, moves))
    first_move = np.linalg.solve(stationary, watched.reshape(horizon * outputs, -1).T)[:inputs]

    x, real, u = (np.zeros((size, outputs)) for size in (len(a), plant.nstates, inputs))
    target, errors = (1 - pole) * np.eye(outputs), []
    for _ in range(500):
        error = target - plant.C @ real
        errors.append(error_weight @ error)
        u = u + first_move @ np.vstack([error + c @ x - y for y in predict(x, u, np.zeros(moves))])
        x, real, target = a @ x + b @ u, plant.A @ real + plant.B @ u, pole * target
    if np.abs(errors[-5:]).max() > 1e-8:
        return None
    return np.linalg.svd(np.fft.rfft(errors, 2048, axis=0), compute_uv=False).max()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_one_plant_gives_the_norm_of_the_simulated_loop(strategy):
    shapes = set()
    for seed in range(16):
        rng, model, plant, subsystems = random_case(seed)
        weights, error_weight = rng.uniform(0.05, 0.5, model.ninputs), rng.normal(size=(2, model.noutputs))
        expected = simulated_norm(model, plant, subsystems, strategy, weights, error_weight, 5, 2, 0.7)
        if expected is not None:
            gain = robust_gain(model, [plant], subsystems, strategy, 5, 2, weights, 0.7, error_weight)
            assert gain.gamma == pytest.approx(expected, rel=1e-3), seed
            shapes.add(np.sign(model.ninputs - model.noutputs))
    assert shapes == {-1, 0, 1}


@quick(12)
@given(seeds, st.sampled_from(STRATEGIES))
def test_a_blend_of_the_vertices_keeps_the_bound(seed, strategy):
    rng, model, plant, subsystems = random_case(seed, most_parts=2, most_extra=1)
    shift, share = 0.02 * plant.B * rng.normal(size=plant.B.shape), rng.uniform()
    first, second, blend = (control.ss(plant.A, plant.B + s * shift, plant.C, 0, 1) for s in (0, 1, share))
    bound = robust_gain(model, [first, second], subsystems, strategy)
    assert max(bound.vertex_norms) <= bound.gamma
    assert robust_gain(model, [blend], subsystems, strategy).gamma <= bound.gamma * (1 + 1e-9)


@quick(10)
@given(seeds, st.sampled_from(STRATEGIES))
def test_the_inequality_for_a_repeated_plant_gives_its_norm(seed, strategy):
    _, model, plant, subsystems = random_case(seed, most_parts=2, most_extra=1)
    once, twice = (robust_gain(model, [plant] * copies, subsystems, strategy).gamma for copies in (1, 2))
    assert twice == pytest.approx(once, rel=1e-4)


@pytest.mark.slow
@quick(10)
@given(seeds)
def test_coordinates_units_and_order_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    units, swap = 10 ** rng.uniform(-3, 3, 2), np.eye(2)[::-1]
    for_model, for_plants = (
        10 ** rng.uniform(-4, 4, (2, 1)) * (np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))) for _ in range(2)
    )

    def rewritten(system, states):
        back = np.linalg.inv(states)
        return control.ss(states @ system.A @ back, states @ system.B @ swap * units, system.C @ back, 0, 1)

    model, plants = (
        rewritten(column(), for_model),
        [rewritten(p, for_plants) for p in box(column, 0.002, 0.005)],
    )
    for strategy, expected in [("nash", 0.152034), ("decentralized", 0.849249)]:
        gain = robust_gain(model, plants, [([0], [1]), ([1], [0])], strategy, move_weight=0.01 * units**2)
        assert gain.gamma == pytest.approx(expected, rel=1e-4)


@quick(30)
@given(st.floats(0.5, 0.9999), st.floats(0.05, 3.09))
def test_peak_gain_finds_a_narrow_resonance(radius, angle):
    # 1 / (z² - 2 r cos(angle) z + r²), delayed by a sample, which adds a pole at zero.
    a = np.array([[2 * radius * np.cos(angle), -(radius**2), 0], [1, 0, 0], [0, 1, 0]])
    if abs((1 + radius**2) * np.cos(angle)) <= 2 * radius:
        expected = 1 / ((1 - radius**2) * np.sin(angle))
    else:
        expected = 1 / (1 - 2 * radius * abs(np.cos(angle)) + radius**2)
    assert peak_gain(Realization(a, np.eye(3, 1), np.eye(1, 3, 2))) == pytest.approx(expected, rel=1e-7)


@quick(25)
@given(seeds, st.floats(-8, 0))
def test_a_redundant_input_changes_nothing(seed, exponent):
    rng = np.random.default_rng(seed)
    a, b, c = np.diag(rng.uniform(0, 0.9, 2)), rng.uniform(0.5, 2, (2, 1)), rng.uniform(0.5, 2, (1, 2))
    single, double = control.ss(a, b, c, 0, dt=1), control.ss(a, b * [0.6, 0.8], c, 0, dt=1)
    expected = robust_gain(single, single, move_weight=10**exponent).gamma
    gain = robust_gain(double, double, strategy="centralized", move_weight=10**exponent)
    assert gain.gamma == pytest.approx(expected, rel=1e-5)


def test_transfer_matrices_and_signal_names():
    numerators = [[[entry] for entry in row] for row in column().B]
    names = {"inputs": ["reflux", "boilup"], "outputs": ["top", "bottom"]}
    model = control.tf(numerators, [[[1, -POLE]] * 2] * 2, dt=True, **names)
    gain = robust_gain(model, [model, model], [(["boilup"], ["bottom"]), ("reflux", "top")], move_weight=1)
    assert gain.gamma == pytest.approx(0.648285, rel=1e-5)


@pytest.mark.parametrize("strategy", ["decentralized", "nash"])
def test_an_output_that_no_input_serves_keeps_its_whole_error(strategy):
    gain = robust_gain(column(), column(), [([0], [0]), ([1], []), ([], [1])], strategy)
    # At steady state the second error is r2 - (1.082 / 0.878) r1.
    assert gain.gamma == pytest.approx(np.hypot(1, 1.082 / 0.878), rel=1e-6)


def altered(**changes):
    return control.ss(*({"a": np.eye(2) / 2, "b": np.eye(2), "c": np.eye(2), "d": 0, "dt": 1} | changes).values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": altered(dt=0)}, "model is continuous.*c2d"),
        ({"plants": [column(), altered(dt=2)]}, r"plants\[1\] has sample time 2, but model has 1"),
        ({"plants": [altered(d=np.eye(2))]}, r"plants\[0\] has direct feed-through"),
        ({"model": control.tf([1, 0], [1, -0.5], 1)}, "model has direct feed-through"),
        ({"plants": [altered(b=np.ones((2, 3)))]}, "3 inputs and 2 outputs"),
        ({"plants": [altered(a=np.full((2, 2), np.nan))]}, r"matrix A of plants\[0\]"),
        ({"plants": [column(), column() * column()]}, "4 states.*same states"),
        ({"plants": [control.ss(column(), inputs=["u[1]", "u[0]"])]}, "orders its signals"),
        ({"plants": []}, "plants is empty"),
        ({"model": np.eye(2)}, "python-control system"),
        ({"subsystems": [([0], [0]), ([0, 1], [1])]}, r"input 0 .* more than once, in subsystems \[0, 1\]"),
        ({"subsystems": [([0, 1], [0])]}, "output 1 .* in no subsystem"),
        ({"subsystems": [([0], [0]), ([-1], [1])]}, "input -1, which does not exist"),
        ({"subsystems": [([0], [0]), ([1], ["y1"])]}, r"Did you mean 'y\[1\]'"),
        ({"subsystems": [0, 1]}, "list of pairs"),
        ({"model": altered(b=np.ones((2, 3))), "plants": altered(b=np.ones((2, 3)))}, "Give subsystems"),
        ({"strategy": "centralised"}, "Did you mean 'centralized'"),
        ({"horizon": 3}, "at most the horizon"),
        ({"horizon": 20.5}, "whole number"),
        ({"move_weight": -1}, "at least 0"),
        ({"move_weight": [1, 2, 3]}, "one for each input"),
        ({"model": altered(b=np.ones((2, 2))), "move_weight": 0}, "moves are not determined"),
        ({"model": altered(a=1e30 * np.eye(2))}, "predictions overflow"),
        ({"setpoint_filter": 1}, "never settles"),
        ({"error_weight": np.eye(3)}, "2 columns"),
        ({"error_weight": 0}, "no error counts"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(DmpcError, match=message):
        robust_gain(**{"model": column(), "plants": [column()]} | options)


def test_bad_searches_are_named():
    with pytest.raises(DmpcError, match="0 < lowest < highest"):
        tune_move_weights(column(), [column()], bounds=(0, 1))
    with pytest.raises(DmpcError, match="Give a dict"):
        rank_decompositions(column(), [column()], [PAIRS])
    with pytest.raises(DmpcError, match="Candidate 'half'.*in no subsystem"):
        rank_decompositions(column(), [column()], {"half": PAIRS[:1]})


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(DmpcError, match="extra 'robust'"):
        robust_gain(column(), box(column, 0.002, 0.005))
