"""Refuses a Pyomo solver that would read a flowsheet as another problem than the declared one.

Collocation, the holding of inputs, links, resources and costs are no Pyomo constraints or objectives, so a solver
passes over them and reports an optimum. Pyomo has no call that tells a model that it is being solved. Every interface
walks the model's blocks, though, so the blocks look at who is walking them.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.grid import flowsheet_of
from dmpc_pyomo.language.guards.accepted import components_of
from dmpc_pyomo.language.quantities import Input, State
from dmpc_pyomo.language.terms import Cost

_SOLVER_PACKAGES = (
    "pyomo.opt.",
    "pyomo.solvers.",
    "pyomo.repn.plugins.",
    "pyomo.contrib.appsi.",
    "pyomo.contrib.solver.",
    "pyomo.contrib.parmest.",
)


class GuardedBlock:
    """Mixed into a block. All of Pyomo's ways through a model pass one of these two methods."""

    def block_data_objects(self, *arguments: Any, **options: Any) -> Any:
        _refuse_solver(self, sys._getframe(1))
        return BlockData.block_data_objects(self, *arguments, **options)

    def component_map(self, *arguments: Any, **options: Any) -> Any:
        _refuse_solver(self, sys._getframe(1))
        return BlockData.component_map(self, *arguments, **options)


def _refuse_solver(block: Any, caller: FrameType | None) -> None:
    if not (_is_solver(caller) and block.active):
        return
    for omission in _omissions(block):
        raise DmpcError(
            f"A Pyomo solver cannot be given '{block.name}': it would not see {omission}, and would solve another "
            "problem. Use dmpc.solve, or give the solver dmpc.central_problem(flowsheet), which is plain Pyomo."
        )


def _is_solver(frame: FrameType | None) -> bool:
    """Whether the call comes from a solver or a writer, through Pyomo's own code alone."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(_SOLVER_PACKAGES):
            return True
        if not module.startswith("pyomo."):
            return False
        frame = frame.f_back
    return False


def _omissions(block: Any) -> Iterator[str]:
    """What the block declares that could change a solver's answer. What is fixed needs no equation."""
    components = [one for one in components_of(block) if not one.is_reference()]
    has_objective = any(one.ctype is pyo.Objective for one in components)
    for component in components:
        if isinstance(component, State) and _needs_time(component, has_objective):
            yield f"the equations that carry '{component.name}' through time from its initial value"
        if isinstance(component, Input) and _has_unseen_moves(component):
            yield f"how '{component.name}' is held and moved from sample to sample"
        if any(map(_is_free, vars(component).get("_delayed", {}).values())):
            yield f"the delay of '{component.name}'"
        if isinstance(component, Link) and any(one.active and _is_free(one.target) for one in component.values()):
            yield f"the link '{component.name}'"
    unseen = [f"the shared resource '{one.name}'" for one in components if isinstance(one, SharedResource)]
    # Within a larger model, the objective that adds up the costs may be anywhere.
    if block.parent_block() is None and not has_objective:
        unseen += [f"the cost '{one.name}'" for one in components if isinstance(one, Cost)]
    if unseen and not _is_square(components):
        yield from unseen


def _is_free(quantity: Any) -> bool:
    """Whether a variable or a Port has a member that is not fixed."""
    if not hasattr(quantity, "is_indexed"):
        return True  # it is REMOTE
    members = quantity.values() if quantity.is_indexed() else [quantity]
    return not all(member.is_fixed() for member in members)


def _needs_time(state: Any, has_objective: bool) -> bool:
    """With its rates fixed, a model is at rest. With its states fixed and no objective, it gives the rates."""
    if not (has_objective or _is_free(state)):
        return False
    if state._discrete and not state._companions:
        return any(not member.fixed for index, member in state.items() if _time_of(index) == 0)
    return any(map(_is_free, state._companions.values()))


def _time_of(index: Any) -> float:
    return index[0] if isinstance(index, tuple) else index


def _has_unseen_moves(variable: Any) -> bool:
    flowsheet = flowsheet_of(next(iter(variable.index_set().subsets()))) if variable.is_indexed() else None
    if flowsheet is None or all(member.fixed for index, member in variable.items() if _time_of(index)):
        return False
    if flowsheet.collocation_points > 1 or flowsheet.control_horizon != flowsheet.horizon:
        return True
    block = variable.parent_block()
    while block is not None:
        if any(rate is not None for rate in getattr(block.parent_component(), "_rates", ())):
            return True
        block = block.parent_block()
    options = (variable.move_weight, variable.rate_limit, *variable._least_times.values())
    return any(option is not None and not (isinstance(option, int | float) and option == 0) for option in options)


def _is_square(components: list[Any]) -> bool:
    """Whether the equations leave nothing to decide, so that costs and limits cannot move the answer."""
    rows = [row for one in components if one.ctype is pyo.Constraint for row in one.values() if row.active]
    goals = [goal for one in components if isinstance(one, Cost | pyo.Objective) for goal in one.values()]
    used = [leaf for one in rows + goals for leaf in leaves(one.expr)]
    unknowns = {id(leaf) for leaf in used if leaf.is_variable_type() and not leaf.fixed}
    return len(unknowns) <= sum(row.equality for row in rows)
