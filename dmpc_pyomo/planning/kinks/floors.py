"""The level at which a tank is dry, and whether a plan's polynomial may dip below it.

No polynomial follows a tank that runs dry inside a sample: it dips a little below the floor. To forbid that would take
an inflow that the tank does not need. So a dip is allowed in a sample in which the level, standing at the floor, would
not fall. The differential equation then never leaves the root's domain, and the dip is an error of the collocation.
Where something draws on the empty tank, the floor is a limit like any other.
"""

from __future__ import annotations

import functools

import numpy as np

from dmpc_pyomo.compiler.dae.rates import Rates
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.kinks import values_of
from dmpc_pyomo.compiler.rewrites.smooth_form import Split
from dmpc_pyomo.compiler.tapes.tape import Tape, incidence

_ROUND_OFF = 1e-9  # a relative error that is below the solvers' tolerance
_NO_DRAW = 1e-6  # of the state's fastest change in the plan: an inflow that is zero, to the solvers' tolerance


class Floors:
    """Those of one subsystem: for each variable, the value at which a root of it is zero, or minus infinity."""

    def __init__(self, split: Split, is_fed: np.ndarray) -> None:
        """`is_fed` marks the contributions that receive a stream from a subsystem with a root."""
        self._split = split
        self.local = split.original
        bases = tuple(root.base for root in split.roots)
        uses = incidence(Tape(self.local.bound_tape.tape.nodes, (("bases", bases),)), "bases")
        is_state = self.local.layout.of_kind("state")
        # The variable of each root that is a function of one state alone.
        self._levels = {at: min(used) for at, used in enumerate(uses) if len(used) == 1 and is_state[min(used)]}
        self._flows = self._find_flows(is_fed) if self._levels else np.empty(0, dtype=np.intp)

    def _find_flows(self, is_fed: np.ndarray) -> np.ndarray:
        """The variables that dip with a level: those that it alone defines, and the streams from other tanks."""
        layout = self.local.layout
        tape = self.local.bound_tape.tape
        is_input = layout.of_kind("input")
        is_algebraic = layout.of_kind("algebraic")
        levels = set(self._levels.values())
        flows = [one for used, fed in zip(incidence(tape, "contributions"), is_fed, strict=True) if fed for one in used]
        for used in incidence(tape, "equalities"):
            others = [one for one in used - levels if not is_input[one]]
            if len(used & levels) == 1 and len(others) == 1 and is_algebraic[others[0]]:
                flows += others
        return np.array(flows, dtype=np.intp)

    @functools.cached_property
    def rates(self) -> Rates:
        return Rates(self.local)

    def find(self, parameters: np.ndarray) -> tuple[np.ndarray, dict[int, int]]:
        """The floors, and the variable of each root that has one: its base rises in a straight line with a state."""
        local = self.local
        roots = self._split.roots
        floors = np.full(len(local.guess), -np.inf)
        levels: dict[int, int] = {}
        if not self._levels:
            return floors, levels
        sizes = local.scale[[name for name, _ in local.layout.variables]]
        points = np.outer([0, 1, 2], sizes)
        bases = values_of(local.bound_tape, [roots[at].base for at in self._levels], points, parameters)
        for (at, level), (zero, one, two) in zip(self._levels.items(), bases.T, strict=True):
            if one > zero and abs(two - 2 * one + zero) <= _ROUND_OFF * (one - zero):
                floors[level] = max(floors[level], -zero * sizes[level] / (one - zero))
                levels[at] = level
        return floors, levels

    def bounds(self, parameters: np.ndarray, is_limit: np.ndarray) -> np.ndarray:
        """The smooth problem's lower bounds, where `is_limit` marks the variables that must not dip."""
        local = self.local
        split = self._split
        floors, levels = self.find(parameters)
        lower = np.append(local.lower, np.zeros(len(split.smooth.guess) - len(local.guess)))
        is_lifted = np.isfinite(floors) & (local.lower <= floors + _ROUND_OFF * np.abs(floors))
        lower[np.flatnonzero(is_lifted & (local.lower < local.upper))] = -np.inf
        flows = self._flows[~is_limit[self._flows] & (local.upper[self._flows] > 0)]
        lower[flows[local.lower[flows] == 0]] = -np.inf
        for at, level in levels.items():
            root = split.root_variables[at]
            if root is None and is_limit[level]:
                lower[level] = max(floors[level], local.lower[level])
            elif root is not None and not is_limit[level]:
                lower[root] = -np.inf
        return lower

    def drawn_dry(self, plan: np.ndarray, clipped: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The variables that must keep their bounds.

        They are the flows that stay below theirs without the dips, and a dipping level in the samples in which it
        would fall.
        """
        floors, _ = self.find(parameters)
        is_drawn = np.zeros(len(plan), dtype=bool)
        flows = self._flows
        is_drawn[flows] = clipped[flows] < self.local.lower[flows] - _ROUND_OFF * np.abs(plan[flows]).max(initial=0.0)
        if not (plan < floors).any():
            return is_drawn
        rates = self.rates
        planned = np.abs(rates.settle(clipped, parameters).slopes)
        for state in np.unique(rates.names[plan < floors]):
            is_own = rates.names == state
            dips = is_own & (plan < floors - _ROUND_OFF * np.abs(plan[is_own]).max())
            slopes = rates.at_level(clipped, parameters, state, np.where(np.isfinite(floors), floors, clipped))
            least = -_NO_DRAW * planned[rates.names[rates.ends] == state].max(initial=0.0)
            safe = [sample for sample, own in slopes.items() if (own >= least).all()]
            falls = is_own & ~np.isin(rates.samples, safe)
            if (falls & dips).any():
                is_drawn |= falls
        return is_drawn


def without_dips(
    problem: Problem, floors: dict[int, Floors], plans: list[np.ndarray], parameters: np.ndarray
) -> list[np.ndarray]:
    """The subsystems' variables with no level below its floor, and with the links that such levels feed to match."""
    clipped = [plan.copy() for plan in plans]
    couplings = problem.couplings
    contributions = np.zeros(len(couplings.row))
    is_new = np.zeros(len(couplings.row), dtype=bool)
    for index, own in floors.items():
        places = own.local.contributions
        clipped[index] = np.maximum(plans[index], own.find(parameters)[0])
        is_source = couplings.is_link[couplings.row[places]] & ~couplings.is_target[places]
        if (clipped[index] > plans[index]).any():
            clipped[index], _, contributions[places] = own.rates.settle(clipped[index], parameters)
            is_new[places] = is_source
    sent = -couplings.total(np.where(is_new, contributions, 0.0))
    is_fed = couplings.is_target & (couplings.total(is_new) == couplings.total(~couplings.is_target))[couplings.row]
    for index in np.unique(couplings.owner[is_fed]):
        local = problem.subsystems[index]
        for place, used in zip(local.contributions, incidence(local.bound_tape.tape, "contributions"), strict=True):
            if is_fed[place]:
                clipped[index][list(used)] = sent[couplings.row[place]]
    return clipped
