"""The page's charts: what the plant did, what is planned, and what would happen with no move."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.outline import QuantityOutline
from dmpc_pyomo.live.health import Charge
from dmpc_pyomo.live.page import limits, words
from dmpc_pyomo.live.page.prices import Prices
from dmpc_pyomo.live.status import Picture, StatusBoard
from dmpc_pyomo.report.labels import time_label

_MOST_CHARTS = 24
_LEAST_SPAN = 2e-3  # of a chart's values: the least height of its axis, in which round-off is under a pixel
_RUNAWAY = 20.0  # times a chart's values: past this the prediction with no move is cut off, lest it flatten them
_MARGIN = 0.08  # of the span, above and below

Line = dict[str, Any]
Chart = dict[str, Any]


def trends(board: StatusBoard, subsystem: str | None) -> dict[str, Any]:
    """The charts of a subsystem. With none, those of a whole small plant, or else of its first subsystem."""
    picture = board.picture
    outline = board.outline
    if picture is None:
        return {"charts": [], "more": 0, "axis": "", "subsystem": subsystem}
    owned = [one for one in board.quantities.values() if one.kind in ("state", "input") or _is_limited(one)]
    shared = [name for name, users in limits.resources(board).items() if subsystem is None or subsystem in users]
    if subsystem is None and len(owned) > _MOST_CHARTS / 2:
        subsystem = outline.subsystems[0]
    owned = [one for one in owned if subsystem in (None, one.subsystem)]
    sensors = sorted(board.measured - board.quantities.keys())
    sensors = [name for name in sensors if subsystem in (None, board.owners.get(name))]

    plotter = _Plotter(board, picture)
    charts = [chart for name in shared[: _MOST_CHARTS // 4] for chart in plotter.resource(name)]
    room = _MOST_CHARTS - len(charts)
    more = max(len(owned) + len(sensors) - room, 0)
    owned.sort(key=lambda one: len(owned) > room and one.kind != "input" and one.setpoint is None)
    charts += [plotter.quantity(one) for one in owned[:room]]
    charts += [plotter.sensor(name) for name in sensors[: _MOST_CHARTS - len(charts)]]
    axis = f"{time_label(outline) if outline.details.time_unit else 'samples'} from now"
    return {"charts": charts, "more": more, "axis": axis, "span": plotter.span(), "subsystem": subsystem}


def _is_limited(quantity: QuantityOutline) -> bool:
    """Whether an algebraic variable is one that the controller looks after, and not a mere step of a calculation."""
    return quantity.kind == "algebraic" and (quantity.setpoint is not None or quantity.upper is not None)


class _Plotter:
    """Times count from the last sample, and a skipped sample is a gap."""

    def __init__(self, board: StatusBoard, picture: Picture) -> None:
        self._board = board
        self._picture = picture
        self._free = picture.sample.result.plan.free_response
        self._prices = Prices(board, picture)
        sample_time = board.outline.sample_time or 1.0
        unit = 1.0 if board.outline.details.time_unit else sample_time
        numbers = np.array([line["sample"] for line in picture.history])
        self._gaps = np.flatnonzero(np.diff(numbers) > 1) + 1
        numbers = np.insert(numbers, self._gaps, numbers[self._gaps - 1] + 1)
        self._past_times = (numbers - numbers[-1]) * sample_time / unit
        self._future_times = board.times / unit

    def span(self) -> list[float]:
        """Of every chart, so that they line up."""
        return [float(self._past_times[0]), float(self._future_times[-1])]

    def quantity(self, quantity: QuantityOutline) -> Chart:
        name = quantity.name
        lines, now = self._input(name) if quantity.kind == "input" else self._variable(quantity)
        guides = [("setpoint", quantity.setpoint)]
        guides += [("limit", limits.declared_bound(self._board, quantity, side)) for side in ("lower", "upper")]
        for role, guide in guides:
            if isinstance(guide, str):
                lines += [self._past(role, guide, is_held=True), self._planned(role, guide, is_held=True)]
            elif guide is not None:
                lines.append(_line(role, np.array(self.span()), np.full(2, guide), is_held=False))
        return _chart(name, now, lines)

    def _input(self, name: str) -> tuple[list[Line], str]:
        sample = self._picture.sample
        lines = [self._past("plant", name, is_held=True), self._planned("plan", name, is_held=True)]
        now = self._now(name)
        charge = sample.health.inputs.get(name)
        if not self._board.writes:
            lines.append(self._past("advice", f"{name}.move", is_held=True))
            now += f" → {words.amount(self._board.outline, name, sample.result.move.inputs[name])}"
        return lines, f"{now}, {charge}" if charge in (Charge.MANUAL, Charge.HELD) else now

    def _variable(self, quantity: QuantityOutline) -> tuple[list[Line], str]:
        name = quantity.name
        lines = [self._no_move(name, is_held=False), self._planned("plan", name, is_held=False)]
        if limits.is_estimate(self._board, quantity):
            return [*lines, self._past("estimate", name, is_held=False)], f"{self._now(name)}, estimated"
        if f"{name}.estimate" in self._board.places["trajectories"]:
            lines.append(self._past("estimate", f"{name}.estimate", is_held=False))
        return [*lines, self._past("plant", name, is_held=False)], self._now(name)

    def sensor(self, name: str) -> Chart:
        return _chart(name, self._now(name), [self._past("plant", name, is_held=False)])

    def resource(self, name: str) -> list[Chart]:
        use = f"{name}.use"
        capacity = f"{name}.capacity"
        planned = self._picture.plan.get(use, np.empty(0))
        is_held = bool(np.isfinite(planned).sum() <= (self._board.outline.horizon or 0))
        lines = [self._past("limit", capacity, is_held=True), self._planned("limit", capacity, is_held=True)]
        lines += [self._no_move(use, is_held), self._planned("plan", use, is_held), self._past("plant", use, is_held)]
        now = words.amount(self._board.outline, name, self._history(use)[-1])
        prices = self._prices.cleaned(name, self._history(name, "prices"))
        return [
            _chart(f"{name}: use", now, lines),
            _chart(f"{name}: price", self._prices.text(name), [_line("plant", self._past_times, prices, is_held=True)]),
        ]

    def _now(self, name: str) -> str:
        """What is not due in every sample, such as a slow sensor, shows its last value."""
        values = self._history(name)
        known = values[np.isfinite(values)]
        is_missing = name in self._picture.sample.health.missing or not len(known)
        return "missing" if is_missing else words.amount(self._board.outline, name, known[-1])

    def _history(self, name: str, table: str = "trajectories") -> np.ndarray:
        place = self._board.places[table].get(name)
        values = [np.nan if place is None else line[table][place] for line in self._picture.history]
        return np.insert(np.array(values, dtype=float), self._gaps, np.nan)

    def _past(self, role: str, name: str, is_held: bool) -> Line:
        return _line(role, self._past_times, self._history(name), is_held)

    def _planned(self, role: str, name: str, is_held: bool) -> Line:
        return self._future(role, self._picture.plan.get(name), is_held)

    def _no_move(self, name: str, is_held: bool) -> Line:
        return self._future("free", self._free[name].to_numpy() if name in self._free else None, is_held)

    def _future(self, role: str, values: np.ndarray | None, is_held: bool) -> Line:
        if values is None:
            return _line(role, np.empty(0), np.empty(0), is_held)
        times = self._future_times[np.isfinite(values)]
        values = values[np.isfinite(values)]
        if is_held and len(values):
            times = np.append(times, self._future_times[-1])
            values = np.append(values, values[-1])
        return _line(role, times, values, is_held)


def _line(role: str, times: np.ndarray, values: np.ndarray, is_held: bool) -> Line:
    numbers = [value if math.isfinite(value) else None for value in values.tolist()]
    return {"role": role, "x": times.tolist(), "y": numbers, "held": is_held}


def _chart(name: str, now: str, lines: list[Line]) -> Chart:
    return {"name": name, "now": now, "lines": lines, "range": _range(lines)}


def _range(lines: list[Line]) -> list[float] | None:
    """That of the vertical axis."""
    shown = [y for line in lines if line["role"] != "free" for y in line["y"] if y is not None]
    free = [y for line in lines if line["role"] == "free" for y in line["y"] if y is not None]
    if not shown:
        return None
    least_span = _LEAST_SPAN * max(map(abs, shown)) or 1.0
    reach = _RUNAWAY * max(map(abs, shown)) or math.inf
    shown += np.clip(free, -reach, reach).tolist()
    middle = (min(shown) + max(shown)) / 2
    half = (0.5 + _MARGIN) * max(max(shown) - min(shown), least_span)
    return [middle - half, middle + half]
