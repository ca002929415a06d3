"""Gives other people's models to `decompose` as they are installed, and prints the table of docs/validation.md.

    python benchmarks/outside_models.py [NAME ...] [--strategy centralized]

It needs the extra `benchmark`. An answer is right if it meets the model's own constraints and bounds, and has the
reference's cost. That is PGLib's published one, or else POUNCE's for the model as it is written. A dynamic model then
runs for two samples in closed loop. The exit status is 1 if any answer is wrong.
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
# Those whose steps are not their samples, with the same model on the grid that `decompose` then takes.
_COLLOCATED_ANEW = {"contrib_mpc": pyomo_models.contrib_mpc_by_radau}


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
    try:
        flowsheet = dmpc.decompose(m, **arguments)
        solution = dmpc.solve(flowsheet, strategy)
    except (dmpc.ConvergenceError, dmpc.InfeasibleError) as error:
        return Outcome("failed", _reference(name, build()[0]), remark=str(error))
    except dmpc.DmpcError as error:
        return Outcome("refused", remark=str(error))
    cost = pyo.value(m.cost)
    reference = _reference(name, build()[0])
    parts = len(flowsheet.partition.subsystems if flowsheet.partition else arguments["subsystems"])
    remarks = [f"{parts} parts" if parts > 1 else "1 part", f"{solution.rounds} rounds"]
    broken = _broken(m)
    if name in _COLLOCATED_ANEW:
        remarks.append(f"collocated anew, with a warning; {reference:.6g} by its own backward differences")
        reference = _reference(name, _COLLOCATED_ANEW[name]()[0])
        broken = ""
    if "time" in arguments:
        remarks.append(_closed_loop(flowsheet, strategy))
    if math.isnan(reference):
        reference = _reference(name, m)
        remarks.append("POUNCE needs our answer as its start")
    costs_agree = all(math.isclose(one, reference, rel_tol=_SAME_COST) for one in (cost, solution.objective))
    if broken:
        remarks.append(f"it breaks `{broken}`")
    return Outcome("right" if costs_agree and not broken else "wrong", reference, cost, ", ".join(remarks))


def _reference(name, m) -> float:
    """NaN if POUNCE finds no optimum."""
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


def _closed_loop(flowsheet, strategy) -> str:
    try:
        statuses = dmpc.simulate(flowsheet, _SAMPLES, strategy).steps["status"]
    except dmpc.DmpcError as error:
        return f"no closed loop: {error}"
    return f"closed loop {' and '.join(dict.fromkeys(statuses))}"


if __name__ == "__main__":
    sys.exit(main())
