"""The checks of how a flowsheet's rules use time, which every solve and every controller gets."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.checks.readings import differences, reading
from dmpc_pyomo.language.checks.traps import inputs_set_at_time_zero, traps_in_rules, warn
from dmpc_pyomo.language.index.couplings import Coupling
from dmpc_pyomo.language.index.model_index import ModelIndex, Unit


def check_time_use(model_index: ModelIndex, couplings: list[Coupling]) -> None:
    """Refuse or warn of what mistakes `fs.time` for the list of the samples."""
    _refuse_defaults_between_samples(model_index, couplings)
    warn(model_index, traps_in_rules(model_index, couplings))
    warn(model_index, inputs_set_at_time_zero(model_index))


def _refuse_defaults_between_samples(model_index: ModelIndex, couplings: list[Coupling]) -> None:
    """Refuse a Param with data at whole samples, where an equation would read its default between them."""
    for param, owner, points in model_index.sampled_params():
        for name, series in _read_at_every_point(model_index, couplings, owner):
            for end in (end for end in points if end in series and end - 1 in series):
                causes = differences(reading(model_index, series[point], point) for point in (end - 1, end))
                if ("data" if param.mutable else "k") in causes:
                    raise DmpcError(
                        f"The Param '{param.name}' has values at whole samples only, so '{name}' would read its "
                        "default at the collocation points between them. Declare it as a dmpc.Signal, which is held "
                        "over each sample."
                    )


def _read_at_every_point(
    model_index: ModelIndex, couplings: list[Coupling], owner: Unit | None
) -> Iterator[tuple[str, dict[Any, Any]]]:
    for unit in model_index.units if owner is None else [owner]:
        for family in unit.constraints:
            yield family.name, {point: member.expr for point, member in family.at.items() if member.equality}
        yield from ((family.name, family.at) for family in unit.costs if family.component._integral)
    for coupling in couplings:
        if coupling.kind == "link":
            yield from ((coupling.name, term.at) for term in coupling.terms if owner in (None, term.unit))
