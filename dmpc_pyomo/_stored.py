"""Dataclasses under the names that a stored format or the wire has for their fields.

Those names are written out, in the order of the fields, so that renaming a field in Python changes no byte.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from dmpc_pyomo._errors import DmpcError

_Record = TypeVar("_Record")


def field_names(kind: Any, stored_names: str) -> dict[str, str]:
    """The Python name of each field, by its stored name."""
    python_names = [field.name for field in dataclasses.fields(kind)]
    return dict(zip(stored_names.split(), python_names, strict=True))


def to_stored(record: Any, stored_names: str) -> dict[str, Any]:
    names = field_names(record, stored_names)
    return {stored: getattr(record, name) for stored, name in names.items()}


def from_stored(kind: type[_Record], stored_names: str, entries: Mapping[str, Any]) -> _Record:
    """A field that an earlier release did not store keeps its default."""
    names = field_names(kind, stored_names)
    return kind(**{names[stored]: value for stored, value in entries.items()})


def refuse_later_version(path: object, version: int, known: int) -> None:
    if version > known:
        raise DmpcError(
            f"'{path}' is from a later version of dmpc-pyomo: its format_version is {version}, and this one reads up "
            f"to {known}. Upgrade dmpc-pyomo."
        )
