"""The three routes to a solver."""

import functools
import importlib.util
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from command import call, desk  # noqa: F401
from pyomo.common import Executable

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank, resource_qp, steam_park
from dmpc_pyomo.solvers.nlp.backends import backend_for
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

NEEDS_CYIPOPT = pytest.mark.skipif(
    not (os.environ.get("CI") or importlib.util.find_spec("cyipopt")), reason="cyipopt is not installed"
)
NEEDS_IPOPT = pytest.mark.skipif(
    not (os.environ.get("NEEDS_IPOPT") or shutil.which("ipopt")), reason="the ipopt program is not on the PATH"
)
OTHERS = [pytest.param("cyipopt", marks=NEEDS_CYIPOPT), pytest.param("ipopt", marks=NEEDS_IPOPT), "pounce"]
ROUTES = ["embedded", *OTHERS]
POUNCE = shutil.which("pounce", path=Path(sys.executable).parent) or "pounce"


@functools.cache
def embedded_run(plant):
    return dmpc.simulate(plant.build(), 4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", OTHERS)
@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("plant", [four_tank, steam_park], ids=["four_tank", "steam_park"])
def test_every_route_gives_the_same_moves_and_prices(plant, strategy, solver, monkeypatch):
    expected, answers, solve = embedded_run(plant), [], ScaledSolver.solve
    monkeypatch.setattr(ScaledSolver, "solve", lambda *given: answers.append(solve(*given)) or answers[-1])
    run = dmpc.simulate(plant.build(), 4, strategy, solver=solver)
    assert {answer.message.partition(":")[0] for answer in answers} == {solver}
    assert set(run.steps["status"]) == {"converged"}
    np.testing.assert_allclose(run.trajectories, expected.trajectories, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(run.prices, expected.prices, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("solver", ROUTES)
def test_multipliers_have_one_sign_convention(solver):
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    cost = (x[0] - p) ** 2 + (x[1] + 1) ** 2 + ca.exp(x[2]) + x[3] ** 2
    solve = backend_for(solver, None).prepare(Nlp(x, p, cost, ca.vertcat(x[2], x[3] ** 3)))
    lower, upper = np.array([-9, 0, -9, 0.1, 1, 8]), np.array([1, 9, 9, 9, np.inf, 8])
    result = solve(Instance(np.ones(4), np.array([3.0]), lower, upper))
    np.testing.assert_allclose(result.variables, [1, 0, 1, 2], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [4, -2, 0, 0, -np.e, -1 / 3], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("strategy", ["admm", "centralized"])  # the guard of price gets by without the solver
def test_options_pass_through(solver, strategy):
    with pytest.raises(dmpc.ConvergenceError, match="(?i)iterations"):
        dmpc.solve(four_tank.build(horizon=2), strategy, solver=solver, solver_options={"max_iter": 1})
    flags = f"--strategy {strategy} --solver {solver} --solver-option max_iter=1"
    call(f"run four_tank --set horizon=2 --steps 1 {flags}", 1)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("options", [{"max_itr": 3}, {"linear_solver": "none"}])
def test_a_bad_option_is_refused_at_once(solver, options):
    with pytest.raises(dmpc.DmpcError, match=next(iter(options))):
        backend_for(solver, options)


def test_a_linear_solver_whose_library_is_missing_is_refused_at_once():
    with pytest.raises(dmpc.DmpcError, match="library"):
        backend_for(None, {"linear_solver": "ma57", "hsllib": "no-such-library.so"})


def test_a_solver_unlike_ipopt_gives_the_prices():
    solution = dmpc.solve(resource_qp.build(), "centralized", solver="highs")
    assert list(solution.prices.values()) == pytest.approx([0.144696, 0.424232], abs=1e-5)


@pytest.fixture
def set_path():
    """Pyomo remembers where it found a program, so it has to look again."""
    with pytest.MonkeyPatch.context() as patch:
        yield lambda path: patch.setenv("PATH", path) or Executable("ipopt").rehash()
    Executable("ipopt").rehash()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["PATH", "IDAES"])
def test_the_ipopt_program_is_found(place, tmp_path, monkeypatch, set_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "ipopt").symlink_to(POUNCE)  # it reads and writes the same files
    set_path(str(tmp_path / "bin") if place == "PATH" else "")
    folder = tmp_path / "bin" if place == "IDAES" else tmp_path
    monkeypatch.setitem(sys.modules, "idaes", SimpleNamespace(bin_directory=str(folder)))
    solution = dmpc.solve(resource_qp.build(), "centralized", solver="ipopt")
    assert list(solution.prices.values()) == pytest.approx([0.144696, 0.424232], abs=1e-5)


@pytest.mark.parametrize(("solver", "mend"), [("cyipopt", "coinor-libipopt-dev"), ("ipopt", "idaes get-extensions")])
def test_a_missing_solver_says_how_to_install_it(solver, mend, monkeypatch, set_path):
    set_path("")
    for module in ("cyipopt", "idaes"):
        monkeypatch.setitem(sys.modules, module, None)
    assert mend in call(f"run resource_qp --solver {solver}", 2)
