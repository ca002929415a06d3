"""The limits on the next move that the inputs alone decide, whatever the states are."""

from __future__ import annotations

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


def input_limits(formulation: Formulation) -> InputLimits:
    instant_recorder = InstantRecorder(formulation)
    model_index, table, now = formulation.model_index, formulation.table, formulation.model_index.first_end
    definitions = _definitions(formulation)
    recorder = instant_recorder.recorder()
    for family in table.inputs:
        recorder.variable(instant_recorder.entry[family])
    rows: list[tuple[str, int, int]] = []
    needed: list[Family] = []

    def record_if_decided(expressions: list[Any], name: str) -> int | None:
        variables = [leaf for expression in expressions for leaf in model_index.variables_in(expression, name)]
        if not all(family in definitions and point and not model_index.sample(point) for family, point in variables):
            return None
        if any(point != now and not family.held for family, point in variables):
            return None
        needed.extend(family for family, _ in variables)
        return recorder.total([recorder.record(expression, name) for expression in expressions])

    def add_rows(name: str, body: int, lower: list[int], upper: list[int]) -> None:
        rows.extend((name, limit, body) for limit in lower)
        rows.extend((name, body, limit) for limit in upper)

    for coupling in formulation.couplings:
        uses = [at_point(term.at, now) for term in coupling.terms]
        if coupling.kind == "resource" and (used := record_if_decided(uses, coupling.name)) is not None:
            sides = [
                resource_limit(model_index, table, recorder, coupling, side, [now]) for side in ("minimum", "capacity")
            ]
            add_rows(coupling.name, used, *sides)
    for own in formulation.rows.values():
        for row in own:
            if row.point is None or row.point > model_index.per_sample or getattr(row.family.component, "_soft", False):
                continue
            if not row.is_equation or all(family.kind == "input" for family, _ in row.variables):
                lower, body, upper = row.data.to_bounded_expression()
                name = row.family.name
                if (used := record_if_decided([body], name)) is not None:
                    add_rows(name, used, *([] if x is None else [recorder.record(x, name)] for x in (lower, upper)))
    followers = _followers(definitions, needed)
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
    model_index, now = formulation.model_index, formulation.model_index.first_end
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
