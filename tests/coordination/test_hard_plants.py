"""Cold starts that full Newton steps cannot manage, against the centralized solution."""

import pandas as pd
import pytest
from hard_plants import fermenters, pendulum_chain, power_flow, water_ring
from pypower import api

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent.local import solve as local_solve
from dmpc_pyomo.coordination.plant_view import PlantView
from dmpc_pyomo.flowsheets import cstr_cascade, steam_park, vehicles

SMALL = {
    "vehicles": lambda: vehicles.build(3),
    "cstr_cascade": lambda: cstr_cascade.build(2),
    "pendulum_chain": lambda: pendulum_chain.build(3),
    "water_ring": lambda: water_ring.build(3),
}


@pytest.mark.slow
@pytest.mark.parametrize("plant", SMALL)
def test_a_hard_start_is_as_good_as_centralized_and_the_loop_goes_on(plant):
    best = dmpc.solve(SMALL[plant](), "centralized").objective
    assert dmpc.solve(SMALL[plant]()).objective <= 1.01 * best
    run = dmpc.simulate(SMALL[plant](), 6, dmpc.Price("newton"))
    assert set(run.steps.status) == {"converged"}
    assert run.cost <= 1.01 * dmpc.simulate(SMALL[plant](), 6, "centralized").cost


@pytest.mark.slow
def test_steep_kinetics_do_not_make_every_sample_a_cold_start():
    run = dmpc.simulate(fermenters.build(), 5, dmpc.Price("newton"))
    assert set(run.steps.status) == {"converged"}
    assert run.steps.rounds[1:].max() < run.steps.rounds[0] / 2


def test_rounds_that_go_astray_after_an_upset_do_not_wait_for_the_general_solver(monkeypatch):
    fs = steam_park.build(6)
    demands = {f"unit[{i}].demand": [0.5, 0.7 + 0.2 * i] for i in range(6)}
    fs.scenario = pd.DataFrame({"time": [0, 0.5], "supply": [168, 54], **demands})
    monkeypatch.setattr(local_solve, "_by_solver", lambda *given: pytest.fail("a local solve went to Ipopt"))
    run = dmpc.simulate(fs, 4)
    assert set(run.steps.status) == {"converged"} and run.steps.rounds.max() > 10
    assert run.cost == pytest.approx(dmpc.simulate(fs, 4, "centralized").cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("update", "areas"), [("qp", 3), ("newton", 6)])
def test_power_flow_from_a_flat_start_has_pypowers_cost(update, areas):
    reference = api.runopf(api.case57(), api.ppoption(VERBOSE=0, OUT_ALL=0))["f"]
    assert dmpc.solve(power_flow.build(57, areas), dmpc.Price(update)).objective == pytest.approx(reference, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_roundoff_does_not_keep_many_areas_from_converging():
    solution = dmpc.solve(power_flow.build(300, 16), dmpc.Price("newton", max_rounds=100))
    assert solution.objective == pytest.approx(719725.08, rel=1e-6)  # PYPOWER's


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("areas", [3, 5])
def test_roundoff_at_high_prices_does_not_start_the_rounds_again(areas):
    assert "alone" not in set(dmpc.solve(power_flow.build(57, areas), dmpc.Price("newton")).history["step"])


def test_rounds_far_from_the_optimum_leave_local_solves_unfinished_and_the_last_does_not(monkeypatch):
    answers, ask = [], PlantView.ask
    monkeypatch.setattr(PlantView, "ask", lambda *given: answers.append(ask(*given)) or answers[-1])
    objective = dmpc.solve(steam_park.build(3)).objective
    assert answers[0].error > 0 == answers[-1].error
    assert objective == pytest.approx(dmpc.solve(steam_park.build(3), "centralized").objective, rel=1e-7)


@pytest.mark.slow
def test_unfinished_solves_do_not_send_a_large_park_to_the_coupled_qp():
    """Only among so many units does one pass a limit by less than the leeway."""
    assert list(dmpc.solve(steam_park.build(1000)).history["step"]) == ["newton"] * 3 + ["stop"]


@pytest.mark.slow
def test_too_small_a_chiller_is_named_with_a_shortfall_that_mends_it():
    def hot(chiller):
        fs = cstr_cascade.build(2, chiller)
        for b in fs.reactor.values():
            b.T[0].value, b.c[0].value = 355, 0.7
        return fs

    with pytest.raises(dmpc.InfeasibleError, match="'chiller'.* has a shortfall of") as caught:
        dmpc.solve(hot(40))
    assert "rounds" not in str(caught.value)
    shortfall = float(str(caught.value).split("shortfall of ")[1].split(". ")[0])
    assert dmpc.solve(hot(40 + 1.01 * shortfall / 2)).converged
