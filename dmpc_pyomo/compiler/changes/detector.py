"""Notices what the user changes on a flowsheet while its controller runs."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from dmpc_pyomo import _pyomo
from dmpc_pyomo._arguments import is_number
from dmpc_pyomo._errors import DmpcError, InfeasibleError
from dmpc_pyomo.compiler.changes.snapshot import AttributeSnapshot, are_identical
from dmpc_pyomo.compiler.changes.structure import StructureCheck
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.guards.accepted import check_domain

_DECLARED = (
    _pyomo.LOWER,
    _pyomo.UPPER,
    _pyomo.DOMAIN,
    _pyomo.FIXED,
)  # the raw slots of a variable, so that a sample runs no Pyomo code
_INPUT_ARGUMENTS = attrgetter("move_weight", "rate_limit")


class ChangeDetector:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        model_index = formulation.model_index
        fixed_data = [leaf for leaf in formulation.table.data if leaf.is_variable_type()]
        variables = [family.at.values() for family in model_index.quantities if family.component.ctype is pyo.Var]
        outsiders = [leaf for leaf in fixed_data if model_index.place(leaf)[0] is None]
        self._variables = AttributeSnapshot(chain(*variables, outsiders), *_DECLARED)
        self._fixed_data = {id(leaf) for leaf in fixed_data}
        self._statements = StructureCheck(model_index.flowsheet)
        self._signals = AttributeSnapshot(
            (m for family in model_index.signals for m in family.at.values()), _pyomo.VALUE
        )
        self._inputs = list({id(family.component): family.component for family in formulation.table.inputs}.values())
        self._resources = model_index.resources
        self._arguments = self._read_arguments()
        self._values = self._value_watch()
        self._declared = formulation.read_parameters()

    def _value_watch(self) -> AttributeSnapshot:
        """Params, fixed variables, and the Params that bounds are written in."""
        variables = self._variables
        bounds = {
            id(one): one for one in variables.values(_pyomo.LOWER, _pyomo.UPPER) if one.__class__ not in native_types
        }
        in_bounds = [leaf for bound in bounds.values() for leaf in leaves(bound) if hasattr(leaf, _pyomo.VALUE)]
        fixed = filter(attrgetter(_pyomo.FIXED), variables.objects) if any(variables.values(_pyomo.FIXED)) else ()
        return AttributeSnapshot([*self._formulation.table.data, *fixed, *in_bounds], _pyomo.VALUE)

    def _read_arguments(self) -> list[Any]:
        values = list(chain.from_iterable(map(_INPUT_ARGUMENTS, self._inputs)))
        values += [limit for resource in self._resources for limit in resource._limits.values()]
        if not any(issubclass(kind, dict) for kind in set(map(type, values))):
            return values
        return [leaf for value in values for leaf in (value.values() if isinstance(value, dict) else (value,))]

    def has_changed(self) -> bool:
        """Whether `apply` has work to do. Raises DmpcError if the flowsheet now states another problem."""
        origin = self._formulation.model_index.origin
        if origin:
            origin.follow()
        change = self._statements.change()
        if change:
            raise _structure_changed(change)
        return (
            self._signals.has_changed()
            or self._values.has_changed()
            or not are_identical(self._read_arguments(), self._arguments)
            or self._variables.has_changed()
        )

    def apply(self, parameters: np.ndarray) -> None:
        """Bring the problem's bounds and `parameters` up to date. On an error, nothing is changed."""
        formulation = self._formulation
        self._refuse_changes_of_structure()
        declared = formulation.read_parameters()[: len(parameters)]
        bounds = formulation.read_bounds()
        breach = formulation.conditions.fixed_outside_bounds()
        if breach:
            raise InfeasibleError(f"No plan meets the constraints: {breach}. Change its value or its bounds.")
        for local, (lower, upper) in zip(formulation.problem.subsystems, bounds, strict=True):
            local.lower = lower
            local.upper = upper
        slots = formulation.problem.slots
        changed = declared != self._declared[: len(parameters)]
        signals = {formulation.model_index.place(member)[0] for member, _, _ in self._signals.changes()}
        changed[slots.signals[[family in signals for family in formulation.model_index.signals]]] = True
        changed[np.concatenate([slots.states, slots.last_inputs, slots.older])] = False
        parameters[changed] = declared[changed]
        self._declared, self._arguments = declared, self._read_arguments()
        if self._variables.has_changed():
            self._variables = AttributeSnapshot(self._variables.objects, *_DECLARED)
        self._signals, self._values = AttributeSnapshot(self._signals.objects, _pyomo.VALUE), self._value_watch()

    def _refuse_changes_of_structure(self) -> None:
        causes = [*self._changed_kinds(), *self._changed_limits(), *self._changed_data()]
        if causes:
            raise _structure_changed(causes[0])

    def _changed_kinds(self) -> Iterator[str]:
        for variable, _, _ in self._variables.changes(_pyomo.FIXED):
            if id(variable) in self._fixed_data:
                yield f"'{variable.name}' was unfixed"
        for variable, _, _ in self._variables.changes():
            check_domain(variable)
            family, _ = self._formulation.model_index.place(variable)
            if family is None:
                continue
            if family.parent:
                yield f"'{variable.name}' has another bound or domain, or was fixed or freed"
            elif family.is_soft and self._has_new_soft_bound(variable):
                yield f"'{variable.name}' has a new kind of bound"

    def _changed_limits(self) -> Iterator[str]:
        model_index = self._formulation.model_index
        for variable, before, after in self._variables.changes(_pyomo.DOMAIN):
            is_datum = variable.fixed and id(variable) in self._fixed_data
            if before.isdiscrete() != after.isdiscrete() and not is_datum:
                yield f"'{variable.name}' has changed between whole and real numbers"
        for variable, before, after in self._variables.changes(_pyomo.LOWER, _pyomo.UPPER):
            if follows_signal(model_index, before) or follows_signal(model_index, after):
                yield f"'{variable.name}' has a new kind of bound"

    def _changed_data(self) -> Iterator[str]:
        for holder, before, after in self._values.changes():
            if before != after and holder.is_variable_type():
                family, _ = self._formulation.model_index.place(holder)
                if family and family.parent:
                    yield f"'{holder.name}' was fixed at another value"
        arguments = self._read_arguments()
        pairs = zip(arguments, self._arguments, strict=False)
        are_alike = all(after is before or (is_number(after) and is_number(before)) for after, before in pairs)
        if len(arguments) != len(self._arguments) or not are_alike:
            yield "a move_weight, rate_limit or capacity changed other than from one number to another"

    def _has_new_soft_bound(self, variable: Any) -> bool:
        """A soft bound is an inequality with a slack, so a side that had no bound cannot gain one."""
        model_index = self._formulation.model_index
        table = self._formulation.table
        family, point = model_index.place(variable)
        return point != 0 and any(
            np.isfinite(bound)
            and not table.has_setting((family, point, side))
            and not follows_signal(model_index, declared)
            for side, (bound, declared) in enumerate(
                zip(bounds_of(variable), _pyomo.declared_bounds(variable), strict=True)
            )
        )


def _structure_changed(cause: str) -> DmpcError:
    return DmpcError(
        f"The flowsheet's structure has changed since the controller was built: {cause}. Undo that, or build a new "
        "Controller."
    )
