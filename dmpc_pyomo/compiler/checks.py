"""The checks of a declaration that need the discretised problem."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo._arguments import MAX_SENSITIVITY_ENTRIES
from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.problem import LocalProblem, Problem, alike
from dmpc_pyomo.compiler.tapes.tape import evaluate, incidence
from dmpc_pyomo.language.index.equations import competing, matching, too_many_equations
from dmpc_pyomo.protocol.grid import when


def check_structure(problem: Problem) -> None:
    for group in alike(problem.subsystems):
        check_size(group[0].name, len(group[0].layout.variables), len(group[0].layout.equalities))
        _check_equation_count(group[0])


def check_guesses(problem: Problem, cost_names: list[list[str]]) -> None:
    for group in alike(problem.subsystems):
        guesses = np.array([local.guess for local in group])
        outputs = evaluate([local.bound_tape for local in group], guesses, problem.parameters)
        for output in ("equalities", "inequalities", "contributions", "cost"):
            for member, position in np.argwhere(~np.isfinite(outputs[output])):
                local = group[member]
                raise _undefined(problem, local, output, position, cost_names[local.index])


def check_size(name: str, variables: int, equalities: int, where: str = "") -> None:
    if not variables:
        raise DmpcError(f"The subsystem '{name}' has no variables. Give it some, or remove it.")
    freedom = variables - equalities
    if variables * freedom > MAX_SENSITIVITY_ENTRIES:
        raise DmpcError(
            f"The subsystem '{name}' has {variables:,} variables and {freedom:,} degrees of freedom{where}, whose "
            f"product is past the limit of {MAX_SENSITIVITY_ENTRIES:,}. Split it, or shorten the horizon."
        )


def _check_equation_count(local: LocalProblem) -> None:
    uses = tuple(tuple(variables) for variables in incidence(local.bound_tape.tape, "equalities"))
    surplus = competing(uses, matching(uses, len(local.layout.variables)))
    if surplus:
        names = [local.constraint_names[local.layout.equalities[row][0]] for row in surplus]
        raise too_many_equations(local.name, names)


def _undefined(problem: Problem, local: LocalProblem, output: str, position: int, costs: list[str]) -> DmpcError:
    if output == "cost":
        subject = f"The cost {listing(costs)}"
    elif output == "contributions":
        row = problem.couplings.row[local.contributions[position]]
        subject = f"What '{local.name}' adds to {problem.describe_row(row)}"
    else:
        name, point = getattr(local.layout, output)[position]
        subject = f"'{local.constraint_names[name]}'{when(problem.times, point)}"
    used = sorted(incidence(local.bound_tape.tape, output)[position])
    values = {local.variable_names[local.layout.variables[index][0]]: local.guess[index] for index in used}
    shown = ", ".join(f"{name} = {value:g}" for name, value in list(values.items())[:8])
    return DmpcError(
        f"{subject} is undefined at the initial values ({shown}). Look for a division by zero, or a logarithm or "
        "root out of range, and give the variable an initial value where it is defined."
    )
