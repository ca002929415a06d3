"""A board as the plain data that the operator's page shows, but for the trends."""

from __future__ import annotations

import math
from typing import Any

from dmpc_pyomo._text import counted
from dmpc_pyomo.live.health import Health
from dmpc_pyomo.live.page import conditions, limits
from dmpc_pyomo.live.page.prices import Prices
from dmpc_pyomo.live.status import Picture, StatusBoard
from dmpc_pyomo.report.labels import figure, unit_of
from dmpc_pyomo.report.records import use_column

_MOST_ROWS = 200
_USERS_SHOWN = 7


def overview(board: StatusBoard) -> dict[str, Any]:
    health = board.health
    picture = board.picture
    state = {
        "name": board.outline.name,
        "writes": board.writes,
        "condition": health.condition,
        "mode": conditions.mode(health),
        "alarms": conditions.alarms(board, health),
        "warnings": conditions.warnings(health, picture),
    }
    if picture is not None:
        return state | _of_sample(board, health, picture)
    waiting = {"condition": health.condition, "status": "waiting", "reason": "", "account": ""}
    return state | {"sample": None, "subsystems": [{"name": name, **waiting} for name in board.outline.subsystems]}


def _of_sample(board: StatusBoard, health: Health, picture: Picture) -> dict[str, Any]:
    sample = picture.sample
    prices = Prices(board, picture)
    planned = limits.planned(picture)
    accounts = limits.holding_back(board, picture, planned)
    subsystems = conditions.subsystems(board, health, picture)
    breaches = limits.breaches(board, picture)
    overdrawn = {breach.name for breach in breaches}
    resources = [
        _resource(board, picture, name, users) | {"price": prices.text(name), "isPast": name in overdrawn}
        for name, users in list(limits.resources(board).items())[:_MOST_ROWS]
    ]
    couplings = list(board.places["prices"])
    return {
        "sample": picture.line["sample"],
        "started": sample.due,
        "age": conditions.age(picture),
        "oldAfter": conditions.old_after(picture),
        "isCutOff": bool(board.no_connection),
        "status": sample.status,
        "reason": sample.reason,
        "effort": f"{counted(sample.result.move.rounds, 'round')} in {figure(sample.seconds, 2)} s",
        "subsystems": [row | {"account": accounts.get(row["name"], "")} for row in subsystems],
        "resources": resources,
        "prices": [{"name": name, "price": prices.text(name)} for name in couplings[:_MOST_ROWS]],
        "priceCount": len(couplings),
        "breaches": [limits.breach_row(board, breach) for breach in breaches[:_MOST_ROWS]],
        "breachCount": len(breaches),
        "givenUp": limits.given_up(board, picture)[:_MOST_ROWS],
        "limits": [limits.limit_row(board, picture, times) for times in planned[:_MOST_ROWS]],
        "limitCount": len(planned),
    }


def _resource(board: StatusBoard, picture: Picture, name: str, users: tuple[str, ...]) -> dict[str, Any]:
    """`users` has the largest, and the rest as one. `others` lists that rest."""
    use = board.latest(picture, "trajectories", f"{name}.use")
    capacity = board.latest(picture, "trajectories", f"{name}.capacity")
    uses = {user: board.latest(picture, "resources", use_column(name, user)) for user in users}
    ranked = sorted(((user, one) for user, one in uses.items() if math.isfinite(one)), key=lambda pair: -abs(pair[1]))
    rest = ranked[_USERS_SHOWN:] if len(ranked) > _USERS_SHOWN + 1 else []
    if rest:
        ranked = [*ranked[:_USERS_SHOWN], (counted(len(rest), "other"), sum(one for _, one in rest))]
    drawn = sum(one for _, one in ranked if one > 0)
    whole = max(drawn, capacity if math.isfinite(capacity) else 0.0) or 1.0
    limit = f" of {figure(capacity, 4)}" if math.isfinite(capacity) else ""
    return {
        "name": name,
        "use": f"{figure(use, 4)}{limit} {unit_of(board.outline, [name])}".strip() if math.isfinite(use) else "unknown",
        "capacityAt": capacity / whole if math.isfinite(capacity) else None,
        "users": [{"name": user, "use": figure(one), "share": max(one, 0.0) / whole} for user, one in ranked],
        "others": [{"name": user, "use": figure(one)} for user, one in rest],
    }
