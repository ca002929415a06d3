"""The IDAES example, against centralized control and against IDAES's own discretised model."""

import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from plain_models import solve_directly

import dmpc_pyomo as dmpc

DUTIES = ["fs.first.control_volume.heat", "fs.second.control_volume.heat"]


@pytest.fixture(scope="module")
def example():
    pytest.importorskip("idaes")
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "idaes_reactors.py"))


@pytest.mark.slow
def test_price_gives_the_centralized_moves_in_closed_loop(example):
    flowsheet = example["build"]()
    run, central = (dmpc.simulate(flowsheet, strategy=strategy) for strategy in ("price", "centralized"))
    assert set(run.steps["status"]) == set(central.steps["status"]) == {"converged"}
    assert run.trajectories[DUTIES].to_numpy() == pytest.approx(central.trajectories[DUTIES].to_numpy(), rel=1e-5)
    assert run.trajectories[DUTIES].sum(axis=1).iloc[-1] == pytest.approx(5e3)
    assert run.prices["fs.duty"].iloc[-1] > 0


def test_a_steady_flowsheet_is_solved_from_the_default_values(example):
    from idaes.core import FlowsheetBlock

    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    example["add_reactors"](fs)
    example["set_feed"](fs)
    heat = fs.first.heat_duty[0], fs.second.heat_duty[0]
    fs.duty = pyo.Constraint(expr=sum(heat) <= 9e3)
    left = fs.second.outlet.conc_mol_comp[0, "EthylAcetate"]
    m.cost = pyo.Objective(expr=left**2 + 1e-9 * sum(one**2 for one in heat))
    solution = dmpc.solve(dmpc.decompose(m, [m.fs.first, m.fs.second]))
    assert solution.rounds <= 30
    assert solution.objective == pytest.approx(pyo.value(solve_directly(m).cost), rel=1e-6)


@pytest.mark.slow
def test_a_solve_is_the_optimum_of_the_idaes_model_itself(example):
    m = example["idaes_model"]()
    time, reactors = m.fs.time, [m.fs.first, m.fs.second]
    solution = dmpc.solve(dmpc.decompose(m, reactors, time=time, inputs=[one.heat_duty for one in reactors]))
    assert [one.heat_duty[0].value for one in reactors] == [0, 0]
    found = [one.heat_duty[t].value for one in reactors for t in time]
    m.held = pyo.ConstraintList()
    for reactor in reactors:
        reactor.heat_duty[0].fix()
        for t in set(time) - set(time.get_finite_elements()):
            m.held.add(reactor.heat_duty[t] == reactor.heat_duty[time.get_upper_element_boundary(t)])
        for t in list(time)[1:]:
            reactor.heat_duty[t].set_value(1000)
    solve_directly(m)
    assert solution.objective == pytest.approx(pyo.value(m.cost), rel=1e-5)
    assert found == pytest.approx([one.heat_duty[t].value for one in reactors for t in time], rel=1e-3)
