"""A Pyomo solver is refused a flowsheet that it would misread, and solves one that it reads rightly."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.util.check_units import assert_units_consistent
from pyomo.util.model_size import build_model_size_report

import dmpc_pyomo as dmpc

pytest.importorskip("highspy")
pytest.importorskip("pyomo_pounce")


def balance(b, k):
    return b.x.dot[k] == b.gain * b.u[k] - b.x[k]


def lag():
    fs = dmpc.Flowsheet(1, 3)
    fs.a = b = dmpc.Subsystem()
    b.gain = pyo.Var(initialize=2)
    b.x = dmpc.State(fs.time, initial=0)
    b.u = dmpc.Input(fs.time, initial=1)
    b.balance = pyo.Constraint(fs.time, rule=balance)
    b.u.fix()
    return fs


def mills():
    fs = dmpc.Flowsheet()
    fs.mill = dmpc.Subsystem(range(2))
    for b in fs.mill.values():
        b.power = pyo.Var(bounds=(0, 10))
        b.cost = dmpc.Cost(expr=(b.power - 6) ** 2)
    fs.total = pyo.Objective(expr=sum(b.cost for b in fs.mill.values()))
    return fs


def solve(model):
    pyo.SolverFactory("pounce").solve(model)


@pytest.mark.parametrize(
    "call",
    [
        solve,
        lambda fs: solve(fs.a),
        lambda fs: solve(fs.clone()),
        lambda fs: pyo.SolverFactory("appsi_highs").solve(fs),
        lambda fs: SolverFactory("highs").solve(fs),
        *(lambda fs, kind=kind: fs.write(f"model.{kind}") for kind in ("nl", "lp", "mps", "gms", "bar")),
    ],
)
def test_every_interface_is_refused_a_flowsheet_with_time(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fs = lag()
    fs.a.error = pyo.Objective(expr=(fs.a.x[3] - 1) ** 2)
    with pytest.raises(dmpc.DmpcError, match=r"'a\.x'.*dmpc\.central_problem"):
        call(fs)


def test_a_flowsheet_inside_another_model_is_refused():
    model = pyo.ConcreteModel()
    model.case = lag()
    model.error = pyo.Objective(expr=(model.case.a.x[3] - 1) ** 2)
    with pytest.raises(dmpc.DmpcError, match="central_problem"):
        solve(model)


def test_parmest_is_refused():
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.experiment import Experiment

    class Record(Experiment):
        def get_labeled_model(self):
            fs = lag()
            fs.a.gain.fix()
            fs.experiment_outputs = pyo.Suffix(direction=pyo.Suffix.LOCAL)
            fs.experiment_outputs[fs.a.x[3]] = 1.0
            fs.unknown_parameters = pyo.Suffix(direction=pyo.Suffix.LOCAL)
            fs.unknown_parameters[fs.a.gain] = pyo.ComponentUID(fs.a.gain)
            return fs

    with pytest.raises(dmpc.DmpcError, match="central_problem"):
        parmest.Estimator([Record()], obj_function="SSE").theta_est()


def test_pyomos_other_tools_still_read_it():
    fs = pickle.loads(pickle.dumps(lag().clone()))
    text = io.StringIO()
    fs.pprint(ostream=text)
    assert_units_consistent(fs)
    assert "balance" in text.getvalue()
    assert build_model_size_report(fs).activated.constraints == len(fs.time)


def test_a_steady_state_is_found_with_the_rates_fixed():
    fs = lag()
    fs.a.gain.fix()
    fs.a.x.dot.fix(0)
    fs.nothing = pyo.Objective(expr=0)
    solve(fs)
    assert fs.a.x[3].value == pytest.approx(2)


def test_a_plant_with_no_time_is_solved_unless_a_coupling_or_its_cost_would_be_missed():
    fs = mills()
    solve(fs)
    assert fs.mill[0].power.value == pytest.approx(6, abs=1e-6)
    fs.feeder = dmpc.SharedResource(uses=[b.power for b in fs.mill.values()], capacity=10)
    with pytest.raises(dmpc.DmpcError, match="the shared resource 'feeder'"):
        solve(fs)
    fs.feeder.deactivate()
    fs.mill[1].feed = dmpc.Interaction()
    fs.belt = dmpc.Link(source=fs.mill[0].power, target=fs.mill[1].feed)
    with pytest.raises(dmpc.DmpcError, match="the link 'belt'"):
        solve(fs)
    fs.belt.deactivate()
    solve(fs)
    fs.total.deactivate()
    with pytest.raises(dmpc.DmpcError, match=r"the cost 'mill\[0\]\.cost'"):
        solve(fs)
