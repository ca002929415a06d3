"""A run tells which limits were given up, when and by how much, and a live record tells its health."""

import pickle

import pyomo.environ as pyo
import pytest
from synthetic_results import make_live_run, make_run

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import steam_park
from dmpc_pyomo.report.episodes import given_up_episodes, health_episodes
from dmpc_pyomo.report.overview import unconverged_samples
from dmpc_pyomo.report.page import comparison_report, run_report


def tank(**softness):
    """It drains by 1.5 a sample at most. It starts 4 too full, and 4 more come in the sixth sample."""
    fs = dmpc.Flowsheet(10, 3, 1, preview=True)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=9, discrete=True)
    b.drain = dmpc.Input(fs.time, initial=0, bounds=(0, 1.5))
    b.rain = dmpc.Signal(fs.time, initial=[0, 0, 0, 0, 0, 6, 0])
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == b.level.previous[k] + b.rain[k] - b.drain[k])
    b.full = dmpc.Constraint(fs.time, rule=lambda b, k: b.level[k] <= 5, **softness)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 4) ** 2)
    return fs


@pytest.mark.parametrize("softness", [{"soft": True}, {"soft": 100.0}, {"rank": 1}, {}], ids=str)
def test_what_is_given_up_is_what_the_plant_then_passes(softness):
    run = dmpc.simulate(tank(**softness), 8)
    excess = (run.trajectories["tank.level"].shift(-1) - 5).loc[lambda one: one > 1e-3]
    assert set(zip(run.given_up["name"], run.given_up["side"], strict=True)) == {("tank.full", "upper")}
    violation = run.given_up["violation"]
    assert violation[violation > 1e-3].to_dict() == pytest.approx(excess.to_dict(), abs=1e-3) and len(excess) == 3
    assert violation[40.0] == 0 < run.given_up["planned"][40.0]  # the rain is foreseen
    stretches = given_up_episodes(run)[["from time", "to time", "by up to"]].to_numpy().tolist()
    assert stretches == [pytest.approx([0, 20, 2.5], abs=1e-3), pytest.approx([50, 60, excess[50.0]], abs=1e-3)]


@pytest.mark.slow
def test_it_is_saved_and_reported(tmp_path):
    run = dmpc.simulate(tank(rank=1), 3)
    assert dmpc.load(run.save(tmp_path / "run")) == run == pickle.loads(pickle.dumps(run))
    assert (tmp_path / "run" / "given_up.csv").read_text().startswith("time,name,side,violation,planned\n0.0,tank.full")
    assert "1 limit given up" in repr(run)
    for page in (tmp_path / "run" / "report.html").read_text("utf-8"), comparison_report({"a": run}), run._repr_html_():
        assert "Limits given up" in page and "<td>tank.full</td><td>upper</td><td class=number>2.5" in page


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["price", "admm", "decentralized"])
def test_a_run_that_rides_on_its_limits_gives_up_none(strategy):
    run = dmpc.simulate(steam_park.build(2, horizon=4), 13, strategy)
    assert run.given_up.empty and "given up" not in repr(run)


def test_a_pickle_from_before_the_table_has_an_empty_one():
    run = make_run()
    old = object.__new__(dmpc.Run)
    old.__setstate__({name: value for name, value in vars(run).items() if name not in ("given_up", "modelled")})
    assert old == run


def test_a_live_record_has_the_logs_numbers_also_if_it_is_of_a_release():
    run = make_live_run()
    run.steps.loc[7.5, ["status", "reason"]] = "fallback", "no plan"
    assert unconverged_samples(run)["sample"].tolist() == [15]
    run.steps = run.steps.drop(columns=["sample", "health", "missing"])
    assert unconverged_samples(run)["sample"].tolist() == [15]
    health = health_episodes(run)["health"].to_dict()
    assert health == {
        "0 to 7": "no fault",
        "8 to 13": "no samples",
        "14": "no fault",
        "15": "fault",
        "16 to 19": "no fault",
    }
    assert "13 of 20 samples with no fault" in repr(run)


def test_the_report_lists_every_user_of_a_resource():
    run = make_run(12)
    for number in range(12):
        run.resources[f"steam.use by unit[{number}]"] = run.steps["rounds"] * (1.0 + number)
    listed = run_report(run).partition("<summary>All 12 users</summary>")[2].partition("</details>")[0]
    assert all(f"<td>unit[{number}]</td>" in listed for number in range(12))
