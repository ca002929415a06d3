"""Names whose indices are strings of digits, as EPANET's and MATPOWER's are, with and without Pyomo's quotes."""

import pickle

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import dmpc_pyomo as dmpc
from dmpc_pyomo._names import either_spelling, respelled, spelled, unquoted

SPELLINGS = pytest.mark.parametrize("spell", [str, unquoted], ids=["quoted", "unquoted"])
LEVEL, PUMP, TARGET = "tank['7'].level['2']", "tank['7'].pump['9']", "tank['7'].target['2']"


def network():
    fs = dmpc.Flowsheet(sample_time=1, horizon=2)
    fs.tank = dmpc.Subsystem(["7"])
    b = fs.tank["7"]
    b.level, b.pump = dmpc.State(fs.time, ["2"], initial=1), dmpc.Input(fs.time, ["9"], initial=0)
    b.target = dmpc.Signal(fs.time, ["2"], initial=0)
    b.rate = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k, "2"] == b.pump[k, "9"])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k, "2"] - b.target[k, "2"]) ** 2)
    return fs


@SPELLINGS
def test_a_controller_takes_and_gives_either(spell):
    controller = dmpc.Controller(network())
    move = controller.step({spell(LEVEL): 1.5}, {spell(TARGET): 0.5}, applied={spell(PUMP): 0.0})
    assert list(move.inputs) == [PUMP]
    assert move.inputs[spell(PUMP)] == pytest.approx(-1, abs=1e-5)
    assert move.plan[spell(LEVEL)].iloc[-1] == pytest.approx(0.5, abs=1e-5)
    held = controller.step({spell(LEVEL): 1.5}, applied={spell(PUMP): 0.25}, manual=[spell(PUMP)])
    assert held.inputs[spell(PUMP)] == 0.25


@SPELLINGS
def test_scenarios_and_results_take_either(spell, tmp_path):
    assert dmpc.solve(network()).values[spell(PUMP)][0] == pytest.approx(-1, abs=1e-5)
    run = dmpc.simulate(network(), 2, scenario=pd.DataFrame({spell(TARGET): [3.0]}, index=[0.0]))
    run.save(tmp_path / "run")
    loaded = dmpc.load(tmp_path / "run")
    assert loaded == run
    for rows in (run.trajectories, loaded.trajectories):
        assert LEVEL in list(rows)
        assert rows[spell(LEVEL)].iloc[-1] == rows.loc[2.0, spell(LEVEL)] == pytest.approx(3, abs=1e-5)


@SPELLINGS
def test_decompose_takes_either(spell):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.tank = pyo.Block(["7"])
    b = m.tank["7"]
    b.level, b.pump = pyo.Var(m.t, initialize=1), pyo.Var(m.t, ["9"])
    b.rise = DerivativeVar(b.level)
    b.rate = pyo.Constraint(m.t, rule=lambda b, t: b.rise[t] == b.pump[t, "9"])
    m.cost = pyo.Objective(expr=b.level[2] ** 2)
    options = {"inputs": [spell(PUMP)], "sample_time": 1, "rate_limit": {spell(PUMP): 0.1}}
    dmpc.solve(dmpc.decompose(m, [spell("tank['7']")], time=m.t, **options))
    assert b.level[2].value == pytest.approx(0.7, abs=1e-5)


def test_a_name_that_exists_is_never_taken_for_another():
    known = ["x[2]", "x['2']", "y['1',2]", "y[1,'2']", "z['a.b','-1.5']"]
    meant = [spelled(name, known) for name in ("x[2]", "x['2']", "y[1,2]", "z['a.b',-1.5]")]
    assert meant == ["x[2]", "x['2']", "y[1,2]", "z['a.b','-1.5']"]
    assert respelled({"x[2]": 1, "x['2']": 2}, known) == {"x[2]": 1, "x['2']": 2}


def test_both_spellings_at_once_are_refused():
    with pytest.raises(dmpc.DmpcError, match="given twice"):
        dmpc.Controller(network()).step({LEVEL: 1.0, unquoted(LEVEL): 2.0})


def test_a_table_is_otherwise_an_ordinary_one():
    plain = pd.DataFrame({"a['2']": [1.0, 2.0], "b": [3.0, 4.0]})
    table = either_spelling(plain)
    assert table[["a[2]", "b"]].equals(plain) and table.to_csv() == plain.to_csv()
    assert table.tail(1)["a[2]"].item() == table.iloc[-1]["a[2]"] == 2
    assert pickle.loads(pickle.dumps(table)).equals(plain)
    with pytest.raises(KeyError):
        table["a[3]"]
    assert either_spelling(plain[["b"]]).columns.__class__ is pd.Index
