"""The arguments of `decompose`, kept so that the flowsheet can be generated again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(eq=False)
class Request:
    model: Any
    subsystems: Any = None
    time: Any = None
    inputs: Any = ()
    signals: Any = ()
    move_weight: Any = None
    rate_limit: Any = None
    takes_mixed_terms: bool = False
