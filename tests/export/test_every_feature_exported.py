"""Each feature of the language, through every way out of the package, and then through another solver."""

import functools
import json
import re
import shutil
import subprocess
from pathlib import Path

import highspy
import pandas as pd
import pounce
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from feature_plants import LINEAR, PLANTS

import dmpc_pyomo as dmpc

# The program itself: the script of that name takes half a second to start it.
POUNCE = shutil.which("pounce", path=Path(pounce.__file__).parent / "bin")
START = re.compile(r"^x\d+.*\n((?:\d+ \S+.*\n)*)", re.MULTILINE)
WHOLE = {"whole_inputs", "minimum_times"}
# Their costs are linear, so that one set of prices goes with many plans.
NOT_UNIQUE = WHOLE | {"kinks"}


@functools.cache
def solved(name):
    return dmpc.solve(PLANTS[name](), "centralized" if name in WHOLE else "price")


def close_to(value):
    return pytest.approx(value, rel=1e-5, abs=1e-5)


def optimum(model, name):
    result = pyo.SolverFactory("highs" if name in WHOLE else "pounce").solve(model)
    pyo.assert_optimal_termination(result)
    return pyo.value(model.objective)


def by_pounce(path):
    """The objective and the values by name, with the starting point taken out."""
    cold = path.with_name("cold.nl")
    cold.write_text(START.sub("", path.read_text()))
    answer = cold.with_suffix(".json")
    subprocess.run([POUNCE, cold, "--json-output", answer, "tol=1e-10"], check=True, capture_output=True)
    solution = json.loads(answer.read_text())["solution"]
    names = path.with_suffix(".col").read_text("utf-8").splitlines()
    return solution["objective"], dict(zip(names, solution["x"], strict=True))


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def assert_values_are_the_solutions(values, solution):
    compared = 0
    for label, value in values.items():
        name, _, time = label.rpartition("[")
        if label in solution.values:
            expected = solution.values[label]
        elif name in solution.values:
            expected = solution.values[name][float(time[:-1])]
        else:
            continue  # a slack, or a kink's hidden variable
        assert value == pytest.approx(expected, abs=1e-3), label
        compared += 1
    assert compared


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_the_files_are_solved_by_other_solvers(name, tmp_path):
    solution = solved(name)
    # The problems alone: the plot and the report would take ten times as long.
    solution._export(solution, tmp_path, ["gams", "lp", "mps"] if name in LINEAR else ["gams"])
    problems = pd.read_csv(tmp_path / "problems.csv", index_col="file")["objective"]
    assert problems["central.nl"] == close_to(solution.objective)
    for file, objective in problems.items():
        path = tmp_path / file
        assert re.search(r"SOLVE \w+ USING", path.with_suffix(".gms").read_text())
        if name not in WHOLE:
            found, values = by_pounce(path)
            assert found == close_to(objective), file
            if name not in NOT_UNIQUE:
                assert_values_are_the_solutions(values, solution)
        # At a plan with whole inputs, prices do not lead each subsystem to its share.
        if name in LINEAR and (name not in WHOLE or file == "central.nl"):
            assert by_highs(path.with_suffix(".lp")) == close_to(objective), file
            assert by_highs(path.with_suffix(".mps")) == close_to(objective), file


@pytest.mark.parametrize("name", PLANTS)
def test_the_central_problem_has_the_same_optimum(name):
    assert optimum(dmpc.central_problem(PLANTS[name]()), name) == close_to(solved(name).objective)


@pytest.mark.parametrize("name", sorted(LINEAR))
def test_highs_takes_a_linear_central_problem(name):
    model = dmpc.central_problem(PLANTS[name]())
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert pyo.value(model.objective) == close_to(solved(name).objective)


@pytest.mark.parametrize("name", PLANTS)
def test_the_local_problems_and_their_couplings_make_up_the_plant(name):
    """The parts are joined by hand: each coupling's contributions add up to what they do in the solution."""
    solution = solved(name)
    whole = pyo.ConcreteModel()
    sums = {}
    costs = []
    for number, part in enumerate(dmpc.local_problems(PLANTS[name]()).values()):
        whole.add_component(f"part_{number}", part)
        part.objective.deactivate()
        costs.append(part.objective.expr)
        for key in part.couplings:
            sums[key] = sums.get(key, 0) + part.contribution[key]
    whole.couplings = pyo.ConstraintList()
    for key, total in sums.items():
        coupling, time = key if isinstance(key, tuple) else (key, None)
        declared, branch = re.fullmatch(r"(.*?)(@\d+)?", coupling).groups("")
        use = solution.values.get(f"{declared}.use{branch}", 0.0)
        use = use[time] if isinstance(use, pd.Series) else use
        whole.couplings.add((use - 1e-7, total, use + 1e-7))  # the solution is no more exact than that
    whole.objective = pyo.Objective(expr=sum(costs))
    sign = -1 if "maximised" in name else 1
    assert sign * optimum(whole, name) == close_to(solution.objective)


@pytest.mark.slow
def test_a_plant_with_an_uncertain_parameter_is_exported(tmp_path):
    solution = solved("uncertain")
    solution.export(tmp_path)
    assert dmpc.load(tmp_path) == solution
    rows = (tmp_path / "central.row").read_text().splitlines()
    assert {"boiler[0.0]", "boiler@1[2.0]"} <= set(rows) and "boiler@1[3.0]" not in rows
