"""Dynamic flowsheets of IDAES's unit models, which start at rest. None is initialised."""

from idaes.models import unit_models as units
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.unit_models.heat_exchanger import delta_temperature_amtd_callback
from pyomo.network import Arc

from outside.idaes_parts import (
    add_saponification,
    benzene_toluene,
    feed_mixture,
    feed_solution,
    flowsheet,
    join,
    manipulate,
    minimise_over_time,
)


def heaters(phase="Liq", volume=0.2, temperature=300):
    """Two liquid-full Heaters in series."""
    m, fs = flowsheet(dynamic=True)
    fs.props = benzene_toluene(phase)
    fs.a = units.Heater(property_package=fs.props, has_holdup=True)
    fs.b = units.Heater(property_package=fs.props, has_holdup=True)
    fs.pipe = Arc(source=fs.a.outlet, destination=fs.b.inlet)
    join(m)
    feed_mixture(fs.a.inlet, 100, temperature)
    for unit in (fs.a, fs.b):
        unit.control_volume.volume.fix(volume)
        manipulate(unit.heat_duty, 0, 3e5, 0)
    fs.fix_initial_conditions("steady-state")

    def cost(t):
        duties = fs.a.heat_duty[t] ** 2 + fs.b.heat_duty[t] ** 2
        return (fs.b.outlet.temperature[t] - temperature - 20) ** 2 + 1e-10 * duties

    minimise_over_time(m, cost)
    return m, {"subsystems": [fs.a, fs.b], "time": fs.time, "inputs": [fs.a.heat_duty, fs.b.heat_duty]}


def gas_heaters():
    """The same with a gas, whose pressure the feed sets."""
    return heaters("Vap", 50, 400)


def _vessels_between_valves(count, *, has_loop):
    m, fs = flowsheet(dynamic=True)
    fs.props = benzene_toluene("Vap")
    fs.valve = units.Valve([0, 1], property_package=fs.props, dynamic=False, has_holdup=False)
    fs.tank = units.Heater(range(count), property_package=fs.props, has_holdup=True)
    train = [fs.valve[0], *fs.tank.values(), fs.valve[1]]
    fs.pipe = Arc(range(count + 1), rule=lambda _, n: {"source": train[n].outlet, "destination": train[n + 1].inlet})
    if has_loop:
        fs.loop = PIDController(
            process_var=fs.tank[0].control_volume.properties_out[:].pressure,
            manipulated_var=fs.valve[0].valve_opening,
            controller_type=ControllerType.PI,
            calculate_initial_integral=False,
        )
    join(m)
    feed_mixture(fs.valve[0].inlet, None, 420, 3e5)
    fs.valve[1].outlet.pressure.fix(1e5)
    for tank in fs.tank.values():
        tank.heat_duty.fix(0)
        tank.control_volume.volume.fix(50)
    for port in (port for pipe in fs.pipe.values() for port in pipe.ports):
        port.pressure[:].set_value(2e5)
        port.temperature[:].set_value(420)
    for valve in fs.valve.values():
        valve.Cv.fix(0.6)
        valve.valve_opening.fix(0.5)
        valve.deltaP[:].set_value(-1e5)
    fs.fix_initial_conditions("steady-state")
    moved = fs.valve[1 if has_loop else 0].valve_opening
    manipulate(moved, 0.1, 1, 0.5)
    minimise_over_time(m, lambda t: (fs.tank[0].outlet.pressure[t] / 1e4 - 23) ** 2 + (moved[t] - 0.5) ** 2)
    return m, {"subsystems": train, "time": fs.time, "inputs": [moved]}


def gas_tank():
    """A vessel of ideal gas between two Valves."""
    return _vessels_between_valves(1, has_loop=False)


def gas_tanks():
    """Two such vessels with no valve between them, so that one pressure ties the states of two subsystems."""
    return _vessels_between_valves(2, has_loop=False)


def gas_pid():
    """One vessel, and a PIDController that moves the first valve."""
    m, arguments = _vessels_between_valves(1, has_loop=True)
    fs = m.fs
    fs.valve[0].valve_opening.unfix()
    fs.loop.gain_p.fix(1e-6)
    fs.loop.gain_i.fix(1e-7)
    fs.loop.setpoint.fix(2e5)
    fs.loop.mv_ref.fix(0.5)
    fs.loop.mv_integral_component[0].fix(0)
    return m, arguments | {"subsystems": [[fs.valve[0], fs.loop], fs.tank[0], fs.valve[1]]}


def pfr():
    """A plug-flow reactor, whose feed's temperature is moved."""
    m, fs = flowsheet(dynamic=True)
    fs.tube = tube = units.PFR(**add_saponification(fs), has_holdup=True, finite_elements=3)
    join(m)
    feed_solution(tube.inlet)
    tube.length.fix(0.5)
    tube.area.fix(0.04)
    tube.inlet.temperature[0].fix(303.15)
    for x in list(tube.control_volume.length_domain)[1:]:
        tube.control_volume.material_accumulation[0, x, ...].fix(0)
        tube.control_volume.energy_accumulation[0, x, :].fix(0)
        tube.control_volume.properties[0, x].flow_vol.fix(1e-3)
    left = tube.outlet.conc_mol_comp
    minimise_over_time(m, lambda t: left[t, "EthylAcetate"] ** 2 + 0.01 * (tube.inlet.temperature[t] - 303.15) ** 2)
    return m, {"subsystems": [tube], "time": fs.time, "inputs": [tube.inlet.temperature]}


def _exchanger(kind, **options):
    """Both sides are liquid-full, and the hot flow is moved."""
    m, fs = flowsheet(dynamic=True)
    fs.props = benzene_toluene("Liq")
    side = {"property_package": fs.props}
    fs.exchanger = exchanger = kind(
        hot_side=side,
        cold_side=side,
        has_holdup=True,
        delta_temperature_callback=delta_temperature_amtd_callback,
        **options,
    )
    join(m)
    feed_mixture(exchanger.hot_side_inlet, None, 360)
    feed_mixture(exchanger.cold_side_inlet, 100, 300)
    exchanger.hot_side.volume.fix(0.002)
    exchanger.cold_side.volume.fix(0.003)
    exchanger.area.fix(20)
    flow = exchanger.hot_side_inlet.flow_mol
    manipulate(flow, 20, 200, 60)
    fs.fix_initial_conditions("steady-state")
    outlet = exchanger.cold_side_outlet
    minimise_over_time(m, lambda t: (outlet.temperature[t] - 325) ** 2 + 1e-3 * (flow[t] - 60) ** 2)
    return m, {"subsystems": [exchanger], "time": fs.time, "inputs": [flow]}


def full_exchanger():
    m, arguments = _exchanger(units.HeatExchanger)
    m.fs.exchanger.overall_heat_transfer_coefficient.fix(0.5)
    return m, arguments


def lumped_capacitance():
    """The exchanger's wall holds heat too."""
    m, arguments = _exchanger(units.HeatExchangerLumpedCapacitance, dynamic_heat_balance=True)
    exchanger = m.fs.exchanger
    exchanger.ua_hot_side.fix(20)
    exchanger.ua_cold_side.fix(20)
    exchanger.heat_capacity_wall = 200
    exchanger.dT_wall_dt[0].fix(0)
    return m, arguments


def blended_tank():
    """A Mixer feeds a liquid-full vessel, whose composition and density follow the moved flow."""
    m, fs = flowsheet(dynamic=True)
    fs.props = benzene_toluene("Liq")
    fs.mixer = units.Mixer(property_package=fs.props, dynamic=False, has_holdup=False)
    fs.tank = units.Heater(property_package=fs.props, has_holdup=True)
    fs.pipe = Arc(source=fs.mixer.outlet, destination=fs.tank.inlet)
    join(m)
    feed_mixture(fs.mixer.inlet_1, 60, 300)
    feed_mixture(fs.mixer.inlet_2, None, 330, 2e5)
    fs.mixer.inlet_2.mole_frac_comp[:, "benzene"].fix(0.9)
    fs.mixer.inlet_2.mole_frac_comp[:, "toluene"].fix(0.1)
    fs.tank.heat_duty.fix(0)
    fs.tank.control_volume.volume.fix(0.2)
    flow = fs.mixer.inlet_2.flow_mol
    manipulate(flow, 1, 100, 20)
    fs.fix_initial_conditions("steady-state")
    share = fs.tank.outlet.mole_frac_comp
    minimise_over_time(m, lambda t: 1e3 * (share[t, "benzene"] - 0.7) ** 2 + 1e-4 * flow[t] ** 2)
    return m, {"subsystems": [fs.mixer, fs.tank], "time": fs.time, "inputs": [flow]}


def _heated_vessel(properties, feed, temperature, **options):
    m, fs = flowsheet(dynamic=True)
    fs.props = properties
    fs.vessel = vessel = units.Heater(property_package=fs.props, has_holdup=True, **options)
    join(m)
    feed(vessel.inlet)
    manipulate(vessel.heat_duty, -1e6, 1e6, 0)
    fs.fix_initial_conditions("steady-state")
    minimise_over_time(
        m, lambda t: (vessel.outlet.temperature[t] - temperature) ** 2 + 1e-10 * vessel.heat_duty[t] ** 2
    )
    return m, {"subsystems": [vessel], "time": fs.time, "inputs": [vessel.heat_duty]}


def component_flows():
    """A liquid-full Heater with the state variables FcTP, whose tie the pattern of the equations does not show."""

    def feed(port):
        port.flow_mol_comp.fix(50)
        port.temperature.fix(300)
        port.pressure.fix(101325)

    m, arguments = _heated_vessel(benzene_toluene("Liq", by_component=True), feed, 320)
    m.fs.vessel.control_volume.volume.fix(0.2)
    return m, arguments


def boiling_vessel():
    """A Heater that holds both phases, in equilibrium and in fixed shares of its volume."""
    m, arguments = _heated_vessel(
        benzene_toluene(), lambda port: feed_mixture(port, 100, 368), 369, has_phase_equilibrium=True
    )
    m.fs.vessel.control_volume.volume.fix(20)
    m.fs.vessel.control_volume.phase_fraction[:, "Liq"].fix(0.01)
    return m, arguments


BUILDERS = (
    *(heaters, gas_heaters, component_flows, boiling_vessel, gas_tank, gas_tanks, gas_pid),
    *(pfr, full_exchanger, lumped_capacitance, blended_tank),
)
