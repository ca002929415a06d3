"""Two dynamic IDAES reactors in series that share a heating duty, under price-coordinated MPC.

Needs the extra `idaes`. Run it with Python, or as `dmpc run idaes_reactors.py`.
"""

import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.network import Arc

import dmpc_pyomo as dmpc

SAMPLE_TIME = 20  # s
HORIZON = 5
FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}  # mol/m³


def add_reactors(fs):
    fs.thermo = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.thermo)
    options = {"has_heat_transfer": True, "has_heat_of_reaction": True}
    fs.first = CSTR(property_package=fs.thermo, reaction_package=fs.reactions, has_holdup=fs.config.dynamic, **options)
    fs.second = CSTR(property_package=fs.thermo, reaction_package=fs.reactions, has_holdup=fs.config.dynamic, **options)
    fs.pipe = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)


def set_feed(fs):
    fs.first.inlet.flow_vol.fix(1e-3)
    fs.first.inlet.temperature.fix(303.15)
    fs.first.inlet.pressure.fix(101325)
    for species, concentration in FEED.items():
        fs.first.inlet.conc_mol_comp[:, species].fix(concentration)
    for reactor in (fs.first, fs.second):
        reactor.volume.fix(0.03)
        reactor.heat_duty.setlb(0)
        reactor.heat_duty.setub(8e3)


def idaes_model():
    """Plain IDAES: it starts from its unheated steady state, and is to leave less ethyl acetate unreacted."""
    m = pyo.ConcreteModel(name="idaes_reactors")
    fs = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, HORIZON * SAMPLE_TIME], time_units=pyo.units.s)
    add_reactors(fs)
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=fs.time, nfe=HORIZON, ncp=2)
    set_feed(fs)  # after discretising, so that every time is fixed
    fs.fix_initial_conditions("steady-state")

    fs.steam = pyo.Param(fs.time, initialize=9e3, mutable=True, units=pyo.units.W)
    fs.duty = pyo.Constraint(fs.time, rule=lambda fs, t: fs.first.heat_duty[t] + fs.second.heat_duty[t] <= fs.steam[t])
    m.cost = pyo.Objective(
        expr=sum(
            fs.second.outlet.conc_mol_comp[t, "EthylAcetate"] ** 2
            + 1e-9 * (fs.first.heat_duty[t] ** 2 + fs.second.heat_duty[t] ** 2)
            for t in fs.time.get_finite_elements()[1:]
        )
    )
    return m


def build():
    m = idaes_model()
    return dmpc.decompose(
        m,
        subsystems=[m.fs.first, m.fs.second],
        time=m.fs.time,
        inputs=[m.fs.first.heat_duty, m.fs.second.heat_duty],
        sample_time=SAMPLE_TIME,
        move_weight=1e-9,
        scenario=pd.DataFrame({"fs.steam": [9e3, 5e3]}, index=pd.Index([0, 80], name="time")),
        steps=8,
    )


if __name__ == "__main__":
    run = dmpc.simulate(build())
    shown = {
        "fs.first.control_volume.heat": "first duty",
        "fs.second.control_volume.heat": "second duty",
        "fs.second.control_volume.properties_out.conc_mol_comp[EthylAcetate]": "ethyl acetate",
    }
    table = run.trajectories[list(shown)].rename(columns=shown)
    print(table.join(run.prices["fs.duty"].rename("price")).join(run.steps[["status", "rounds"]]).dropna())
