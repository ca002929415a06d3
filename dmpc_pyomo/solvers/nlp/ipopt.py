"""The Ipopt that comes inside CasADi."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Result, Solve

IPOPT_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
}
WARM_START_OPTIONS: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
_NO_FILE = {"option_file_name": ""}  # an ipopt.opt in the working folder belongs to some other job
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


@dataclass(frozen=True)
class EmbeddedIpopt:
    options: Mapping[str, Any] = field(default_factory=dict)

    def prepare(self, nlp: Nlp) -> Solve:
        problem = {"x": nlp.variables, "p": nlp.parameters, "f": nlp.cost, "g": ca.densify(nlp.rows)}
        count = nlp.variables.numel()
        derivatives: dict[str, Any] = {}

        @functools.cache
        def solver(is_warm: bool) -> Any:
            options = {**IPOPT_OPTIONS, **_NO_FILE, **(WARM_START_OPTIONS if is_warm else {}), **self.options}
            try:
                built = ca.nlpsol("ipopt", "ipopt", problem, {**_QUIET, **derivatives, "ipopt": options})
            except RuntimeError as error:
                raise DmpcError(f"Ipopt refused its options: {str(error).splitlines()[-1]}") from error
            derivatives.update({name: built.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")})
            derivatives["hess_lag"] = built.get_function("nlp_hess_l")
            return built

        def solve(instance: Instance) -> Result:
            warm = instance.multipliers
            function = solver(warm is not None)
            try:
                found = function(
                    x0=instance.start,
                    p=instance.parameters,
                    lbx=instance.lower[:count],
                    ubx=instance.upper[:count],
                    lbg=instance.lower[count:],
                    ubg=instance.upper[count:],
                    **({} if warm is None else {"lam_x0": warm[:count], "lam_g0": warm[count:]}),
                )
            except RuntimeError as error:
                if "KeyboardInterrupt" in str(error):
                    raise KeyboardInterrupt from error
                return Result(instance.start, np.zeros_like(instance.lower), False, str(error).splitlines()[-1])
            statistics = function.stats()
            if statistics["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
                raise KeyboardInterrupt
            multipliers = np.concatenate([found["lam_x"].full().ravel(), found["lam_g"].full().ravel()])
            message = statistics["return_status"].replace("_", " ").lower()
            return Result(found["x"].full().ravel(), multipliers, bool(statistics["success"]), f"Ipopt: {message}")

        return solve
