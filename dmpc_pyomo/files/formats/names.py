"""Users' names, made harmless for file systems and spreadsheets."""

from __future__ import annotations

import re
from collections.abc import Iterable

from dmpc_pyomo._text import counted as counted
from dmpc_pyomo._text import printable

_WINDOWS_DEVICES = {"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10))}


def file_stems(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A file name without suffix for each name: `tank[0]` gives `tank_0`.

    The stems hold only ASCII letters, digits, `_` and `-`. They differ from one another and from
    `reserved` even where the file system ignores letter case.
    """
    taken = _WINDOWS_DEVICES | {stem.lower() for stem in reserved}
    copies: dict[str, int] = {}
    stems = {}
    for name in dict.fromkeys(names):
        stem = base = re.sub(r"[^A-Za-z0-9]+", "_", name)[:60].strip("_") or "unnamed"
        while stem.lower() in taken:
            copies[base.lower()] = copies.get(base.lower(), 1) + 1
            stem = f"{base}-{copies[base.lower()]}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula when it opens a CSV file."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
