"""Numbers, times and reasons as an operator should read them."""

from __future__ import annotations

import math
import os
import re

from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.report.labels import figure, time_text, unit_of

# A solve's reason ends each clause with what a modeller could change, such as soft=True. An operator cannot.
_MODELLERS_ADVICE = re.compile(r"\. [A-Z][^;]*")
_FAILED_CALL = re.compile(r"\[Errno (\d+)\] Connect call failed \([^)]*\)")
_ERROR_NUMBER = re.compile(r"\[(Errno|WinError) -?\d+\] ")


def without_advice(reason: str) -> str:
    return _MODELLERS_ADVICE.sub("", reason)


def without_error_numbers(text: str) -> str:
    return _ERROR_NUMBER.sub("", _FAILED_CALL.sub(lambda found: os.strerror(int(found[1])).lower(), text))


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].rstrip('.')}."


def amount(outline: Outline, name: str, value: float, digits: int = 4) -> str:
    """A value of a quantity or a resource, with its unit."""
    return f"{figure(value, digits)} {unit_of(outline, [name])}".strip() if math.isfinite(value) else "missing"


def duration(outline: Outline, time: float) -> str:
    """In the flowsheet's unit of time, or in samples if it declares none."""
    if outline.details.time_unit:
        return time_text(float(f"{time:.3g}"), outline)
    return counted(math.ceil(round(time / (outline.sample_time or 1.0), 6)), "sample")
