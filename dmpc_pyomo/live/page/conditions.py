"""The health of the control, in the words of the page's header and of each subsystem's row."""

from __future__ import annotations

import time
from collections import defaultdict

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.live.health import Charge, Condition, Fault, Health, Kind
from dmpc_pyomo.live.page import words
from dmpc_pyomo.live.status import Picture, StatusBoard

_OLD_PERIODS, _OLD_SECONDS = 2.5, 2.0  # data are old after the longer of these
_OLD_WITH_NO_PERIOD = 60.0
_MOST_ALARMS = 3  # of one kind
_NO_INPUTS = "no inputs"  # the condition of a sound subsystem that has nothing to move


def old_after(picture: Picture) -> float:
    return max(_OLD_PERIODS * picture.period, _OLD_SECONDS) if picture.period else _OLD_WITH_NO_PERIOD


def age(picture: Picture) -> float:
    return time.monotonic() - picture.posted


def mode(health: Health) -> str:
    """Whose the inputs are."""
    if not health.writes:
        return "Advisory: nothing is written"
    if health.condition is Condition.WAITING:
        return "Nothing is written yet"
    if health.condition is Condition.MANUAL:
        return "Open loop: every input is in manual"
    ours = len(health.having(Charge.CONTROLLED))
    if not ours or health.condition is Condition.STOPPED:
        return "Open loop: nothing is written"
    total = len(health.inputs) - len(health.having(Charge.FOLLOWED))
    return "Closed loop" if ours == total else f"Closed loop on {ours:,} of {total:,} inputs"


def alarms(board: StatusBoard, health: Health) -> list[str]:
    """The faults of the whole service. Those of one subsystem are in its row, and so is how a solve went."""
    by_kind: dict[Kind, list[str]] = defaultdict(list)
    for fault in health.faults:
        if fault.kind is not Kind.SOLVE and _owner(board, fault) is None:
            by_kind[fault.kind].append(words.sentence(_text(fault)))
    return [text for texts in by_kind.values() for text in texts[:_MOST_ALARMS]]


def warnings(health: Health, picture: Picture | None) -> list[str]:
    """What the subsystems' rows say, in short."""
    found = []
    if health.missing:
        found.append(f"{counted(len(health.missing), 'reading')} missing: {listing(health.missing)}.")
    if health.having(Charge.HELD):
        found.append(f"A fault holds {listing(health.having(Charge.HELD))}.")
    if any(fault.kind is Kind.SOLVE for fault in health.faults):
        found.append("The last move was not that of a finished plan.")
    given_up = [name for name, _, violation, _ in picture.line.get("given_up", ()) if violation] if picture else []
    if given_up:
        found.append(f"The controller gives up a limit of {listing(dict.fromkeys(given_up))}.")
    missed = sum(line["gap"] for line in picture.history) if picture else 0
    if missed:
        found.append(f"{counted(missed, 'recent sample')} passed with no move.")
    return found


def subsystems(board: StatusBoard, health: Health, picture: Picture) -> list[dict[str, str]]:
    """Each one's `condition`, and the `reason` if it is not in order.

    `status` is that of its solve or, where that converged, a "fault" of a tag or "manual".
    """
    faults: dict[str | None, list[Fault]] = defaultdict(list)
    for fault in health.faults:
        if fault.kind is not Kind.SOLVE:
            faults[_owner(board, fault)].append(fault)
    inputs: dict[str | None, dict[str, Charge]] = defaultdict(dict)
    for name, charge in health.inputs.items():
        inputs[board.owners.get(name)][name] = charge
    is_stopped = Health(health.writes, faults=tuple(faults[None])).condition is Condition.STOPPED

    rows = []
    for name, (solved, why) in picture.statuses.items():
        unsolved = [Fault(Kind.SOLVE, why)] if solved != "converged" else []
        own = Health(health.writes, inputs[name], (*faults[name], *unsolved))
        condition: str = Condition.STOPPED if is_stopped else own.condition
        manual = [f"the operator has '{one}'" for one in own.having(Charge.MANUAL)]
        status: str = "fallback" if picture.sample.withheld else solved
        if status == "converged" and (own.faults or manual):
            status = "fault" if own.faults else "manual"
        rows.append(
            {
                "name": name,
                "condition": _NO_INPUTS if condition is Condition.WAITING else condition,
                "status": status,
                "reason": "; ".join(filter(None, [*map(_text, own.faults), *manual])),
            }
        )
    return rows


def _owner(board: StatusBoard, fault: Fault) -> str | None:
    return board.owners.get(fault.quantity or "")


def _text(fault: Fault) -> str:
    text = words.without_advice(fault.text) if fault.kind is Kind.SOLVE else fault.text
    return words.without_error_numbers(text)
