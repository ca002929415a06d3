"""What a plot shows, apart from the library that draws it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

Role = Literal["value", "reading", "set-point", "estimate", "branch", "capacity", "bound", "share", "early", "fallback"]
Hold = Literal["post", "pre"] | None  # a value holds after its time, or up to it

# Okabe and Ito's colours, which stay apart for colour-blind readers, with a darker yellow.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#8C7A00", "#444444")
_SPARE_COLOURS = ("#6A3D9A", "#999999", "#7FBF3F", "#7B3F00")  # for comparing more strategies than that
INK, LIMIT, EARLY = "#222222", "#C1272D", "#E07B00"
UPSET, SHADE, OTHERS = "#8A8A8A", "#FDF1D8", "#BBBBBB"
GAP = "#E3E5E8"
_LABEL_HEIGHT = 0.15  # of a panel's height
_LABEL_PLACES = (1, 2 / 3, 1 / 3)  # of its width


@dataclass
class Line:
    x: np.ndarray
    y: np.ndarray
    label: str = ""
    role: Role = "value"
    colour: str = COLOURS[0]
    hold: Hold = None
    width: float = 1.8
    floor: np.ndarray | None = None  # makes it a band, from here up to y
    is_modelled: bool = False  # a value that the plant did not show, and which is drawn as an estimate

    @property
    def style(self) -> Role:
        """The role that it is drawn in."""
        return "estimate" if self.is_modelled and self.role == "value" else self.role

    def thinned(self, most: int) -> Line:
        """At most about `most` points, among them the highest and lowest of every stretch."""
        size = len(self.x)
        if size <= most:
            return self
        stretch = -(-2 * size // most)
        starts = np.arange(0, size, stretch)

        def peaks(values: np.ndarray) -> np.ndarray:
            padded = np.pad(np.where(np.isnan(values), -np.inf, values), (0, -size % stretch), mode="edge")
            return starts + padded.reshape(-1, stretch).argmax(axis=1)

        low = self.y if self.floor is None else self.floor
        kept = np.unique(np.r_[0, peaks(self.y), peaks(-low), size - 1])
        floor = None if self.floor is None else self.floor[kept]
        return replace(self, x=self.x[kept], y=self.y[kept], floor=floor)


class Bound(NamedTuple):
    value: float
    label: str = ""  # whose it is, and on which side
    colour: str = LIMIT


@dataclass
class Panel:
    title: str
    lines: list[Line] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    scale: Literal["linear", "log", "count"] = "linear"
    x_label: str = "time"
    unit: str = ""
    has_legend: bool = True
    upsets: list[float] = field(default_factory=list)  # the times at which a disturbance changed
    shaded: list[tuple[float, float]] = field(default_factory=list)  # when a resource was the bottleneck
    gaps: list[tuple[float, float]] = field(default_factory=list)  # when a live record has no samples

    def __post_init__(self) -> None:
        if self.scale == "log" and not any((line.y > 0).any() for line in self.lines):
            self.scale = "linear"  # residuals that are all zero would leave a logarithmic panel empty

    @property
    def is_over_time(self) -> bool:
        return self.x_label != "round"

    def bounds_in_view(self) -> list[tuple[Bound, float]]:
        """Each with the place of its label across the panel, from 0 to 1, so that close ones do not collide."""
        low, high = self.y_range() or (0, 0)
        placed: list[tuple[Bound, float]] = []
        for bound in sorted(bound for bound in self.bounds if low < bound.value < high):
            taken = [place for other, place in placed if bound.value - other.value < _LABEL_HEIGHT * (high - low)]
            placed.append((bound, min(_LABEL_PLACES, key=taken.count)))
        return placed

    def y_range(self) -> tuple[float, float] | None:
        """The data, and the bounds near enough not to flatten it. None leaves it to the library."""
        parts = [part for line in self.lines for part in (line.y, line.floor) if part is not None]
        values = np.concatenate([np.empty(0), *parts])
        values = values[np.isfinite(values)]
        if self.scale == "log" or not values.size:
            return None
        low, high = float(values.min()), float(values.max())
        if self.scale == "count":
            return 0, 1.12 * high + 0.5
        # A constant, give or take a solver's tolerance, should look constant.
        span = max(high - low, 1e-4 * max(abs(low), abs(high))) or 1.0
        shown = [low, high, *(bound.value for bound in self.bounds if low - span <= bound.value <= high + span)]
        middle = (min(shown) + max(shown)) / 2
        half = 0.6 * max(max(shown) - min(shown), span)
        return middle - half, middle + half


@dataclass
class Section:
    title: str
    panels: list[Panel]
    left_out: int = 0  # quantities for which there was no room


def row_lengths(panels: int, most: int) -> list[int]:
    """The panels in each row, as even as can be, so that none is left alone at the end."""
    rows = math.ceil(panels / most)
    return [panels // rows + (row < panels % rows) for row in range(rows)]


def colour(number: int) -> str:
    every = COLOURS + _SPARE_COLOURS
    return every[number % len(every)]


def plottable(values: object) -> np.ndarray:
    """Floats, with a gap for whatever no axis can show."""
    array = np.asarray(values, dtype=float)
    return np.where(np.abs(array) < 1e38, array, np.nan)
