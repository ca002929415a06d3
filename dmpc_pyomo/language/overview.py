"""A flowsheet's summary for a notebook."""

from __future__ import annotations

import html
from collections import Counter
from typing import Any

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.language.survey import VARIABLE_KINDS, Survey

_ROWS_SHOWN = 20


def overview_html(flowsheet: Any) -> str:
    try:
        survey = Survey(flowsheet)
    except DmpcError as error:
        return f"<p>{html.escape(str(error))}</p>"
    timing = "Steady state"
    if survey.dynamic:
        timing = f"Sample time {flowsheet.sample_time:g}, horizon {flowsheet.horizon}"
    rows = ["".join(f"<th>{title}</th>" for title in ("subsystem", *VARIABLE_KINDS))]
    for unit in survey.units[:_ROWS_SHOWN]:
        counts = Counter(family.kind for family in unit.variables)
        rows.append(f"<th>{html.escape(unit.name)}</th>" + "".join(f"<td>{counts[k]}</td>" for k in VARIABLE_KINDS))
    couplings = "".join(
        f"<p>{title}: {html.escape(listing(block.name for block in blocks))}</p>"
        for title, blocks in (("Links", survey.links), ("Shared resources", survey.resources))
        if blocks
    )
    table = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<p>{timing}; {len(survey.units)} subsystems.</p><table>{table}</table>{couplings}"
