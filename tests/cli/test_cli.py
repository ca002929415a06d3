"""dmpc list, check, run, compare and report."""

import json
import sys
from pathlib import Path

import dryers
import numpy as np
import pandas as pd
import pytest
from command import call, desk  # noqa: F401
from matplotlib.image import imread

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli.loading import built_in_names


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_list_shows_the_flowsheets_with_their_settings_and_the_strategies():
    printed = call("list")
    for words in [*built_in_names(), "units=10", "decentralized", "update=qp"]:
        assert words in printed


def test_check_counts_the_degrees_of_freedom_and_writes_nothing():
    printed = call("check dryers.py --set horizon=5")
    assert "unit[dry] 1 1 0 1 15 5 10" in printed and "belt link unit[wet] -> unit[dry] 5" in printed
    assert "25 variables and 10 degrees of freedom" in printed
    assert [path.name for path in Path().iterdir()] == ["dryers.py"]


def test_check_gathers_many_like_units():
    printed = call("check steam_park --set units=40 --set horizon=2")
    assert "unit[0] ... unit[39] (40)" in printed and "unit[17]" not in printed


@pytest.mark.slow
def test_run_writes_the_tables_and_pictures_of_the_same_run_as_python():
    printed, folder = call("run dryers.py --excel"), Path("runs/dryers-price")
    expected, saved = dmpc.simulate(dryers.build()), dmpc.load(folder)
    assert f"{expected.cost:.6g} 6/6" in printed
    pd.testing.assert_frame_equal(saved.trajectories, expected.trajectories)
    pd.testing.assert_frame_equal(saved.prices, expected.prices)
    figures = summary(folder)
    assert figures == saved.summary() and (figures["flowsheet"], figures["converged_steps"]) == ("dryers", 6)
    assert imread(folder / "plot.png").shape[:2] == (900, 1600)
    sheet = pd.read_excel(folder / "results.xlsx", "trajectories", index_col="time")
    np.testing.assert_allclose(sheet, expected.trajectories, rtol=1e-14)
    assert not (folder / "journal.jsonl").exists()

    report = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    Path("dryers.py").unlink()
    call(f"report {folder}")
    assert (folder / "report.html").read_bytes() == report


@pytest.mark.slow
def test_a_real_run_and_a_real_solution_come_back_equal():
    run, solution = dmpc.simulate(dryers.build(noise=0.1, least=1.3)), dmpc.solve(dryers.build())
    assert set(run.steps["status"]) == {"converged", "fallback"}
    assert dmpc.load(run.save("run")) == run and dmpc.load(solution.export("solution")) == solution


@pytest.mark.slow
def test_flags_reach_the_controller():
    Path("plan.csv").write_text("Plan for Monday\n\nTime; SUPPLY\n0;3\n4;1,5\n", "utf-16")
    call(
        "run dryers.py --out out --steps 3 --set noise=0.05 --seed 4 --estimator mhe --scenario plan.csv --preview "
        "--strategy admm --strategy-option tol=1e-3"
    )
    scenario = pd.DataFrame({"time": [0, 4], "supply": [3, 1.5]})
    expected = dmpc.simulate(dryers.build(noise=0.05), 3, dmpc.ADMM(tol=1e-3), scenario, True, seed=4, estimator="mhe")
    pd.testing.assert_frame_equal(dmpc.load("out").trajectories, expected.trajectories)


@pytest.mark.parametrize(("header", "supplies"), [("time", [3, 3]), ("time [min]", [3, 2])])
def test_clock_times_with_no_unit_get_a_warning(header, supplies):
    Path("plan.csv").write_text(f"{header},supply\n8:00,3\n8:02,2\n")
    printed = call("run dryers.py --steps 2 --scenario plan.csv --out out")
    assert list(dmpc.load("out").trajectories["supply"][:2]) == supplies
    assert ("counted in seconds" in printed) == (header == "time")


@pytest.mark.slow
def test_the_simulated_plant_may_differ():
    line = "run dryers.py --steps 3 --set noise=0.05 --estimator-option disturbances=true --out out"
    model, plant = dryers.build(noise=0.05), dryers.build(noise=0.05, inlet=6)
    expected = dmpc.simulate(model, 3, plant=plant, estimator=dmpc.Estimator(disturbances=True))
    for flags in ("--plant-set inlet=6", "--plant dryers.py --plant-set inlet=6 --plant-set noise=0.05"):
        call(f"{line} {flags}")
        pd.testing.assert_frame_equal(dmpc.load("out").trajectories, expected.trajectories)


def test_a_steady_flowsheet_is_solved():
    assert "first 0.144696" in call("run resource_qp --out out")
    assert summary("out")["cost"] == pytest.approx(-11.349014, abs=1e-6)


def test_a_fallback_gives_status_1_and_its_reason_everywhere():
    printed = call("run dryers.py --set least=2 --steps 1 --out out", 1)
    assert summary("out")["fallback_steps"] == 1 and "'burner.use' passed its limit of 3, reaching 4" in printed
    for text in (printed, Path("out/steps.csv").read_text(), Path("out/report.html").read_text("utf-8")):
        assert "shortfall of 1" in text


def test_an_early_move_gives_status_0():
    call("run dryers.py --steps 1 --strategy-option max_rounds=1 --out out")
    assert summary("out")["early_steps"] == 1


@pytest.mark.slow
def test_compare_has_a_row_and_a_folder_a_strategy():
    printed = call("compare dryers.py --steps 3 --strategies centralized,price,cooperative:2,decentralized --out out")
    costs = pd.read_csv("out/comparison.csv", index_col="strategy")["cost"]
    assert costs["price"] == pytest.approx(costs["centralized"], rel=1e-6) and costs["decentralized"] > costs["price"]
    assert "cooperative:2" in printed
    assert dmpc.load("out/price").cost == pytest.approx(costs["price"], rel=1e-12)


@pytest.mark.slow
def test_a_limit_that_the_plant_passed_is_reported():
    printed = call("compare four_tank --steps 11 --strategies price,decentralized --out out")
    lowest = dmpc.load("out/decentralized").trajectories["side[1].upper.level"].min()
    assert f"decentralized: 'side[1].upper.level' passed its limit of 0.2, reaching {lowest:.4g}" in printed
    assert "price: '" not in printed and "Limits broken" not in Path("out/price/report.html").read_text("utf-8")
    assert "Limits broken" in Path("out/report.html").read_text("utf-8")


def test_compare_goes_on_past_a_strategy_that_fails():
    printed = call("compare resource_qp --strategies price,price:gradient --strategy-option max_rounds=3 --out out", 1)
    assert "price:gradient is left out" in printed
    assert list(pd.read_csv("out/comparison.csv")["strategy"]) == ["price"]


def test_a_file_finds_its_neighbours_and_its_scenario_from_any_folder():
    Path("plant").mkdir()
    Path("plant/shift.csv").write_text("time,supply\n0,1.25\n")
    Path("plant/dryer_parts.py").write_text(Path("dryers.py").read_text())
    Path("plant/line.py").write_text(
        "import dryer_parts\ndef night():\n    fs = dryer_parts.build()\n    fs.scenario = 'shift.csv'\n    return fs\n"
    )
    call("run plant/line.py:night --steps 1 --out out")
    del sys.modules["dryer_parts"]
    assert dmpc.load("out").trajectories["burner.use"].iloc[0] == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage: dmpc"),
        ("run four_tanks", "Did you mean 'four_tank'?"),
        ("run dryer.py", "Did you mean 'dryers.py'?"),
        ("run dryers.py:biuld", "Did you mean 'build'?"),
        ("run dryers.py --set horizn=3", "Did you mean 'horizon'?"),
        ("run dryers.py --set horizon", "takes KEY=VALUE"),
        ("run dryers.py --set horizon=long", "takes a number"),
        ("run dryers.py --set horizon=1e9", "past the limit"),
        ("run dryers.py --steps 0", "at least 1"),
        ("run dryers.py --strategy prize", "Did you mean 'price'?"),
        ("run dryers.py --strategy-option toll=1", "Did you mean 'tol'?"),
        ("run dryers.py --estimator-option windw=3", "Did you mean 'window'?"),
        ("run dryers.py --plant four_tank", "plant"),
        ("run dryers.py --scenario missing.csv", "'missing.csv' cannot be read"),
        ("run dryers.py --solver ipop", "Did you mean 'ipopt'?"),
        ("run dryers.py --out .", "holds something else"),
        ("run dryers.py --out dryers.py", "is a file"),
        ("run resource_qp --steps 3", "--steps does not apply"),
        ("compare dryers.py --strategies ,", "--strategies is empty"),
        ("check dryers.py --scenario dryers.py", "The scenario 'dryers.py'"),
        ("export dryers.py --out out --formats xml", "no format 'xml'"),
        ("export dryers.py --out out --sample 6", "samples 0 to 5"),
        ("report .", "not a saved result"),
    ],
)
def test_bad_input_gives_status_2_and_writes_nothing(line, message):
    assert message in call(line, 2)
    assert [path.name for path in Path().iterdir()] == ["dryers.py"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def build(:\n", "own.py, line 1: SyntaxError"),
        ("def build():\n    return 1 / 0\n", "own.py, line 2: ZeroDivisionError"),
        ("def build():\n    pass\n", "gives nothing"),
        ("def build(size):\n    pass\n", "Add --set size=VALUE"),
        ("from pyomo.environ import ConcreteModel\nbuild = lambda: ConcreteModel()\n", "dmpc.decompose"),
        ("import dryers\ndef build():\n    fs = dryers.build()\n    del fs.belt\n    return fs\n", "unit[dry].carried"),
    ],
)
def test_a_fault_in_the_users_file_is_named(code, message):
    Path("own.py").write_text(code)
    assert message in call("check own.py", 2)
