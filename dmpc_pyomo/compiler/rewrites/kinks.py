"""The way back from a problem whose kinks were replaced, and words for the kinks that remain in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.tapes.tape import NUMPY, BoundTape, Tape, excerpt, incidence, pruned, replay
from dmpc_pyomo.protocol.grid import when

_WORDS = {"abs": "an abs", "max": "a maximum or a Table's corner", "min": "a minimum", "if": "an Expr_if"}
_NUDGE = 1e-3  # of a variable's size: a kink that so small a step would cross is where the solver has stopped


def values_of(bound_tape: BoundTape, nodes: Sequence[int], points: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The values of some nodes of a bound tape: a row for each row of variables in `points`."""
    points = np.atleast_2d(points)
    tape = excerpt(Tape(bound_tape.tape.nodes, (("nodes", tuple(nodes)),)))
    with np.errstate(all="ignore"):
        algebra = replace(NUMPY, dot=None)
        values = replay(tape, points.T, parameters[bound_tape.parameters], bound_tape.constants, algebra)["nodes"]
    return np.array([np.broadcast_to(value, len(points)) for value in values], dtype=float).reshape(-1, len(points)).T


def bound_signs(lower: np.ndarray, upper: np.ndarray) -> list[tuple[int | None, int | None]]:
    """The signs of each variable's two bounds, with None for no bound."""
    lows, highs = ([int(np.sign(one)) if np.isfinite(one) else None for one in side] for side in (lower, upper))
    return list(zip(lows, highs, strict=True))


def extended_bounds(local: LocalProblem, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of all of a subsystem's variables, from those of the declared ones.

    Raises DmpcError if the replacement of a kink rested on a bound that has since changed in kind.
    """
    kinks = local.kinks
    if kinks is None:
        return lower, upper
    declared = kinks.declared
    defined = kinks.definitions.reshape(-1, 3)[:, 1]
    before = bound_signs(declared.lower[defined], declared.upper[defined])
    for variable, old, new in zip(defined, before, bound_signs(lower[defined], upper[defined]), strict=True):
        if old != new:
            raise DmpcError(
                "The flowsheet's structure has changed since the controller was built: "
                f"'{declared.variable_names[declared.layout.variables[variable][0]]}', which an abs, maximum or "
                "minimum defines, has a new kind of bound. Undo that, or build a new Controller."
            )
    bounds = (np.append(lower, np.where(kinks.is_base, 0.0, -np.inf)), np.append(upper, [np.inf] * len(kinks.senses)))
    # A bound that the definition keeps to anyway would only stand in the solver's way at the kink.
    for variable, side in kinks.implied_bounds:
        bounds[side][variable] = np.inf if side else -np.inf
    return bounds


def tightened(local: LocalProblem, variables: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """A solution with each hidden variable at its kink's value, and with the variables that those define to match.

    The solver leaves one anywhere in its range if it only has to meet a limit that is not reached.
    """
    kinks = local.kinks
    if kinks is None or not len(kinks.senses) or np.isnan(variables).any():
        return variables
    outputs = dict(local.bound_tape.tape.outputs)
    rows = outputs["inequalities"][len(kinks.declared.layout.inequalities) :]
    definitions = kinks.definitions.reshape(-1, 3)
    sizes = local.scale[[name for name, _ in local.layout.variables]]
    variables = variables.copy()
    # One pass settles one level of nested kinks, and there are no more levels than names.
    for _ in range(len(local.scale) - len(kinks.declared.scale)):
        excess = np.full(len(kinks.senses), -np.inf)
        np.maximum.at(excess, kinks.row_variables, values_of(local.bound_tape, rows, variables, parameters)[0])
        excess[_is_shut(local, variables, parameters)] = 0.0
        variables[-len(excess) :] += kinks.senses * excess
        for level in np.unique(definitions[:, 0])[::-1]:
            _, defined, equalities = definitions[definitions[:, 0] == level].T
            points = np.vstack([variables, variables])
            points[1, defined] += sizes[defined]
            here, there = values_of(
                local.bound_tape, [outputs["equalities"][row] for row in equalities], points, parameters
            )
            variables[defined] -= here * sizes[defined] / (there - here)
        if not excess.any():
            break
    return variables


def _is_shut(local: LocalProblem, variables: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """For each hidden variable, whether the data have put its kink back in its place."""
    kinks = local.kinks
    assert kinks is not None
    is_shut = np.zeros(len(kinks.replaced), dtype=bool)
    if kinks.gates:
        gates = values_of(local.bound_tape, list(kinks.gates.values()), variables, parameters)[0]
        is_shut[np.isin(kinks.replaced, list(kinks.gates))] = ~(gates > 0)
    return is_shut


def explain(local: LocalProblem, variables: np.ndarray, parameters: np.ndarray, times: list[float]) -> str:
    """A clause, to follow the reason for a failed solve, that names the kinks left in a subsystem. Empty if none is.

    `variables` are where the solver stopped. The clause names the kink that they lie on, or else all that remain.
    """
    kinks = local.kinks
    if kinks is None:
        return ""
    declared = kinks.declared
    bound_tape = declared.bound_tape
    count = len(declared.guess)
    is_shut = _is_shut(local, variables, parameters)
    gone = {kink for kink, shut in zip(kinks.replaced, is_shut, strict=True) if not shut}
    used = pruned(bound_tape.tape).nodes
    left = [at for at in bound_tape.sources if at not in gone and used[at][0] in _WORDS]
    arms = [used[at][2:4] if used[at][0] == "if" else used[at][1:] for at in left]
    uses = iter(incidence(Tape(used, (("arms", tuple(arm for own in arms for arm in own)),)), "arms"))
    involved = [frozenset().union(*(next(uses) for _ in own)) for own in arms]
    found = [(at, own, sorted(among)) for at, own, among in zip(left, arms, involved, strict=True) if among]
    if not found:
        return ""
    names = np.array([name for name, _ in declared.layout.variables], dtype=np.intp)
    steps = _NUDGE * declared.scale[names] * (names == np.arange(len(declared.scale))[:, None])
    points = np.vstack([variables[:count], variables[:count] + steps, variables[:count] - steps])
    values = iter(values_of(bound_tape, [arm for _, own, _ in found for arm in own], points, parameters).T)
    mend = (
        "Write it so that its use is convex, or smooth it, as Table(..., smooth=True) does and sqrt(x**2 + 1e-6) "
        "does for abs(x)"
    )
    for at, own, among in found:
        sides = np.array([next(values) for _ in own])
        chosen = sides[0] > 0 if used[at][0] == "abs" else (sides.argmin if used[at][0] == "min" else sides.argmax)(0)
        if (chosen != chosen[0]).any():
            point = declared.layout.latest_point(among)
            return (
                f"'{bound_tape.sources[at]}' stops on a kink{when(times, point)}: {_WORDS[used[at][0]]}, which has no "
                f"derivative there. {mend}"
            )
    sources = dict.fromkeys(bound_tape.sources[at] for at, _, _ in found)
    return f"The cause may be a kink in {listing(sources)}, such as {_WORDS[used[found[0][0]][0]]}. {mend}"
