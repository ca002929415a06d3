"""Which equation determines each derivative and algebraic variable of a dynamic model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.importers.dynamic.changing_data import data_change
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.pairing import pair, reachable
from dmpc_pyomo.language.guards.constructs import refuse_choices


def is_unknown(quantity: Quantity) -> bool:
    return quantity.timed and quantity.kind in ("algebraic", "derivative")


def equations_of(inventory: Inventory) -> list[Relation]:
    """Those that hold at every time. A scheme of differences may skip the last."""
    inner = set(inventory.timeline.times[1:-1] or inventory.timeline.times[1:])
    return [one for one in inventory.relations if one.is_equation and inner <= one.at.keys()]


def determine(inventory: Inventory) -> None:
    """Pair them, each with a variable of its own subsystem where it can be, and an Arc with its destination.

    Where equations tie states together, as the volume of a liquid-full vessel does, a state counts as its derivative.
    """
    partners = _pairs(inventory, {})
    if len(partners) < len(equations_of(inventory)):
        derivatives = {one.state: one for one in inventory.quantities.values() if one.state}
        partners = max(partners, _pairs(inventory, derivatives), key=len)
    _note_pairs(inventory, partners)


def _pairs(inventory: Inventory, derivatives: dict[Quantity, Quantity]) -> dict[Relation, Quantity]:
    costs = {}
    for relation in equations_of(inventory):
        ends = next(iter(relation.ends.values()), None)
        destination = inventory.where.get(id(ends[1]), (None,))[0] if ends else None
        unknowns = (derivatives.get(variable, variable) for variable in relation.variables)
        costs[relation] = {
            variable: 0 if variable is destination else 1 if variable.owner == relation.owner else 2
            for variable in unknowns
            if is_unknown(variable)
        }
    return pair(costs, lambda relation: 2 if relation.owner or relation.ends else 1)


def _note_pairs(inventory: Inventory, partners: dict[Relation, Quantity]) -> None:
    for relation in inventory.relations:
        relation.determines = partners.get(relation)


def lower_index(inventory: Inventory, notes: Notes) -> list[Relation]:
    """A state that the equations tie to constant data is no state, as the water in a tank of fixed volume and density.

    It returns those equations. A state that is tied to data that change stays one, since its derivative is not 0.
    """
    constant_ties = []
    while tied := _constant_states(inventory):
        for state, ties in tied.items():
            constant_ties += ties
            equations = [relation.name for relation in ties]
            state.kind = "algebraic"
            for derivative in [one for one in inventory.quantities.values() if one.state is state]:
                derivative.kind = "zero"
                derivative.state = None
            notes.add(f"'{state.name}' is set by {listing(equations)}, so it is algebraic and its derivative is 0.")
        inventory.note_variables()
    return constant_ties


def _surplus(inventory: Inventory) -> list[list[Relation]]:
    """For each equation with nothing to determine, those that compete with it."""
    equations = equations_of(inventory)
    setter = {relation.determines: relation for relation in equations}
    return [
        reachable([relation], lambda one: [setter[variable] for variable in one.variables if is_unknown(variable)])
        for relation in equations
        if not relation.determines and relation.variables
    ]


def _given(rivals: list[Relation]) -> list[Quantity]:
    return list({variable: None for one in rivals for variable in one.variables if not is_unknown(variable)})


def _constant_states(inventory: Inventory) -> dict[Quantity, list[Relation]]:
    _note_pairs(inventory, _pairs(inventory, {}))
    constant = {}
    for rivals in _surplus(inventory):
        given = _given(rivals)
        if len(given) == 1 and given[0].kind == "state" and not data_change(inventory, rivals):
            constant[given[0]] = rivals
    return constant


def _may_be_slack(inventory: Inventory, reached: list[Quantity]) -> bool:
    """Whether a variable with no equation, and those that follow from it, move no state and are limited.

    The flowsheet's own check then decides, as it does for a slack that is declared in the language.
    """
    if any(one.state or any(member.fixed for member in one.at.values()) for one in reached):
        return False
    is_bounded = sum(any(member.has_lb() or member.has_ub() for member in one.at.values()) for one in reached) > 1
    limits = (relation for relation in inventory.relations if not relation.is_equation or None in relation.at)
    return is_bounded or any(one in reached for relation in limits for one in relation.variables)


def check_determined(inventory: Inventory) -> None:
    determined = {relation.determines for relation in inventory.relations}
    missing = [one for one in inventory.used_after_start() if is_unknown(one) and one not in determined]
    on_states = [rivals for rivals in _surplus(inventory) if all(one.kind == "state" for one in _given(rivals))]
    _refuse_surplus(on_states)
    if len(missing) > len(on_states):
        _refuse_missing(inventory, missing, len(on_states))


def _refuse_surplus(on_states: list[list[Relation]]) -> None:
    for rivals in on_states:
        if not _given(rivals):
            raise DmpcError(
                f"The model has too many equations: {listing(one.name for one in rivals)} compete for the same "
                "variables. Deactivate one, or free a variable in them."
            )
        if len(rivals) > 1:
            raise DmpcError(
                f"The model has a high index: {listing(one.name for one in rivals)} tie the states "
                f"{listing(one.name for one in _given(rivals))} together, and no variable is free to keep them so, "
                "as an outflow keeps a vessel full. Free such a variable, or eliminate one of those states."
            )


def _refuse_missing(inventory: Inventory, missing: list[Quantity], spare: int) -> None:
    """Unless they are slacks, or the `spare` equations in states can stand in for theirs."""
    users: dict[Quantity, list[Quantity]] = {}
    for relation in inventory.relations:
        if relation.determines:
            for variable in relation.variables:
                users.setdefault(variable, []).append(relation.determines)
    reach = {one: reachable([one], lambda variable: users.get(variable, [])) for one in missing}
    slacks = {one for own in reach.values() if _may_be_slack(inventory, own) for one in own}
    missing = [one for one in missing if one not in slacks]
    if len(missing) <= spare:
        return
    loose = sorted({one: None for own in missing for one in reach[own]}, key=lambda one: one.state is not None)
    for variable in loose:
        if any(member.fixed for member in variable.at.values()) and not variable.state:
            raise DmpcError(
                f"'{variable.name}' is fixed at some times only, and nothing determines it at the others. Fix it at "
                "every time, after discretising, or name it in inputs."
            )
    refuse_choices(_inequalities_on(inventory, set(loose), slacks - set(loose)))
    raise DmpcError(
        f"The model has too few equations at each time: {len(missing) - spare} more must determine "
        f"{listing((one.name for one in loose), most=12)}. Name in inputs those that the controller decides, and fix "
        "those that are data."
    )


def _inequalities_on(inventory: Inventory, loose: set[Quantity], slacks: set[Quantity]) -> Iterator[Any]:
    """The user's inequalities that have a variable with no equation, and are not there for a slack."""
    for relation in inventory.relations:
        if (
            not relation.is_equation
            and loose.intersection(relation.variables)
            and slacks.isdisjoint(relation.variables)
        ):
            yield from list(relation.members.values())[-1:]  # at the first time, the states are fixed
