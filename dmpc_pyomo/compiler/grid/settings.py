"""Numbers given as arguments (weights, rate limits, capacities), made into parameters that can be assigned."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent

from dmpc_pyomo._arguments import is_number, positive
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.grid.parameters import ParameterTable, finite
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.language.index.couplings import Coupling, Series, at_point, limit_series
from dmpc_pyomo.language.index.model_index import Family, ModelIndex
from dmpc_pyomo.language.quantities import entry

INPUT_OPTIONS = ("move_weight", "rate_limit")
_A_NUMBER = "a number"  # which is checked when it is read


def input_setting(
    model_index: ModelIndex, table: ParameterTable, recorder: Recorder, family: Family, option: str, point: int
) -> int | None:
    """The node for an input's `move_weight` or `rate_limit`, or None if it has no rate limit."""
    series = option_series(model_index, family, option)
    if series is None:
        return None
    if not isinstance(series, dict):
        return recorder.parameter(table.setting((family, option), _option_number))
    value = at_point(series, point)
    if model_index.variables_in(value, family.name):
        raise DmpcError(
            f"The {option} of '{family.name}' depends on a variable. Make it a number, a Param or a Signal."
        )
    return recorder.record(value, family.name)


def option_series(model_index: ModelIndex, family: Family, option: str) -> Series | str | None:
    """An input's option as expressions by point, if it is written in Pyomo's terms. None if it has none."""
    value = _declared(family, option)
    if not hasattr(value, "is_expression_type"):
        return None if value is None else _A_NUMBER
    if not isinstance(value, IndexedComponent):
        return {None: value}
    groups = model_index.by_time(value)
    series = groups.get(family.index, groups.get(()))
    if series is None:
        raise DmpcError(f"The {option} of '{family.name}' has other indices than the input. Index them alike.")
    return series


def _declared(family: Family, option: str) -> Any:
    value = entry(getattr(family.component, option), family.index)
    return 0.0 if value is None and option == "move_weight" else value


def _option_number(family: Family, option: str) -> float:
    return positive(f"The {option} of '{family.name}'", _declared(family, option), or_zero=True)


def resource_limit(
    model_index: ModelIndex, table: ParameterTable, recorder: Recorder, coupling: Coupling, side: str, points: list[Any]
) -> list[int]:
    """The nodes for a resource's "capacity" or "minimum" at some points; none if it has no such limit."""
    series = limit_series(model_index, coupling, side)
    if None in series and series[None] is None:
        return []
    if is_number(series.get(None)):
        return [recorder.parameter(table.setting((coupling, side), _limit_number))] * len(points)
    return [recorder.record(at_point(series, point or model_index.first_end), coupling.name) for point in points]


def _limit_number(coupling: Coupling, side: str) -> float:
    return finite(entry(getattr(coupling.block, side), coupling.index), lambda: f"The {side} of '{coupling.name}'")
