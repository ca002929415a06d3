"""The whole plant as a Pyomo model: its names, its data, and a fit."""

import math

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from feature_plants import PLANTS, decomposed_tanks, four_tanks, mill_and_dryer, rooms
from plain_models import solve_directly
from pyomo.common.errors import InfeasibleConstraintException

import dmpc_pyomo as dmpc


@pytest.mark.parametrize("name", ["link", "ports_and_algebraic_variables", "control_horizon", "variable_without_time"])
def test_every_variable_is_found_by_its_own_name(name):
    fs = PLANTS[name]()
    model = solve_directly(dmpc.central_problem(fs))
    dmpc.solve(fs)
    declared = [one for one in fs.component_data_objects(pyo.Var) if "dot" not in one.parent_component().local_name]
    later = [one for one in declared if "[0]" not in one.local_name and "[0," not in one.local_name]
    assert len(later) > 10
    for variable in later:
        assert model.find_component(variable).value == pytest.approx(variable.value, abs=1e-4), variable.name


def test_data_that_are_changed_in_the_model_count_there_alone():
    def change(m):
        m.room[1].leak.set_value(0.3)
        m.room[0].T[0].set_value(16)
        m.room[0].heat[0].set_value(2)
        for k in fs.time:
            m.supply[k].set_value(2.5)

    fs = PLANTS["signals"]()
    before = dmpc.solve(fs).objective
    model = dmpc.central_problem(fs)
    change(model)
    after = pyo.value(solve_directly(model).objective)
    assert dmpc.solve(fs).objective == pytest.approx(before) != after
    change(fs)
    assert dmpc.solve(fs).objective == pytest.approx(after, rel=1e-6)


def test_a_fit_finds_a_parameter_an_initial_state_and_a_sensors_offset():
    def declare(fs, b):
        b.offset = pyo.Param(initialize=0, mutable=True)
        b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: dmpc.maximum(b.T[k], 0) + b.offset)

    def temperature(time):
        """With a leak of 0.25 and a heat of 1.5, from 13 degrees."""
        return 16 - 3 * math.exp(-0.25 * time)

    model = dmpc.central_problem(rooms(prepare=declare, horizon=6, collocation_points=3))
    for room in model.room.values():
        room.heat.fix(1.5)
    room = model.room[0]
    for unknown in (room.leak, room.T[0], room.offset):
        unknown.unfix()
    errors = [room.gauge[k] - temperature(k) - 0.4 for k in range(1, 7)] + [room.T[3] - temperature(3)]
    model.objective.set_value(sum(error**2 for error in errors))
    solve_directly(model)
    assert [room.leak.value, room.T[0].value, room.offset.value] == pytest.approx([0.25, 13, 0.4], abs=1e-3)


def test_a_decomposed_model_keeps_its_names_and_its_sense():
    m = mill_and_dryer()
    model = dmpc.central_problem(dmpc.decompose(m, [m.mill, m.dryer]))
    for one in (m, model):
        one.mill.recovery.set_value(0.8)
        solve_directly(one)
    assert model.objective.sense == pyo.maximize
    assert model.dryer.rate.value == pytest.approx(m.dryer.rate.value)
    assert pyo.value(model.objective) == pytest.approx(pyo.value(m.profit))


def test_a_decomposed_model_has_the_collocation_points_as_its_times():
    fs = decomposed_tanks(four_tanks())
    model = solve_directly(dmpc.central_problem(fs))
    values = dmpc.solve(fs).values
    assert list(model.side[0].lower) == list(fs.time)
    assert model.side[0].lower[60].value == pytest.approx(values["side[0].lower"][60], abs=1e-5)
    assert model.side[1].pump[30].value == pytest.approx(values["side[1].pump"][0], abs=1e-4)
    assert model.side[0].target[30].value == 0.7


def test_the_users_names_come_before_ours():
    fs = dmpc.Flowsheet()
    fs.subsystem = dmpc.Subsystem()
    fs.subsystem.x = pyo.Var()
    fs.subsystem.cost = dmpc.Cost(expr=(fs.subsystem.x - 2) ** 2)
    assert solve_directly(dmpc.central_problem(fs)).subsystem.x.value == pytest.approx(2)


def test_a_copy_of_the_model_stands_alone():
    model = dmpc.central_problem(rooms())
    copy = model.clone()
    copy.room[0].heat.fix(0)
    assert pyo.value(solve_directly(copy).objective) > pyo.value(solve_directly(model).objective) + 1


@pytest.mark.parametrize("solver", ["highs", "pounce"])
def test_data_that_would_change_a_settled_choice_give_no_answer(solver):
    def is_solved():
        try:
            return pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model, load_solutions=False))
        except InfeasibleConstraintException:
            return False

    model = dmpc.central_problem(PLANTS["choice_by_data_with_an_undefined_arm"]())
    model.room[0].area[1].set_value(0.7)
    assert is_solved()
    model.room[0].area[1].set_value(0.3)
    assert not is_solved()


def test_a_nonlinear_plant_keeps_its_choices_open():
    def declare(fs, b):
        b.is_open = pyo.Param(initialize=1, mutable=True)

    fs = rooms(prepare=declare, gain=lambda b, k: pyo.Expr_if(b.is_open >= 0.5, 1, 2) * pyo.tanh(b.heat[k]))
    model = dmpc.central_problem(fs)
    for one in (fs, model):
        one.room[0].is_open.set_value(0)
    assert pyo.value(solve_directly(model).objective) == pytest.approx(dmpc.solve(fs).objective, rel=1e-6)
