"""The options `soft` and `rank`, by which a limit may give way."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.language.initializers import entry

MOST_RANK = 1000  # industrial packages number their ranks up to 999


class Softness(NamedTuple):
    penalty: bool | float  # False for a hard limit, and True if we choose the penalty
    rank: int = 0  # 0 for none


HARD = Softness(False)


class MayGiveWay:
    """A component with the two options. Each is one value, or a dict by the indices after time."""

    _soft: Any
    _rank: Any = None  # as in a pickle from before there were ranks

    def _declare_softness(self, soft: Any, rank: Any) -> None:
        self._soft = _checked(soft, _penalty)
        self._rank = _checked(rank, _rank)

    def _softness(self, index: tuple[Any, ...]) -> Softness:
        rank = entry(self._rank, index) or 0
        return Softness(entry(self._soft, index) or bool(rank), rank)

    @property
    def _has_soft_member(self) -> bool:
        return any(_values(self._soft)) or any(_values(self._rank))

    def _check_softness(self, name: str, indices: list[tuple[Any, ...]]) -> None:
        """A misspelt index would leave its limit hard."""
        for option, declared in ("soft", self._soft), ("rank", self._rank):
            if not isinstance(declared, Mapping):
                continue
            known = [index[0] if len(index) == 1 else index for index in indices]
            for key in declared.keys() - set(known):
                raise DmpcError(f"{option} of '{name}' names no index {key!r}. {suggestion(key, map(str, known))}")


def _checked(declared: Any, checked: Any) -> Any:
    if isinstance(declared, Mapping):
        return {index: checked(value) for index, value in declared.items()}
    return checked(declared)


def _penalty(soft: Any) -> bool | float:
    return soft if isinstance(soft, bool) else check.positive("soft (True, or a penalty)", soft)


def _rank(rank: Any) -> int | None:
    return None if rank is None else check.whole_number("rank", rank, MOST_RANK)


def _values(declared: Any) -> list[Any]:
    return list(declared.values()) if isinstance(declared, Mapping) else [declared]
