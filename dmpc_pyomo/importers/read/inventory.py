"""What a plain Pyomo model holds: its quantities, relations and objective, each gathered over time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.dae import DerivativeVar
from pyomo.gdp import Disjunct

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.importers.read.timeline import Timeline
from dmpc_pyomo.language.expressions import leaves, walk
from dmpc_pyomo.language.guards.accepted import check_plain_model

Sides = tuple[Any, Any, Any]  # lower, body, upper


@dataclass(eq=False)
class Quantity:
    """A variable or mutable Param, with its members by time, or under None if it has no time.

    `owner` is the subsystem that the user put it in, and `home` the one that decides it.
    """

    name: str
    kind: Literal["algebraic", "state", "derivative", "input", "signal", "data", "zero"]
    at: dict[Any, Any] = field(default_factory=dict)
    owner: str | None = None
    home: str | None = None
    state: Quantity | None = None  # of a derivative

    @property
    def timed(self) -> bool:
        return None not in self.at

    @property
    def is_free(self) -> bool:
        return self.kind in ("algebraic", "state", "derivative", "input")

    @property
    def root(self) -> Quantity:
        return self.state or self


@dataclass(eq=False)
class Relation:
    """A constraint, or one member of an Arc, by time. One under None is imposed once, at the times it names."""

    name: str
    is_equation: bool
    at: dict[Any, Sides] = field(default_factory=dict)
    members: dict[Any, Any] = field(default_factory=dict)  # the user's constraints
    ends: dict[Any, tuple[Any, Any]] = field(default_factory=dict)  # an Arc's source and destination
    owner: str | None = None
    variables: list[Quantity] = field(default_factory=list)
    determines: Quantity | None = None


class Inventory:
    def __init__(self, model: Any, timeline: Timeline) -> None:
        self.model = model
        self.timeline = timeline
        self.quantities: dict[str, Quantity] = {}
        self.where: dict[int, tuple[Quantity, Any]] = {}
        self.pinned: list[Any] = []  # the fixed variables whose values are written into relations
        check_plain_model(model, timeline.set)
        root = model.model()
        # A Disjunct that has been transformed is deactivated, but keeps its variables.
        for component in root.component_objects((pyo.Var, DerivativeVar), descend_into=(pyo.Block, Disjunct)):
            self._add_quantities(component, component.items(), "algebraic")
        for component in root.component_objects(pyo.Param) if timeline.times else ():
            if component.mutable:
                self._add_quantities(component, component.sparse_items(), "data")
        for quantity in self.quantities.values():
            if quantity.kind == "algebraic" and not quantity.timed and quantity.at[None].fixed:
                quantity.kind = "data"
        self.derivatives = [one for one in root.component_objects((pyo.Var, DerivativeVar)) if _is_derivative(one)]
        self.relations = self._read_constraints()
        self.objective = _the_objective(model)

    def _add_quantities(self, component: Any, members: Any, kind: Any) -> None:
        for index, member in () if component.is_reference() else members:
            name, time = self.timeline.locate_in(component, index)
            quantity = self.quantities.get(name) or self.quantities.setdefault(name, Quantity(name, kind))
            quantity.at[time] = member
            self.where[id(member)] = (quantity, time)

    def _read_constraints(self) -> list[Relation]:
        replaced = set(map(id, self._time_discretisation()))
        relations: dict[tuple[str, bool], Relation] = {}
        for member in self.model.component_data_objects(pyo.Constraint, active=True):
            if id(member.parent_component()) in replaced:
                continue
            name, time = self.timeline.locate(member)
            sides = member.to_bounded_expression()
            key = (name, member.equality)
            relation = relations.get(key) or relations.setdefault(key, Relation(*key))
            relation.at[time] = sides
            relation.members[time] = member
        return list(relations.values())

    def _time_discretisation(self) -> Iterator[Any]:
        """The equations that pyomo.dae added for time, which the flowsheet's own collocation replaces."""
        time = self.timeline.set
        for derivative in self.derivatives:
            if any(one is time for one in derivative.get_continuousset_list()):
                state = derivative.get_state_var()
                yield derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
                for block in (derivative.parent_block(), state.parent_block()):
                    yield block and block.component(f"{state.local_name}_{time.local_name}_cont_eq")

    def places(self, expression: Any) -> list[tuple[Quantity, Any]]:
        """The quantities in an expression, each with its time."""
        found = []
        for leaf in leaves(expression):
            if id(leaf) in self.where:
                found.append(self.where[id(leaf)])
            elif leaf.is_variable_type() and not leaf.fixed:
                raise DmpcError(f"The variable '{leaf.name}' is used by '{self.model.name}', but is not part of it.")
        return found

    def variables_in(self, *expressions: Any) -> list[Quantity]:
        return list({quantity: None for one in expressions for quantity, _ in self.places(one) if quantity.is_free})

    def live_variables_in(self, expression: Any) -> list[Quantity]:
        """Less those that are multiplied by zero, as a reaction's extent is in its solvent's balance."""
        nodes = walk(expression, lambda node: not _is_times_zero(node))
        return self.variables_in(*(node for node in nodes if not node.is_expression_type()))

    def times_in(self, *expressions: Any) -> set[float]:
        return {time for one in expressions for _, time in self.places(one) if time is not None}

    def used_after_start(self) -> dict[Quantity, None]:
        expressions = [] if self.objective is None else [self.objective.expr]
        expressions += [side for relation in self.relations for sides in relation.at.values() for side in sides]
        places = (place for expression in expressions for place in self.places(expression))
        return {quantity: None for quantity, time in places if time is None or time != self.timeline.first}

    def note_variables(self) -> None:
        for relation in self.relations:
            relation.variables = self.variables_in(*(body for _, body, _ in relation.at.values()))


def _is_times_zero(node: Any) -> bool:
    return isinstance(node, ProductExpression) and any(isinstance(one, int | float) and not one for one in node.args)


def _is_derivative(component: Any) -> bool:
    return isinstance(component, DerivativeVar)


def _the_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise DmpcError(
            f"The model has several active objectives: {listing(one.name for one in objectives)}. Add them up in "
            "one, and deactivate the others."
        )
    return objectives[0] if objectives else None
