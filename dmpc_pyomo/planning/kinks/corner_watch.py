"""Tells whether a plan lies on a kink, or near the zero of a root. There a solver's derivatives prove nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.problem import LocalSolution, Problem
from dmpc_pyomo.compiler.rewrites.smooth_form import Corners
from dmpc_pyomo.compiler.tapes.tape import Tape, incidence
from dmpc_pyomo.compiler.tapes.to_casadi import Compiled
from dmpc_pyomo.optimality.pattern import Groups
from dmpc_pyomo.planning.proofs import are_positive
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.buffered import Buffered

_ON_KINK = 1e-6  # of the largest margin in the plan: an interior point stops about this near
_NEARLY_DRY = 1e-3  # the same for a root's base, which the polynomial may keep from zero


@dataclass(eq=False)
class _Group:
    """Subsystems with the same tape and corners. A margin is how far a corner is: a root's base, or two arms' gap."""

    members: list[int]
    compiled: Compiled
    margins: Buffered
    shares: np.ndarray
    series: Groups  # of the margins. Those of one series are compared with each other
    least_sizes: np.ndarray  # of each member, since a plan that is on the corner throughout has no size of its own


class CornerWatch:
    def __init__(self, problem: Problem, corners: dict[int, Corners]) -> None:
        self._problem = problem
        corners = {index: _sharp(problem, index, own) for index, own in corners.items()}
        members: dict[tuple[object, ...], list[int]] = {}
        for index, own in corners.items():
            if own.kinks or own.roots:
                tape = problem.subsystems[index].bound_tape.tape
                members.setdefault((id(tape), *own.kinks, *own.roots), []).append(index)
        self._groups = [self._group(own, corners[own[0]]) for own in members.values()]

    def _group(self, members: list[int], corners: Corners) -> _Group:
        local = self._problem.subsystems[members[0]]
        arms = tuple(arm for kink in corners.kinks for arm in kink.arms)
        bases = tuple(root.base for root in corners.roots)
        tape = Tape(local.bound_tape.tape.nodes, (("nodes", arms + bases),))
        compiled = Compiled([self._problem.subsystems[index].bound_tape for index in members], tape)
        values = iter(compiled.outputs["nodes"].elements())
        margins = [_margin([kink.sense * next(values) for _ in kink.arms]) for kink in corners.kinks]
        margins += [ca.fmax(next(values), 0) for _ in bases]
        places = tuple(kink.node for kink in corners.kinks) + tuple(root.node for root in corners.roots)
        uses = incidence(Tape(tape.nodes, (("corners", places),)), "corners")
        names = [frozenset(local.layout.variables[one][0] for one in used) for used in uses]
        sources = [(tape.nodes[at][0], own) for at, own in zip(places, names, strict=True)]
        numbers = {source: number for number, source in enumerate(dict.fromkeys(sources))}
        return _Group(
            members,
            compiled,
            Buffered([compiled.variables, compiled.data], [ca.densify(ca.vertcat(*margins))]),
            np.repeat([_ON_KINK, _NEARLY_DRY], [len(corners.kinks), len(bases)]),
            Groups(np.array([numbers[source] for source in sources]), len(numbers)),
            np.array([[self._problem.subsystems[index].scale.min()] for index in members]),
        )

    def is_touched(self, solutions: list[LocalSolution], parameters: np.ndarray, modes: np.ndarray) -> bool:
        for group in self._groups:
            data = zip(group.members, group.compiled.data_for(parameters), strict=True)
            margins = np.array([group.margins(solutions[index].variables, own)[0] for index, own in data])
            sizes = np.maximum(group.series.spread(group.series.largest(margins)), group.least_sizes)
            if not (margins > group.shares * sizes)[modes[group.members] == Mode.FREE].all():
                return True
        return False


def _sharp(problem: Problem, index: int, corners: Corners) -> Corners:
    """Without the roots that the user has smoothed, which have a derivative everywhere."""
    is_smooth = are_positive(problem.subsystems[index], [root.base for root in corners.roots], problem.parameters)
    return replace(corners, roots=[root for root, smooth in zip(corners.roots, is_smooth, strict=True) if not smooth])


def _margin(arms: list[ca.SX]) -> ca.SX:
    """By how much the largest arm passes the next."""
    if len(arms) == 1:
        return ca.fabs(arms[0])
    first = ca.fmax(*arms[:2])
    second = ca.fmin(*arms[:2])
    for arm in arms[2:]:
        second = ca.fmax(second, ca.fmin(first, arm))
        first = ca.fmax(first, arm)
    return first - second
