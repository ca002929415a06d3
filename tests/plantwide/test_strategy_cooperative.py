import numpy as np
import pytest
import unusual_plants
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_games import Game, first_sample

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import reactor_train_linear
from dmpc_pyomo.models import StateSpace, TransferMatrix, partition
from dmpc_pyomo.models.distributed import distributed_model
from dmpc_pyomo.models.regulation import regulator

seeds = st.integers(0, 10_000)
PAIRS = [([0], [0]), ([1], [1])]


def test_an_iterate_averages_the_agents_best_responses():
    game = Game.random(0)
    plan, costs = np.zeros(len(game.owner)), []
    for _ in range(3):
        blocks = game.hessian * (game.owner == game.owner[:, None])
        plan -= np.linalg.solve(blocks, game.gradient(plan)) / game.count
        costs.append(game.cost(plan))
    move, history = first_sample(game.flowsheet(), dmpc.Cooperative(iterates=3))
    assert [row[0] for row in history] == pytest.approx(costs)
    assert list(move.inputs.values()) == pytest.approx(plan[:3])
    assert (move.status, move.rounds) == ("early", 3)


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, st.sampled_from([None, 8]), st.sampled_from([None, 0.05]))
def test_every_iterate_is_feasible_and_no_worse_than_the_last(seed, iterates, capacity):
    game = Game.random(seed)
    fs = game.flowsheet(input_limit=0.3, capacity=capacity)
    costs, violations, *_ = zip(*first_sample(fs, dmpc.Cooperative(iterates=iterates))[1], strict=True)
    assert np.diff([game.cost(np.zeros(12)), *costs]).max() <= 1e-12
    assert max(violations) <= 1e-9


def test_so_it_is_on_a_nonlinear_plant_with_state_bounds():
    costs, violations, *_ = zip(*first_sample(unusual_plants.ring(), dmpc.Cooperative(iterates=15))[1], strict=True)
    assert np.diff(costs).max() <= 1e-12 and costs[-1] < costs[0]
    assert max(violations) <= 1e-9


def test_agents_trade_a_full_resource_since_they_all_move_its_inputs():
    game = Game(0.8 * np.eye(3), np.eye(3), [-3, -0.5, 1])
    best = dmpc.solve(game.flowsheet(capacity=0.0), "centralized")
    assert best.prices["supply"].iloc[0] > 1
    solution = dmpc.solve(game.flowsheet(capacity=0.0), dmpc.Cooperative(iterates=100))
    assert solution.objective == pytest.approx(best.objective, rel=1e-8)


def test_it_warns_when_that_leaves_each_agent_the_whole_problem(caplog):
    game = Game.random(1)
    dmpc.solve(game.flowsheet(capacity=0.1, shared=2), "cooperative")
    assert not caplog.text
    dmpc.solve(game.flowsheet(capacity=0.1, shared=3), "cooperative")
    assert "solves the whole problem" in caplog.text


def unstable_plant(seed):
    """A mode that grows by up to 40 % a sample, a second that may, and a stable one, mixed at random."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    a = axes @ np.diag([rng.uniform(1.1, 1.4), rng.choice([-1.1, 1, 0.5]), rng.uniform(-0.7, 0.3)]) @ axes.T
    return a, axes @ (rng.uniform(0.5, 1, (3, 2)) * rng.choice([-1, 1], (3, 2))), rng.uniform(-1, 1, 3)


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_one_iterate_stabilises_an_unstable_plant(seed):
    a, b, state = unstable_plant(seed)
    model = StateSpace(a, b, sample_time=1)
    fs = regulator(model, [([0], [0, 1]), ([1], [2])], horizon=5, input_bounds=(-3, 3), initial_state=state)
    controller, allowed = dmpc.Controller(fs, dmpc.Cooperative(iterates=1)), np.inf
    for _ in range(30):
        move = controller.step(dict(zip(["unit[0].x[0]", "unit[0].x[1]", "unit[1].x[2]"], state, strict=True)))
        assert move.status != "fallback" and move.rounds == 1
        inputs, planned = np.array(list(move.inputs.values())), move._prediction.result.plan.cost
        assert planned <= allowed + 1e-9  # Stewart's Lyapunov inequality
        allowed = planned - state @ state - inputs @ inputs
        state = a @ state + b @ inputs
    assert np.abs(state).max() < 1e-3


@pytest.mark.slow
def test_the_terminal_terms_are_what_stabilises_it():
    model = StateSpace([[1.3, 0.1], [0, 0.5]], [[0.2, 0.1], [0.3, 1]], sample_time=1)
    tuning = {"horizon": 2, "input_weight": 10, "initial_state": [1, 1], "steps": 25}
    without, with_them = (
        dmpc.simulate(build(model, PAIRS, **tuning), strategy=dmpc.Cooperative(iterates=1)).trajectories.iloc[-1]
        for build in (partition, regulator)
    )
    assert abs(without["unit[0].x[0]"]) > 10 and abs(with_them["unit[0].x[0]"]) < 1e-2


def test_the_terminal_penalty_is_the_cost_to_go_at_rest():
    a, b, state = unstable_plant(3)
    c = np.array([[1, 0.5, 0], [0, 1, -1]])
    options = {"horizon": 4, "output_weight": [2, 3], "state_weight": 0.1, "input_weight": 0.5}
    fs = regulator(StateSpace(a, b, c, sample_time=1), PAIRS, **options, initial_state=state)
    objective, total = dmpc.solve(fs, "centralized").objective, 0.0
    for k in range(1, 30):
        inputs = np.array([fs.unit[i].u[k, i].value if k <= 4 else 0.0 for i in range(2)])
        total += (c @ state) ** 2 @ [2, 3] + 0.1 * state @ state + 0.5 * inputs @ inputs
        state = a @ state + b @ inputs
    assert objective == pytest.approx(total, rel=1e-6)


def responses(model):
    return np.array([model._c @ np.linalg.matrix_power(model._a, k) @ model._b for k in range(12)])


@settings(max_examples=20)
@given(seeds)
def test_the_distributed_model_responds_as_the_plant_does(seed):
    rng = np.random.default_rng(seed)
    a, b, c = (rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in ((5, 5), (5, 3), (3, 5)))
    b[0, 0] = c[0, 0] = 1
    plant = StateSpace(0.4 * a, b, c, sample_time=1)
    model, _ = distributed_model(plant, [([0, 1], [0]), ([2], [1, 2])])
    assert responses(model) == pytest.approx(responses(plant), abs=1e-8)


def test_the_distributed_model_keeps_only_the_modes_between_each_pair():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    a, b, c = np.diag([1.2, 0.5, 0.7, 0.9]), np.array([[1, 0], [0, 1], [0, 1], [1, 1]]), [[1, 1, 0, 0], [0, 1, 1, 0]]
    plant = StateSpace(axes @ a @ axes.T, axes @ b, c @ axes.T, sample_time=1)
    model, subsystems = distributed_model(plant, PAIRS)
    assert [states for *_, states in subsystems] == [["x_0_0_0", "x_0_1_0"], ["x_1_1_0", "x_1_1_1"]]
    fs = regulator(model, subsystems, horizon=4, initial_state=1)
    run = dmpc.simulate(fs, steps=30, strategy=dmpc.Cooperative(iterates=1))
    assert list(run.prices) == ["into[0].u[1]"]  # no state, and no terminal constraint, joins them
    assert run.trajectories.iloc[-1].abs().max() < 1e-3


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (StateSpace(np.diag([1.2, 0.5]), [[0, 0], [1, 1]], sample_time=1), {}, "cannot steer"),
        (StateSpace([[1, 1], [0, 1]], [[0, 0], [1, 1]], sample_time=1), {"horizon": 1}, "too short"),
        (StateSpace(np.eye(2), np.eye(2), sample_time=1), {"input_weight": [1, 0]}, "input_weight is 0"),
        (StateSpace(np.eye(2), np.eye(2), sample_time=1), {"input_bounds": (1, 2)}, "cannot rest"),
        (StateSpace(np.eye(2), np.eye(2), sample_time=1), {"sample_time": 2}, "sample time 1"),
        (StateSpace(np.eye(2), np.eye(2), sample_time=1), {"move_weight": 2}, "no option"),
        (StateSpace(np.eye(2), np.eye(2), np.eye(2), np.eye(2), sample_time=1), {}, "matrix d"),
        (StateSpace(np.eye(2), np.eye(2)), {}, "continuous time"),
        (TransferMatrix([[1, 0], [0, 1]]), {}, "needs the model's states"),
    ],
)
def test_a_regulator_that_cannot_be_stable_is_refused(model, options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        regulator(model, PAIRS, **{"horizon": 3} | options)


@pytest.fixture(scope="module")
def reactors():
    return reactor_train_linear.build()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "cost"),
    [
        ("centralized", 1.59202),
        (dmpc.Cooperative(iterates=1), 1.70776),
        (dmpc.Cooperative(iterates=10), 1.61110),
        (dmpc.Nash(iterates=1), 1.63431),
    ],
)
def test_closed_loop_costs_of_the_reactor_train(reactors, strategy, cost):
    assert dmpc.simulate(reactors, strategy=strategy).cost == pytest.approx(cost, abs=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "cost"),
    [
        (dmpc.Cooperative(iterates=100), 1.98162),
        ("cooperative", 1.97799),
        ("nash", 1.98993),
        (dmpc.Nash(iterates=1, damping=1), 4.27518),
    ],
)
def test_first_plans_of_the_reactor_train(reactors, strategy, cost):
    assert first_sample(reactors, strategy)[1][-1][0] == pytest.approx(cost, abs=5e-6)


def test_a_larger_step_puts_the_second_feed_on_its_bound():
    move, history = first_sample(reactor_train_linear.build(purity_step=0.15), "centralized")
    assert list(move.inputs.values()) == pytest.approx([3.59166, 10.0866, 0, 10.0779, 73.5158, 10.0768], abs=5e-5)
    assert history[0][0] == pytest.approx(18.0358, abs=5e-5)
