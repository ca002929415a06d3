"""A move says which limits hold it back and at what price, what its plan costs, and what no move would do."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from feature_plants import PLANTS, rooms
from simulated_plant import Together, split
from small_plants import tracking_tank

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import dual_rate, four_tank

STATES = {"room[0].T": 17.0, "room[1].T": 18.0}
LIMITS = {"warmest": 19.3, "most": 2.6, "rate": 1.2, "mild": 23.9, "boiler": 3.6, "coldest": 18.9}
NAMES = {
    "warmest": ("room[1].T", "upper"),
    "most": ("room[0].heat", "upper"),
    "rate": ("room[0].heat.rate_limit", "upper"),
    "mild": ("room[0].mild", "upper"),
    "boiler": ("boiler", "upper"),
    "coldest": ("room[0].T", "lower"),
}


def limited(**changes):
    """Two rooms with a limit of each kind, all of which bind at `STATES`."""
    limit = LIMITS | changes
    fs = dmpc.Flowsheet(1, 4, 2)
    fs.room = dmpc.Subsystem(range(2))
    cold, warm = fs.room.values()
    cold.T = dmpc.State(fs.time, initial=19, bounds=(limit["coldest"], None), soft=3.0)
    cold.heat = dmpc.Input(fs.time, initial=1, bounds=(0, limit["most"]), rate_limit=limit["rate"], move_weight=0.1)
    warm.T = dmpc.State(fs.time, initial=18, bounds=(None, limit["warmest"]))
    warm.heat = dmpc.Input(fs.time, initial=1, bounds=(0, 3), move_weight=0.1)
    cold.mild = pyo.Constraint(fs.time, rule=lambda b, k: b.T[k] + b.heat[k] <= limit["mild"])
    for b, target in (cold, 23), (warm, 21):
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] - 0.1 * (b.T[k] - 10))
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k, target=target: (b.T[k] - target) ** 2)
    fs.boiler = dmpc.SharedResource(fs.time, uses=[cold.heat, warm.heat], capacity=limit["boiler"])
    return fs


def first_move(flowsheet, *arguments, **options):
    with dmpc.Controller(flowsheet, *arguments, **options) as controller:
        return controller.step(STATES)


def optimal_cost(flowsheet):
    """By Ipopt, from the declared states."""
    for name, value in STATES.items():
        flowsheet.find_component(name)[0].set_value(value, skip_validation=True)
    return dmpc.solve(flowsheet, "centralized", solver="embedded").objective


@pytest.fixture(scope="module")
def savings():
    """What a unit of room in each limit saves, by central differences."""
    found = {}
    for key, (name, side) in NAMES.items():
        room = 1e-3 if side == "upper" else -1e-3
        tighter, looser = (optimal_cost(limited(**{key: LIMITS[key] + sign * room})) for sign in (-1, 1))
        found[name, side] = (tighter - looser) / 2e-3
    assert min(found.values()) > 0.01
    return found


def total_prices(limits):
    return limits.groupby(["name", "side"])["price"].sum().to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        *((name, {}) for name in ("price", "centralized", "admm", "cooperative", "prediction")),
        ("centralized", {"solver": "embedded"}),
        ("price", {"workers": 1}),
    ],
)
def test_prices_are_the_slopes_of_the_optimal_cost(savings, strategy, options):
    move = first_move(limited(), strategy, **options)  # read after the controller and its workers have gone
    assert list(move.limits.columns) == ["name", "side", "time", "price", "violation"]
    assert total_prices(move.limits) == pytest.approx(savings, rel=2e-3)
    assert move.costs.sum() == pytest.approx(optimal_cost(limited()), rel=1e-5)


@pytest.mark.slow
def test_an_agent_explains_its_own_subsystem(savings):
    moves = Together(split(limited())).step(STATES)
    whole = first_move(limited())
    for own, move in zip(("room[0]", "room[1]"), moves.values(), strict=True):
        expected = {key: price for key, price in savings.items() if key[0].startswith((own, "boiler"))}
        assert total_prices(move.limits) == pytest.approx(expected, rel=2e-3)
        assert move.costs.to_dict() == pytest.approx(whole.costs.filter(like=own).to_dict(), rel=1e-4)
        assert move.free_response[f"{own}.T"].to_numpy() == pytest.approx(whole.free_response[f"{own}.T"].to_numpy())


@pytest.mark.parametrize("strategy", ["price", "decentralized", "nash", "barrier"])
def test_violations_and_costs_are_those_of_the_plan(strategy):
    move = first_move(limited(), strategy)
    plan = move.plan
    below = (LIMITS["coldest"] - plan["room[0].T"].iloc[1:]).loc[lambda short: short > 1e-6]
    passed = move.limits[move.limits["violation"] > 0]
    assert set(passed["name"]) == {"room[0].T"}
    assert passed.set_index("time")["violation"].to_dict() == pytest.approx(below.to_dict())
    ends = plan.loc[[1.0, 2.0, 3.0, 4.0]]
    moves = np.diff([1, *plan["room[0].heat"].dropna()])
    assert move.costs["room[0].cost"] == pytest.approx(((ends["room[0].T"] - 23) ** 2).sum())
    assert move.costs["room[0].heat.move_weight"] == pytest.approx(0.1 * (moves**2).sum())
    if strategy in ("price", "decentralized"):  # the others may stop with more slack than the plan needs
        assert move.costs["room[0].T.penalty"] == pytest.approx(3 * below.sum(), rel=1e-5)


def test_a_price_belongs_to_its_time():
    def build(extra):
        def declare(fs, b):
            if not hasattr(fs, "supply"):
                fs.supply = dmpc.Signal(fs.time, initial=[4, 4 + extra, 4, 4])

        fs = rooms(prepare=declare)
        fs.del_component(fs.boiler)
        fs.boiler = dmpc.SharedResource(fs.time, uses=[b.heat for b in fs.room.values()], capacity=fs.supply)
        return fs

    saving = (optimal_cost(build(-1e-3)) - optimal_cost(build(1e-3))) / 2e-3
    assert first_move(build(0)).limits.set_index(["name", "time"])["price"]["boiler", 1.0] == pytest.approx(
        saving, 1e-3
    )


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("solver", [None, "embedded"])
def test_what_is_touched_does_not_depend_on_units(size, solver):
    def limits(target):
        fs = dmpc.Flowsheet(1, 2, 1)
        fs.tank = b = dmpc.Subsystem()
        b.level = dmpc.State(fs.time, initial=0)
        b.feed = dmpc.Input(fs.time, initial=0, bounds=(0, size))
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k] / size - b.level[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - target) ** 2)
        found = dmpc.Controller(fs, "centralized", solver=solver).step({"tank.level": 0}).limits
        return list(zip(found["side"], found["time"], found["violation"], strict=True))

    assert limits(-1) == [("lower", 0, 0), ("lower", 1, 0)]
    assert limits(0.45) == []
    assert limits(5) == [("upper", 0, 0), ("upper", 1, 0)]


def test_a_hard_limit_that_gives_way_shows_its_violation():
    fs, b = tracking_tank(2, points=1, bounds=(-1, 1))
    b.level.setub(3)
    move = dmpc.Controller(fs).step({"tank.level": 4.5})
    level = move.limits[move.limits["name"] == "tank.level"]
    assert move.status == "fallback" and level["violation"].tolist() == pytest.approx([0.5], rel=1e-4)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_a_ranked_limit_that_is_given_up_shows_by_how_much(strategy):
    fs, b = tracking_tank(2, points=1)
    b.safety = dmpc.Constraint(fs.time, rule=lambda b, k: b.level[k] >= 2, rank=1)
    b.quality = dmpc.Constraint(fs.time, rule=lambda b, k: 1e3 * b.level[k] <= 1e3, rank=2)
    move = dmpc.Controller(fs, strategy).step({"tank.level": 0})
    limits = move.limits.set_index("name")
    assert limits["violation"]["tank.safety"].tolist() == [0, 0]
    assert limits["violation"]["tank.quality"].tolist() == pytest.approx([1e3, 1e3], rel=1e-4)
    assert limits["price"]["tank.quality"].tolist() == [0, 0]
    assert move.costs.sum() == pytest.approx(8, rel=1e-4)


def test_a_blocked_input_is_at_its_limit_from_the_start_of_each_block():
    fs, b = tracking_tank(6, target=100, options={"control_horizon": [1, 3, 2]})
    limits = dmpc.Controller(fs).step({"tank.level": 0}).limits
    assert limits["time"].tolist() == [0, 1, 4] and set(limits["name"]) == {"tank.feed"}


TIMED = [name for name in PLANTS if "no_time" not in name and name != "decomposed_and_maximised"]


@pytest.mark.slow
@pytest.mark.parametrize("name", TIMED)
def test_every_feature_is_explained(name):
    flowsheet = PLANTS[name]()
    controller = dmpc.Controller(flowsheet)
    problem = controller._loop.problem
    states = dict(zip(problem.state_names, problem.parameters[problem.slots.states], strict=True))
    move = controller.step({} if name == "measurements" else states)
    assert move.costs.sum() == pytest.approx(move._prediction.result.plan.cost, rel=1e-6, abs=1e-8)
    assert not move.limits.duplicated(["name", "side", "time"]).any()
    assert not move.limits["name"].str.contains(r"@|slack|\.bounds|\.min_o").any()
    assert move.free_response.isna().equals(move.plan.isna())


@pytest.mark.slow
def test_rates_that_plan_separately_each_show_their_own_plan():
    controller = dmpc.Controller(dual_rate.build(horizon=2), rates="separate")
    move = controller.step(dict.fromkeys(controller._loop.problem.state_names, 0.0))
    assert move.costs.sum() == pytest.approx(move._prediction.result.plan.cost)
    assert move.free_response.isna().equals(move.plan.isna())


def test_the_free_response_is_that_of_the_last_inputs():
    controller = dmpc.Controller(rooms(collocation_points=3))
    controller.step(STATES)
    free = controller.step(STATES, applied={"room[0].heat": 2.0, "room[1].heat": 0.5}).free_response
    times = free.index.to_numpy()
    assert free["room[0].T"].to_numpy() == pytest.approx(30 - 13 * np.exp(-0.1 * times), abs=1e-5)
    assert free["room[1].T"].to_numpy() == pytest.approx(15 + 3 * np.exp(-0.1 * times), abs=1e-5)
    assert free["boiler.use"].dropna().tolist() == [2.5] * 4


@pytest.mark.slow
@pytest.mark.parametrize("build", [four_tank.build, PLANTS["delays"], PLANTS["uncertain_with_links_and_kinks"]])
def test_the_free_response_is_the_plan_with_every_input_in_manual(build):
    controller = dmpc.Controller(build())
    problem = controller._loop.problem
    states = dict(zip(problem.state_names, 1.05 * problem.parameters[problem.slots.states], strict=True))
    free = controller.step(states).free_response
    held = dmpc.Controller(build()).step(states, manual=problem.input_names)
    pd.testing.assert_frame_equal(free, held.plan, rtol=1e-5)
    assert not held.limits["name"].isin(problem.input_names).any()


def test_the_free_response_ignores_a_terminal_condition_and_ends_where_the_model_does():
    fs = dmpc.Flowsheet(1, 6, 2)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=4)
    b.feed = dmpc.Input(fs.time, initial=-1, bounds=(-1, 3), move_weight=1)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k] - 0.1 * pyo.sqrt(b.level[k]))
    b.back = pyo.Constraint(expr=b.level[6] == 4)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 4) ** 2)
    level = dmpc.Controller(fs).step({"tank.level": 4}).free_response["tank.level"]
    assert level[1.0] == pytest.approx(2.816, abs=1e-3) and level[3.0] > 0 and np.isnan(level[6.0])


def test_a_move_is_explained_as_it_was_after_later_steps_and_changes_and_in_a_pickle():
    fresh = first_move(limited())
    flowsheet = limited()
    controller = dmpc.Controller(flowsheet)
    move = controller.step(STATES)
    flowsheet.room[0].heat.setub(2.0)
    controller.step({"room[0].T": 22.0, "room[1].T": 15.0}, manual=["room[1].heat"])
    assert not {"limits", "costs", "free_response"} & vars(move._prediction).keys()  # nothing was built unread
    for later in pickle.loads(pickle.dumps(move)), move:
        pd.testing.assert_frame_equal(later.limits, fresh.limits)
        pd.testing.assert_frame_equal(later.free_response, fresh.free_response)
        pd.testing.assert_series_equal(later.costs, fresh.costs)


def test_a_move_with_no_controller_says_so():
    with pytest.raises(dmpc.DmpcError, match="has no limits"):
        _ = dmpc.Move({}, "converged", 1, "").limits
