"""Where a simulated plant broke its limits. A run may buy a low cost that way, with every sample converged."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.report.records import RunRecord

# Of the quantity's swing. Less is the ordinary gap between collocation and the plant.
_NOTABLE = 0.01
_LEAST_SWING = 1e-6  # for a quantity that rests on a limit of zero
_COLUMNS = ["name", "broke its", "limit", "worst value", "at time", "samples", "gravity"]


def breaches(run: RunRecord) -> pd.DataFrame:
    """A row for each bound or capacity that was broken, with its worst moment. The gravest comes first."""
    table = run.trajectories
    states = {one.name for one in run._outline.quantities if one.kind == "state"}
    rows = []
    for name, kind, bound in _limits(run):
        values = table[name].to_numpy()
        if name in states and np.ndim(bound):  # a state is bounded by the signal of the sample that it ends
            bound = np.append(bound[:1], bound[:-1])
        limit = np.broadcast_to(bound, values.shape)
        finite = values[np.isfinite(values)]
        if not finite.size:
            continue
        excess = np.nan_to_num((limit - values) if kind == "lower bound" else (values - limit), posinf=0.0)
        if name in states:
            excess[0] = 0.0  # not the controller's doing
        at = int(excess.argmax())
        notable = notable_excess(finite, limit[at])
        if excess[at] > notable:
            samples = min(int((excess > notable).sum()), len(run.steps))
            rows.append((name, kind, limit[at], values[at], table.index[at], samples, excess[at] / notable))
    found = pd.DataFrame(rows, columns=_COLUMNS).set_index("name")
    return found.sort_values("gravity", ascending=False).drop(columns="gravity")


def notable_excess(values: np.ndarray, limit: float) -> float:
    """How far a quantity with this course must pass the limit to have broken it."""
    swing = np.nanmax(values) - np.nanmin(values)
    return _NOTABLE * float(max(swing, _NOTABLE * abs(limit), _LEAST_SWING))


def _limits(run: RunRecord) -> Iterator[tuple[str, str, Any]]:
    table = run.trajectories
    details = run._outline.details
    for one in run._outline.quantities:
        sides = ("lower bound", one.lower, details.lower_signals), ("upper bound", one.upper, details.upper_signals)
        for kind, constant, signals in sides if one.name in table else ():
            if signals.get(one.name) in table:
                yield one.name, kind, table[signals[one.name]].to_numpy()
            elif constant is not None:
                yield one.name, kind, constant
    for coupling in run._outline.couplings:
        if f"{coupling.name}.capacity" in table:
            yield f"{coupling.name}.use", "capacity", table[f"{coupling.name}.capacity"].to_numpy()
