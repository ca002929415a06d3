"""Subsystems from state-space models, transfer matrices and step responses."""

import control
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_reference import COLUMN, columns, dynamic_matrix_control, step_coefficients

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import StateSpace, StepResponse, TransferMatrix, linear_unit, partition

PAIRS = [([0], [0]), ([1], [1])]
SQUARE = [row[:2] for row in COLUMN]
TUNING = {"horizon": 8, "control_horizon": 3, "move_weight": 10, "setpoint": [1, 0]}


def textbook(model, plant=None, steps=8):
    return dynamic_matrix_control(model, model if plant is None else plant, [1, 0], 10, 8, 3, steps)


def assert_follows(run, reference, input_unit=1.0, output_unit=1.0):
    assert set(run.steps["status"]) == {"converged"}
    np.testing.assert_allclose(columns(run, "u")[:-1] / input_unit, reference[0], atol=1e-6)
    np.testing.assert_allclose(columns(run, "y") / output_unit, reference[1], atol=1e-6)


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    lags=st.lists(st.sampled_from([0.0, 0.5, 3.0, 20.0]), min_size=1, max_size=3),
    lead=st.sampled_from([0.0, -2.0, 1.5]),
    delay=st.floats(0, 5).map(lambda value: round(value, 2) + 0.001),
    sample_time=st.sampled_from([0.3, 1.0, 4.0]),
)
def test_a_dead_time_of_any_fraction_is_sampled_exactly(lags, lead, delay, sample_time):
    denominator = [1.0]
    for lag in lags:
        denominator = np.polymul(denominator, [lag, 1] if lag else [1, 0])
    entries = [[([lead, 1] if lead else [1], denominator, delay)]]
    found = TransferMatrix(entries).step_response(sample_time, 12).coefficients
    np.testing.assert_allclose(found, step_coefficients(entries, sample_time, 12), rtol=1e-8, atol=1e-9)


def test_a_dead_time_of_whole_samples_survives_rounding():
    response = TransferMatrix([[(2, [1], 0.3)]]).step_response(0.1, 4)
    assert response.coefficients.ravel().tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("as_steps", [False, True])
def test_a_wrong_model_is_corrected_as_in_textbook_dmc(as_steps, strategy):
    real = [[(1.2 * gain, lag, delay + 0.7) for gain, lag, delay in row] for row in SQUARE]
    model = StepResponse(step_coefficients(SQUARE, 2, 16), 2) if as_steps else TransferMatrix(SQUARE)
    controller, plant = (partition(one, PAIRS, sample_time=2, **TUNING) for one in (model, TransferMatrix(real)))
    run = dmpc.simulate(controller, 8, strategy, plant=plant)
    assert_follows(run, textbook(step_coefficients(SQUARE, 2, 16), step_coefficients(real, 2, 16)))


def test_the_bias_correction_leaves_no_offset():
    model, real = (TransferMatrix([[(gain, [3, 1], 1.5)]]) for gain in (1.0, 1.4))
    tuning = {"sample_time": 1, "horizon": 10, "move_weight": 1, "setpoint": 2}
    controller, plant = partition(model.step_response(1, 15), [(0, 0)], **tuning), partition(real, [(0, 0)], **tuning)
    run = dmpc.simulate(controller, 50, plant=plant)
    assert (columns(run, "y")[-1, 0], columns(run, "u")[-1, 0]) == pytest.approx((2, 2 / 1.4), abs=1e-4)


def test_an_integrating_step_response_keeps_its_slope():
    entries = [[(0.5, [1, 0], 1.5), (1, [0.1, 1, 0], 0)], [(1, [0.1, 1], 0), (-2, [0.2, 1], 0.5)]]
    run = dmpc.simulate(partition(TransferMatrix(entries).step_response(1, 6), PAIRS, **TUNING), 8)
    assert_follows(run, textbook(step_coefficients(entries, 1, 16)))


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize(("input_unit", "output_unit"), [(1e-4, 1e5), (1e6, 1e-3)])
def test_the_units_of_deviation_variables_do_not_matter(input_unit, output_unit, strategy):
    entries = [[(gain * output_unit / input_unit, lag, delay) for gain, lag, delay in row] for row in SQUARE]
    weights = {"move_weight": 10 / input_unit**2, "output_weight": output_unit**-2, "setpoint": [output_unit, 0]}
    run = dmpc.simulate(partition(TransferMatrix(entries), PAIRS, sample_time=2, **TUNING | weights), 4, strategy)
    assert_follows(run, textbook(step_coefficients(SQUARE, 2, 12), steps=4), input_unit, output_unit)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_an_operating_point_only_shifts_the_run(strategy):
    """Behind a dead time, a neighbour's effect at the operating point is a sum that cancels to rounding."""
    model = TransferMatrix(SQUARE).step_response(2, 60)
    point = {"nominal_input": [1.95, 1.71], "nominal_output": [96, 0.5], "setpoint": [97, 0.5]}
    run = dmpc.simulate(partition(model, PAIRS, **TUNING | point), 4, strategy)
    inputs, outputs = textbook(model.coefficients, steps=4)
    assert_follows(run, (inputs + [1.95, 1.71], outputs + [96, 0.5]))


@pytest.mark.parametrize("as_steps", [False, True])
def test_one_disturbance_reaches_every_subsystem(as_steps):
    model = TransferMatrix(COLUMN, inputs=["reflux", "steam", "feed"])
    fs = partition(
        model.step_response(2, 8) if as_steps else model,
        PAIRS,
        sample_time=2,
        horizon=3,
        disturbances="feed",
        nominal_input={"feed": 2},
        rate_limit=0,
    )
    run = dmpc.simulate(fs, 8, scenario=pd.DataFrame({"time": [0], "d[feed]": [2.5]}))
    np.testing.assert_allclose(columns(run, "y")[1:], 0.5 * step_coefficients(COLUMN, 2, 8)[:, :, 2], atol=1e-8)


@pytest.mark.slow
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), is_discrete=st.booleans(), feeds_through=st.booleans())
def test_a_partitioned_state_space_model_is_the_whole_one(seed, is_discrete, feeds_through):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=shape) for shape in [(4, 4), (4, 2), (2, 4), (2, 2)])
    system = control.ss(0.4 * a - np.eye(4), b, c, d * feeds_through)
    response = control.step_response(system, 0.5 * np.arange(13)).outputs.transpose(2, 0, 1)[1:]
    fs = partition(control.c2d(system, 0.5) if is_discrete else system, PAIRS, sample_time=0.5, **TUNING)
    assert_follows(dmpc.simulate(fs, 4), textbook(response, steps=4))


@pytest.mark.parametrize("convert", [lambda g: g, lambda g: control.c2d(g, 1), lambda g: TransferMatrix([[g]])])
def test_python_control_transfer_functions_are_models(convert):
    fs = partition(convert(control.tf([2, 1], [6, 5, 1])), [(0, 0)], sample_time=1, **TUNING | {"setpoint": 1})
    response = step_coefficients([[([2, 1], [6, 5, 1], 0)]], 1, 12)
    assert_follows(dmpc.simulate(fs, 4), dynamic_matrix_control(response, response, [1], 10, 8, 3, 4))


def test_delays_go_with_a_python_control_matrix():
    system = control.tf([[[gain] for gain, _, _ in row] for row in SQUARE], [[e[1] for e in row] for row in SQUARE])
    found = TransferMatrix(system, delays=[[1, 3], [7, 3]]).step_response(2, 6).coefficients
    np.testing.assert_allclose(found, step_coefficients(SQUARE, 2, 6), atol=1e-10)


def test_names_left_out_of_a_dict_keep_the_default():
    model = StateSpace(-np.eye(2), np.eye(2), states=["level", "heat"], inputs=["valve", "steam"])
    parts = {"tank": ("valve", "level"), "boiler": ("steam", "heat")}
    fs = partition(model, parts, sample_time=1, horizon=2, output_weight={"heat": 5}, setpoint={"level": 2})
    assert (fs.unit["tank"].output_weight["level"].value, fs.unit["boiler"].output_weight["heat"].value) == (1, 5)
    end = dmpc.simulate(fs, 1).trajectories.iloc[-1]
    assert (end["unit[tank].x[level]"], end["unit[boiler].x[heat]"]) == pytest.approx((2, 0), abs=1e-6)


def test_limits_and_a_shared_resource_hold():
    fs = partition(TransferMatrix(SQUARE), PAIRS, sample_time=2, **TUNING, output_bounds={0: (None, 0.8)})
    fs.supply = dmpc.SharedResource(fs.time, uses=[fs.unit[0].u[:, 0], fs.unit[1].u[:, 1]], capacity=0.15)
    run = dmpc.simulate(fs, 12)
    assert (columns(run, "y")[:, 0].max(), columns(run, "u").sum(axis=1).max()) == pytest.approx((0.8, 0.15), abs=1e-5)
    assert run.cost == pytest.approx(dmpc.simulate(fs, 12, "centralized").cost, rel=1e-6)


def test_a_soft_output_bound_gives_way():
    model = StateSpace(0.9, 0.1, 2, sample_time=1)
    limits = {"initial_state": 1, "input_bounds": (-1, 1), "output_bounds": (-1, 1), "move_weight": 1}
    run = dmpc.simulate(partition(model, [(0, 0)], horizon=5, soft=True, **limits), 2)
    assert set(run.steps["status"]) == {"converged"}
    assert columns(run, "y")[:, 0] == pytest.approx([2, 1.6, 1.24], abs=1e-6)


def test_linear_units_linked_by_hand_are_the_partitioned_plant():
    fs = dmpc.Flowsheet(2, 8, 1, control_horizon=3)
    fs.unit = dmpc.Subsystem(range(2))
    for i, block in fs.unit.items():
        row = TransferMatrix([SQUARE[i]], outputs=[f"y{i}"])
        linear_unit(block, fs.time, row, interactions=[1 - i], move_weight=10, setpoint=1 - i)
    fs.reflux = dmpc.Link(source=fs.unit[0].u[:, 0], target=fs.unit[1].v[:, 0])
    fs.steam = dmpc.Link(source=fs.unit[1].u[:, 1], target=fs.unit[0].v[:, 1])
    assert_follows(dmpc.simulate(fs, 8), textbook(step_coefficients(SQUARE, 2, 16)))


@pytest.mark.parametrize("collocation_points", [1, 3])
def test_discrete_equations_with_a_delayed_input(collocation_points):
    fs = dmpc.Flowsheet(1, 8, collocation_points, control_horizon=3)
    fs.unit = b = dmpc.Subsystem()
    b.y = dmpc.State(fs.time, [0], initial=0, discrete=True)
    b.u = dmpc.Input(fs.time, [0], initial=0, move_weight=10, memory=2)
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.y[k, 0] == 0.5 * b.y.previous[k, 0] + b.u.past(k, 2, 0))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.y[k, 0] - 1) ** 2)
    response = np.append([0, 0], np.cumsum(0.5 ** np.arange(12))).reshape(-1, 1, 1)
    assert_follows(dmpc.simulate(fs, 6), dynamic_matrix_control(response, response, [1], 10, 8, 3, 6))


def test_like_subsystems_keep_their_own_long_sums():
    """They share one compiled function, in which the weights that differ are data."""
    responses = [step_coefficients([[(gain, [lag, 1], 0)]], 1, 24) for gain, lag in [(1, 3), (2, 5)]]
    fs = dmpc.Flowsheet(1, 8, 1, control_horizon=3)
    fs.unit = dmpc.Subsystem(range(2))
    for i, block in fs.unit.items():
        model = StepResponse(responses[i], 1, inputs=[f"u{i}"], outputs=[f"y{i}"])
        linear_unit(block, fs.time, model, move_weight=10, setpoint=1)
    alone = [dynamic_matrix_control(response, response, [1], 10, 8, 3, 5) for response in responses]
    assert_follows(dmpc.simulate(fs, 5), [np.hstack(part) for part in zip(*alone, strict=True)])


def plant(subsystems=PAIRS, model=None, **options):
    model = model or StateSpace(-np.eye(2), np.eye(2), inputs=["valve", "steam"])
    return partition(model, subsystems, **{"sample_time": 1, "horizon": 3} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StateSpace([[1, 2]], [1]), "Make it square"),
        (lambda: StateSpace(np.eye(2), [[1, 2, 3]]), "matrix b .* 2 rows"),
        (lambda: StateSpace(np.nan, 1), "finite real numbers"),
        (lambda: StateSpace(np.eye(2), np.eye(2), inputs=["a", "a"]), "2 different strings"),
        (lambda: TransferMatrix([(1, [5, 1], 2)]), "list of rows"),
        (lambda: TransferMatrix([[([1, 0, 0], [1, 1])]]), "more zeros than poles"),
        (lambda: TransferMatrix([[(1, [1, 1], -1)]]), "dead time"),
        (lambda: TransferMatrix([[1, 2], [3]]), "an entry for each input"),
        (lambda: TransferMatrix([[(1, [1, -1])]]).step_response(1, 5), "unstable.*state-space"),
        (lambda: TransferMatrix([[(1, [1, -0.5], 0.5)]], sample_time=1).step_response(1, 5), "whole samples"),
        (lambda: StepResponse(np.ones((5, 2)), 1), r"\(samples, outputs, inputs\)"),
        (lambda: plant(model=(1, 1, 1, 0)), "is a tuple"),
        (lambda: plant(sample_time=None), "Give partition a sample_time"),
        (lambda: plant(model=StateSpace(np.eye(2), np.eye(2), sample_time=0.3)), "not a multiple of 0.3"),
        (lambda: plant([([0], [0, 1])]), "'steam' is in no subsystem"),
        (lambda: plant([([0, 1], [0]), ([1], [1])]), "'steam' is listed more than once"),
        (lambda: plant([(["valv"], [0]), ([1], [1])]), "Did you mean 'valve'"),
        (lambda: plant([0, 1]), "pairs"),
        (lambda: plant(move_weigth=1), "Did you mean 'move_weight'"),
        (lambda: plant(move_weight=[1, 2, 3]), "3 entries"),
        (lambda: plant(move_weight={"steam": -1}), "negative for 'steam'"),
        (lambda: plant(output_weight=[[1, 1], [1, 2]]), "not diagonal"),
        (lambda: plant(input_bounds=(1, 0)), "no room"),
        (lambda: plant(input_bounds=(np.inf, None)), "no room"),
        (lambda: plant(input_bounds=([-1, -1], [1, 1])), r"looks like \(lower bounds, upper bounds\)"),
        (lambda: plant(uncoordinated="zero"), "'hold', 'nominal'"),
        (lambda: linear_unit(pyo.Block(), dmpc.Flowsheet(1, 2).time, StateSpace(1, 1)), "Assign the block first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        call()
