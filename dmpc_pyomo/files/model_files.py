"""Pyomo models as files for other solvers, under the user's names."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo._errors import DmpcError

_SUFFIXES = {"nl": "nl", "gams": "gms", "lp": "lp", "mps": "mps"}
QUADRATIC_FORMATS = ("lp", "mps")
_LONGEST_LABEL = 50  # GAMS allows 63 characters, and the writers add a few


def checked_formats(formats: str | Iterable[str]) -> list[str]:
    names = formats.split(",") if isinstance(formats, str) else formats if isinstance(formats, Iterable) else [formats]
    return [one_of("format", text, tuple(_SUFFIXES)) for name in names if (text := str(name).strip().lower())]


def first_beyond_quadratic(model: Any) -> Any:
    """A constraint or an objective, or None."""
    for item in model.component_data_objects((pyo.Constraint, pyo.Objective)):
        degree = (item.body if item.ctype is pyo.Constraint else item.expr).polynomial_degree()
        if degree is None or degree > 2:
            return item
    return None


def write_model(model: Any, stem: Path, formats: Sequence[str], name_of: Callable[[Any], str]) -> None:
    """Always .nl with .row and .col."""
    _write_nl(model, stem, name_of)
    for name in formats:
        if name != "nl":
            path = stem.with_suffix(f".{_SUFFIXES[name]}")
            _write_other(model, path, name_of)
            if name == "gams":
                path.write_bytes(_with_gams_choices(path.read_text(encoding="ascii")).encode())


def _write_other(model: Any, path: Path, name_of: Callable[[Any], str]) -> None:
    """Pyomo writes in the locale's encoding, so it is given ASCII alone: labels, and the file's stem as a title."""
    title = model.name
    model.name = path.stem
    try:
        model.write(str(path), io_options={"labeler": _Labeler(name_of)})
    except (RuntimeError, ValueError, NotImplementedError) as error:
        raise DmpcError(f"Pyomo cannot write '{title}' as {path.suffix}: {error} Use the .nl files.") from error
    finally:
        model.name = title


def _with_gams_choices(text: str) -> str:
    """Pyomo leaves an Expr_if in its own spelling. GAMS calls it ifthen, and allows it in models of type DNLP."""
    if "Expr_if(" not in text:
        return text
    text = re.sub(r"\b(then|else)=\(", "(", text.replace("Expr_if(", "ifthen("))
    return re.sub(r"\bUSING \w+", "USING dnlp", re.sub(r"(?<=\s)==(?=\s)", "eq", text))


def _write_nl(model: Any, stem: Path, name_of: Callable[[Any], str]) -> None:
    text = io.StringIO()
    # With a presolve, the file would lack variables that its reader looks for.
    written = NLWriter().write(model, text, linear_presolve=False, scale_model=False, export_defined_variables=False)
    longest = []
    for suffix, items in ((".row", [*written.constraints, *written.objectives]), (".col", written.variables)):
        names = [name_of(item).encode() for item in items]
        stem.with_suffix(suffix).write_bytes(b"".join(name + b"\n" for name in names))
        longest.append(max(map(len, names), default=0))
    lines = text.getvalue().split("\n")
    lines[0] = f"{lines[0].partition('#')[0]}# problem {stem.name}"
    lines[8] = f" {longest[0]} {longest[1]}\t# max name lengths: constraints, variables"
    stem.with_suffix(".nl").write_bytes("\n".join(lines).encode())


class _Labeler:
    """Names that every format allows, distinct even to GAMS, which ignores letter case."""

    def __init__(self, name_of: Callable[[Any], str]) -> None:
        self._name_of = name_of
        self._labels: dict[int, tuple[Any, str]] = {}
        self._copies: dict[str, int] = {}

    def __call__(self, item: Any) -> str:
        if id(item) not in self._labels:
            # The prefix keeps a name from being a keyword, or from starting like a number.
            prefix = "v" if item.ctype is pyo.Var else "r"
            label = f"{prefix}_{re.sub(r'[^A-Za-z0-9]+', '_', self._name_of(item)).strip('_')[-_LONGEST_LABEL:]}"
            copy = self._copies[label.lower()] = self._copies.get(label.lower(), 0) + 1
            self._labels[id(item)] = item, label if copy == 1 else f"{label}__{copy}"
        return self._labels[id(item)][1]
