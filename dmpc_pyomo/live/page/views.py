"""A board as the plain data that the operator's page draws."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmpc_pyomo._text import counted
from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.live.status import Picture, StatusBoard
from dmpc_pyomo.report.labels import figure, time_label, time_text, unit_of
from dmpc_pyomo.report.records import use_column

_OLD_PERIODS, _OLD_SECONDS = 2.5, 2.0  # data are old after the longer of these
_OLD_WITH_NO_PERIOD = 60.0
_AT_LIMIT = 1e-4  # of a quantity's size: the room that a solver may leave at a limit that binds
_MOST_CHARTS = 24
_MOST_ROWS = 200
_MOST_ALARMS = 3
_USERS_SHOWN = 7


def overview(board: StatusBoard) -> dict[str, Any]:
    """All but the trends."""
    alarms = [
        f"{subject}: {why}."
        for subject, why in (
            ("No connection to the plant", board.no_connection),
            ("The plant rejects the heartbeat", board.no_heartbeat),
            ("The run is not being recorded", board.no_record),
        )
        if why
    ]
    state = {"name": board.outline.name, "writes": board.writes, "alarms": alarms}
    picture = board.picture
    if picture is None:
        waiting = [{"name": name, "status": "waiting", "reason": ""} for name in board.outline.subsystems]
        return state | {"sample": None, "subsystems": waiting}
    sample = picture.sample
    period = picture.period
    ownerless = [one for one in sample.tag_troubles if board.owners.get(one.quantity or "") is None]
    alarms += [f"A fault: {trouble.text}." for trouble in ownerless[:_MOST_ALARMS]]
    limits = sorted(
        _limits(board, picture), key=lambda row: (not row["broken"], row["kind"] != "resource", row["time"])
    )
    prices = [{"name": name, "price": _price(board, picture, name)} for name in board.places["prices"]]
    return state | {
        "sample": picture.line["sample"],
        "started": sample.due,
        "age": time.monotonic() - picture.posted,
        "oldAfter": max(_OLD_PERIODS * period, _OLD_SECONDS) if period else _OLD_WITH_NO_PERIOD,
        "status": sample.status,
        "reason": sample.reason,
        "effort": f"{counted(sample.result.move.rounds, 'round')} in {figure(sample.seconds, 2)} s",
        "subsystems": subsystems(board, picture),
        "resources": [_resource(board, picture, name, users) for name, users in resources(board).items()][:_MOST_ROWS],
        "prices": prices[:_MOST_ROWS],
        "priceCount": len(prices),
        "limits": limits[:_MOST_ROWS],
        "limitCount": len(limits),
    }


def subsystems(board: StatusBoard, picture: Picture) -> list[dict[str, str]]:
    """Each one's status and reason. Where its solve converged, a "fault" of a tag or "manual" is shown instead."""
    sample = picture.sample
    faults: dict[str | None, list[str]] = defaultdict(list)
    for trouble in sample.tag_troubles:
        faults[board.owners.get(trouble.quantity or "")].append(trouble.text)
    manual: dict[str | None, list[str]] = defaultdict(list)
    for name in sorted(sample.manual):
        manual[board.owners[name]].append(f"the operator has '{name}'")
    rows = []
    for name, own in picture.statuses.items():
        status, reason = ("fallback", sample.withheld) if sample.withheld else own
        if status == "converged" and (faults[name] or manual[name]):
            status = "fault" if faults[name] else "manual"
        rows.append(
            {"name": name, "status": status, "reason": "; ".join(filter(None, [*faults[name], *manual[name], reason]))}
        )
    return rows


def resources(board: StatusBoard) -> dict[str, tuple[str, ...]]:
    """The users of each shared resource that has a use over time."""
    columns = board.places["trajectories"]
    return {one.name: one.subsystems for one in board.outline.couplings if f"{one.name}.capacity" in columns}


def _resource(board: StatusBoard, picture: Picture, name: str, users: tuple[str, ...]) -> dict[str, Any]:
    use, capacity = (board.latest(picture, "trajectories", f"{name}.{part}") for part in ("use", "capacity"))
    uses = {user: board.latest(picture, "resources", use_column(name, user)) for user in users}
    ranked = sorted(((user, one) for user, one in uses.items() if math.isfinite(one)), key=lambda pair: -abs(pair[1]))
    if len(ranked) > _USERS_SHOWN + 1:
        rest = ranked[_USERS_SHOWN:]
        ranked = [*ranked[:_USERS_SHOWN], (counted(len(rest), "other"), sum(one for _, one in rest))]
    drawn = sum(one for _, one in ranked if one > 0)
    whole = max(drawn, capacity if math.isfinite(capacity) else 0.0) or 1.0
    limit = f" of {figure(capacity, 4)}" if math.isfinite(capacity) else ""
    return {
        "name": name,
        "use": f"{figure(use, 4)}{limit} {unit_of(board.outline, [name])}".strip() if math.isfinite(use) else "unknown",
        "price": _price(board, picture, name),
        "users": [{"name": user, "use": figure(one), "share": max(one, 0.0) / whole} for user, one in ranked],
    }


def _limits(board: StatusBoard, picture: Picture) -> Iterator[dict[str, Any]]:
    """The limits that the plant or the plan is at or past."""

    def row(name: str, kind: str, limit: str, time: float, is_broken: bool = False) -> dict[str, Any]:
        is_now = time == 0 or (kind == "constraint" and time <= (board.outline.sample_time or 0))
        when = "now" if is_now else f"in {time_text(float(f'{time:.3g}'), board.outline)}"
        return {"name": name, "kind": kind, "limit": limit, "time": time, "when": when, "broken": is_broken}

    sides: list[tuple[str, str, str, int, Any]] = [
        (one.name, one.kind, word, sign, _bound(board, picture, one, word))
        for one in board.outline.quantities
        if one.name in picture.plan and one.name not in picture.sample.manual
        for word, sign in (("minimum", -1), ("maximum", 1))
    ]
    for name in resources(board):
        capacity = picture.plan.get(f"{name}.capacity")
        if capacity is not None:
            sides.append((f"{name}.use", "resource", "capacity", 1, capacity))
    for name, kind, word, sign, bound in sides:
        values = picture.plan[name]
        if bound is None or not (is_known := np.isfinite(values) & np.isfinite(bound)).any():
            continue
        room = _AT_LIMIT * max(np.abs(values[is_known]).max(), np.abs(bound[is_known]).max(), _span(board, name))
        excess = np.where(is_known, sign * (values - bound), -np.inf)
        if (is_at := excess >= -room).any():
            is_broken = bool((excess > room).any())
            first = int(np.argmax(excess > room if is_broken else is_at))
            limit = f"{'past its ' * is_broken}{word} {figure(bound[first], 4)}"
            yield row(
                name.removesuffix(".use") if kind == "resource" else name, kind, limit, board.times[first], is_broken
            )
    for name, first_time in picture.constraints.items():
        if name.endswith(".rate_limit"):
            yield row(name.removesuffix(".rate_limit"), "constraint", "rate limit", first_time)
        elif not name.endswith(".bounds"):  # those were found above, with their values
            yield row(name, "constraint", "constraint", first_time)


def _span(board: StatusBoard, name: str) -> float:
    one = board.quantities.get(name)
    return 0.0 if one is None or one.lower is None or one.upper is None else min(one.upper - one.lower, 1.0)


def _bound(board: StatusBoard, picture: Picture, quantity: QuantityOutline, side: str) -> np.ndarray | None:
    """At each time of the plan."""
    details = board.outline.details
    is_lower = side == "minimum"
    signal = (details.lower_signals if is_lower else details.upper_signals).get(quantity.name)
    if signal is None or signal not in picture.plan:
        constant = quantity.lower if is_lower else quantity.upper
        return None if constant is None else np.full(len(board.times), constant)
    # A signal stands at the start of its sample, and bounds a state at the points that follow.
    values = picture.plan[signal]
    starts = np.flatnonzero(np.isfinite(values))
    ends: Any = "right" if quantity.kind == "input" else "left"
    return (
        values[starts[np.maximum(np.searchsorted(starts, np.arange(len(values)), ends) - 1, 0)]]
        if len(starts)
        else None
    )


def trends(board: StatusBoard, subsystem: str | None) -> dict[str, Any]:
    """The charts of a subsystem. With none, those of a whole small plant, or else of its first subsystem."""
    picture = board.picture
    outline = board.outline
    if picture is None:
        return {"charts": [], "more": 0, "axis": "", "subsystem": subsystem}
    owned = [one for one in outline.quantities if one.kind in ("state", "input") or _is_limited(one)]
    shared = [name for name, users in resources(board).items() if subsystem is None or subsystem in users]
    if subsystem is None and len(owned) > _MOST_CHARTS / 2:
        subsystem = outline.subsystems[0]
    owned = [one for one in owned if subsystem in (None, one.subsystem)]
    past = _Past(board, picture)
    charts = [chart for name in shared[: _MOST_CHARTS // 4] for chart in _resource_charts(board, picture, past, name)]
    room = _MOST_CHARTS - len(charts)
    owned.sort(key=lambda one: len(owned) > room and one.kind != "input" and one.setpoint is None)
    charts += [_quantity_chart(board, picture, past, one) for one in owned[:room]]
    more = max(len(owned) - room, 0)
    axis = f"{time_label(outline)} from now"
    return {"charts": charts, "more": more, "axis": axis, "subsystem": subsystem}


def _is_limited(quantity: QuantityOutline) -> bool:
    """Whether an algebraic variable is one that the controller looks after, and not a mere step of a calculation."""
    return quantity.kind == "algebraic" and (quantity.setpoint is not None or quantity.upper is not None)


class _Past:
    """The kept samples, by time before the last. A skipped sample is a gap."""

    def __init__(self, board: StatusBoard, picture: Picture) -> None:
        self._board = board
        self._history = picture.history
        numbers = np.array([line["sample"] for line in picture.history])
        self._gaps = np.flatnonzero(np.diff(numbers) > 1) + 1
        numbers = np.insert(numbers, self._gaps, numbers[self._gaps - 1] + 1)
        self.times = (numbers - numbers[-1]) * (board.outline.sample_time or 0.0)

    def of(self, name: str, table: str = "trajectories") -> np.ndarray:
        place = self._board.places[table].get(name)
        values = [np.nan if place is None else line[table][place] for line in self._history]
        return np.insert(np.array(values, dtype=float), self._gaps, np.nan)


def _quantity_chart(board: StatusBoard, picture: Picture, past: _Past, quantity: QuantityOutline) -> dict[str, Any]:
    name = quantity.name
    is_held = quantity.kind == "input"
    details = board.outline.details
    lines = [_line("plant", past.times, past.of(name), is_held), _planned("plan", board, picture, name, is_held)]
    if is_held and not board.writes:
        lines.append(_line("advice", past.times, past.of(f"{name}.move"), True))
    for role, guide in (
        ("setpoint", quantity.setpoint),
        ("limit", details.lower_signals.get(name, quantity.lower)),
        ("limit", details.upper_signals.get(name, quantity.upper)),
    ):
        if isinstance(guide, str):
            lines += [_line(role, past.times, past.of(guide), True), _planned(role, board, picture, guide, True)]
        elif guide is not None:
            lines.append(_line(role, np.array([past.times[0], board.times[-1]]), np.full(2, guide), False))
    now = _value(board, name, board.latest(picture, "trajectories", name))
    if name in picture.sample.manual:
        now += ", manual"
    elif is_held and not board.writes:
        now += f" → {_value(board, name, picture.sample.result.move.inputs[name])}"
    return {"name": name, "now": now, "lines": lines}


def _resource_charts(board: StatusBoard, picture: Picture, past: _Past, name: str) -> list[dict[str, Any]]:
    use = f"{name}.use"
    capacity = f"{name}.capacity"
    planned = picture.plan.get(use, np.empty(0))
    is_held = np.isfinite(planned).sum() <= (board.outline.horizon or 0)
    lines = [_line("plant", past.times, past.of(use), is_held), _planned("plan", board, picture, use, is_held)]
    lines += [_line("limit", past.times, past.of(capacity), True), _planned("limit", board, picture, capacity, True)]
    prices = past.of(name, "prices")
    return [
        {"name": f"{name}: use", "now": _value(board, name, past.of(use)[-1]), "lines": lines},
        {
            "name": f"{name}: price",
            "now": _price(board, picture, name),
            "lines": [_line("plant", past.times, prices, True)],
        },
    ]


def _price(board: StatusBoard, picture: Picture, name: str) -> str:
    price = board.latest(picture, "prices", name)
    return figure(price, 4) if math.isfinite(price) else "unknown"


def _value(board: StatusBoard, name: str, value: float) -> str:
    return f"{figure(value, 4)} {unit_of(board.outline, [name])}".strip() if math.isfinite(value) else "missing"


def _planned(role: str, board: StatusBoard, picture: Picture, name: str, is_held: bool) -> dict[str, Any]:
    values = picture.plan.get(name, np.full(len(board.times), np.nan))
    times = board.times[np.isfinite(values)]
    values = values[np.isfinite(values)]
    if is_held and len(values):
        times = np.append(times, board.times[-1])
        values = np.append(values, values[-1])
    return _line(role, times, values, is_held)


def _line(role: str, times: np.ndarray, values: np.ndarray, is_held: bool) -> dict[str, Any]:
    numbers = [value if math.isfinite(value) else None for value in values.tolist()]
    return {"role": role, "x": times.tolist(), "y": numbers, "held": bool(is_held)}
