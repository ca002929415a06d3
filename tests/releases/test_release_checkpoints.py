"""Checkpoints and unfinished runs that the first release wrote open, and go on as they did in that release."""

import json
import shutil
from pathlib import Path

import dryers
import numpy as np
import pytest
from command import call, desk  # noqa: F401

import dmpc_pyomo as dmpc

STORED = Path(__file__).parents[1] / "data" / "running_format_1"
# The strategy, the sensors' noise, and the flags that give both.
CASES = {
    "price": ("price", None, ""),
    "newton": (dmpc.Price(update="newton"), None, "--strategy-option update=newton"),
    "admm": ("admm", None, "--strategy admm"),
    "centralized": ("centralized", None, "--strategy centralized"),
    "kalman": ("price", 0.1, "--set noise=0.1"),
}


def expected(case, what):
    return json.loads((STORED / case / "expected.json").read_text())[what]


@pytest.mark.parametrize("case", CASES)
def test_a_controller_goes_on_with_the_moves_of_the_release(case):
    strategy, noise, _ = CASES[case]
    controller = dmpc.Controller(dryers.build(noise=noise), strategy)
    controller.restore(STORED / case / "controller.json")
    read = "probe" if noise else "moisture"
    for sample, inputs in enumerate(expected(case, "moves"), start=2):
        move = controller.step({f"unit[wet].{read}": 5 - 0.5 * sample, f"unit[dry].{read}": 4 - 0.3 * sample})
        assert move.status == "converged"
        assert move.inputs == pytest.approx(inputs, abs=2e-4)


@pytest.mark.parametrize("case", CASES)
def test_an_unfinished_run_resumes_to_the_costs_of_the_release(case):
    Path("out").mkdir()
    for name in ("journal.jsonl", "checkpoint.json"):
        shutil.copy(STORED / case / name, "out")
    assert "after 3 of 6 samples" in call(f"run dryers.py {CASES[case][2]} --out out --resume")
    costs, released = dmpc.load("out").steps["cost"].to_numpy(), np.array(expected(case, "costs"))
    # The release's admm stopped up to 5e-4 from the optimum. A cost between the two is no break.
    optimal = np.array(expected("centralized", "costs")) if case == "admm" else released
    assert costs == pytest.approx(np.clip(costs, *np.sort([released, optimal], axis=0)), rel=2e-4)
