"""The bounds in a panel, each with whose it is."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dmpc_pyomo._text import shortened
from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.report.panels.panel import COLOURS, LIMIT, Bound, colour

_MOST_BOUNDS = 2  # on each side of a band of many quantities


def bounds_of(quantities: Sequence[QuantityOutline]) -> list[Bound]:
    """Every bound of a few quantities. Of many with different bounds, the loosest."""
    owners = [q.subsystem or q.name for q in quantities]
    owners = owners if len(set(owners)) == len(owners) else [q.name for q in quantities]
    is_band = len(quantities) > len(COLOURS)
    bounds = []
    for side, values in ("min", [q.lower for q in quantities]), ("max", [q.upper for q in quantities]):
        holders: dict[float, list[int]] = {}
        for at, value in enumerate(values):
            if value is not None and math.isfinite(value):
                holders.setdefault(value, []).append(at)
        if is_band and len(holders) > _MOST_BOUNDS:
            bounds.append(Bound(min(holders), "lowest min") if side == "min" else Bound(max(holders), "highest max"))
            continue
        for value, places in holders.items():
            if len(places) == len(quantities):
                bounds.append(Bound(value, side if len(places) == 1 else f"{side} of all"))
            elif is_band and len(places) > 2:
                bounds.append(Bound(value, f"{side} of {len(places):,} of them"))
            else:
                label = shortened(f"{side} of {', '.join(owners[at] for at in places)}", 40)
                bounds.append(Bound(value, label, colour(places[0]) if len(places) == 1 and not is_band else LIMIT))
    return bounds


def shared_bounds(quantities: Sequence[QuantityOutline]) -> list[Bound]:
    """Those that hold for the quantities' mean too."""
    return [bound for bound in bounds_of(quantities) if bound.label in ("min", "max", "min of all", "max of all")]
