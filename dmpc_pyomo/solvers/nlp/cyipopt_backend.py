"""The system's Ipopt through cyipopt, with derivatives compiled by CasADi."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.solvers.buffered import Buffered
from dmpc_pyomo.solvers.nlp.ipopt import IPOPT_OPTIONS, WARM_START_OPTIONS
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Result, Solve

_SOLVED = (0, 1)  # to the tolerance, or to the acceptable one


@dataclass(frozen=True)
class Cyipopt:
    options: Mapping[str, Any] = field(default_factory=dict)

    def prepare(self, nlp: Nlp) -> Solve:
        try:
            import cyipopt
        except ImportError as error:
            raise DmpcError(
                "The solver 'cyipopt' is not installed. It builds against Ipopt's library: on Debian or Ubuntu, "
                "run apt-get install coinor-libipopt-dev pkg-config g++, and then, in the dmpc-pyomo checkout, "
                "pip install '.[cyipopt]'. With conda, run conda install -c conda-forge cyipopt."
            ) from error
        callbacks = _Callbacks(nlp)
        count = nlp.variables.numel()

        def solve(instance: Instance) -> Result:
            lower = instance.lower
            upper = instance.upper
            warm = instance.multipliers
            callbacks.parameters = instance.parameters
            problem = cyipopt.Problem(
                count, len(lower) - count, callbacks, lower[:count], upper[:count], lower[count:], upper[count:]
            )
            for name, value in {
                **IPOPT_OPTIONS,
                **({} if warm is None else WARM_START_OPTIONS),
                **self.options,
            }.items():
                _set_option(problem, name, value)
            duals = {}
            if warm is not None:
                duals = {"lagrange": warm[count:], "zl": np.fmax(-warm[:count], 0), "zu": np.fmax(warm[:count], 0)}
            variables, found = problem.solve(instance.start, **duals)
            multipliers = np.concatenate([found["mult_x_U"] - found["mult_x_L"], found["mult_g"]])
            message = found["status_msg"].decode().partition(". ")[0].rstrip(".")
            return Result(variables, multipliers, found["status"] in _SOLVED, f"cyipopt: {message}")

        return solve


def _set_option(problem: Any, name: str, value: Any) -> None:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    tries = [value]
    if isinstance(value, int | float | np.number) and float(value).is_integer():
        # cyipopt goes by the Python type, but max_cpu_time=10 and max_iter=1e3 are both meant.
        tries = [float(value), int(value)] if isinstance(value, float) else [int(value), float(value)]
    for one in tries:
        with suppress(TypeError, OverflowError):
            problem.add_option(name, one)
            return
    raise DmpcError(f"Ipopt refused the option {name}={value!r}.")


class _Callbacks:
    """The methods that cyipopt calls by name."""

    def __init__(self, nlp: Nlp) -> None:
        x = nlp.variables
        p = nlp.parameters
        rows = ca.densify(nlp.rows)
        duals = ca.SX.sym("duals", rows.numel())
        weight = ca.SX.sym("weight")
        jacobian = ca.jacobian(rows, x)
        hessian = ca.tril(ca.hessian(weight * nlp.cost + ca.dot(duals, rows), x)[0])
        if not hessian.nnz():  # cyipopt takes an empty pattern for a missing Hessian
            hessian = ca.SX(ca.Sparsity.unit(x.numel(), 0), 0)
        self.parameters = np.empty(0)
        self._cost, self._gradient, self._rows, self._jacobian = (
            Buffered([x, p], [result])
            for result in (ca.densify(nlp.cost), ca.densify(ca.gradient(nlp.cost, x)), rows, jacobian)
        )
        self._hessian = Buffered([x, p, duals, weight], [hessian])
        self._patterns = [tuple(np.array(one.sparsity().get_triplet(), dtype=int)) for one in (jacobian, hessian)]

    def objective(self, x: np.ndarray) -> float:
        return float(self._cost(x, self.parameters)[0][0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._gradient(x, self.parameters)[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._rows(x, self.parameters)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian(x, self.parameters)[0]

    def hessian(self, x: np.ndarray, duals: np.ndarray, weight: float) -> np.ndarray:
        return self._hessian(x, self.parameters, duals, np.array([weight]))[0]

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self._patterns[0]

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return self._patterns[1]
