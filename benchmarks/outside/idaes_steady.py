"""Steady flowsheets of IDAES's unit models. None is initialised."""

import pyomo.environ as pyo
from idaes.models import unit_models as units
from idaes.models.unit_models.heat_exchanger import delta_temperature_amtd_callback
from pyomo.network import Arc

from outside.idaes_parts import add_saponification, benzene_toluene, feed_mixture, feed_solution, flowsheet, join


def flash():
    """Heater and Flash: the least duty that boils off 40 % of the feed."""
    m, fs = flowsheet(dynamic=False)
    fs.props = benzene_toluene()
    fs.heater = units.Heater(property_package=fs.props)
    fs.drum = units.Flash(property_package=fs.props)
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.drum.inlet)
    join(m)
    feed_mixture(fs.heater.inlet, 100, 350)
    fs.drum.heat_duty.fix(0)
    fs.drum.deltaP.fix(0)
    fs.drum.enough = pyo.Constraint(expr=fs.drum.vap_outlet.flow_mol[0] >= 40)
    m.cost = pyo.Objective(expr=1e-6 * fs.heater.heat_duty[0])
    return m, {"subsystems": [fs.heater, fs.drum]}


def _heat_recovery(exchanger):
    """The area of an exchanger, against the duty of the Heater after it."""
    m, fs = flowsheet(dynamic=False)
    fs.props = benzene_toluene("Liq")
    fs.exchanger = exchanger({"property_package": fs.props})
    fs.heater = units.Heater(property_package=fs.props)
    fs.pipe = Arc(source=fs.exchanger.cold_side_outlet, destination=fs.heater.inlet)
    join(m)
    feed_mixture(fs.exchanger.hot_side_inlet, 80, 360)
    feed_mixture(fs.exchanger.cold_side_inlet, 100, 300)
    fs.exchanger.area.bounds = 1, 200
    fs.heater.outlet.temperature.fix(350)
    m.cost = pyo.Objective(expr=0.05 * fs.exchanger.area + 1e-2 * fs.heater.heat_duty[0])
    return m, {"subsystems": [fs.exchanger, fs.heater]}


def heat_exchanger():
    m, arguments = _heat_recovery(
        lambda side: units.HeatExchanger(
            hot_side=side, cold_side=side, delta_temperature_callback=delta_temperature_amtd_callback
        )
    )
    m.fs.exchanger.overall_heat_transfer_coefficient.fix(0.5)
    return m, arguments


def heat_exchanger_ntu():
    m, arguments = _heat_recovery(lambda side: units.HeatExchangerNTU(hot_side=side, cold_side=side))
    exchanger = m.fs.exchanger
    exchanger.heat_transfer_coefficient.fix(0.5)
    exchanger.law = pyo.Constraint(expr=exchanger.effectiveness[0] * (1 + exchanger.NTU[0]) == exchanger.NTU[0])
    return m, arguments


def heat_exchanger_1d():
    m, arguments = _heat_recovery(lambda side: units.HeatExchanger1D(hot_side=side, cold_side=side, finite_elements=4))
    m.fs.exchanger.heat_transfer_coefficient.fix(0.5)
    m.fs.exchanger.length.fix(5)
    return m, arguments


def bypass():
    """Separator, Heater and Mixer: the share that passes the heater, whose outlet may not be too hot."""
    m, fs = flowsheet(dynamic=False)
    fs.props = benzene_toluene("Liq")
    fs.split = units.Separator(property_package=fs.props)
    fs.heater = units.Heater(property_package=fs.props)
    fs.mixer = units.Mixer(property_package=fs.props)
    fs.heated = Arc(source=fs.split.outlet_1, destination=fs.heater.inlet)
    fs.hot = Arc(source=fs.heater.outlet, destination=fs.mixer.inlet_1)
    fs.cold = Arc(source=fs.split.outlet_2, destination=fs.mixer.inlet_2)
    join(m)
    feed_mixture(fs.split.inlet, 100, 300)
    fs.heater.outlet.temperature.setub(350)
    fs.mixer.outlet.temperature.fix(320)
    m.cost = pyo.Objective(expr=fs.split.split_fraction[0, "outlet_1"] ** 2 + 1e-3 * fs.heater.heat_duty[0])
    return m, {"subsystems": [fs.split, fs.heater, fs.mixer]}


def compressors():
    """Two isentropic Compressors with a cooler between them: the pressure there that takes the least work."""
    m, fs = flowsheet(dynamic=False)
    fs.props = benzene_toluene("Vap")
    fs.first = units.Compressor(property_package=fs.props)
    fs.cooler = units.Heater(property_package=fs.props)
    fs.second = units.Compressor(property_package=fs.props)
    fs.hot = Arc(source=fs.first.outlet, destination=fs.cooler.inlet)
    fs.cooled = Arc(source=fs.cooler.outlet, destination=fs.second.inlet)
    join(m)
    feed_mixture(fs.first.inlet, 100, 400)
    fs.first.efficiency_isentropic.fix(0.8)
    fs.second.efficiency_isentropic.fix(0.75)
    fs.cooler.outlet.temperature.fix(400)
    fs.second.outlet.pressure.fix(4e5)
    m.cost = pyo.Objective(expr=1e-5 * (fs.first.work_mechanical[0] + fs.second.work_mechanical[0]))
    return m, {"subsystems": [fs.first, fs.cooler, fs.second]}


def pump_and_turbine():
    """Feed, Pump, an evaporator, Turbine and Product: the pressure that gives the most, less a cost of the piping."""
    m, fs = flowsheet(dynamic=False)
    fs.liquid = benzene_toluene("Liq")
    fs.vapour = benzene_toluene("Vap")
    fs.feed = units.Feed(property_package=fs.liquid)
    fs.pump = units.Pump(property_package=fs.liquid)
    fs.turbine = units.Turbine(property_package=fs.vapour)
    fs.product = units.Product(property_package=fs.vapour)
    fs.suction = Arc(source=fs.feed.outlet, destination=fs.pump.inlet)
    fs.exhaust = Arc(source=fs.turbine.outlet, destination=fs.product.inlet)
    join(m)
    feed_mixture(fs.feed.outlet, 100, 300)
    feed_mixture(fs.turbine.inlet, 100, 440, None)
    fs.turbine.evaporator = pyo.Constraint(expr=fs.turbine.inlet.pressure[0] == 0.95 * fs.pump.outlet.pressure[0])
    fs.pump.efficiency_pump.fix(0.7)
    fs.turbine.efficiency_isentropic.fix(0.85)
    fs.turbine.outlet.pressure.fix(101325)
    work = fs.pump.work_mechanical[0] + fs.turbine.work_mechanical[0]
    m.cost = pyo.Objective(expr=1e-5 * work + 1e-5 * fs.pump.deltaP[0])
    return m, {"subsystems": [[fs.feed, fs.pump], [fs.turbine, fs.product]]}


def stoichiometric_reactor():
    """StoichiometricReactor and CSTR: the first one's extent against the second one's volume."""
    m, fs = flowsheet(dynamic=False)
    packages = add_saponification(fs)
    fs.first = units.StoichiometricReactor(**packages, has_heat_of_reaction=True)
    fs.second = units.CSTR(**packages, has_heat_of_reaction=True)
    fs.pipe = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    join(m)
    feed_solution(fs.first.inlet)
    fs.first.inlet.temperature.fix(303.15)
    fs.second.volume.setlb(1e-5)
    fs.second.outlet.conc_mol_comp[0, "EthylAcetate"].setub(10)
    m.cost = pyo.Objective(expr=1e3 * fs.first.rate_reaction_extent[0, "R1"] ** 2 + 1e3 * fs.second.volume[0])
    return m, {"subsystems": [fs.first, fs.second]}


BUILDERS = (
    *(flash, heat_exchanger, heat_exchanger_ntu, heat_exchanger_1d, bypass),
    *(compressors, pump_and_turbine, stoichiometric_reactor),
)
