"""Telling a column of remarks, which is passed over, from a mistyped signal, which is refused."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from dmpc_pyomo.scenarios.header import SignalNames

_REMARKS = re.compile(
    r"(.*[\s_])?(remarks?|comments?|notes?|descriptions?|annotations?|bemerkung(en)?|kommentare?|commentaires?)", re.I
)
# What a signal's column may hold, though it is no plain number: 2.5 m, ON, or a historian's word for a gap.
_READING = re.compile(
    r"[-+\u2212<>~]?\s*[.,]?\d[\d.,]*(e[-+]?\d+)?(\s*(?!st|nd|rd|th)\S{1,6})?"
    r"|on|off|true|false|yes|no|open|closed|bad|nan|null|#?n/a|#.+!",
    re.IGNORECASE,
)


def names_remarks(cell: Any) -> bool:
    return isinstance(cell, str) and _REMARKS.fullmatch(cell) is not None


def holds_remarks(label: Any, cells: Sequence[Any], names: SignalNames) -> bool:
    """Whether a column that is no signal has only words, under a name that is far from every signal's."""
    if names_remarks(label):
        return True
    words = all(isinstance(cell, str) and not _READING.fullmatch(cell) for cell in cells if cell is not None)
    return words and any(cell is not None for cell in cells) and not names.is_near(label)
