"""The choice of solver."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.solvers.nlp.cyipopt_backend import Cyipopt
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Backend, Instance, Nlp
from dmpc_pyomo.solvers.nlp.pyomo_backend import PyomoSolver
from dmpc_pyomo.solvers.nlp.quadratic_first import QuadraticFirst

_OWN_ROUTES: dict[str, type[EmbeddedIpopt | Cyipopt]] = {"embedded": EmbeddedIpopt, "cyipopt": Cyipopt}


def backend_for(solver: str | os.PathLike[str] | None, options: Mapping[str, Any] | None) -> Backend:
    """A backend is plain data, so that it can be sent to a worker."""
    if not isinstance(solver, str | os.PathLike | None) or solver == "":
        raise DmpcError(f"solver must be a name, such as 'cyipopt' or 'ipopt', or a program's path, not {solver!r}.")
    if options is not None and not (isinstance(options, Mapping) and all(isinstance(key, str) for key in options)):
        raise DmpcError(f"solver_options must be a dict by name, such as {{'max_iter': 100}}, not {options!r}.")
    if solver is None and not options:
        return QuadraticFirst(EmbeddedIpopt({}))
    name = "embedded" if solver is None else os.fspath(solver)
    given = dict(options or {})
    backend = _OWN_ROUTES[name](given) if name in _OWN_ROUTES else PyomoSolver(name, given)
    _try_out(backend)
    return backend


def _try_out(backend: EmbeddedIpopt | Cyipopt | PyomoSolver) -> None:
    """A missing solver or a bad option must be an error now, rather than a failed solve in some later sample."""
    if isinstance(backend, PyomoSolver):
        backend.try_out()
        return
    x = ca.SX.sym("x")
    solve = backend.prepare(Nlp(x, ca.SX(0, 1), x**2, x))
    try:
        result = solve(Instance(np.zeros(1), np.empty(0), -np.ones(2), np.ones(2)))
    except DmpcError as error:
        raise DmpcError(
            f"Ipopt refused the options {dict(backend.options)}. Check their names and values in Ipopt's manual."
        ) from error
    if "invalid option" in result.message.lower():
        raise DmpcError(
            f"Ipopt cannot run with the options {dict(backend.options)}. A linear_solver may need a library that "
            "is not installed; 'mumps' needs none."
        )
