"""Gives other people's models to `decompose` as they are installed, and prints the table of docs/validation.md.

    python benchmarks/outside_models.py [NAME ...] [--strategy centralized]

It needs the extra `benchmark`. An answer is right if it meets the model's own constraints and bounds, and has the
reference's cost. That is PGLib's published one, or else POUNCE's for the model as it is written. A dynamic model must
also converge for two samples in closed loop. The exit status is 1 if any answer is wrong.
"""

import argparse
import functools
import logging
import math
import sys
import time
from collections import Counter
from dataclasses import dataclass

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from outside import grids, idaes_dynamic, idaes_steady, pyomo_models
from pyomo.core.expr.visitor import identify_variables

import dmpc_pyomo as dmpc

_SAME_COST = 1e-4  # PGLib prints five digits
_FEASIBLE = 1e-5  # of the size of a constraint's terms, or of 1
_STEP = 1e-6  # relative, of a difference quotient
_SAMPLES = 2
# The models that POUNCE cannot be given as they are, each with the same problem in plain Pyomo, and why.
_STAND_INS = {
    "contrib_mpc": (pyomo_models.contrib_mpc_by_radau, "collocated anew"),
    "omlt_flowsheet": (pyomo_models.omlt_dae, "in the language"),
}


@dataclass
class Outcome:
    verdict: str
    reference: float = math.nan
    cost: float = math.nan
    remark: str = ""


def main() -> int:
    builders = {case: functools.partial(grids.power_flow, case) for case in grids.CASES}
    for module in (pyomo_models, idaes_steady, idaes_dynamic):
        builders |= {builder.__name__: builder for builder in module.BUILDERS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(builders))
    parser.add_argument("--strategy", default="price")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    print("| Model | Verdict | Reference | Cost | CPU, s | |", "|---|---|---|---|---|---|", sep="\n")
    tally: Counter[str] = Counter()
    for name in arguments.names or builders:
        started = time.process_time()
        outcome = judge(name, builders[name], arguments.strategy)
        costs = ["" if math.isnan(cost) else f"{cost:.6g}" for cost in (outcome.reference, outcome.cost)]
        cells = [f"`{name}`", outcome.verdict, *costs, f"{time.process_time() - started:.0f}", outcome.remark]
        print("| " + " | ".join(cells) + " |", flush=True)
        tally[outcome.verdict] += 1
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in tally.items()))
    return 1 if tally["wrong"] else 0


def judge(name, build, strategy) -> Outcome:
    m, arguments = build()
    build_reference, why = _STAND_INS.get(name, (build, ""))
    try:
        flowsheet = m if arguments is None else dmpc.decompose(m, **arguments)
        solution = dmpc.solve(flowsheet, strategy)
    except (dmpc.ConvergenceError, dmpc.InfeasibleError) as error:
        return Outcome("failed", _reference(name, build_reference()[0]), remark=str(error))
    except dmpc.DmpcError as error:
        return Outcome("refused", remark=str(error).partition(". ")[0])
    reference = _reference(name, build_reference()[0])
    costs = [solution.objective] if why else [solution.objective, pyo.value(m.cost)]
    broken = "" if why else _broken(m)
    parts = sum(1 for block in flowsheet.component_objects(pyo.Block) if isinstance(block, dmpc.Subsystem))
    remarks = [f"{parts} parts" if parts > 1 else "1 part", why, broken and f"it breaks `{broken}`"]
    trouble = _trouble_in_closed_loop(flowsheet, strategy) if flowsheet.horizon else ""
    is_right = not broken and all(math.isclose(cost, reference, rel_tol=_SAME_COST) for cost in costs)
    verdict = "right" if is_right else "wrong"
    if is_right and trouble:
        verdict = "failed"
        remarks.append(trouble)
    return Outcome(verdict, reference, solution.objective, ", ".join(filter(None, remarks)))


def _reference(name, m) -> float:
    """NaN if POUNCE finds no optimum, and then no answer counts as right."""
    if name in grids.CASES:
        return grids.published_cost(name)
    result = pyo.SolverFactory("pounce").solve(m, load_solutions=False)
    if not pyo.check_optimal_termination(result):
        return math.nan
    m.solutions.load_from(result)
    return pyo.value(m.cost)


def _broken(m) -> str:
    """The name of a constraint or bound that the model's values break, if there is one."""
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        variables = list(identify_variables(constraint.body, include_fixed=False))
        if constraint.parent_component().name.endswith("_disc_eq") and any(one.value is None for one in variables):
            continue  # it only defines a derivative that nothing uses, as at the inlet of a tube
        if constraint.slack() < -_FEASIBLE * max(_size_of_terms(constraint.body, variables), 1):
            return constraint.name
        for variable in variables:
            margin = _FEASIBLE * max(abs(variable.value), 1)
            if variable.has_lb() and variable.value < variable.lb - margin:
                return f"{variable.name}.lb"
            if variable.has_ub() and variable.value > variable.ub + margin:
                return f"{variable.name}.ub"
    return ""


def _size_of_terms(expression, variables) -> float:
    before = pyo.value(expression)
    size = 0.0
    for variable in variables:
        value = variable.value
        variable.set_value(value * (1 + _STEP), skip_validation=True)
        size += abs(pyo.value(expression) - before) / _STEP
        variable.set_value(value, skip_validation=True)
    return size


def _trouble_in_closed_loop(flowsheet, strategy) -> str:
    try:
        statuses = set(dmpc.simulate(flowsheet, _SAMPLES, strategy).steps["status"])
    except dmpc.DmpcError as error:
        return f"in closed loop: {error}"
    return "" if statuses == {"converged"} else f"in closed loop: {', '.join(sorted(statuses))}"


if __name__ == "__main__":
    sys.exit(main())
