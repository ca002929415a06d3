"""A plan's cost, term by term."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.rewrites.kinks import tightened
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Tape, evaluate, operands, with_outputs
from dmpc_pyomo.owner.solved import Solved
from dmpc_pyomo.protocol.messages import Mode


def cost_by_term(solved: Solved) -> pd.Series:
    """A subsystem that was not due, or not solved, has no cost in the plan."""
    by_subsystem: dict[int, np.ndarray] = {}
    for group in solved.groups():
        for local, values in zip(group, _term_values(solved, group), strict=True):
            if solved.result.modes[local.index] == Mode.FREE:
                by_subsystem[local.index] = values

    costs: dict[str, float] = {}
    for index in sorted(by_subsystem):
        terms = solved.formulation.builders[index].cost_terms
        for (family, suffix), value in zip(terms, by_subsystem[index].tolist(), strict=True):
            name = family.name + suffix
            costs[name] = costs.get(name, 0.0) + value
    return pd.Series(costs, name="cost", dtype=float).rename_axis("term")


def _term_values(solved: Solved, group: list[LocalProblem]) -> np.ndarray:
    """A row for each of these like subsystems, and a column for each term that its builder recorded."""
    bound_tapes = [local.declared.bound_tape for local in group]
    tape = bound_tapes[0].tape
    variables = np.array([_exact_variables(solved, local) for local in group])
    sums, weights = _sums_and_weights(tape, bound_tapes)
    terms = [term for one in sums for term in operands(tape.nodes[one])]
    values = evaluate(with_outputs(bound_tapes, terms=terms), variables, solved.parameters)["terms"]
    by_branch = values.reshape(len(group), len(sums), len(terms) // len(sums))
    return (weights[:, :, None] * by_branch).sum(axis=1)


def _exact_variables(solved: Solved, local: LocalProblem) -> np.ndarray:
    return tightened(local, solved.solutions[local.index].variables, solved.parameters)


def _sums_and_weights(tape: Tape, bound_tapes: list[BoundTape]) -> tuple[tuple[int, ...], np.ndarray]:
    """The cost is one sum of terms, or the weighted mean of such a sum over the branches of a scenario tree."""
    (cost,) = dict(tape.outputs)["cost"]
    node = tape.nodes[cost]
    if node[0] != "dot":
        return (cost,), np.ones((len(bound_tapes), 1))
    sums = operands(node)
    first = node[1]
    return sums, np.array([one.constants[first : first + len(sums)] for one in bound_tapes])
