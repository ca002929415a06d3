"""Checkpoint files: versioned JSON, with arrays kept bit for bit."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._stored import refuse_later_version
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.files.formats.folders import new_draft
from dmpc_pyomo.files.formats.sharing import patiently

FORMAT_VERSION = 1
_KIND = "dmpc-checkpoint"
_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


def fingerprint(problem: Problem) -> str:
    """Equal for problems whose states and plans mean the same, whatever their numbers are."""
    shapes = [
        (
            local.name,
            local.variable_names,
            [len(local.layout.variables), len(local.layout.equalities), len(local.layout.inequalities)],
        )
        for local in problem.subsystems
    ]
    couplings = problem.couplings
    described = [
        shapes,
        problem.times,
        problem.signal_names,
        couplings.names,
        len(couplings.row),
        len(problem.slots.older),
    ]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def exact_fingerprint(problem: Problem) -> str:
    """Equal only for problems with the same equations and numbers."""
    digest = hashlib.sha256(fingerprint(problem).encode())
    bound_tapes = [problem.couplings.limits, *(local.bound_tape for local in problem.subsystems)]
    for tape in {id(bound_tape.tape): bound_tape.tape for bound_tape in bound_tapes}.values():
        digest.update(f"Tape(nodes={tape.nodes!r}, outputs={tape.outputs!r})".encode())
    numbers: list[Any] = [problem.parameters, problem.couplings.row, problem.is_measured]
    numbers += [part for bound_tape in bound_tapes for part in (bound_tape.parameters, bound_tape.constants)]
    numbers += [part for local in problem.subsystems for part in (local.lower, local.upper, local.guess, local.period)]
    for part in numbers:
        digest.update(np.asarray(part, dtype="<f8").tobytes())
    return digest.hexdigest()


def encode(value: Any) -> Any:
    array = np.asarray(value)
    data = array.astype(_TYPES[array.dtype.kind]).tobytes()
    return {"array": array.dtype.kind, "shape": array.shape, "base64": base64.b64encode(data).decode()}


def decode(fields: dict[str, Any]) -> Any:
    if fields.keys() != {"array", "shape", "base64"}:
        return fields
    return np.frombuffer(base64.b64decode(fields["base64"]), _TYPES[fields["array"]]).reshape(fields["shape"]).copy()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def write_checkpoint(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    path = Path(path)
    body = json.dumps(content, default=encode)
    text = (
        f'{{"kind": "{_KIND}", "format_version": {FORMAT_VERSION}, "sha256": "{_digest(body)}", "content": {body}}}\n'
    )
    try:
        if path.exists() and path.stat().st_size:
            with path.open("rb") as existing:
                if _KIND.encode() not in existing.read(64):
                    raise DmpcError(f"'{path}' holds something other than a checkpoint. Choose another file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = new_draft(path.parent)
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            patiently(draft.replace, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DmpcError(f"Cannot write the checkpoint '{path}': {error.strerror}.") from error


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    damaged = DmpcError(f"The checkpoint '{path}' is cut short, damaged or not a checkpoint. Use another copy.")
    try:
        fields = json.loads(Path(path).read_bytes())
        if fields["kind"] != _KIND:
            raise damaged
        refuse_later_version(path, fields["format_version"], FORMAT_VERSION)
        body = json.dumps(fields["content"])
        if _digest(body) != fields["sha256"]:
            raise damaged
        return json.loads(body, object_hook=decode)
    except OSError as error:
        raise DmpcError(f"Cannot read the checkpoint '{path}': {error.strerror}.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error
