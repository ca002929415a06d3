"""Any solver that Pyomo can run and that returns multipliers."""

from __future__ import annotations

import importlib
import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo._background import is_in_background
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.nlp.ipopt import IPOPT_OPTIONS
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Result, Solve
from dmpc_pyomo.solvers.nlp.to_pyomo import Translation

_TAKE_IPOPT_OPTIONS = ("ipopt", "pounce")
_PRINTING = ("print_level", "sb")  # Pyomo hides the output, and needs it for its messages
_INSTALLING = {
    "ipopt": "Run pip install idaes-pse and then idaes get-extensions, or conda install -c conda-forge ipopt",
    "pounce": "Run pip install pyomo-pounce",
    "highs": "Run pip install highspy",
}
_AT_A_BOUND = 1e-4  # variables come scaled to about 1


@dataclass(frozen=True)
class PyomoSolver:
    name: str  # or a program's path
    options: Mapping[str, Any] = field(default_factory=dict)

    def try_out(self) -> None:
        x = ca.SX.sym("x", 2)
        nlp = Nlp(x, ca.SX(0, 1), -x[0] - x[1], ca.vertcat(x[0] + 2 * x[1], 2 * x[0] + x[1]))
        instance = Instance(np.zeros(2), np.empty(0), np.array([0, 0, -np.inf, -np.inf]), np.full(4, 3.0))
        try:
            result = self._solver_of(nlp)(instance)
        except DmpcError:
            raise
        except Exception as error:
            mend = f"Check its options, {dict(self.options)}" if self.options else "Check that it runs from Pyomo"
            raise DmpcError(f"The solver '{self.name}' fails on a trivial problem: {_line(error)}. {mend}.") from error
        if result.solved and not np.allclose(result.multipliers[2:], 1 / 3, atol=0.1):
            raise DmpcError(f"The solver '{self.name}' returns no multipliers, which prices need. Choose another.")

    def prepare(self, nlp: Nlp) -> Solve:
        attempt = self._solver_of(nlp)

        def solve(instance: Instance) -> Result:
            try:
                return attempt(instance)
            except Exception as error:  # each of Pyomo's interfaces has its own
                return _failure(instance, f"{self.name}: {_line(error)}")

        return solve

    def _solver_of(self, nlp: Nlp) -> Solve:
        solver = _find(self.name)
        translation = Translation(nlp)
        count = nlp.variables.numel()
        options = dict(self.options)
        if Path(self.name).stem.startswith(_TAKE_IPOPT_OPTIONS):
            options = {name: value for name, value in IPOPT_OPTIONS.items() if name not in _PRINTING} | options
        duals = ca.SX.sym("duals", nlp.rows.numel())
        slope = ca.densify(ca.gradient(nlp.cost + ca.dot(duals, nlp.rows), nlp.variables))
        stationarity = Buffered([nlp.variables, nlp.parameters, duals], [slope])

        def solve(instance: Instance) -> Result:
            model = translation.model(instance)
            if model is None:
                return _failure(instance, f"{self.name}: a constraint with no variable in it cannot hold")
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            with _quiet():
                results = solver.solve(model, options=options, load_solutions=False)
                if not pyo.check_optimal_termination(results):
                    return _failure(instance, f"{self.name}: {results.solver.termination_condition}")
                model.solutions.load_from(results)
            variables = np.array([variable.value for variable in model.x.values()], dtype=float)
            rows = np.zeros(len(instance.lower) - count)
            for row, constraint in model.row.items():
                rows[row] = -model.dual.get(constraint, 0.0)
            # Every solver names the bounds' multipliers differently, but they follow from the rows'.
            (slopes,) = stationarity(variables, instance.parameters, rows)
            room = np.where(slopes > 0, variables - instance.lower[:count], instance.upper[:count] - variables)
            bounds = np.where(room <= _AT_A_BOUND, -slopes, 0.0)
            return Result(variables, np.concatenate([bounds, rows]), True, f"{self.name}: optimal")

        return solve


def _failure(instance: Instance, message: str) -> Result:
    return Result(instance.start, np.zeros_like(instance.lower), False, message)


def _line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def _find(name: str) -> Any:
    """By Pyomo's own search, which covers the PATH, and then in IDAES's folder."""
    if name == "pounce":
        with suppress(ImportError):
            importlib.import_module("pyomo_pounce")  # registers it
    with _quiet():
        if name in pyo.SolverFactory and (solver := pyo.SolverFactory(name)).available(exception_flag=False):
            return solver
        program = shutil.which(name) or _in_idaes_folder(name)
        if program:
            interface = Path(program).stem if Path(program).stem in pyo.SolverFactory else "asl"
            for kind, options in ((interface, {}), ("asl", {"solver": Path(program).stem})):
                with suppress(Exception):  # not every interface takes a program
                    if (solver := pyo.SolverFactory(kind, executable=program, **options)).available(False):
                        return solver
    mend = _INSTALLING.get(name, "Install it so that Pyomo finds it, or give the path of its program")
    known = ["embedded", "cyipopt", *_INSTALLING]
    hint = "" if name in known or name in pyo.SolverFactory else f" {suggestion(name, known)}"
    raise DmpcError(f"The solver '{name}' is not on the PATH or in IDAES's folder.{hint} {mend}.")


def _in_idaes_folder(name: str) -> str | None:
    try:
        folder = importlib.import_module("idaes").bin_directory
    except ImportError:
        return None
    return shutil.which(name, path=folder) if folder else None


@contextmanager
def _quiet() -> Iterator[None]:
    """A failed solve is reported once, in the flowsheet's terms."""
    if is_in_background():
        yield
        return
    log = logging.getLogger("pyomo")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(level)
