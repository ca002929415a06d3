"""On/off and staged inputs: which variables are whole numbers, and the rows of `min_on` and `min_off`.

Stage i of an input is on while the input is at least i. Once it is switched on it stays on for `min_on` samples,
and once off it stays off for `min_off`. The time since the last switch is read from the remembered inputs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.grid.parameters import ParameterTable, bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

MAX_STAGES = 100  # with min_on or min_off, each stage takes a binary variable a sample
_ROUNDING = 1e-9  # a bound that is this near a whole number is that number


def integer_bounds(lower: float, upper: float) -> tuple[float, float]:
    """The least and the greatest whole number within two bounds."""
    return (
        float(math.ceil(lower - _ROUNDING)) if math.isfinite(lower) else lower,
        float(math.floor(upper + _ROUNDING)) if math.isfinite(upper) else upper,
    )


def has_dwell(family: Family) -> bool:
    return family.kind == "input" and max(family.component._dwell(family.index)) > 1


class Dwell:
    """The minimum times of one input, in its subsystem's own samples."""

    def __init__(self, model_index: ModelIndex, table: ParameterTable, family: Family) -> None:
        assert family.owner is not None
        self._model_index = model_index
        self._table = table
        self.family = family
        self._period = family.owner.period
        self.min_on, self.min_off = family.component._dwell(family.index)
        members = [member for point, member in family.at.items() if point]
        if not members or not all(member.is_integer() for member in members):
            raise DmpcError(
                f"'{family.name}' has min_on or min_off, which are for an on/off or staged input over time. Give it "
                "domain=pyo.Binary or pyo.Integers."
            )
        if len(family.owner.moves) * self._period < family.owner.control_horizon:
            raise DmpcError(
                f"'{family.name}' has min_on or min_off, which count single samples, so its moves cannot be blocked. "
                "Give its subsystem one number as its control_horizon."
            )
        ranges = [_widest_range(model_index, member) for member in members]
        self.lowest = min(low for low, _ in ranges)
        self.highest = max(high for _, high in ranges)
        if not self.highest - self.lowest <= MAX_STAGES:
            raise DmpcError(
                f"'{family.name}' has min_on or min_off, so its bounds must be numbers that leave it at most "
                f"{MAX_STAGES} stages. Give it such bounds, and write a limit that follows a signal as a Constraint."
            )
        self.stages = range(int(self.lowest) + 1, int(self.highest) + 1)
        table.remember_input(family, self._lag(max(self.min_on, self.min_off)))

    def _lag(self, own_samples: int) -> int:
        return (own_samples - 1) * self._period + 1

    def _past(self, recorder: Recorder, own_samples: int) -> int:
        point = (1 - self._lag(own_samples)) * self._model_index.per_sample
        return recorder.parameter(self._table.earlier(self.family, point))

    def _past_stage(self, recorder: Recorder, own_samples: int) -> int:
        """A plant may report 0.98 for a pump that is on."""
        return recorder.node("floor", recorder.node("add", self._past(recorder, own_samples), recorder.constant(0.5)))

    def limit(self, recorder: Recorder, move: int, is_floor: bool) -> int | None:
        """What a switch before time 0 still asks of the input at one of its moves. None if it can ask nothing."""
        window = (self.min_on if is_floor else self.min_off) - move
        if window < 2:
            return None
        last, *before = (self._past_stage(recorder, lag) for lag in range(1, window + 1))
        extreme = "min" if is_floor else "max"
        farthest = recorder.node(extreme, *before)
        held = recorder.node(extreme, last, self._past(recorder, 1))  # an operator may hold it between two stages
        idle = recorder.constant(self.lowest - 1 if is_floor else self.highest + 1)
        return recorder.node("if", "<", *((farthest, last) if is_floor else (last, farthest)), held, idle)

    def indicator_rows(self, recorder: Recorder, stage: int, value: int, is_on: int) -> Iterator[tuple[int, int]]:
        """Rows (smaller, larger) that make a binary variable say whether a stage of the input's `value` is on."""
        one = recorder.constant(1.0)
        yield recorder.weighted([self.lowest, stage - self.lowest], [one, is_on]), value
        yield value, recorder.weighted([stage - 1, self.highest - stage + 1], [one, is_on])

    def switch_rows(self, recorder: Recorder, stage: int, is_on: list[int]) -> Iterator[tuple[str, int, int, int]]:
        """Rows (name, move, smaller, larger) for the switches within the horizon, from a stage's state at each move."""
        zero = recorder.constant(0.0)
        one = recorder.constant(1.0)
        was_on = recorder.node("if", "<=", recorder.constant(stage), self._past_stage(recorder, 1), one, zero)
        rises = [recorder.node("sub", now, before) for before, now in zip([was_on, *is_on], is_on, strict=False)]
        for option, length in ("min_on", self.min_on), ("min_off", self.min_off):
            for lag in range(1, length):
                name = f"{option}({lag})" if len(self.stages) == 1 else f"{option}({lag}, stage {stage})"
                for move in range(lag, len(is_on)):
                    if option == "min_on":
                        yield name, move, rises[move - lag], is_on[move]
                    else:
                        yield name, move, is_on[move], recorder.node("add", one, rises[move - lag])

    def check_bounds(self, lower: float, upper: float) -> None:
        """Refuse bounds that leave the range for which the rows were written."""
        if lower < self.lowest or upper > self.highest:
            raise DmpcError(
                f"The flowsheet's structure has changed since the controller was built: '{self.family.name}', which "
                "has min_on or min_off, has more stages. Undo that, or build a new Controller."
            )


def _widest_range(model_index: ModelIndex, member: Any) -> tuple[float, float]:
    """The domain of an on/off input, and else its bounds where these do not follow a signal."""
    if member.is_binary():
        return 0.0, 1.0
    (lower, upper) = bounds_of(member)
    (least, most) = member.domain.bounds()
    if follows_signal(model_index, _pyomo.declared_lower(member)):
        lower = -math.inf if least is None else least
    if follows_signal(model_index, _pyomo.declared_upper(member)):
        upper = math.inf if most is None else most
    return integer_bounds(lower, upper)
