"""What each quantity of a dynamic model is: a state, a derivative, an input, a signal or algebraic."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dmpc_pyomo._arguments import positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import spelled
from dmpc_pyomo.importers.read.integers import check_domains
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.request import DecomposeArguments, members_of


def named(inventory: Inventory, given: Any, what: str) -> list[Quantity]:
    if isinstance(given, list):
        return list({quantity: None for one in given for quantity in named(inventory, one, what)})
    if isinstance(given, str) and (name := spelled(given, inventory.quantities)) in inventory.quantities:
        return [inventory.quantities[name]]
    found: dict[Quantity, None] = {}
    for member in members_of(inventory.model, given, what):
        if id(member) not in inventory.where and member.is_variable_type():
            raise DmpcError(f"'{member.name}', named in {what}, is not part of the model. Pass this model's own.")
        if id(member) in inventory.where:
            found[inventory.where[id(member)][0]] = None
    return list(found)


def give_roles(inventory: Inventory, request: DecomposeArguments, notes: Notes) -> None:
    used = inventory.used_after_start()
    _name_inputs(inventory, request.inputs, used)
    later = inventory.timeline.times[1:]
    held = {
        quantity
        for quantity in inventory.quantities.values()
        if quantity.timed
        and quantity.kind != "input"
        and all(getattr(quantity.at[time], "fixed", True) for time in later if time in quantity.at)
    }
    _find_states(inventory, used, held, notes)
    for quantity in held:
        if quantity.kind in ("algebraic", "data"):
            quantity.kind = "signal"
    for quantity in named(inventory, request.signals, "signals"):
        if quantity.is_free:
            raise DmpcError(f"'{quantity.name}', named in signals, is a free variable. Fix it at its nominal value.")
        quantity.kind = "signal"
    for quantity in used:
        if quantity.is_free:
            check_domains(quantity)
        if quantity.is_free and quantity.timed and quantity.kind != "input":
            _pin(inventory, quantity)
            if quantity.state:
                _bound_derivative(inventory, quantity)
        elif quantity.kind == "input" and 0 < sum(quantity.at[t].fixed for t in later if t in quantity.at) < len(later):
            notes.warn(f"The input '{quantity.name}' is fixed at some times, and is decided at all of them.")


def _name_inputs(inventory: Inventory, given: list[Any], used: dict[Quantity, None]) -> None:
    inputs = named(inventory, given, "inputs")
    if not inputs:
        raise DmpcError("A dynamic model needs its inputs named, as in inputs=[m.pump].")
    for quantity in inputs:
        if not next(iter(quantity.at.values())).is_variable_type():
            raise DmpcError(f"'{quantity.name}', named in inputs, is a Param. Declare it as a Var over time.")
        if not quantity.timed:
            raise DmpcError(f"The input '{quantity.name}' has no time. Index it by '{inventory.timeline.set.name}'.")
        if quantity not in used:
            raise DmpcError(f"The input '{quantity.name}' is in no active constraint or objective. Leave it out.")
        quantity.kind = "input"


def _find_states(inventory: Inventory, used: dict[Quantity, None], held: set[Quantity], notes: Notes) -> None:
    """A variable is a state where its derivative is used, which leaves out the boundaries of a PDE."""
    timeline = inventory.timeline
    for component in inventory.derivatives:
        sets = component.get_continuousset_list()
        for index, member in component.items() if any(one is timeline.set for one in sets) else ():
            derivative, state = (inventory.where[id(one)][0] for one in (member, component.get_state_var()[index]))
            if derivative.state or derivative.kind == "zero" or (derivative not in used and derivative not in held):
                continue
            if len(sets) > 1:
                raise DmpcError(
                    f"'{component.name}' is a derivative of higher order. Declare a variable for the first derivative "
                    "in time, and a DerivativeVar of that."
                )
            if "input" in (state.kind, derivative.kind):
                raise DmpcError(
                    f"'{derivative.name}' is the derivative of '{state.name}', so neither can be an input. Add a "
                    "variable for the rate and make that the input, or drop the derivative and give rate_limit=."
                )
            if state.kind == "derivative" or derivative.kind == "state":
                raise DmpcError(f"'{component.name}' is part of a second derivative. Write two first-order equations.")
            if state in held and not timeline.has_only_ends:
                derivative.kind = "zero"
                if len({one.value for one in state.at.values()}) > 1:
                    notes.warn(
                        f"'{state.name}' is fixed, so it is held over each sample and '{derivative.name}' is 0. For "
                        "its changes to count there, free it and set it equal to a mutable Param over time."
                    )
                continue
            if state in held:
                notes.warn(f"The state '{state.name}' is fixed at both ends, so it must reach the last one's value.")
            state.kind = "state"
            derivative.kind = "derivative"
            derivative.state = state
            used[derivative] = used[state] = None


def _pin(inventory: Inventory, quantity: Quantity) -> None:
    """Where a variable is fixed at some of the later times, equations hold it there."""
    later = {time: member for time, member in quantity.at.items() if time != inventory.timeline.first}
    fixed = {time: member for time, member in later.items() if member.fixed}
    for member in fixed.values():
        if member.value is None:
            raise DmpcError(f"'{member.name}' is fixed, but has no value. Give it one.")
    inventory.pinned += fixed.values()
    rows = {time: (member.value, member, member.value) for time, member in fixed.items()}
    if quantity.state and len(fixed) == len(later):
        inventory.relations.append(Relation(f"{quantity.name}.fixed", True, rows))
    else:
        inventory.relations += [Relation(f"{fixed[time].name}.fixed", True, {None: row}) for time, row in rows.items()]


def _bound_derivative(inventory: Inventory, derivative: Quantity) -> None:
    rows = {time: (one.lower, one, one.upper) for time, one in derivative.at.items() if one.has_lb() or one.has_ub()}
    if rows:
        inventory.relations.append(Relation(f"{derivative.name}.bounds", False, rows))


def input_settings(inventory: Inventory, given: Any, option: str) -> dict[Quantity, Any]:
    """A `move_weight` or `rate_limit` by input, from one for all or a dict."""
    inputs = [quantity for quantity in inventory.quantities.values() if quantity.kind == "input"]
    if isinstance(given, Mapping):
        settings = {quantity: value for key, value in given.items() for quantity in named(inventory, key, option)}
    else:
        settings = dict.fromkeys(inputs, given)
    for quantity, value in settings.items():
        if quantity.kind != "input":
            raise DmpcError(f"'{quantity.name}', named in {option}, is not one of the inputs. Add it to them.")
        is_param = getattr(value, "is_parameter_type", bool)() and not value.is_indexed()
        if value is not None and not is_param:
            positive(f"The {option} of '{quantity.name}'", value, or_zero=True)
    return {quantity: value for quantity, value in settings.items() if value is not None}
