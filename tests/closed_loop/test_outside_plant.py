"""A plant that is the user's own simulator."""

import shutil
from pathlib import Path

import numpy as np
import outside_tanks
import pandas as pd
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401
from outside_tanks import Tanks, build

import dmpc_pyomo as dmpc
from dmpc_pyomo import models

STEPS = 6
UPSETS = pd.DataFrame({"time": [0, 2, 4], "a.leak": [0, 0.2, 0.1], "b.target": [1.5, 1.5, 1.2]})
SENSORS = ("a.flow", "b.pressure")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flowsheet", "plant", "options"),
    [
        ({}, {}, {}),
        ({}, {}, {"preview": True, "strategy": "centralized"}),
        ({"integral": True}, {}, {}),
        ({"lag": 1.5}, {"lag": 1.5}, {}),
        ({"hidden": True}, {"shows": ["b.h"]}, {}),
        ({"every": 2}, {}, {}),
        ({"sensors": True}, {"shows": SENSORS}, {}),
        ({"sensors": True, "every": 2}, {"shows": SENSORS}, {"estimator": "mhe"}),
    ],
    ids=["plain", "preview", "integral", "delay", "unmeasured", "rates", "kalman", "mhe"],
)
def test_a_plant_with_the_flowsheets_equations_gives_the_same_run(flowsheet, plant, options):
    own = dmpc.simulate(build(**flowsheet), STEPS, scenario=UPSETS, **options)
    run = dmpc.simulate(build(**flowsheet), STEPS, scenario=UPSETS, plant=Tanks(**plant), **options)
    assert run.cost == pytest.approx(own.cost, rel=1e-5)
    pd.testing.assert_frame_equal(run.trajectories, own.trajectories, atol=1e-4)


@pytest.mark.parametrize("flowsheet", [{}, {"hidden": True}, {"every": 2}, {"sensors": True}], ids=str)
def test_the_controller_is_told_only_what_it_measures_and_the_cost_is_the_plants(flowsheet):
    own = dmpc.simulate(build(**flowsheet), STEPS, plant=build(k=0.6, **flowsheet))
    plant = Tanks(k=0.6, shows=["a.h", "b.h", "a.out", *SENSORS * ("sensors" in flowsheet)])
    run = dmpc.simulate(build(**flowsheet), STEPS, plant=plant)
    pd.testing.assert_series_equal(run.steps["cost"], own.steps["cost"], rtol=1e-5)
    columns = run.trajectories.columns.drop("b.feed")
    pd.testing.assert_frame_equal(run.trajectories[columns], own.trajectories[columns], atol=1e-6)
    assert run.modelled == ("b.feed",)


def test_what_is_not_shown_comes_from_the_model_and_is_marked():
    run = dmpc.simulate(build(), 3, plant=Tanks(k=0.6))
    assert run.modelled == ("a.out", "b.feed")
    assert run.trajectories["a.out"].to_numpy() == pytest.approx(0.5 * np.sqrt(run.trajectories["a.h"]))
    assert dmpc.load(run.save("run")).modelled == run.modelled


def test_a_links_target_follows_a_source_that_is_shown():
    rows = dmpc.simulate(build(), 3, plant=Tanks(k=0.6, shows=["a.h", "b.h", "a.out"])).trajectories[1:]
    assert rows["b.feed"].to_numpy() == pytest.approx(0.6 * np.sqrt(rows["a.h"]))


def test_variables_in_a_loop_with_a_shown_one_stay_the_models():
    fs = build()
    a = fs.a
    a.head = pyo.Var(fs.time, initialize=1)
    a.line = pyo.Constraint(fs.time, rule=lambda a, k: a.head[k] == a.h[k] - 1e-3 * a.out[k])
    a.del_component(a.valve)
    a.valve = pyo.Constraint(fs.time, rule=lambda a, k: a.out[k] == 0.5 * pyo.sqrt(a.head[k]))
    rows = dmpc.simulate(fs, 2, plant=Tanks(k=0.6, shows=["a.h", "b.h", "a.out"])).trajectories[1:]
    assert rows["a.head"].to_numpy() == pytest.approx(rows["a.h"] - 5e-4 * np.sqrt(rows["a.h"]), rel=1e-6)
    assert rows["b.feed"].to_numpy() == pytest.approx(rows["a.out"])


def metered(integral=False, discrete=False):
    """A motor whose power is billed and draws on a feeder."""
    fs = dmpc.Flowsheet(sample_time=0.5, horizon=3)
    t = fs.time
    fs.mill = b = dmpc.Subsystem()
    b.stock = dmpc.State(t, initial=0, discrete=discrete)
    b.speed = dmpc.Input(t, initial=0, bounds=(0, 1))
    b.order = dmpc.Signal(t, initial=[1, 0, 0.5, 0.5])
    b.power = pyo.Var(t, initialize=0)
    b.bill = pyo.Var(t, initialize=0)
    gain = (lambda k: 2 * (b.stock[k] - b.stock.previous[k])) if discrete else (lambda k: b.stock.dot[k])
    b.balance = pyo.Constraint(t, rule=lambda b, k: gain(k) == b.speed[k])
    b.quota = pyo.Constraint(t, rule=lambda b, k: b.speed[k] >= b.order[k])
    b.motor = pyo.Constraint(t, rule=lambda b, k: b.power[k] == 1e6 * b.speed[k])
    b.tariff = pyo.Constraint(t, rule=lambda b, k: b.bill[k] == 2e-6 * b.power[k])
    b.cost = dmpc.Cost(t, rule=lambda b, k: b.bill[k], integral=integral)
    fs.feeder = dmpc.SharedResource(t, uses=[b.power], capacity=1.2e6)
    return fs


class WornMill:
    stock = speed = 0.0

    def read(self):
        return {"mill.stock": self.stock, "mill.power": 1.5e6 * self.speed}

    def advance(self, inputs, signals, duration):
        self.speed = inputs["mill.speed"]
        self.stock += 0.9 * duration * self.speed


@pytest.mark.parametrize("options", [{}, {"integral": True}, {"discrete": True}], ids=str)
def test_costs_and_uses_follow_a_variable_that_is_shown(options):
    run = dmpc.simulate(metered(**options), 4, "centralized", plant=WornMill(), preview=False)
    power = 1.5e6 * np.array([1, 0, 0.5, 0.5])
    length = 0.5 if "integral" in options else 1
    assert run.steps["cost"].to_numpy() == pytest.approx(2e-6 * power * length, abs=1e-5)
    assert run.trajectories["feeder.use"].to_numpy()[:4] == pytest.approx(power, abs=10)
    assert run.resources["feeder.use by mill"].to_numpy() == pytest.approx(power, abs=10)


def test_an_integral_cost_follows_the_plant_and_not_its_model():
    true = dmpc.simulate(build(integral=True), STEPS, plant=build(k=0.8, integral=True))
    run = dmpc.simulate(build(integral=True), STEPS, plant=Tanks(k=0.8, shows=["a.h", "b.h", "a.out"]))
    assert run.cost == pytest.approx(true.cost, rel=0.02)


def test_a_shown_value_that_the_equations_cannot_take_still_counts(caplog):
    fs = build()
    fs.a.root = pyo.Var(fs.time, initialize=1)
    fs.a.square = pyo.Constraint(fs.time, rule=lambda a, k: a.root[k] ** 2 == a.out[k])
    run = dmpc.simulate(fs, 3, "centralized", plant=Garbled(lambda read: read | {"a.out": -3}))
    assert caplog.text.count("follow the states alone") == 1
    assert run.steps["cost"].iloc[-1] == pytest.approx(0.9 + (run.trajectories["b.h"].iloc[-1] - 1.5) ** 2, abs=0.05)


def test_an_estimated_signal_counts_in_what_the_model_gives():
    def leaking():
        fs = build()
        fs.a.bill = dmpc.Cost(fs.time, rule=lambda a, k: 100 * a.leak[k])
        return fs

    class Leaking(Tanks):
        def advance(self, inputs, signals, duration):
            super().advance(inputs, {"a.leak": 0.2}, duration)

    run = dmpc.simulate(leaking(), STEPS, plant=Leaking, estimator=dmpc.Estimator(disturbances=["a.leak"]))
    estimate = run.trajectories["a.leak.estimate"].iloc[-1]
    assert estimate > 0.05
    assert run.steps["cost"].iloc[-1] == pytest.approx(100 * estimate, abs=0.5)


def test_the_outputs_of_a_discrete_model_follow_the_measured_states():
    def flowsheet():
        fs = dmpc.Flowsheet(sample_time=1, horizon=4)
        fs.unit = b = dmpc.Subsystem()
        b.y = pyo.Var(fs.time, initialize=0)
        b.x = dmpc.State(fs.time, initial=0, discrete=True)
        b.u = dmpc.Input(fs.time, initial=0, bounds=(-1, 1))
        b.output = pyo.Constraint(fs.time, rule=lambda b, k: b.y[k] == 3 * b.x[k])
        b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] == b.x.previous[k] + b.u[k] - 0.1 * b.y[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.y[k] - 2) ** 2)
        return fs

    class Weaker:
        x = 0.0

        def read(self):
            return {"unit.x": self.x}

        def advance(self, inputs, signals, duration):
            self.x = 0.7 * self.x + 0.2 * inputs["unit.u"]

    run = dmpc.simulate(flowsheet(), 4, plant=Weaker())
    states = run.trajectories["unit.x"].to_numpy()
    assert run.trajectories["unit.y"].to_numpy() == pytest.approx(3 * states)
    assert run.cost == pytest.approx(((3 * states[1:] - 2) ** 2).sum())


def test_a_step_response_model_pays_for_the_measured_outputs():
    class Lag:
        y = 0.0

        def read(self):
            return {"unit[a].y[y]": self.y}

        def advance(self, inputs, signals, duration):
            self.y = 0.5 * self.y + 0.7 * inputs["unit[a].u[u]"]

    response = models.StepResponse([0.5, 0.75, 0.9, 1.0], 1, inputs=["u"], outputs=["y"])
    fs = models.partition(response, {"a": (["u"], ["y"])}, horizon=4, setpoint=1, move_weight=0)
    run = dmpc.simulate(fs, 4, plant=Lag())
    assert run.cost == pytest.approx(((run.trajectories["unit[a].y[y]"].iloc[1:] - 1) ** 2).sum())
    assert run.cost > 0.1


class Garbled(Tanks):
    """From the time 2 on, it gives what `garble` makes of its reading."""

    def __init__(self, garble, **options):
        super().__init__(**options)
        self.garble = garble

    def read(self):
        return self.garble(super().read()) if self.time >= 2 else super().read()


@pytest.mark.parametrize(
    ("garble", "message"),
    [
        (lambda read: read | {"b.hh": 1}, "gave 'b.hh', which is no measurement .* Did you mean 'b.h'"),
        (lambda read: read | {"a.pump": 1}, "gave 'a.pump', which is an input"),
        (lambda read: read | {"a.leak": 1}, "gave 'a.leak', which is a signal"),
        (lambda read: read | {"b.h": "high"}, "gave 'high' for 'b.h'"),
        (lambda read: read | {"b.h": [1, 2]}, r"gave \[1, 2\] for 'b.h'"),
        (lambda read: None, "gave nothing"),
        (lambda read: read["level"], r"raised KeyError: 'level' \(test_outside_plant.py, line \d+\)"),
    ],
)
def test_a_wrong_reading_is_named_with_its_time_and_the_finished_samples_are_kept(garble, message):
    sensors = message == "gave nothing"
    plant = Garbled(garble, shows=SENSORS if sensors else ("a.h", "b.h"))
    with pytest.raises(
        dmpc.DmpcError, match=rf"At time 2 \(sample 2\), read\(\) of the plant 'Garbled' {message}"
    ) as e:
        dmpc.simulate(build(sensors=sensors), 4, plant=plant)
    assert list(e.value.run.trajectories.index) == [0, 1, 2]
    assert np.isnan(e.value.run.trajectories.loc[2, plant.shows[1]])


def test_a_plant_that_raises_leaves_the_run_so_far():
    with pytest.raises(dmpc.ConvergenceError, match=r"At time 3 .* advance\(\) .* the licence has run out") as error:
        dmpc.simulate(build(), STEPS, plant=Tanks(k=0.6, fails_at=3))
    assert isinstance(error.value.__cause__, ValueError)
    shorter = dmpc.simulate(build(), 3, plant=Tanks(k=0.6))
    pd.testing.assert_frame_equal(error.value.run.trajectories, shorter.trajectories)


@pytest.mark.parametrize("gap", [{}, {"b.h": np.nan}, {"b.h": None}, {"b.h": pd.NA}, {"b.h": np.ma.masked}])
def test_a_missing_reading_is_a_fallback_as_in_step(gap):
    run = dmpc.simulate(build(), 4, plant=Garbled(lambda read: {"a.h": read["a.h"], **gap}))
    assert list(run.steps["status"]) == ["converged", "converged", "fallback", "fallback"]
    assert "'b.h'" in run.steps["reason"].iloc[-1]
    assert "b.h" in run.modelled
    assert run.trajectories.notna().all(axis=None)


def test_a_sensor_that_is_never_read_is_named(caplog):
    dmpc.simulate(build(sensors=True), 2, plant=Tanks(shows=["b.pressure"]))
    assert "no reading of 'a.flow' in the whole run" in caplog.text


@pytest.mark.slow
def test_the_plant_goes_on_where_its_model_cannot(caplog):
    class Dips(Tanks):
        def read(self):
            return super().read() | ({"a.h": -1.0} if self.time == 2 else {})

    fs = build()
    fs.a.root = pyo.Var(fs.time, initialize=1)
    fs.a.square = pyo.Constraint(fs.time, rule=lambda a, k: a.root[k] ** 2 == a.h[k])
    run = dmpc.simulate(fs, 4, "centralized", plant=Dips())
    assert "cannot follow the plant from time 2" in caplog.text
    assert list(run.steps["cost"].isna()) == [False, False, True, False]
    assert list(run.trajectories.loc[2].isna()[["a.h", "a.pump", "a.out"]]) == [False, False, True]


class WithoutSignals:
    def read(self): ...
    def advance(self, inputs, duration): ...


class Misspelt(dmpc.Plant):
    def read(self): ...
    def advanse(self, inputs, signals, duration): ...


class Awaited(Tanks):
    async def advance(self, inputs, signals, duration): ...


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plant": "unit.fmu"}, r"give plant=dmpc.FmuPlant\(path\)"),
        ({"plant": {"a.h": 1}}, r"a dict has no method read\(\)"),
        ({"plant": WithoutSignals()}, r"cannot be called as advance\(inputs, signals, duration\)"),
        ({"plant": Misspelt()}, r"a Misspelt has no method advance\("),
        ({"plant": Awaited()}, r"advance\(\) of the plant 'Awaited' is async"),
        ({"plant": lambda x, u: x}, "must make a dmpc.Plant with no arguments"),
        ({"plant": Tanks(), "seed": 1}, "leave the seed out"),
        ({"plant": Tanks(shows=["b.h"])}, "At time 0 .* gave no 'a.h', which the controller measures"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.simulate(build(), 2, **options)


@pytest.mark.slow
def test_only_a_plant_that_can_be_made_anew_is_exported_and_closed():
    class Closing(Tanks):
        closed = 0

        def close(self):
            Closing.closed += 1

    with pytest.raises(dmpc.DmpcError, match="cannot be started again"):
        dmpc.simulate(build(), 2, plant=Closing()).export("used", 1)
    assert Closing.closed == 0
    assert (dmpc.simulate(build(), 2, plant=Closing).export("anew", 1) / "central.nl").exists()
    assert Closing.closed == 2


@pytest.fixture
def files():
    shutil.copy(outside_tanks.__file__, "tanks.py")
    Path("made.py").write_text("from outside_tanks import Tanks\nplant = Tanks(k=0.6)\n")


@pytest.mark.slow
@pytest.mark.usefixtures("files")
class TestCommands:
    def test_run_takes_a_class_with_its_settings(self):
        call("run tanks.py --plant tanks.py:Tanks --plant-set k=0.6 --steps 3 --out run")
        assert dmpc.load("run").cost == pytest.approx(dmpc.simulate(build(), 3, plant=Tanks(k=0.6)).cost)
        assert not Path("run/journal.jsonl").exists()

    @pytest.mark.parametrize("plant", ["tanks.py:Tanks --plant-set k=0.6", "made.py:plant"])
    def test_each_strategy_of_a_comparison_gets_a_fresh_plant(self, plant):
        call(f"compare tanks.py --plant {plant} --strategies price,centralized --steps 3 --out both")
        cost = dmpc.simulate(build(), 3, plant=Tanks(k=0.6)).cost
        assert [dmpc.load(f"both/{one}").cost for one in ("price", "centralized")] == pytest.approx(
            [cost, cost], rel=1e-4
        )

    def test_a_failure_keeps_the_finished_samples_and_an_earlier_result(self):
        line = "run tanks.py --plant tanks.py:Tanks --steps 3 --out run"
        assert "At time 2 (sample 2), advance()" in call(f"{line} --plant-set fails_at=2", 1)
        assert len(dmpc.load("run").steps) == 2
        call(line)
        call(f"{line} --plant-set fails_at=1", 1)
        assert len(dmpc.load("run").steps) == 3
        assert len(dmpc.load("run/unfinished-price").steps) == 1

    def test_an_interrupt_keeps_the_finished_samples(self):
        Path("stopped.py").write_text(
            "import signal\nfrom outside_tanks import Tanks\n"
            "class Stopped(Tanks):\n"
            "    def advance(self, *given):\n"
            "        signal.raise_signal(signal.SIGTERM) if self.time == 2 else super().advance(*given)\n"
        )
        assert "Stopped after 2 of 4 samples" in call(
            "run tanks.py --plant stopped.py:Stopped --steps 4 --out run", 130
        )
        assert len(dmpc.load("run").steps) == 2

    def test_a_failure_in_a_comparison_keeps_them_too(self):
        line = "compare tanks.py --plant tanks.py:Tanks --plant-set fails_at=2 --strategies price,centralized --out all"
        assert "the licence has run out (tanks.py, line" in call(line, 1)
        assert [len(dmpc.load(folder).steps) for folder in ("all", "all/unfinished-centralized")] == [2, 2]

    @pytest.mark.parametrize(
        ("flags", "message"),
        [
            ("tanks.py:Tanks --resume", "--resume cannot work with the plant 'tanks.py:Tanks'"),
            ("tanks.py:Tank", "Did you mean 'Tanks'?"),
            ("tanks.py:Tanks --plant-set kk=1", "has no setting 'kk'"),
            ("tanks.py:Tanks --plant-set k=high", "--plant-set k takes a number"),
            ("made.py:plant --plant-set k=1", "is a finished Tanks, so --plant-set cannot change it"),
        ],
    )
    def test_a_mistake_is_named(self, flags, message):
        assert message in call(f"run tanks.py --out run --plant {flags}", 2)
        assert not Path("run").exists()
