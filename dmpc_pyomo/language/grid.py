"""The flowsheet's time: its unit, its samples, and the clock."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numeric_expr import NPV_SumExpression

from dmpc_pyomo import _pyomo
from dmpc_pyomo._arguments import is_number, positive
from dmpc_pyomo._errors import DmpcError, suggestion

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "week": 604800.0, "year": 31557600.0}
_SPELLINGS = {
    **{symbol: symbol for symbol in SECONDS},
    **{"millisecond": "ms", "sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d"},
}
# A time that misses a sample's boundary by less than this many samples is on it.
ROUND_OFF = 1e-6
_LARGEST_DENOMINATOR = 10**6  # of a sample time: enough for a microsecond, and for a second in days
# The component behind `fs.samples`. It has a name of its own, so that a user's `samples` can take the place.
SAMPLES = "time.samples"


def clock(samples: float, sample_time: float) -> float:
    """The time after so many samples, rounded so that three samples of 0.1 are 0.3."""
    return float(f"{samples * sample_time:.13g}")


def time_symbol(unit: Any) -> str:
    """The key in `SECONDS` of a unit of time, which is a word or a Pyomo unit."""
    if isinstance(unit, str):
        word = unit.strip().lower()
        symbol = _SPELLINGS.get(word) or (len(word) > 2 and _SPELLINGS.get(word.removesuffix("s")))
        if symbol:
            return symbol
    elif hasattr(unit, "is_expression_type"):
        try:
            seconds = pyo.value(pyo.units.convert(1.0 * unit, to_units=pyo.units.s))
        except UnitsError:
            seconds = 0.0
        for symbol, length in SECONDS.items():
            if abs(seconds / length - 1) < ROUND_OFF:
                return symbol
    raise DmpcError(f"There is no time_unit '{unit}'. {suggestion(unit, _SPELLINGS)}")


def flowsheet_of(index_set: Any) -> Any:
    """The flowsheet whose time this set is, or None."""
    block = index_set.parent_block() if isinstance(index_set, pyo.Set) else None
    return block if block is not None and "_grid" in block.__dict__ and block.component("time") is index_set else None


def sample_of(flowsheet: Any, time: float) -> int:
    """The sample that ends at or contains a time of the horizon. The first also has time 0."""
    return max(flowsheet.time.ord(time) - 2, 0) // flowsheet.collocation_points


def end_of(flowsheet: Any, sample: int) -> float:
    return clock(sample + 1, flowsheet.sample_time)


def as_fraction(time: float) -> Fraction:
    """The fraction that a float stands for, such as 1/6 or 1/10. Its own exact value if there is no simple one."""
    simple = Fraction(time).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if math.isclose(simple, time, rel_tol=1e-15) else Fraction(time)


def has_round_off(time: Fraction) -> bool:
    """Whether floats miss its multiples, as they do unless the denominator is a power of two."""
    return time.denominator.bit_count() > 1


def remainder(time: Any, period: Any, sample_time: float) -> Any:
    """time - period floor(time / period), worked out in whole ticks so that 24.1 % 24 is 0.1."""
    if hasattr(period, "is_expression_type"):
        return time - period * pyo.floor(time / period)
    length = as_fraction(positive("The period in fs.clock[k] % period", period))
    sample = as_fraction(sample_time)
    if not (has_round_off(length) or has_round_off(sample)):
        return time - period * pyo.floor(time / period)
    per_unit = math.lcm(length.denominator, sample.denominator)
    nearest = pyo.floor(time * per_unit + 0.5)
    ticks = pyo.Expr_if(abs(time * per_unit - nearest) <= ROUND_OFF, nearest, time * per_unit)
    whole = float(length * per_unit)
    return (ticks - whole * pyo.floor(ticks / whole)) / per_unit


class _Reading(ParamData):
    """The clock at a time of the horizon."""

    __slots__ = ()

    def __mod__(self, period: Any) -> Any:
        return remainder(self, period, self.parent_block().sample_time)


class _LaterReading(NPV_SumExpression):
    """The clock at time 0, plus a time past the horizon."""

    __slots__ = ()

    def __mod__(self, period: Any) -> Any:
        return remainder(self, period, self.arg(0).parent_block().sample_time)


class Clock(IndexedParam):
    """`fs.clock[k]` is the time since the start of the run, plus `start`. It is declared for the first horizon."""

    def __init__(self, time: Any) -> None:
        super().__init__(time, initialize=lambda _, k: k, mutable=True, doc="The time since the start of the run")

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        # A Param always makes its members of Pyomo's own class.
        for member in _pyomo.members_of(self).values():
            member.__class__ = _Reading

    def __getitem__(self, index: Any) -> Any:
        # A signal's rule is asked about times off the first horizon's grid too.
        if self.is_constructed() and is_number(index) and index not in self.index_set():
            return _LaterReading([super().__getitem__(0), index])
        return super().__getitem__(index)
