"""What each subsystem tells the coordinator about itself."""

from __future__ import annotations

import functools
from collections.abc import Collection

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.protocol.grid import Runs
from dmpc_pyomo.protocol.messages import Description, Term
from dmpc_pyomo.protocol.rows import CouplingRows


def descriptions_of(problem: Problem, quadratic: Collection[int] = ()) -> list[Description]:
    """`quadratic` are the subsystems that seem to be."""
    couplings = problem.couplings

    @functools.cache
    def term(first_row: int, count: int, is_target: bool) -> Term:
        rows = slice(first_row, first_row + count)
        name = couplings.names[couplings.labels[first_row][0]]
        points = tuple(at for _, at in couplings.labels[rows])
        if is_target:
            return Term(name, "target", points, tuple(couplings.nominal[rows].tolist()))
        return Term(name, "source" if couplings.is_link[first_row] else "use", points)

    spans: dict[int, list[tuple[int, int]]] = {}
    descriptions = []
    for local in problem.subsystems:
        if id(local.layout) not in spans:
            ends = [*Runs(local.layout.contributions).starts.tolist(), len(local.contributions)]
            spans[id(local.layout)] = [(start, end - start) for start, end in zip(ends, ends[1:], strict=False)]
        firsts = [(local.contributions[start], count) for start, count in spans[id(local.layout)]]
        terms = tuple(term(int(couplings.row[at]), count, bool(couplings.is_target[at])) for at, count in firsts)
        descriptions.append(Description(local.name, terms, local.index in quadratic))
    return descriptions


def coupling_rows(problem: Problem, quadratic: Collection[int] = ()) -> CouplingRows:
    """The coordinator's rows, numbered as the problem's own are."""
    descriptions = descriptions_of(problem, quadratic)
    return CouplingRows(descriptions, problem.times, problem.points_per_sample, problem.couplings.names)
