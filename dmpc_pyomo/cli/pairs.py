"""KEY=VALUE arguments."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Iterable
from typing import Any

from dmpc_pyomo._errors import DmpcError

_WORDS = {"true": True, "false": False, "none": None, "inf": float("inf"), "-inf": -float("inf")}


def split_pairs(flag: str, pairs: Iterable[str]) -> dict[str, str]:
    texts = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise DmpcError(f"{flag} takes KEY=VALUE, with no spaces, not '{pair}'.")
        texts[key] = text
    return texts


def value_of(text: str) -> Any:
    """A Python literal, or else the text itself. Nothing is run."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def read_pairs(flag: str, pairs: Iterable[str]) -> dict[str, Any]:
    return {key: value_of(text) for key, text in split_pairs(flag, pairs).items()}
