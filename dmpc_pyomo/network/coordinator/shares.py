"""How a resource is divided among agents that may be cut off at any moment.

Every agent may move within its share without asking, so the ceilings must never add up to more than the capacity.
A share is therefore passed on in two steps. First each agent lowers its ceiling to the proposed one and says so.
Only what has been released in that way, or what no one held, is granted to others. Floors take one step, and carry no
such promise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from dmpc_pyomo.network.wire import Share


def proposed(
    available: Share, needs: Mapping[str, float], held: Mapping[str, float], least: Mapping[str, float]
) -> dict[str, Share]:
    """Shares of the `available` range, by agent. Each gets its need and an equal part of what is left over.

    `needs` are the planned uses, `held` the present ceilings, and `least` the lowest uses that can be reached now.
    """
    total = sum(needs.values())
    count = len(needs)
    ceilings = {name: need + (available.ceiling - total) / count for name, need in needs.items()}
    if total > available.ceiling:
        ceilings = _rationed(available.ceiling, needs, held, least)
    below = max(total - available.floor, 0.0) / count
    return {name: Share(min(needs[name] - below, ceiling), ceiling) for name, ceiling in ceilings.items()}


def _rationed(
    available: float, needs: Mapping[str, float], held: Mapping[str, float], least: Mapping[str, float]
) -> dict[str, float]:
    """The plans ask for too much. First those give way that ask for more than they hold, and then all that can."""
    kept = {name: min(need, max(held[name], least[name])) for name, need in needs.items()}
    room = available - sum(kept.values())
    if room >= 0:
        return _raised(kept, needs, room)
    lowest = {name: min(least[name], kept[name]) for name in kept}
    lowest = {name: value if math.isfinite(value) else kept[name] - abs(kept[name]) for name, value in lowest.items()}
    room = available - sum(lowest.values())
    if room >= 0:
        return _raised(lowest, kept, room)
    return {name: value + room / len(lowest) for name, value in lowest.items()}


def granted(
    available: float, held: Mapping[str, float], uses: Mapping[str, float], wanted: Mapping[str, float]
) -> dict[str, float]:
    """The new ceilings of the agents that have released all above `held`, and cannot go below `uses`."""
    if available == math.inf:
        return dict(wanted)
    unavoidable = {name: min(uses[name], wanted[name]) for name in held}
    held = _raised(held, unavoidable, available - sum(held.values()))
    return _raised(held, wanted, available - sum(max(held[name], uses[name]) for name in held))


def _raised(held: Mapping[str, float], wanted: Mapping[str, float], room: float) -> dict[str, float]:
    """Ceilings that go from `held` towards `wanted`, each by the same fraction, as far as `room` allows in all."""
    rises = {name: max(wanted[name] - held[name], 0.0) for name in held}
    total = sum(rises.values())
    fraction = min(max(room, 0.0) / total, 1.0) if total else 0.0
    return {name: held[name] + fraction * rises[name] for name in held}
