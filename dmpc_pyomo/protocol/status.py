"""What can go wrong in a sample, as data, and the one rule that makes a status and a reason of it.

A controller, an agent, their coordinator and the live service each list their troubles, and none decides a status.
To report something new, add a `Cause`.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted

Status = Literal["converged", "early", "fallback"]

_MOST_TOLD = 5  # troubles of one kind in a reason; a plant of 1,000 units may have as many
_MOST_NAMED = 20


class Cause(enum.Enum):
    STOPPED_EARLY = enum.auto()  # the rounds or the time ran out, or the answer did not pass the check
    NO_PLAN = enum.auto()  # the whole solve failed
    FROZEN = enum.auto()  # a subsystem follows its last plan
    LIMITS_GAVE_WAY = enum.auto()  # the hard limits of a subsystem, or of the plant
    BAD_DATA = enum.auto()  # a signal or an applied input is no number, or the data alone break a constraint
    WILD_READING = enum.auto()  # it is far outside its limits, and counts as missing
    UNUSED_READING = enum.auto()  # it is missing, and cannot change the plan
    UNSAFE_MOVE = enum.auto()  # no move meets all the limits that the inputs decide
    ALONE = enum.auto()  # an agent had no plan from its coordinator
    OTHER_AGENT = enum.auto()  # some agent took no part, or had a trouble of its own
    NOT_WRITTEN = enum.auto()  # the live service withheld the move
    INPUT_TAG = enum.auto()  # the plant's input may not be what the plan takes it for
    READING_TAG = enum.auto()  # a reading is unusable. What follows from that is a trouble of its own.


# Any other cause means a fallback.
_STATUS: dict[Cause, Status] = {
    Cause.STOPPED_EARLY: "early",
    Cause.READING_TAG: "converged",
    Cause.UNUSED_READING: "converged",
}
_WORSENING: tuple[Status, ...] = ("converged", "early", "fallback")
_CONDUCT = {
    Cause.FROZEN: "follows its last plan",
    Cause.LIMITS_GAVE_WAY: "takes the plan that violates its limits least",
}
_OF_TAGS = (Cause.INPUT_TAG, Cause.READING_TAG)


@dataclass(frozen=True)
class Trouble:
    cause: Cause
    text: str  # a clause, in the user's names
    subsystem: str | None = None  # None if it is the whole plant's
    quantity: str | None = None  # whose tag is at fault


def status_of(troubles: Iterable[Trouble]) -> Status:
    """The worst that any of them calls for."""
    statuses = [_STATUS.get(trouble.cause, "fallback") for trouble in troubles]
    return max(statuses, key=_WORSENING.index, default="converged")


def reason_of(troubles: Iterable[Trouble]) -> str:
    clauses = []
    for _, alike in itertools.groupby(troubles, key=_kind):
        clauses += _clauses(list(alike))
    return "; ".join(filter(None, clauses))


def by_subsystem(troubles: Sequence[Trouble], subsystems: Iterable[str]) -> dict[str, tuple[Status, str]]:
    """Each one's status and reason. A trouble that is nobody's own is everyone's."""
    own = {trouble.subsystem: trouble for trouble in reversed(troubles) if trouble.cause is not Cause.UNUSED_READING}
    shared = [trouble for trouble in troubles if trouble.subsystem is None]
    common = status_of(shared), reason_of(shared)
    return {name: (status_of([own[name]]), own[name].text) if name in own else common for name in subsystems}


def _kind(trouble: Trouble) -> object:
    return _OF_TAGS if trouble.cause in _OF_TAGS else (trouble.cause, trouble.subsystem is None)


def _clauses(alike: list[Trouble]) -> list[str]:
    first = alike[0]
    told = alike[:_MOST_TOLD]
    rest = alike[_MOST_TOLD:]
    if first.cause in _OF_TAGS:
        more = [f"and {counted(len(rest), 'more fault')} of tags"] if rest else []
        return [trouble.text for trouble in told] + more
    if first.cause in (Cause.WILD_READING, Cause.UNUSED_READING) and rest:
        return [*(trouble.text for trouble in told), f"the same goes for {counted(len(rest), 'more reading')}"]
    if first.cause not in _CONDUCT:
        return [trouble.text for trouble in alike]
    conduct = _CONDUCT[first.cause]
    if first.subsystem is None:
        return [f"the plant {conduct}: {trouble.text}" for trouble in alike]
    more = [f"so do {listing((str(one.subsystem) for one in rest), most=_MOST_NAMED)}"] if rest else []
    return [f"'{trouble.subsystem}' {conduct}: {trouble.text}" for trouble in told] + more
