"""A generated flowsheet's tie to the model that it came from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError, InfeasibleError
from dmpc_pyomo.compiler.changes.snapshot import AttributeSnapshot
from dmpc_pyomo.compiler.changes.structure import StructureCheck
from dmpc_pyomo.compiler.conditions import excess_of
from dmpc_pyomo.importers.constraints import add_relations
from dmpc_pyomo.importers.costs import Costs, sign_of
from dmpc_pyomo.importers.dynamic.sampling import note_other_grid
from dmpc_pyomo.importers.read.integers import is_integer
from dmpc_pyomo.importers.read.inventory import Quantity, Relation
from dmpc_pyomo.importers.read.request import DecomposeArguments
from dmpc_pyomo.importers.reading import ModelReading
from dmpc_pyomo.importers.report import describe
from dmpc_pyomo.importers.split.assignment import Assignment
from dmpc_pyomo.importers.split.ownership import Ownership
from dmpc_pyomo.importers.split.partition import Partition, propose
from dmpc_pyomo.importers.value_sync import ValueSync
from dmpc_pyomo.importers.variable_map import VariableMap
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.expressions import leaves


class Origin:
    """Fills a flowsheet from the user's model, which it only reads."""

    def __init__(self, flowsheet: Any, request: DecomposeArguments) -> None:
        self._request = request
        self.reading = reading = ModelReading(request, flowsheet.horizon)
        self.inventory = inventory = reading.inventory
        if request.time is not None:
            note_other_grid(request.time, flowsheet.sample_time, flowsheet.collocation_points, reading.notes)
        self.sign = sign_of(inventory.objective)
        is_proposed = request.subsystems is None
        subsystems = propose(inventory, request.parts, reading.notes) if is_proposed else request.subsystems
        ownership = Ownership(inventory, subsystems)
        reading.assign(ownership)
        self.assignment = assignment = Assignment(inventory, ownership)
        declared = set(flowsheet.component_map())
        try:
            self.variable_map = variable_map = VariableMap(
                flowsheet, inventory, assignment, ownership.names, reading.notes
            )
            add_relations(variable_map, assignment)
            Costs(variable_map, inventory, assignment, reading.notes).add()
            reading.complete(variable_map)
            self._value_sync = ValueSync(variable_map, reading.notes)
        finally:
            flowsheet._generated_names = [name for name in flowsheet.component_map() if name not in declared]
        for name in (
            set(ownership.names)
            - {one.home for one in variable_map.originals}
            - {key[1] for key in variable_map.copies}
        ):
            raise DmpcError(f"The subsystem '{name}' has no free variable in use. Leave it out of subsystems.")
        couplings = sum(isinstance(one, Link | SharedResource) for one in flowsheet.component_objects(pyo.Block))
        flowsheet.partition = Partition(subsystems, couplings) if is_proposed else None
        flowsheet._generated = [
            *describe(inventory, assignment, variable_map, flowsheet.partition),
            *reading.notes.lines,
        ]
        self._statements: StructureCheck | None = StructureCheck(request.model)
        variables = [
            member
            for quantity in inventory.quantities.values()
            for member in (() if quantity.kind == "input" and quantity.timed else quantity.at.values())
            if member.is_variable_type()
        ]
        # A derivative's bounds became constraints, as did the values of variables that are fixed at some times.
        derivatives = [member for one in inventory.quantities.values() if one.state for member in one.at.values()]
        self._structure = [
            AttributeSnapshot(variables, _pyomo.FIXED),
            AttributeSnapshot(inventory.pinned, _pyomo.VALUE),
            AttributeSnapshot(derivatives, _pyomo.LOWER, _pyomo.UPPER, _pyomo.DOMAIN),
        ]
        self._integers = self._integers_without_time()
        self._copy_numbers()

    def __deepcopy__(self, memo: dict[int, Any]) -> Origin:
        """A clone of the flowsheet is generated again when it is first used, from the same model."""
        clone = object.__new__(Origin)
        clone._request = self._request
        clone._statements = None
        return clone

    def refresh(self, flowsheet: Any) -> Origin:
        """Bring the flowsheet up to date with the model, before a solve or a new controller."""
        if self._change() or self._integers != self._integers_without_time() or self.reading.has_tie_that_moves():
            self._generate(flowsheet, self._request)
        else:
            self._value_sync.follow()
            self._copy_numbers()
        return flowsheet._origin

    def has_default_cut(self, flowsheet: Any) -> bool:
        """Whether the model is in several parts that the user did not ask for."""
        partition = flowsheet.partition
        return self._request.parts is None and partition is not None and len(partition.subsystems) > 1

    def join_parts(self, flowsheet: Any) -> None:
        self._generate(flowsheet, replace(self._request, parts=1))

    def _generate(self, flowsheet: Any, request: DecomposeArguments) -> None:
        self._statements = None  # until this succeeds
        for name in flowsheet._generated_names:
            flowsheet.del_component(flowsheet.component(name))
        flowsheet._generated_names = []
        flowsheet._origin = Origin(flowsheet, request)

    def _integers_without_time(self) -> list[Quantity]:
        return [one for one in self.inventory.quantities.values() if not one.timed and is_integer(one)]

    def follow(self) -> None:
        """Take over what has changed while a controller runs."""
        change = self._change()
        if change:
            raise DmpcError(
                f"The model's structure has changed since the controller was built: {change}. Undo that, or build a "
                "new Controller."
            )
        self._value_sync.follow()
        if self._constants.has_changed():
            self._check_constants()

    def _change(self) -> str:
        """What makes the model another problem than the flowsheet stands for, if anything does."""
        if self._statements is None:
            return "it was read again"
        for changed, _, _ in (one for snapshot in self._structure for one in snapshot.changes()):
            return f"'{changed.name}' was fixed, freed or limited anew"
        return self._statements.change()

    def _check_constants(self) -> None:
        data = []
        for relation in self.assignment.constant:
            _check_constant(relation)
            data += [leaf for sides in relation.at.values() for side in sides for leaf in leaves(side)]
        self._constants = AttributeSnapshot([leaf for leaf in data if hasattr(leaf, _pyomo.VALUE)], _pyomo.VALUE)

    def _copy_numbers(self) -> None:
        self._check_constants()
        self._value_sync.copy_values(self.reading.at_start())


def _check_constant(relation: Relation) -> None:
    for sides in relation.at.values():
        lower, body, upper = (None if side is None else pyo.value(side, exception=False) for side in sides)
        if body is None:
            continue
        excess = excess_of(-math.inf if lower is None else lower, body, math.inf if upper is None else upper)
        if excess:
            raise InfeasibleError(
                f"The constraint '{relation.name}' has no free variable, and is off by {excess:.4g}. Free one of its "
                "variables, or deactivate it."
            )
