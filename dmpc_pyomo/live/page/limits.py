"""What the plant has broken, what the plans have given up, and what holds each subsystem back."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.live.page import words
from dmpc_pyomo.live.status import Picture, StatusBoard
from dmpc_pyomo.owner.plan_limits import Limit
from dmpc_pyomo.report.breaches import notable_excess
from dmpc_pyomo.report.labels import figure, unit_of

_ROUNDING = 1e-3  # of a capacity: what rounded set-points may add to a use
_MOST_TOLD = 3  # limits in one subsystem's sentence
_SIGNS = {"lower": -1, "upper": 1}
_BOUND_WORDS = {"lower": "minimum", "upper": "maximum"}
_RESOURCE_WORDS = {"lower": "minimum", "upper": "capacity"}


@dataclass(frozen=True)
class Breach:
    """A limit that the plant is past in the last sample."""

    name: str
    side: str
    word: str  # "minimum", "maximum" or "capacity"
    value: float
    limit: float
    is_estimate: bool


def resources(board: StatusBoard) -> dict[str, tuple[str, ...]]:
    """The users of each shared resource that has a use over time."""
    columns = board.places["trajectories"]
    return {one.name: one.subsystems for one in board.outline.couplings if f"{one.name}.capacity" in columns}


def is_estimate(board: StatusBoard, quantity: QuantityOutline) -> bool:
    return quantity.kind not in ("input", "signal") and quantity.name not in board.measured


def breaches(board: StatusBoard, picture: Picture) -> list[Breach]:
    found = []
    for name in resources(board):
        use = board.latest(picture, "trajectories", f"{name}.use")
        capacity = board.latest(picture, "trajectories", f"{name}.capacity")
        if use - capacity > _ROUNDING * max(abs(capacity), abs(use)):
            found.append(Breach(name, "upper", "capacity", use, capacity, False))
    for quantity in board.quantities.values():
        value = board.latest(picture, "trajectories", quantity.name)
        for side, sign in _SIGNS.items():
            bound = _present_bound(board, picture, quantity, side)
            excess = sign * (value - bound)
            if excess > 0 and excess > notable_excess(_past(board, picture, quantity.name), bound):
                found.append(
                    Breach(quantity.name, side, _BOUND_WORDS[side], value, bound, is_estimate(board, quantity))
                )
    return found


def _past(board: StatusBoard, picture: Picture, name: str) -> np.ndarray:
    place = board.places["trajectories"][name]
    return np.array([line["trajectories"][place] for line in picture.history], dtype=float)


def declared_bound(board: StatusBoard, quantity: QuantityOutline, side: str) -> str | float | None:
    """A signal's name, a number, or none."""
    details = board.outline.details
    if side == "lower":
        return details.lower_signals.get(quantity.name, quantity.lower)
    return details.upper_signals.get(quantity.name, quantity.upper)


def _present_bound(board: StatusBoard, picture: Picture, quantity: QuantityOutline, side: str) -> float:
    bound = declared_bound(board, quantity, side)
    if isinstance(bound, str):
        return board.latest(picture, "trajectories", bound)
    return math.nan if bound is None else bound


def breach_row(board: StatusBoard, breach: Breach) -> dict[str, str]:
    value = words.amount(board.outline, breach.name, breach.value, 5)
    return {
        "name": breach.name,
        "value": f"estimated at {value}" if breach.is_estimate else value,
        "limit": f"past its {breach.word} {figure(breach.limit, 5)}",
    }


def planned(picture: Picture) -> list[list[Limit]]:
    """Each side of a limit that the plan touches, at all its times. Those that it passes come first."""
    by_side: dict[tuple[str, str], list[Limit]] = defaultdict(list)
    for limit in picture.sample.result.plan.limits:
        by_side[limit.name, limit.side].append(limit)

    def order(times: list[Limit]) -> tuple[bool, bool, float]:
        return not _gravest(times).violation, times[0].kind != "resource", times[0].time

    return sorted(by_side.values(), key=order)


def _gravest(times: list[Limit]) -> Limit:
    """At the first time that it is passed, with its largest violation; or else at the first that it has a price."""
    first = min(times, key=lambda limit: (not limit.violation, not limit.price))
    return first._replace(violation=max(limit.violation for limit in times))


def limit_row(board: StatusBoard, picture: Picture, times: list[Limit]) -> dict[str, Any]:
    """Its "worth" is what one unit of room throughout the horizon would save."""
    limit = _gravest(times) if _gravest(times).violation else times[0]
    kind = board.quantities[limit.name].kind if limit.name in board.quantities else limit.kind
    described = _described(board, picture, limit)
    worth = sum(one.price for one in times)
    return {
        "name": limit.name.removesuffix(".rate_limit") if limit.kind == "rate limit" else limit.name,
        "kind": "constraint" if kind == "rate limit" else kind,
        "limit": f"past its {described} by {_violation(board, limit)}" if limit.violation else described,
        "time": None if math.isnan(limit.time) else limit.time,
        "when": _when(board, limit),
        "worth": figure(worth) if worth > 0 else "",
        "broken": limit.violation > 0,
    }


def _described(board: StatusBoard, picture: Picture, limit: Limit) -> str:
    """Such as "maximum 20"."""
    if limit.kind == "rate limit":
        return "rate limit"
    if limit.kind == "constraint":
        return f"{limit.side} limit"
    word = (_RESOURCE_WORDS if limit.kind == "resource" else _BOUND_WORDS)[limit.side]
    value = _planned_bound(board, picture, limit)
    return f"{word} {figure(value, 4)}" if math.isfinite(value) else word


def _planned_bound(board: StatusBoard, picture: Picture, limit: Limit) -> float:
    """The limit's value at its time, if that is known."""
    quantity = board.quantities.get(limit.name)
    bound = None if quantity is None else declared_bound(board, quantity, limit.side)
    if limit.kind == "resource" and limit.side == "upper":
        bound = f"{limit.name}.capacity"
    if not isinstance(bound, str):
        return math.nan if bound is None else bound
    # A signal stands at the start of its sample, and bounds a state at the points that follow.
    is_held = quantity is None or quantity.kind == "input"
    course = picture.plan.get(bound, np.full(len(board.times), np.nan))
    is_before = board.times <= limit.time if is_held else board.times < limit.time
    known = course[is_before & np.isfinite(course)]
    return float(known[-1]) if len(known) else math.nan


def _violation(board: StatusBoard, limit: Limit) -> str:
    return words.amount(board.outline, limit.name, limit.violation, 3)


def _when(board: StatusBoard, limit: Limit) -> str:
    return "now" if limit.is_first else f"in {words.duration(board.outline, limit.time)}"


def given_up(board: StatusBoard, picture: Picture) -> list[dict[str, str]]:
    """The limits that the kept samples passed by their own plans, the latest first."""
    samples: dict[tuple[str, str], list[tuple[int, float]]] = defaultdict(list)
    for line in picture.history:
        for name, side, violation, _ in line.get("given_up", ()):
            if violation:
                samples[name, side].append((line["sample"], violation))
    latest_first = sorted(samples.items(), key=lambda item: -item[1][-1][0])
    return [_given_up_row(board, picture, name, side, own) for (name, side), own in latest_first]


def _given_up_row(
    board: StatusBoard, picture: Picture, name: str, side: str, samples: list[tuple[int, float]]
) -> dict[str, str]:
    now = picture.line["sample"]
    first = samples[0][0]
    last = samples[-1][0]
    if first == last:
        when = "now" if last == now else f"in sample {last}"
    else:
        when = f"from sample {first} to {'now' if last == now else last}"
    most = words.amount(board.outline, name, max(violation for _, violation in samples), 3)
    return {"name": name, "limit": f"{side} limit, by {'up to ' if len(samples) > 1 else ''}{most}", "when": when}


def holding_back(board: StatusBoard, picture: Picture, limits: list[list[Limit]]) -> dict[str, str]:
    """A sentence for each subsystem that has a plan. Like subsystems in a like plight get the same one."""
    users = resources(board)
    by_subsystem: dict[str, list[Limit]] = defaultdict(list)
    gravest = [_gravest(times) for times in limits]
    giving_up = {limit.subsystem for limit in gravest if limit.violation}
    for limit in gravest:
        for name in users.get(limit.name, ()) if limit.subsystem is None else [limit.subsystem]:
            # More of a resource would go to the ranked limit that is given up, so it may have no price.
            is_lacking = limit.kind == "resource" and name in giving_up
            if limit.violation or limit.price != 0 or is_lacking:
                by_subsystem[name].append(limit)
    names = board.outline.subsystems
    solved = (names[index] for index in picture.sample.result.plan.solutions)
    return {name: _account(board, picture, name, by_subsystem[name]) for name in solved}


def _account(board: StatusBoard, picture: Picture, subsystem: str, limits: list[Limit]) -> str:
    passed = [_passed(board, picture, subsystem, limit) for limit in limits if limit.violation]
    kept = sorted((limit for limit in limits if not limit.violation), key=lambda limit: not limit.is_first)
    binding = [_binding(board, picture, subsystem, limit) for limit in kept]
    sentences = []
    if passed:
        sentences.append(f"It gives up {_told(passed)}.")
    if binding:
        sentences.append(f"It is held back by {_told(binding)}.")
    return " ".join(sentences) or "No limit holds it back."


def _told(phrases: list[str]) -> str:
    more = [f"{len(phrases) - _MOST_TOLD} more"] if len(phrases) > _MOST_TOLD else []
    *others, last = phrases[:_MOST_TOLD] + more
    return f"{', '.join(others)} and {last}" if others else last


def _passed(board: StatusBoard, picture: Picture, subsystem: str, limit: Limit) -> str:
    return f"{_own_phrase(board, picture, subsystem, limit)} (by {_violation(board, limit)}, {_when(board, limit)})"


def _binding(board: StatusBoard, picture: Picture, subsystem: str, limit: Limit) -> str:
    phrase = _own_phrase(board, picture, subsystem, limit)
    if limit.kind != "resource" or not limit.price:
        return f"{phrase} ({_when(board, limit)})"
    unit = unit_of(board.outline, [limit.name]) or "unit"
    return f"{phrase} ({_when(board, limit)}, at a price of {figure(limit.price, 4)} per {unit})"


def _own_phrase(board: StatusBoard, picture: Picture, subsystem: str, limit: Limit) -> str:
    """Such as "the maximum 20 of T", without the subsystem's name."""
    name = limit.name.removeprefix(f"{subsystem}.")
    if limit.kind == "constraint":
        return f"the constraint {name}"
    return f"the {_described(board, picture, limit)} of {name.removesuffix('.rate_limit')}"
