"""Steady-state Pyomo models through `decompose`, against the same models solved directly."""

import io

import networks
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_models import random_blocks, solve_directly, values
from pyomo.network import Arc, Port

import dmpc_pyomo as dmpc


def duals(model):
    return {one.name: model.dual[one] for one in model.component_data_objects(pyo.Constraint, active=True)}


def printed(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def pair():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    for b, wish in ((m.a, 3), (m.b, 2)):
        b.x, b.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=1)
        b.cost = pyo.Expression(expr=(b.x - wish) ** 2 + b.y**2)
    m.a.law = pyo.Constraint(expr=m.a.y == 0.1 * m.a.x**2)
    m.b.law = pyo.Constraint(expr=m.b.y == 0.2 * m.a.x * m.b.x)
    m.limit = pyo.Param(initialize=3, mutable=True)
    m.water = pyo.Constraint(expr=m.a.x + m.b.x <= m.limit)
    m.cost = pyo.Objective(expr=m.a.cost + m.b.cost)
    return m


def assert_solves(m, flowsheet):
    reference = solve_directly(m.clone())
    solution = dmpc.solve(flowsheet)
    assert solution.objective == pytest.approx(pyo.value(next(reference.component_data_objects(pyo.Objective))), 1e-6)
    assert values(m) == pytest.approx(values(reference), rel=1e-4, abs=1e-4)
    return solution, reference


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_random_block_problems_give_the_central_solution_and_multipliers(seed):
    m = random_blocks(seed)
    solution, reference = assert_solves(m, dmpc.decompose(m, [m.block]))
    assert duals(m) == pytest.approx(duals(reference), rel=1e-4, abs=1e-4)
    for coupling in reference.coupling.values():
        price = -reference.dual[coupling] * int(m.goal.sense)
        assert solution.prices[coupling.name] == pytest.approx(price, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("build", [networks.gas_network, networks.power_network, networks.recycle_flowsheet])
def test_nonconvex_networks_reach_the_central_optimum_from_a_flat_start(build):
    m, blocks = build()
    reference = build()[0]
    pyo.TransformationFactory("network.expand_arcs").apply_to(reference)
    best = pyo.value(next(solve_directly(reference).component_data_objects(pyo.Objective)))
    solution = dmpc.solve(dmpc.decompose(m, blocks))
    assert solution.rounds <= 30
    assert pyo.value(next(m.component_data_objects(pyo.Objective))) == pytest.approx(best, rel=1e-6)
    assert values(m) == pytest.approx(values(reference), rel=1e-4, abs=1e-4)


def test_only_the_values_of_the_model_change():
    m = pair()
    before = printed(m)
    flowsheet = dmpc.decompose(m, [m.a, m.b])
    assert printed(m) == before
    assert_solves(m, flowsheet)
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(1)
    assert printed(m) == before


def test_later_changes_to_the_model_count():
    m = pair()
    flowsheet = dmpc.decompose(m, iter([m.a, m.b]))
    changes = [
        lambda: m.limit.set_value(2),
        lambda: m.a.x.setub(0.8),
        lambda: m.b.x.fix(0.5),
        m.water.deactivate,
        lambda: m.add_component("floor", pyo.Constraint(expr=m.a.y + m.b.y <= 0.1)),
    ]
    for change in changes:
        change()
        assert_solves(m, flowsheet)


def test_a_subsystem_may_be_several_blocks_and_have_a_name():
    m, blocks = networks.gas_network(nodes=4)
    solution, _ = assert_solves(m, dmpc.decompose(m, {"west": blocks[:2], "east": "region[2]"}))
    assert any(name.endswith("@west") for name in solution.prices)
    assert list(dmpc.local_problems(dmpc.decompose(m, [blocks[:2], blocks[2]]))) == ["region[0]+region[1]", "region[2]"]


def piped(outlet_units=None, inlet_units=None):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.power, m.b.power = pyo.Var(initialize=1, units=outlet_units), pyo.Var(initialize=1, units=inlet_units)
    m.a.port, m.b.port = Port(initialize={"power": m.a.power}), Port(initialize={"power": m.b.power})
    m.line = Arc(source=m.a.port, destination=m.b.port)
    m.cost = pyo.Objective(expr=1e-6 * (m.a.power - 1000) ** 2 + (m.b.power - 3) ** 2)
    return m


@pytest.mark.parametrize("is_expanded", [False, True])
def test_an_arc_is_a_link_that_converts_units(is_expanded):
    pytest.importorskip("pint")
    m = piped(pyo.units.kW, pyo.units.MW)
    if is_expanded:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    solution = dmpc.solve(dmpc.decompose(m, [m.a, m.b]))
    assert (m.a.power.value, m.b.power.value) == pytest.approx((2000, 2))
    assert solution.prices == {"line.power": pytest.approx(2)}


def test_an_arc_between_unlike_units_is_refused():
    pytest.importorskip("pint")
    m = piped(pyo.units.kW, pyo.units.kg / pyo.units.s)
    with pytest.raises(dmpc.DmpcError, match="'line.power' joins a quantity in kW to one in kg/s"):
        dmpc.decompose(m, [m.a, m.b])


def test_scaling_factors_size_the_variables_and_leave_the_answer():
    m = pair()
    m.a.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.a.scaling_factor[m.a.x] = 0.25
    flowsheet = dmpc.decompose(m, [m.a, m.b])
    solution, _ = assert_solves(m, flowsheet)
    a, b = solution._solved.problem.subsystems
    assert a.scale[a.variable_names.index("a.x")] == b.scale[b.variable_names.index("a.x@b")] == 4


def _external(m):
    m.table = pyo.ExternalFunction(lambda x: x**2)
    m.a.fit = pyo.Constraint(expr=m.table(m.a.x) <= 4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.water.set_value(m.a.x * m.b.x <= 1), "'water' cannot be split between 'a', 'b'"),
        (lambda m: m.cost.set_value((m.a.x - m.b.x) ** 2), "objective 'cost' cannot be split"),
        (lambda m: setattr(m.a.x, "domain", pyo.Integers), "'a.x' is an integer"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.a.x)), "several active objectives"),
        (_external, "'a.fit' calls the external function 'table'"),
        (lambda m: (m.a.x.fix(3), m.b.x.fix(3)), "'water' has no free variable"),
    ],
)
def test_what_cannot_be_split_is_refused_by_name(spoil, message):
    m = pair()
    spoil(m)
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.decompose(m, [m.a, m.b])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: dmpc.decompose("model"), "not str"),
        (lambda m: dmpc.decompose(pyo.AbstractModel()), "create_instance"),
        (lambda m: dmpc.decompose(dmpc.Flowsheet()), "Flowsheet already"),
        (lambda m: dmpc.decompose(m, []), "subsystems is empty"),
        (lambda m: dmpc.decompose(m, [m.a, m.a]), "listed twice"),
        (lambda m: dmpc.decompose(m, [m.a, pair().b]), "another model"),
        (lambda m: dmpc.decompose(m, ["a", "bb"]), "Did you mean 'b'"),
        (lambda m: dmpc.decompose(m, 2), "parts=2"),
        (lambda m: dmpc.decompose(m, [m.a], parts=2), "either"),
        (lambda m: dmpc.decompose(m, parts=0), "parts must be"),
        (lambda m: dmpc.decompose(m, [m.a], sample_time=1), "time=m.t"),
        (lambda m: dmpc.decompose(m, subsystem=[m.a]), "Did you mean 'subsystems'"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        call(pair())


def test_a_proposed_partition_is_no_worse_than_the_modellers_own():
    pytest.importorskip("pymetis")
    m, blocks = networks.gas_network()
    by_region = len(dmpc.solve(dmpc.decompose(m, blocks)).prices)
    m = networks.gas_network()[0]
    flowsheet = dmpc.decompose(m, parts=3)
    solution, _ = assert_solves(m, flowsheet)
    assert len(flowsheet.partition.subsystems) == 3
    assert flowsheet.partition.couplings == len(solution.prices) <= by_region
    assert dmpc.solve(dmpc.decompose(m, flowsheet.partition.subsystems)).prices.keys() == solution.prices.keys()


def test_a_flat_model_is_cut_at_its_weakest_place():
    pytest.importorskip("pymetis")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), initialize=1)
    m.tie = pyo.ConstraintList()
    for group in ([0, 2, 4, 6, 8], [1, 3, 5, 7, 9]):
        for i, j, k in zip(group, group[1:] + group[:1], group[2:] + group[:2], strict=True):
            m.tie.add(m.x[i] ** 2 + (m.x[j] - m.x[k]) ** 2 <= 4)
    m.cost = pyo.Objective(expr=sum((x - i) ** 2 for i, x in m.x.items()) + (m.x[0] - m.x[9]) ** 2)
    flowsheet = dmpc.decompose(m)
    assert flowsheet.partition.couplings == 1
    assert_solves(m, flowsheet)
    with pytest.raises(dmpc.DmpcError, match="too few for 11 parts"):
        dmpc.decompose(m, parts=11)


def test_check_shows_what_was_generated(tmp_path, capsys):
    from dmpc_pyomo.cli import main

    file = tmp_path / "own.py"
    file.write_text(
        "import dmpc_pyomo as dmpc\nfrom test_decompose import pair\n"
        "def build():\n    m = pair()\n    return dmpc.decompose(m, [m.a, m.b])\n"
    )
    assert main(["check", str(file)]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for line in ("Link 'a.x@b'", "Priced coupling 'water' (<=) of 'a', 'b'", "'cost' is minimised"):
        assert line in shown
