"""Keeps a move inside the limits that its inputs share, when the devices cannot take it just as it was planned."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

_ROUNDOFF = 1e-9  # of the terms of a limit
_HALVINGS = 40  # which find a share of a move to 1e-12
_SWEEPS = 4  # what gives way to one limit may break a second, such as a fuel and air ratio, and so on
_FAR = 1e100  # an input that can go past this has no bound

Excess = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class SharedLimits:
    """Those of one sample. A limit that the `planned` move already breaks may be broken as far, and no further.

    Args:
        excess: For a move, how far it is past each limit, and the size of each limit's terms.
        planned: The controller's move.
        probes: By position, what is asked past a device's clamp. The limits must hold whether it is taken or not.
        strict: Whether the limits that the planned move breaks must hold too.
    """

    def __init__(self, excess: Excess, planned: np.ndarray, probes: Mapping[int, float], strict: bool = False) -> None:
        self._excess = excess
        self._planned = planned
        self._probes = probes
        past, sizes = excess(planned)
        self._sizes = np.where(sizes > 0, sizes, 1.0)
        self._allowed = (0.0 if strict else np.maximum(past, 0.0)) + _ROUNDOFF * sizes

    def _past(self, move: np.ndarray) -> np.ndarray:
        return (self._excess(move)[0] - self._allowed) / self._sizes

    def _worst(self, move: np.ndarray) -> np.ndarray:
        """How far a move is past each limit, whichever of the probes are taken."""
        past = self._past(move)
        rises = [self._past(changed(move, {at: probe})) - past for at, probe in self._probes.items()]
        return past + sum(np.maximum(rise, 0.0) for rise in rises)

    def without_probes(self) -> SharedLimits:
        return SharedLimits(self._excess, self._planned, {})

    def overrun(self, move: np.ndarray) -> float:
        """0 if the move keeps them all, and more the further it is past them."""
        past = self._worst(move)
        return float(past[past > 0].sum())

    def most_broken(self, move: np.ndarray) -> int:
        return int(np.nanargmax(self._worst(move)))

    def rounded(self, move: np.ndarray, choices: Mapping[int, list[float]]) -> np.ndarray:
        """Each input in `choices` takes the first of its one or two values, or the second if that keeps a limit."""
        wanted = move
        move = changed(move, {at: values[0] for at, values in choices.items()})
        overrun = self.overrun(move)
        seconds = {at: values[1] for at, values in choices.items() if len(values) > 1}
        regrets = {at: abs((value - wanted[at]) / (value - move[at])) for at, value in seconds.items()}
        for at in sorted(seconds, key=regrets.__getitem__):
            if not overrun:
                break
            trial = changed(move, {at: seconds[at]})
            if (less := self.overrun(trial)) < overrun:
                move = trial
                overrun = less
        return move

    def relieved(self, move: np.ndarray, ends: Mapping[int, tuple[float, ...]]) -> np.ndarray:
        """If the move breaks a limit, the inputs in `ends` give way, as far as that breaks none that it keeps."""
        overrun = self.overrun(move)
        if not overrun:
            return move
        is_kept = self._worst(move) <= 0
        trial = move
        for _ in range(_SWEEPS):
            trial = self.given_way(trial, {at: own for at, own in ends.items() if trial[at] == move[at]})
            if (self._worst(trial)[is_kept] <= 0).all():
                return trial if self.overrun(trial) < overrun else move
        return move

    def given_way(self, move: np.ndarray, ends: Mapping[int, tuple[float, ...]]) -> np.ndarray:
        """The inputs go towards whichever of their `ends` helps the broken limits, whatever that does to others."""
        is_broken = self._worst(move) > 0
        before = self._worst(move)[is_broken].sum()
        way = np.zeros(len(move))
        for at, own_ends in ends.items():
            for end in own_ends:
                if abs(end) < _FAR and self._worst(changed(move, {at: end}))[is_broken].sum() < before:
                    way[at] = end - move[at]
        too_little = 0.0
        enough = 1.0
        for _ in range(_HALVINGS):
            share = (too_little + enough) / 2
            if (self._worst(move + share * way)[is_broken] > -_ROUNDOFF).any():
                too_little = share
            else:
                enough = share
        return move + enough * way

    def is_two_sided(self, move: np.ndarray, ends: Mapping[int, tuple[float, ...]]) -> bool:
        """Whether the limits can be kept if the probes are taken, and if they are not, but by no one move for both."""
        plain = self.without_probes()
        if plain.overrun(changed(move, self._probes)) or not plain.overrun(move):
            return False
        return bool(self.overrun(self.relieved(move, ends))) and not plain.overrun(plain.relieved(move, ends))

    def takers(self, standing: np.ndarray, move: np.ndarray) -> set[int]:
        """The inputs whose moves would break a limit if some others stayed as they are `standing`."""
        takers = self._takers(standing, move)
        return takers | self._takers(standing, changed(move, self._probes)) if self._probes else takers

    def _takers(self, standing: np.ndarray, move: np.ndarray) -> set[int]:
        base = self._past(standing)
        moved = np.flatnonzero(move != standing).tolist()
        if not (len(base) and moved):
            return set()
        rises = np.array([self._past(changed(standing, {at: move[at]})) - base for at in moved]).clip(min=0)
        is_at_risk = base + rises.sum(axis=0) > 0
        return {at for at, own in zip(moved, rises, strict=True) if own[is_at_risk].any()}


def changed(move: np.ndarray, values: Mapping[int, float]) -> np.ndarray:
    changed = move.copy()
    changed[list(values)] = list(values.values())
    return changed
