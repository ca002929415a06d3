"""The limits on the next move that the inputs alone decide, whatever the states are."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.dae.dynamics import InstantRecorder
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.compiler.grid.settings import input_setting, resource_limit
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.language.index.couplings import Coupling, at_point
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import Family

_NONE = 1e300


@dataclass(eq=False)
class InputLimits:
    """`box` gives each input's "rate" limit and the "lower" and "upper" bounds that follow signals. It is
    "held above" and "held below" further values by its minimum on and off times.

    `shared` has rows "used" <= "available". Its variables are the inputs and then the algebraic and
    interaction variables that follow from them: its "followers", each by one of its "equations".
    """

    box: BoundTape
    shared: BoundTape
    row_names: list[str]
    follower_guess: np.ndarray
    input_scale: np.ndarray
    is_integer: np.ndarray  # of each input


class _SharedRows:
    """Records the limits in which nothing stands but the inputs of the first sample, and what follows from them."""

    def __init__(self, formulation: Formulation, recorder: Recorder, definitions: dict[Family, Any]) -> None:
        self._model_index = formulation.model_index
        self._table = formulation.table
        self._recorder = recorder
        self._definitions = definitions
        self.rows: list[tuple[str, int, int]] = []  # a name, and the nodes of what is used and what is available
        self.variables: list[Family] = []  # that stand in them

    def add_resource(self, resource: Coupling) -> None:
        now = self._model_index.first_end
        used = self._record_if_decided([at_point(term.at, now) for term in resource.terms], resource.name)
        if used is None:
            return
        minimum = resource_limit(self._model_index, self._table, self._recorder, resource, "minimum", [now])
        capacity = resource_limit(self._model_index, self._table, self._recorder, resource, "capacity", [now])
        self._add(resource.name, used, minimum, capacity)

    def add_constraint(self, row: Row) -> None:
        if row.point is None or row.point > self._model_index.per_sample:
            return
        if row.family.is_soft:
            return
        if row.is_equation and any(family.kind != "input" for family, _ in row.variables):
            return
        name = row.family.name
        lower, body, upper = row.data.to_bounded_expression()
        used = self._record_if_decided([body], name)
        if used is not None:
            self._add(name, used, self._record_limit(lower, name), self._record_limit(upper, name))

    def _record_limit(self, limit: Any, name: str) -> list[int]:
        return [] if limit is None else [self._recorder.record(limit, name)]

    def _record_if_decided(self, terms: list[Any], name: str) -> int | None:
        """The node of their sum, or None if the next move alone does not decide it."""
        leaves = [leaf for term in terms for leaf in self._model_index.variables_in(term, name)]
        if not all(self._is_decided(family, point) for family, point in leaves):
            return None
        self.variables += [family for family, _ in leaves]
        return self._recorder.total([self._recorder.record(term, name) for term in terms])

    def _is_decided(self, family: Family, point: int | None) -> bool:
        if family not in self._definitions or not point or self._model_index.sample(point):
            return False
        return point == self._model_index.first_end or family.held

    def _add(self, name: str, body: int, lower: list[int], upper: list[int]) -> None:
        self.rows += [(name, limit, body) for limit in lower]
        self.rows += [(name, body, limit) for limit in upper]


def input_limits(formulation: Formulation) -> InputLimits:
    instant_recorder = InstantRecorder(formulation)
    table = formulation.table
    now = formulation.model_index.first_end
    definitions = _definitions(formulation)
    recorder = instant_recorder.recorder()
    for family in table.inputs:  # they are the tape's first variables
        recorder.variable(instant_recorder.entry[family])
    found = _SharedRows(formulation, recorder, definitions)
    for coupling in formulation.couplings:
        if coupling.kind == "resource":
            found.add_resource(coupling)
    for row in itertools.chain.from_iterable(formulation.rows.values()):
        found.add_constraint(row)
    rows = found.rows
    followers = _followers(definitions, found.variables)
    outputs = {
        "followers": [recorder.variable(instant_recorder.entry[family]) for family in followers],
        "equations": [_equation(recorder, definitions[family][0], now) for family in followers],
        "used": [used for _, used, _ in rows],
        "available": [available for _, _, available in rows],
    }
    shared = recorder.finish(outputs, formulation.tapes)
    return InputLimits(
        box=_box(formulation, instant_recorder.recorder()),
        shared=shared,
        row_names=[name for name, _, _ in rows],
        follower_guess=np.array([formulation.guesses[family].value for family in followers]),
        input_scale=np.array([formulation.guesses[family].scale for family in table.inputs]),
        is_integer=np.array([family.at[now].is_integer() for family in table.inputs], dtype=bool),
    )


def _definitions(formulation: Formulation) -> dict[Family, Any]:
    """The variables that follow from the inputs, each with the equation or link that gives it."""
    model_index = formulation.model_index
    definitions: dict[Family, Any] = dict.fromkeys(formulation.table.inputs)
    waiting: list[tuple[Any, set[Family]]] = [
        (row, {family for family, _ in row.variables}) for rows in formulation.plant_rows.values() for row in rows
    ]
    for coupling in formulation.couplings:
        if coupling.target is not None:
            source = model_index.variables_in(at_point(coupling.terms[1].at, model_index.first_end), coupling.name)
            waiting.append((coupling, {coupling.target, *(family for family, _ in source)}))
    count = -1
    while count < len(definitions):
        count = len(definitions)
        for relation, families in waiting:
            unknown = [family for family in families if family not in definitions]
            wanted = "interaction" if isinstance(relation, Coupling) else "algebraic"
            if (
                len(unknown) == 1
                and unknown[0].kind == wanted
                and unknown[0] is getattr(relation, "target", unknown[0])
            ):
                definitions[unknown[0]] = (relation, families)
    return definitions


def _followers(definitions: dict[Family, Any], needed: list[Family]) -> list[Family]:
    """The variables that the `needed` ones follow from, each after those that it follows from."""
    found = set()
    while needed:
        family = needed.pop()
        if family not in found and definitions[family] is not None:
            found.add(family)
            needed.extend(definitions[family][1])
    return [family for family in definitions if family in found]


def _equation(recorder: Recorder, relation: Any, now: int) -> int:
    if not isinstance(relation, Coupling):
        return record_equation(recorder, relation)
    sides = [recorder.record(at_point(term.at, now), relation.name) for term in relation.terms]
    return recorder.weighted([term.factor for term in relation.terms], sides)


def _box(formulation: Formulation, recorder: Recorder) -> BoundTape:
    model_index = formulation.model_index
    now = formulation.model_index.first_end
    outputs: dict[str, list[int]] = {"rate": [], "lower": [], "upper": [], "held above": [], "held below": []}
    dwells = {family: dwell for builder in formulation.builders for family, dwell in builder.dwells.items()}
    for family in formulation.table.inputs:
        for side, none in ("held above", -_NONE), ("held below", _NONE):
            held = dwells[family].limit(recorder, 0, none < 0) if family in dwells else None
            outputs[side].append(recorder.constant(none) if held is None else held)
        rate = input_setting(model_index, formulation.table, recorder, family, "rate_limit", now)
        outputs["rate"].append(recorder.constant(_NONE) if rate is None else rate)
        for side, bound, none in (
            ("lower", _pyomo.declared_lower(family.at[now]), -_NONE),
            ("upper", _pyomo.declared_upper(family.at[now]), _NONE),
        ):
            outputs[side].append(recorder.record(bound if follows_signal(model_index, bound) else none, family.name))
    return recorder.finish(outputs, formulation.tapes)
