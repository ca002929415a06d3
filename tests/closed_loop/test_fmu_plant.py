"""An FMU as the plant. The tests compile their own."""

import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import outside_tanks
import pandas as pd
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401
from outside_tanks import Tanks, build
from scipy.integrate import solve_ivp

import dmpc_pyomo as dmpc

fmus = pytest.importorskip("fmus")
pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")

NAMES = {"a.h": "h1", "b.h": "h2", "a.pump": "pump", "a.leak": "leak"}
AGREEING = {own: name for name, own in NAMES.items()}
UPSETS = pd.DataFrame({"time": [0, 2], "a.leak": [0, 0.2], "b.target": [1.5, 1.2]})
STEPS = 4
EXCHANGED = ["ModelExchange"]
STEPPED = ["CoSimulation"]
KINDS = pytest.mark.parametrize(("version", "interfaces"), [(2, EXCHANGED), (3, EXCHANGED), (2, STEPPED), (3, STEPPED)])


def fmu(*kind, **options):
    return fmus.build("tanks.fmu", *kind, **options)


def assert_same_run(plant, flowsheet=None, **options):
    own = dmpc.simulate(build(**flowsheet or {}), STEPS, scenario=UPSETS, **options)
    run = dmpc.simulate(build(**flowsheet or {}), STEPS, scenario=UPSETS, plant=plant, **options)
    assert run.cost == pytest.approx(own.cost, rel=1e-4)
    pd.testing.assert_frame_equal(run.trajectories, own.trajectories, atol=1e-4)
    return run


@pytest.mark.slow
@KINDS
def test_an_fmu_gives_the_flowsheets_own_run(version, interfaces):
    run = assert_same_run(dmpc.FmuPlant(fmu(version, interfaces), NAMES))
    assert run.modelled == ("a.out", "b.feed")


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_one_euler_step_a_call_is_not_trusted(version):
    path = fmu(version, euler=True)
    run = assert_same_run(dmpc.FmuPlant(path, NAMES))
    trusting = dmpc.simulate(build(), STEPS, scenario=UPSETS, plant=dmpc.FmuPlant(path, NAMES, step=1))
    assert trusting.cost != pytest.approx(run.cost, rel=0.05)


@pytest.mark.slow
def test_euler_steps_that_are_unstable_are_shortened(caplog):
    plant = dmpc.FmuPlant(fmu(euler=True), parameters={"k": 10, "burst": 1.5})
    plant.advance({"pump": 5}, {}, 2)
    assert plant.read()["h1"] == pytest.approx(0.25, rel=1e-4)
    assert not caplog.text


@pytest.mark.slow
def test_steps_that_never_suffice_are_reported(caplog, monkeypatch):
    monkeypatch.setattr("dmpc_pyomo.closed_loop.outside.fmu.co_simulation._MOST_STEPS", 16)
    dmpc.simulate(build(), 2, plant=dmpc.FmuPlant(fmu(euler=True), NAMES))
    assert caplog.text.count("still depends on the length of its steps with 16 of them a sample: 'h2'") == 1


def test_a_fixed_step_is_kept_and_must_divide_the_sample():
    plant = dmpc.FmuPlant(fmu(euler=True, fixed_step=0.5))
    plant.advance({"pump": 1}, {}, 1)
    assert plant.read()["h1"] == pytest.approx(1.25 + 0.5 * (1 - 0.5 * 1.25**0.5))
    with pytest.raises(dmpc.DmpcError, match=r"fixed step, 0\.5, does not divide the sample"):
        plant.advance({}, {}, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flowsheet", "options"), [({"every": 2}, {}), ({"hidden": True}, {}), ({}, {"estimator": "kalman"})], ids=str
)
def test_names_that_agree_need_no_map(flowsheet, options):
    plant = dmpc.FmuPlant(fmu(2, EXCHANGED + STEPPED, euler=True, renamed=AGREEING))
    assert "model exchange" in repr(plant)
    assert_same_run(plant, flowsheet, **options)


@pytest.mark.slow
def test_a_subclass_can_add_a_dead_time():
    class Late(dmpc.FmuPlant):
        pump = 0.5

        def advance(self, inputs, signals, duration):
            super().advance({"a.pump": self.pump}, signals, duration / 4)
            super().advance(inputs, signals, 3 * duration / 4)
            self.pump = inputs["a.pump"]

    assert_same_run(Late(fmu(3), NAMES), {"pump_lag": 0.25})


def test_each_run_starts_anew_and_no_files_are_left(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    plant = dmpc.FmuPlant(fmu(), NAMES, parameters={"k": 0.6})
    assert isinstance(plant, dmpc.Plant)
    costs = [dmpc.simulate(build(), 2, plant=one).cost for one in (plant, plant, Tanks(k=0.6))]
    assert costs == pytest.approx([costs[2]] * 3, rel=1e-6)
    assert list(tmp_path.glob("dmpc-fmu-*"))
    plant.close()
    assert not list(tmp_path.glob("dmpc-fmu-*"))


def test_an_arrays_elements_and_a_sensors_variable_are_found():
    fs = build()
    fs.b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: b.h[k], noise=0)
    plant = dmpc.FmuPlant(fmu(3), NAMES | {"a.h": "levels[1]", "b.h": "levels[2]"})
    run = dmpc.simulate(fs, 3, plant=plant)
    assert run.trajectories["b.gauge"].to_numpy() == pytest.approx(dmpc.simulate(fs, 3).trajectories["b.h"], rel=1e-6)


@pytest.mark.parametrize("version", [2, 3])
def test_model_exchange_stops_at_events_in_state_and_in_time(version):
    plant = dmpc.FmuPlant(fmu(version, EXCHANGED), parameters={"dump": 1.8, "flush": 0.3})
    for _ in range(2):
        plant.advance({"pump": 2, "bypass": 1}, {}, 1)

    def rates(_, h):
        return [2 - 0.5 * h[0] ** 0.5, 0.5 * h[0] ** 0.5 - h[1] ** 0.5]

    def is_full(_, h):
        return h[0] - 1.8

    is_full.terminal = True
    levels = solve_ivp(rates, (0, 0.3), [1, 1], rtol=1e-11).y[:, -1] * [1, 0.5]
    course = solve_ivp(rates, (0.3, 2), levels, events=is_full, rtol=1e-11, atol=1e-12)
    while course.status == 1:
        course = solve_ivp(rates, (course.t[-1], 2), course.y[:, -1] * [0.5, 1], events=is_full, rtol=1e-11, atol=1e-12)
    assert [plant.read()[name] for name in ("h1", "h2", "dumps")] == pytest.approx([*course.y[:, -1], 3], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "factor"), [("cm", 0.01), ("hand", 0.1016)])
def test_declared_units_are_converted(unit, factor):
    fs = build(units={"h": pyo.units.m})
    fs.a.T = pyo.Var(fs.time, initialize=300, units=pyo.units.K)
    fs.a.warmth = pyo.Constraint(fs.time, rule=lambda a, k: a.T[k] == 300)
    plant = dmpc.FmuPlant(fmu(units={"h1": unit, "T": "degC"}), NAMES | {"a.T": "T"}, parameters={"h1": 8})
    first = dmpc.simulate(fs, 1, plant=plant).trajectories.loc[0]
    assert [first["a.h"], first["a.T"]] == pytest.approx([8 * factor, 373.15 + 273.15])


@pytest.mark.slow
def test_units_that_do_not_convert_are_refused():
    with pytest.raises(dmpc.DmpcError, match=r"'a\.h' is in m, but the FMU's 'h1' is in kg\.m-2"):
        dmpc.simulate(build(units={"h": pyo.units.m}), 1, plant=dmpc.FmuPlant(fmu(units={"h1": "kg.m-2"}), NAMES))


def test_the_flowsheets_time_is_turned_into_seconds():
    plant = dmpc.FmuPlant(fmu(), NAMES)
    run = dmpc.simulate(build(sample_time=1 / 60, time_unit="min"), 3, plant=plant)
    assert run.cost == pytest.approx(dmpc.simulate(build(), 3).cost, rel=1e-4)


@KINDS
@pytest.mark.parametrize(
    ("parameters", "message"), [({"burst": 2.1}, "the tank has burst"), ({"end": 1.5}, "ended the simulation")]
)
def test_a_failure_has_the_fmus_own_words(version, interfaces, parameters, message, monkeypatch):
    monkeypatch.setattr("dmpc_pyomo.closed_loop.outside.fmu.co_simulation._STEPS_TO_BELIEVE_A_FAILURE", 8)
    plant = dmpc.FmuPlant(fmu(version, interfaces), NAMES, parameters=parameters)
    fs = build()
    fs.a.pump.setlb(1.3)
    fs.a.pump.setub(1.4)
    with pytest.raises(dmpc.ConvergenceError, match=rf"At time 1 .* 'tanks.fmu' failed: .*{message}") as error:
        dmpc.simulate(fs, STEPS, plant=plant)
    assert len(error.value.run.steps) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {}}, "has no 'a.pump', 'a.h', 'b.h', which the controller needs.* Did you mean 'pump'"),
        ({"names": NAMES | {"a.h": "h11"}}, "has no numeric variable 'h11'. Did you mean 'h1'"),
        ({"names": NAMES | {"a.hh": "h1"}}, "names has 'a.hh', which is no quantity"),
        ({"names": AGREEING}, "The flowsheet's name comes first"),
        ({"names": NAMES | {"a.pump": "k"}}, "does not let 'k' be changed in a run"),
        ({"names": NAMES | {"a.leak": "pump"}}, "would both set the FMU's 'pump'"),
        ({"names": NAMES | {"a.pump": "bypass"}}, "'a.pump' is 0.5, which the FMU's Boolean 'bypass' cannot take"),
        ({"names": ["h1"]}, "names must be a dict"),
        ({"parameters": {"T": 1}}, "does not let 'T' be set"),
        ({"parameters": {"k": np.nan}}, "must be given a finite number"),
        ({"names": NAMES, "parameters": {"leak": 1}}, "leave that out of parameters"),
        ({"interface": "model exchange"}, "is not for model exchange"),
        ({"interface": "model exchange", "step": 1}, "step is for a co-simulation"),
        ({"names": NAMES, "step": 1e-12}, "would take 1e.12 steps"),
        ({"name": NAMES}, "Did you mean 'names'"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.simulate(build(), 1, plant=dmpc.FmuPlant(fmu(), **options))


def test_namesakes_can_be_kept_apart():
    path = fmu(renamed=AGREEING | {"T": "b.target"})
    with pytest.raises(dmpc.DmpcError, match=r"does not let 'b\.target' be changed"):
        dmpc.simulate(build(), 1, plant=dmpc.FmuPlant(path))
    run = dmpc.simulate(build(), 1, plant=dmpc.FmuPlant(path, {"b.target": None}))
    assert run.cost == pytest.approx(dmpc.simulate(build(), 1).cost)


def test_an_input_that_nothing_sets_is_named(caplog):
    dmpc.simulate(build(), 1, plant=dmpc.FmuPlant(fmu(), {"a.h": "h1", "b.h": "h2", "a.pump": "leak"}))
    assert "has the input 'pump', which no input or signal of the flowsheet sets" in caplog.text


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda name, content: (name + ".old", content), "cannot be read as an FMU"),
        (lambda name, content: (name, content[:200]), "cannot be read as an FMU"),
        (lambda name, content: (name.replace("binaries/", "binaries/other"), content), "has no binary for"),
        (lambda name, content: (name, content if name.endswith("xml") else b"text"), "cannot be loaded"),
    ],
)
def test_a_file_that_cannot_run_is_named(edit, message, tmp_path):
    with zipfile.ZipFile(fmu()) as whole, zipfile.ZipFile("bad.fmu", "w") as edited:
        for name in whole.namelist():
            edited.writestr(*edit(name, whole.read(name)))
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.FmuPlant("bad.fmu").read()
    assert Path.cwd() == tmp_path


@pytest.mark.slow
def test_the_commands_take_an_fmu():
    shutil.copy(outside_tanks.__file__, "tanks.py")
    fmu(renamed=AGREEING)
    call("compare tanks.py --plant tanks.fmu --plant-set k=0.6 --strategies price,centralized --steps 2 --out both")
    cost = dmpc.simulate(build(), 2, plant=Tanks(k=0.6)).cost
    assert [dmpc.load(f"both/{one}").cost for one in ("price", "centralized")] == pytest.approx([cost, cost], rel=1e-4)
    assert "There is no file 'other.fmu'" in call("run tanks.py --plant other.fmu", 2)
    assert "Give it as --plant tanks.fmu" in call("run tanks.fmu", 2)


def test_an_input_that_only_the_fmu_has_is_a_disturbance_of_the_scenario(caplog):
    names = {"a.h": "h1", "b.h": "h2", "a.pump": "leak"}
    plant = dmpc.FmuPlant(fmu(), names, parameters={"pump": 0.7})
    fs = build()
    fs.a.pump.setub(0.5)
    run = dmpc.simulate(fs, 3, scenario=pd.DataFrame({"time": [2], "pump": [2]}), plant=plant)
    assert list(run.trajectories["pump"]) == [0.7, 0.7, 2, 2]
    tanks = Tanks()
    for row in run.trajectories.iloc[:3].to_dict("records"):
        tanks.advance({"a.pump": row["pump"]}, {"a.leak": row["a.pump"]}, 1)
    assert run.trajectories["a.h"].iloc[-1] == pytest.approx(tanks.levels[0])
    assert "which no input" not in caplog.text


def test_a_scenarios_unit_is_converted_to_that_of_the_fmus_own_input():
    plant = dmpc.FmuPlant(fmu(units={"pump": "m3.s-1"}), {"a.h": "h1", "b.h": "h2", "a.pump": "leak"})
    run = dmpc.simulate(build(), 1, scenario=pd.DataFrame({"time": [0], "pump [m3/h]": [7200]}), plant=plant)
    assert run.trajectories.loc[0, "pump"] == pytest.approx(2)


def test_the_fmus_time_is_the_clock():
    plant = dmpc.FmuPlant(fmu(2, EXCHANGED), NAMES, parameters={"flush": 7.5})
    levels = dmpc.simulate(build(), 2, plant=plant, start=6).trajectories["b.h"]
    assert levels[1] > 1 > levels[2]
