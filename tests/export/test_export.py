"""Exported problems, solved again by solvers that see only the files."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dryers
import highspy
import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401
from synthetic_results import HOSTILE

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank

POUNCE = shutil.which("pounce", path=Path(sys.executable).parent) or "pounce"
STORED = Path(__file__).parents[1] / "data" / "export_format_1"
START = re.compile(r"^x\d+.*\n((?:\d+ \S+.*\n)*)", re.MULTILINE)


def solve_file(path):
    """POUNCE's objective and values by name. The starting point is taken out, or it would have nothing to find."""
    text, found = START.subn("", Path(path).read_text())
    assert found == 1
    Path("cold.nl").write_text(text)
    subprocess.run([POUNCE, "cold.nl", "--json-output", "cold.json", "tol=1e-10"], check=True, capture_output=True)
    solution = json.loads(Path("cold.json").read_text())["solution"]
    return solution["objective"], dict(zip(columns(path), solution["x"], strict=True))


def columns(path):
    return Path(path).with_suffix(".col").read_text("utf-8").splitlines()


def assert_share_of(solution, values, tolerance=1e-4):
    for label, value in values.items():
        name, time = label[:-1].rsplit("[", 1)
        assert value == pytest.approx(solution.values[name][float(time)], rel=tolerance, abs=tolerance), label


def assert_every_file_gives_its_share(folder):
    solution = dmpc.load(folder)
    for row in pd.read_csv(Path(folder, "problems.csv")).itertuples():
        objective, values = solve_file(Path(folder, row.file))
        assert objective == pytest.approx(row.objective, rel=1e-5, abs=1e-6)
        assert_share_of(solution, values)


@pytest.mark.slow
def test_steam_park_is_solved_from_its_files():
    call("export steam_park --out out")
    solution = dmpc.load("out")
    assert solve_file("out/central.nl")[0] == pytest.approx(55.2218, abs=5e-5)
    assert json.loads(Path("out/solution.json").read_text())["objective"] == pytest.approx(55.2218, abs=5e-5)
    assert len(list(Path("out").glob("*.nl"))) == 11

    values = solve_file("out/unit_0.nl")[1]
    assert [values["unit[0].feed[0.0]"], values["unit[0].steam[0.0]"]] == pytest.approx([0.196633, 24.739715], 1e-5)
    assert_share_of(solution, values)
    assert_share_of(solution, solve_file("out/unit_7.nl")[1])

    start = [float(line.split()[1]) for line in START.search(Path("out/central.nl").read_text())[1].splitlines()]
    assert_share_of(solution, dict(zip(columns("out/central.nl"), start, strict=True)), 1e-12)
    assert "steam[0.0]" in Path("out/central.row").read_text().splitlines()


@pytest.mark.slow
def test_linked_subsystems_find_their_shares():
    flowsheet = four_tank.build(horizon=4)
    run = dmpc.simulate(flowsheet, 4)
    assert_every_file_gives_its_share(run.export("out", sample=3))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"slow": True, "horizon": 4}, {"noise": 0.1}])
def test_a_sample_gives_the_move_that_was_applied(settings):
    run = dmpc.simulate(dryers.build(**settings), 5, preview=True)
    run.export("python", sample=3)
    call("export dryers.py --out out --sample 3 --preview " + " ".join(f"--set {k}={v}" for k, v in settings.items()))
    objective, values = solve_file("out/central.nl")
    assert_share_of(dmpc.load("out"), values)
    assert objective == pytest.approx(dmpc.load("python").objective, rel=1e-5)
    for name in ("unit[wet].heat", "unit[dry].heat"):
        first = next(value for label, value in values.items() if label.startswith(name))
        assert first == pytest.approx(run.trajectories[name].iloc[3], abs=1e-5)


def test_a_sample_that_fell_back_can_be_looked_into():
    assert "NOT converged" in call("export dryers.py --set least=2 --sample 0 --out out", 1)
    solution = dmpc.load("out")
    assert not solution.converged and solution.residuals["burner"].max() == pytest.approx(1)
    assert Path("out/central.nl").is_file()


def test_what_cannot_be_exported_is_refused():
    flowsheet = dryers.build()
    run = dmpc.simulate(flowsheet, 2)
    with pytest.raises(dmpc.DmpcError, match="past the limit of 1"):
        run.export("out", sample=2)
    with pytest.raises(dmpc.DmpcError, match="no equations"):
        dmpc.load(run.save("saved")).export("out")
    assert "no equations" in call("export saved --out out", 2)
    assert "only linear and quadratic" in call("export four_tank --set horizon=2 --formats lp --out out", 2)
    flowsheet.unit["wet"].heat.setub(0.5)
    with pytest.raises(dmpc.DmpcError, match="has been changed"):
        run.export("out", sample=1)
    assert not Path("out").exists()


@pytest.mark.parametrize("flowsheet", ["resource_qp", "dryers.py"])
def test_highs_reads_the_lp_and_mps_files(flowsheet, caplog):
    call(f"export {flowsheet} --out out --formats lp,mps,gams")
    assert not caplog.records
    for row in pd.read_csv("out/problems.csv").itertuples():
        for suffix in (".lp", ".mps"):
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(str(Path("out", row.file).with_suffix(suffix)))
            highs.run()
            assert highs.getObjectiveValue() == pytest.approx(row.objective, rel=1e-5), (row.file, suffix)
    assert "minimizing" in Path("out/central.gms").read_text()


@pytest.mark.slow
def test_a_maximised_objective_keeps_its_sign():
    model = pyo.ConcreteModel()
    model.mill = pyo.Block([1, 2])
    for mill in model.mill.values():
        mill.feed = pyo.Var(bounds=(0, 10))
    model.feeder = pyo.Constraint(expr=sum(mill.feed for mill in model.mill.values()) <= 4)
    model.profit = pyo.Objective(expr=sum(6 * one.feed - one.feed**2 for one in model.mill.values()), sense="maximize")
    dmpc.solve(dmpc.decompose(model, list(model.mill.values()))).export("out")
    assert solve_file("out/central.nl")[0] == pytest.approx(16) == dmpc.load("out").objective


@pytest.mark.slow
def test_odd_names_stay_text_and_inside_the_folder():
    flowsheet = dryers.build(names=["<b>/../=1+1", "../../central"])
    flowsheet.add_component("=cmd()", dmpc.Signal(flowsheet.time, initial=1))
    dmpc.solve(flowsheet).export("deep/export", formats="lp,mps,gams", excel=True)
    dmpc.simulate(flowsheet, 2).save("deep/run", excel=True)
    assert {path.parent.as_posix() for path in Path().rglob("*.*")} == {".", "deep/export", "deep/run"}
    for folder in Path("deep").iterdir():
        cells = [cell for path in folder.glob("*.csv") for row in csv.reader(path.open()) for cell in row]
        assert f"{HOSTILE}.heat" in cells and not any(cell.startswith("=") for cell in cells)
        book = openpyxl.load_workbook(folder / "results.xlsx")
        cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
        assert f"{HOSTILE}.heat" in [cell.value for cell in cells] and "f" not in {cell.data_type for cell in cells}
        assert "<b>" not in (folder / "report.html").read_text("utf-8")
    assert_every_file_gives_its_share("deep/export")


@pytest.mark.slow
def test_the_stored_export_still_loads_and_solves():
    solution = dmpc.load(STORED)
    assert solution.objective == pytest.approx(11.778723) and solution.prices["burner"].iloc[0] == pytest.approx(3.2621)
    np.testing.assert_allclose(solution.values["burner.use"], 3, rtol=1e-6)
    assert_every_file_gives_its_share(STORED)
