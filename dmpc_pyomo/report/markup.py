"""Pieces of HTML in which every value is escaped."""

from __future__ import annotations

import html
from numbers import Real
from typing import Any

import pandas as pd

from dmpc_pyomo._names import unquoted
from dmpc_pyomo._text import shortened


def text(value: Any, most: int = 300) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return html.escape(shortened(f"{value:.6g}" if isinstance(value, float) else unquoted(str(value)), most))


def table(frame: pd.DataFrame, most: int, rest: str) -> str:
    """The first `most` rows. `rest` says where the others are."""
    shown = frame.head(most)

    def cells(tag: str, values: list[Any], numeric: list[bool]) -> str:
        pairs = zip(values, numeric, strict=True)
        row = "".join(f"<{tag}{' class=number' * right}>{text(value, 600)}</{tag}>" for value, right in pairs)
        return f"<tr>{row}</tr>"

    rows = [[label, *row] for label, row in zip(shown.index, shown.to_numpy(dtype=object), strict=True)]
    header = [frame.index.name, *(str(name).replace("_", " ") for name in frame.columns)]
    numeric = [all(isinstance(row[at], Real) for row in rows) for at in range(len(header))]
    body = "".join(cells("td", row, numeric) for row in rows)
    more = f'<p class="note">{len(frame) - most:,} more rows are in {text(rest)}.</p>' if len(frame) > most else ""
    head = cells("th", header, numeric)
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>{more}'
