"""Versioned JSON documents that any strict parser reads."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._stored import from_stored, refuse_later_version, to_stored
from dmpc_pyomo.compiler.outline import CouplingOutline, Details, Outline, QuantityOutline
from dmpc_pyomo.report.records import FORMAT_VERSION

_OUTLINE = "name sample_time horizon subsystems quantities couplings details"
_QUANTITY = "name subsystem kind lower upper setpoint"
_COUPLING = "name kind subsystems"
_DETAILS = "time_unit units lower_signals upper_signals"


def write_document(path: Path, fields: dict[str, Any]) -> None:
    """One top-level field a line: readable, without a line for every number."""
    lines = (
        f"  {json.dumps(key)}: {json.dumps(_strict(value), allow_nan=False)}"
        for key, value in {"format_version": FORMAT_VERSION, **fields}.items()
    )
    path.write_bytes(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def parse_document(content: bytes, path: Path) -> dict[str, Any]:
    try:
        document = json.loads(content, object_hook=_non_finite)
        version = int(document["format_version"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path) from error
    refuse_later_version(path, version, FORMAT_VERSION)
    return document


def damaged(path: Path) -> DmpcError:
    return DmpcError(
        f"'{path}' is truncated, damaged or was edited after it was saved. Copy it again from the original, "
        "or save the result again to a new folder."
    )


def outline_fields(outline: Outline) -> dict[str, Any]:
    """An outline as a document's entries. Its details stand apart, where the first release overlooks them."""
    fields = to_stored(outline, _OUTLINE)
    fields["quantities"] = [to_stored(one, _QUANTITY) for one in outline.quantities]
    fields["couplings"] = [to_stored(one, _COUPLING) for one in outline.couplings]
    details = to_stored(fields.pop("details"), _DETAILS)
    return {"outline": fields, "details": details}


def outline_from(document: dict[str, Any]) -> Outline:
    """The inverse of `outline_fields`, after a trip through JSON."""

    def with_tuples(record: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(value) if isinstance(value, list) else value for key, value in record.items()}

    fields = document["outline"]
    parts = {
        "quantities": [from_stored(QuantityOutline, _QUANTITY, with_tuples(record)) for record in fields["quantities"]],
        "couplings": [from_stored(CouplingOutline, _COUPLING, with_tuples(record)) for record in fields["couplings"]],
        "details": from_stored(Details, _DETAILS, document.get("details", {})),
    }
    return from_stored(Outline, _OUTLINE, with_tuples(fields | parts))


def _strict(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return _strict(value.item()) if isinstance(value, np.generic) else value


def _non_finite(fields: dict[str, Any]) -> Any:
    is_tag = len(fields) == 1 and fields.get("float") in ("nan", "inf", "-inf")
    return float(fields["float"]) if is_tag else fields
