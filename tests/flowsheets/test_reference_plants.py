"""The built-in plants against their independent reference values, with default settings."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest
from comparing import distance_from_centralized

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank, reactor_train, resource_qp, steam_park, tank_chain

COSTS = {four_tank: 0.97670, reactor_train: 79.3009, steam_park: 159.924}


def by_name(plant):
    return plant.__name__.rpartition(".")[2]


@functools.cache
def run_of(plant):
    return dmpc.simulate(plant.build())


@pytest.mark.slow
@pytest.mark.parametrize("plant", COSTS, ids=by_name)
def test_closed_loop_has_the_reference_cost_in_few_rounds(plant):
    run = run_of(plant)
    assert set(run.steps.status) == {"converged"}
    assert run.cost == pytest.approx(COSTS[plant], rel=1e-4)
    assert run.steps.rounds.median() <= 4
    assert run.steps.rounds.max() <= 15


@pytest.mark.slow
@pytest.mark.parametrize("plant", [*COSTS, tank_chain], ids=by_name)
def test_moves_and_prices_are_the_centralized_ones(plant):
    moves, prices = distance_from_centralized(plant.build(), run_of(plant))
    assert moves < 1e-4
    assert prices < 1e-4


def test_four_tank_has_the_reference_inputs_and_final_levels():
    table = run_of(four_tank).trajectories
    assert list(table.iloc[2][["side[0].pump", "side[1].pump"]]) == pytest.approx([0.280323, 0.440133], abs=1e-4)
    levels = [f"side[{side}].{vessel}.level" for vessel in ("lower", "upper") for side in (0, 1)]
    assert list(table.iloc[-1][levels]) == pytest.approx([0.899001, 0.750885, 1.060655, 0.579686], abs=1e-5)


@pytest.mark.slow
def test_four_tank_with_no_move_weight():
    run = dmpc.simulate(four_tank.build(move_weight=0))
    assert set(run.steps.status) == {"converged"}
    assert run.cost == pytest.approx(0.71449, rel=1e-4)


@pytest.mark.parametrize("strategy", ["price", "centralized"])
def test_steam_park_first_sample(strategy):
    fs = steam_park.build()
    solution = dmpc.solve(fs, strategy)
    assert solution.objective == pytest.approx(55.2218, abs=1e-4)
    assert list(solution.prices["steam"].iloc[:3]) == pytest.approx([0.041770, 0.035745, 0.017160], abs=2e-6)
    first = fs.time.at(2)
    assert [pyo.value(fs.unit[0].feed[first]), pyo.value(fs.unit[0].steam[first])] == pytest.approx(
        [0.196633, 24.739715], rel=1e-5
    )


def test_steam_has_a_price_exactly_when_the_header_is_full():
    has_price = run_of(steam_park).prices["steam"].to_numpy() > 1e-9
    assert list(np.flatnonzero(~has_price)) == list(range(4, 10))


@pytest.mark.parametrize("update", ["qp", "newton"])
def test_resource_qp_takes_two_rounds(update):
    fs = resource_qp.build()
    solution = dmpc.solve(fs, dmpc.Price(update=update))
    assert solution.rounds == 2
    assert solution.objective == pytest.approx(-11.349014, abs=1e-6)
    assert [solution.prices["first"], solution.prices["second"]] == pytest.approx([0.144696, 0.424232], abs=1e-6)
    values = [x.value for b in fs.unit.values() for x in b.x.values()]
    assert values == pytest.approx([0.218957, 0.538841, 1.238145, 0.733623], abs=1e-6)


@pytest.mark.parametrize("strategy", [dmpc.Price(update="gradient", gain=0.02), dmpc.Price(update="gradient"), "admm"])
def test_first_order_updates_reach_the_prices_of_resource_qp(strategy):
    solution = dmpc.solve(resource_qp.build(), strategy)
    assert [solution.prices["first"], solution.prices["second"]] == pytest.approx([0.144696, 0.424232], abs=1e-4)


@pytest.mark.slow
def test_too_large_a_gain_is_reported_and_loads_nothing():
    fs = resource_qp.build()
    with pytest.raises(dmpc.ConvergenceError, match="did not converge"):
        dmpc.solve(fs, dmpc.Price(update="gradient", gain=0.1, max_rounds=600))
    assert fs.unit[1].x[0].value == 0


def test_acting_alone_costs_more_and_keeps_to_even_shares():
    run = dmpc.simulate(steam_park.build(), strategy="decentralized")
    assert run.cost > 1.001 * COSTS[steam_park]
    assert run.trajectories.filter(regex=r"unit\[\d+\]\.steam").max().max() == pytest.approx(28, abs=1e-6)
    assert not run.prices.to_numpy().any()
