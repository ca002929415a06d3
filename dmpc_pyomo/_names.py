"""The two spellings of a name whose index is a string of digits, as EPANET's and MATPOWER's are.

Pyomo writes level['2'], to tell it from level[2]. That spelling is stored and sent, and a loop over a result gives it.
Wherever a name is given or looked up, level[2] does as well, unless something else has that name.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from dmpc_pyomo._errors import DmpcError

_NUMERAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUOTED_NUMERAL = re.compile(rf"(?<=[\[(,])(['\"])({_NUMERAL})\1(?=[\]),])")


def unquoted(name: str) -> str:
    """The name as people write it, and as it is shown to them."""
    return _QUOTED_NUMERAL.sub(r"\2", name)


def _aliases(known: Collection[Any]) -> dict[str, str]:
    """The known names that have quotes, by their spelling without. One that two names share stands for neither."""
    meanings: dict[str, list[str]] = {}
    for name in known:
        if isinstance(name, str) and "'" in name:
            meanings.setdefault(unquoted(name), []).append(name)
    taken = set(known) if meanings else set()
    return {alias: names[0] for alias, names in meanings.items() if len(names) == 1 and alias not in taken}


def spelled(name: Any, known: Collection[Any]) -> Any:
    """The known name that is meant. Anything else comes back as it is, for the caller to refuse."""
    if not isinstance(name, str) or "[" not in name or name in known:
        return name
    return _aliases(known).get(unquoted(name), name)


def respelled(given: Any, known: Collection[Any]) -> Any:
    """A dict by name, or a list of names, with each name as `spelled` gives it. Anything else comes back as it is."""
    if isinstance(given, str):
        return spelled(given, known)
    aliases = _aliases(known)
    is_keyed = isinstance(given, Mapping | pd.Series)
    if not aliases or not (is_keyed or isinstance(given, list | tuple | set | frozenset)):
        return given

    def meant(name: Any) -> Any:
        return aliases.get(unquoted(name), name) if isinstance(name, str) else name

    if not is_keyed:
        return [meant(name) for name in given]
    entries = {}
    for name, value in given.items():
        if meant(name) in entries:
            raise DmpcError(f"{meant(name)} is given twice, with and without its quotes. Give it once.")
        entries[meant(name)] = value
    return entries


def either_spelling(table: Any) -> Any:
    """A dict, a Series or a DataFrame's columns, in which names can be looked up without their quotes too."""
    is_frame = isinstance(table, pd.DataFrame)
    if not (is_frame or isinstance(table, dict | pd.Series)) or not _aliases(table.keys()):
        return table
    if isinstance(table, dict):
        return _ByName(table)
    names = table.keys().copy()
    names.__class__ = _Names  # pandas's constructor chooses the class itself
    return table.set_axis(names, axis="columns" if is_frame else "index")


class _ByName(dict[Any, Any]):
    def __missing__(self, name: Any) -> Any:
        if name not in self:
            raise KeyError(name)
        return self[self._key(name)]

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(self._key(name))

    def __setitem__(self, name: Any, value: Any) -> None:
        super().__setitem__(self._key(name), value)

    def get(self, name: Any, default: Any = None) -> Any:
        return super().get(self._key(name), default)

    def _key(self, name: Any) -> Any:
        return spelled(name, self.keys())


class _Names(pd.Index):
    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or super().__contains__(spelled(name, self.tolist()))

    def get_loc(self, name: Any) -> Any:
        return super().get_loc(name if super().__contains__(name) else spelled(name, self.tolist()))

    def equals(self, other: Any) -> bool:
        return isinstance(other, pd.Index) and self.tolist() == other.tolist()

    def get_indexer_for(self, names: Any) -> Any:
        return super().get_indexer_for(pd.Index(respelled(list(names), self.tolist())))
