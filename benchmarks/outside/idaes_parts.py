"""What the IDAES flowsheets share: property packages, feeds and the discretisation."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.properties.modular_properties.pure import RPP4, Perrys
from idaes.models.properties.modular_properties.state_definitions import FcTP

_OF_EQUILIBRIUM = ("phases_in_equilibrium", "phase_equilibrium_state", "bubble_dew_method", "phase_equilibrium_form")
_SOLUTION = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}  # mol/m³


def flowsheet(*, dynamic):
    m = pyo.ConcreteModel()
    options = {"time_set": [0, 50], "time_units": pyo.units.s} if dynamic else {}
    m.fs = FlowsheetBlock(dynamic=dynamic, **options)
    return m, m.fs


def benzene_toluene(phase=None, *, by_component=False):
    """IDAES's ideal mixture, in both phases or in one."""
    left_out = _OF_EQUILIBRIUM if phase else ()
    options = _without(configuration, left_out)
    options["components"] = {name: _without(one, left_out) for name, one in configuration["components"].items()}
    for component in options["components"].values():
        # The example lacks what compressors and some exchangers ask for. No result depends on this entropy.
        component |= {"cp_mol_liq_comp": Perrys, "entr_mol_ig_comp": RPP4}
        entropy = {"entr_mol_form_vap_comp_ref": (0, pyo.units.J / pyo.units.mol / pyo.units.K)}
        component["parameter_data"] = component["parameter_data"] | entropy
    if phase:
        options["phases"] = {phase: configuration["phases"][phase]}
    if by_component:
        bounds = configuration["state_bounds"]
        options["state_definition"] = FcTP
        options["state_bounds"] = _without(bounds, ["flow_mol"]) | {"flow_mol_comp": bounds["flow_mol"]}
    return GenericParameterBlock(**options)


def _without(options, keys):
    return {key: value for key, value in options.items() if key not in keys}


def add_saponification(fs):
    fs.props = SaponificationParameterBlock()
    fs.rates = SaponificationReactionParameterBlock(property_package=fs.props)
    return {"property_package": fs.props, "reaction_package": fs.rates}


def feed_mixture(port, flow, temperature, pressure=101325):
    """Half and half. What is None stays free."""
    port.mole_frac_comp.fix(0.5)
    for variable, value in ((port.flow_mol, flow), (port.temperature, temperature), (port.pressure, pressure)):
        if value is not None:
            variable.fix(value)


def feed_solution(port):
    """All but its temperature."""
    port.flow_vol.fix(1e-3)
    port.pressure.fix(101325)
    for species, concentration in _SOLUTION.items():
        port.conc_mol_comp[:, species].fix(concentration)


def join(m):
    """Expand the Arcs, and discretise the time if there is one."""
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    if m.fs.config.dynamic:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5, wrt=m.fs.time)


def manipulate(variable, lower, upper, start):
    variable.unfix()
    variable.setlb(lower)
    variable.setub(upper)
    for member in variable.values():
        member.set_value(start)
    variable[0].fix()


def minimise_over_time(m, rule):
    m.cost = pyo.Objective(expr=sum(rule(t) for t in list(m.fs.time)[1:]))
