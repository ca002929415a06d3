"""What convexity and intervals prove of a problem, such as that a search which finds no plan shows there is none."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.compiler.tapes.tape import Tape, excerpt, operands

Interval = tuple[float, float]
Shape = tuple[bool, bool]  # whether a node is convex, and whether it is concave. A linear one is both

_ANY: Interval = (-math.inf, math.inf)
_RISING = ("exp", "sinh", "tanh", "atan", "asinh", "sqrt", "log", "log10")
_MARGIN = 1e-9  # of a range's ends, for the round-off in them


def has_convex_limits(problem: Problem, subsystems: Iterable[LocalProblem], with_couplings: bool) -> bool:
    """Whether the plans that the constraints allow form a convex set, so that the least violation is a global one."""
    lower, upper = RowLimits(problem)(problem.parameters)
    for local in subsystems:
        shapes = _shapes(local, problem.parameters)
        outputs = dict(local.bound_tape.tape.outputs)
        needs = [(node, True, True) for node in outputs["equalities"]]
        needs += [(node, True, False) for node in outputs["inequalities"]]
        if with_couplings:
            rows = problem.couplings.row[local.contributions]
            needs += zip(outputs["contributions"], upper[rows] < np.inf, lower[rows] > -np.inf, strict=True)
        if any(
            (convex and not shapes[node][0]) or (concave and not shapes[node][1]) for node, convex, concave in needs
        ):
            return False
    return True


def is_out_of_range(problem: Problem) -> bool:
    """Whether interval arithmetic shows that some row cannot be met by any values within the variables' bounds."""
    couplings = problem.couplings
    reach = np.zeros((len(couplings.row), 2))
    for local in problem.subsystems:
        ranges = _ranges(local, problem.parameters)
        outputs = dict(local.bound_tape.tape.outputs)
        if any(_misses(ranges[node], (0.0, 0.0)) for node in outputs["equalities"]):
            return True
        if any(_misses(ranges[node], (-math.inf, 0.0)) for node in outputs["inequalities"]):
            return True
        reach[local.contributions] = np.reshape([ranges[node] for node in outputs["contributions"]], (-1, 2))
    totals = zip(couplings.total(reach[:, 0]), couplings.total(reach[:, 1]), strict=True)
    return any(map(_misses, totals, zip(*RowLimits(problem)(problem.parameters), strict=True)))


def are_positive(local: LocalProblem, nodes: Sequence[int], parameters: np.ndarray) -> list[bool]:
    """Of each node, whether it is above zero whatever the variables are, as x**2 + 0.01 is."""
    tape = excerpt(Tape(local.bound_tape.tape.nodes, (("nodes", tuple(nodes)),)))
    far = np.full(len(local.guess), np.inf)
    ranges = _ranges(replace(local, bound_tape=replace(local.bound_tape, tape=tape), lower=-far, upper=far), parameters)
    return [ranges[node][0] > 0 for node in dict(tape.outputs)["nodes"]]


def _misses(reach: Interval, limits: Interval) -> bool:
    margin = _MARGIN * max((abs(end) for end in (*reach, *limits) if math.isfinite(end)), default=0.0)
    return reach[0] > limits[1] + margin or reach[1] < limits[0] - margin


def _data(local: LocalProblem, parameters: np.ndarray) -> dict[int, float]:
    """The values of the nodes that have no variable."""
    nodes = local.bound_tape.tape.nodes
    varies: list[bool] = []
    for node in nodes:
        varies.append(node[0] == "z" or any(varies[one] for one in operands(node)))
    fixed = [at for at in range(len(nodes)) if not varies[at]]
    return dict(zip(fixed, values_of(local.bound_tape, fixed, local.guess, parameters)[0].tolist(), strict=True))


def _weights(local: LocalProblem, node: tuple[Any, ...], data: dict[int, float]) -> list[tuple[float, int]] | None:
    """A node as a weighted sum of others, if it is one."""
    kind = node[0]
    terms = operands(node)
    if kind in ("add", "sub", "neg"):
        return list(zip({"add": [1.0] * len(terms), "sub": [1.0, -1.0], "neg": [-1.0]}[kind], terms, strict=True))
    if kind == "dot":
        return list(zip(local.bound_tape.constants[node[1] : node[1] + len(terms)].tolist(), terms, strict=True))
    if kind == "mul" and terms[0] in data:
        return [(data[terms[0]], terms[1])]
    if kind in ("mul", "div") and data.get(terms[1]):
        return [(data[terms[1]] if kind == "mul" else 1 / data[terms[1]], terms[0])]
    return None


def _shapes(local: LocalProblem, parameters: np.ndarray) -> list[Shape]:
    data = _data(local, parameters)
    shapes: list[Shape] = []
    for at, node in enumerate(local.bound_tape.tape.nodes):
        kind = node[0]
        own = [shapes[one] for one in operands(node)]
        if at in data or kind == "z":
            shapes.append((True, True))
        elif (weights := _weights(local, node, data)) is not None:
            terms = [shapes[one] if weight > 0 else shapes[one][::-1] for weight, one in weights if weight]
            shapes.append((all(convex for convex, _ in terms), all(concave for _, concave in terms)))
        elif kind in ("max", "exp"):
            shapes.append((all(convex for convex, _ in own), False))
        elif kind in ("min", "sqrt", "log", "log10"):
            shapes.append((False, all(concave for _, concave in own)))
        else:
            is_bowl = kind in ("abs", "cosh") or (kind == "power" and node[2] > 0 and node[2] % 2 == 0)
            shapes.append((is_bowl and all(own[0]), False))
    return shapes


def _ranges(local: LocalProblem, parameters: np.ndarray) -> list[Interval]:
    data = _data(local, parameters)
    ranges: list[Interval] = []
    for at, node in enumerate(local.bound_tape.tape.nodes):
        if at in data:
            found = (data[at], data[at])
        elif node[0] == "z":
            found = (float(local.lower[node[1]]), float(local.upper[node[1]]))
        elif (weights := _weights(local, node, data)) is not None:
            terms = [_product((weight, weight), ranges[one]) for weight, one in weights]
            found = (sum(low for low, _ in terms), sum(high for _, high in terms))
        else:
            found = _range_of(node, [ranges[one] for one in operands(node)])
        ranges.append(found if found[0] <= found[1] else _ANY)  # not so if either is NaN
    return ranges


def _product(first: Interval, second: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return min(corners), max(corners)


def _range_of(node: tuple[Any, ...], own: Sequence[Interval]) -> Interval:
    kind = node[0]
    (low, high) = own[0]
    size = (max(low, -high, 0.0), max(-low, high))
    if kind == "mul":
        return _product(size, size) if node[1] == node[2] else _product(*own)
    if kind == "div" and own[1][0] * own[1][1] > 0:
        return _product(own[0], (1 / own[1][1], 1 / own[1][0]))
    if kind in ("max", "min"):
        pick = max if kind == "max" else min
        return pick(one[0] for one in own), pick(one[1] for one in own)
    if kind == "if":
        return min(own[2][0], own[3][0]), max(own[2][1], own[3][1])
    if kind == "abs":
        return size
    if kind in ("sin", "cos"):
        return -1.0, 1.0
    with np.errstate(all="ignore"):
        if kind == "power" and node[2] > 0:
            return tuple(np.power(own[0] if node[2] % 2 == 1 else size, node[2]).tolist())
        if kind in _RISING:
            ends = np.maximum(own[0], 0.0) if kind in ("sqrt", "log", "log10") else own[0]
            return tuple(getattr(np, kind)(ends).tolist())
    return _ANY
