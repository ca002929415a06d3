"""The IDAES example, against centralized control and against IDAES's own discretised model."""

import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from plain_models import solve_directly
from pyomo.network import Arc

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


def liquid_full_heaters():
    """Two heaters in series, with IDAES's ideal liquid of benzene and toluene, whose density follows its state."""
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.modular_properties import GenericParameterBlock
    from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
    from idaes.models.unit_models import Heater

    def liquid_only(options):
        return {key: value for key, value in options.items() if "equilibrium" not in key and "bubble" not in key}

    components = {name: liquid_only(one) for name, one in configuration["components"].items()}
    liquid = {"components": components, "phases": {"Liq": configuration["phases"]["Liq"]}}
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 50], time_units=pyo.units.s)
    fs.props = GenericParameterBlock(**liquid_only(configuration) | liquid)
    fs.a, fs.b = (Heater(property_package=fs.props, has_holdup=True) for _ in "ab")
    fs.pipe = Arc(source=fs.a.outlet, destination=fs.b.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5, wrt=fs.time)
    for name, value in {"flow_mol": 100, "temperature": 300, "pressure": 101325, "mole_frac_comp": 0.5}.items():
        getattr(fs.a.inlet, name).fix(value)
    for unit in (fs.a, fs.b):
        unit.control_volume.volume.fix(0.2)
        unit.heat_duty.setlb(0)
        unit.heat_duty.setub(3e5)
        unit.heat_duty[0].fix(0)
    fs.fix_initial_conditions("steady-state")
    later = list(fs.time)[1:]
    effort = sum(unit.heat_duty[t] ** 2 for unit in (fs.a, fs.b) for t in later)
    m.cost = pyo.Objective(expr=sum((fs.b.outlet.temperature[t] - 320) ** 2 for t in later) + 1e-10 * effort)
    return m


@pytest.mark.slow
def test_liquid_full_vessels_are_solved_and_controlled(example):
    """The optimum is POUNCE's, for the model as it is written."""
    m = liquid_full_heaters()
    flowsheet = dmpc.decompose(m, [m.fs.a, m.fs.b], time=m.fs.time, inputs=[m.fs.a.heat_duty, m.fs.b.heat_duty])
    assert dmpc.solve(flowsheet).objective == pytest.approx(0.165974, abs=1e-6)
    run = dmpc.simulate(flowsheet, 3)
    assert set(run.steps["status"]) == {"converged"}
    assert run.trajectories["fs.b.control_volume.properties_out.temperature"][30] == pytest.approx(320, abs=0.01)
