"""The coupling rows that follow from the subsystems' descriptions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dmpc_pyomo.protocol.grid import Label, Runs, shifted, when
from dmpc_pyomo.protocol.messages import Description


class CouplingRows:
    """A row is one coupling at one time. The contributions to a row add up to its total, which has limits.

    Contributions are numbered subsystem by subsystem. Rows are numbered coupling by coupling, in the given
    `order` and then as the couplings first appear.
    """

    def __init__(
        self,
        descriptions: Sequence[Description],
        times: Sequence[float],
        points_per_sample: int,
        order: Sequence[str] = (),
    ) -> None:
        self.descriptions = descriptions
        self.times = times
        terms = [(owner, term) for owner, one in enumerate(descriptions) for term in one.terms]
        first_terms = {term.coupling: term for _, term in reversed(terms)}
        self.names = list(dict.fromkeys([*order, *(term.coupling for _, term in terms)]))
        points = [first_terms[name].points for name in self.names]
        self.labels: list[Label] = [(name, point) for name, own in enumerate(points) for point in own]
        self.runs = Runs(self.labels)
        self.name_of_row = self.runs.name
        self.first_rows = self.runs.starts
        self.is_link = np.array([first_terms[name].role != "use" for name in self.names], dtype=bool)[self.name_of_row]
        first_row = dict(zip(self.names, self.first_rows.tolist(), strict=True))
        table = [(owner, first_row[term.coupling], term.role == "target", len(term.points)) for owner, term in terms]
        owners, starts, is_target, counts = np.array(table, dtype=np.intp).reshape(-1, 4).T
        self.owner = np.repeat(owners, counts)
        self.is_target = np.repeat(is_target, counts).astype(bool)
        self.row = np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
        self.nominal = np.full(len(self.labels), np.nan)
        for _, term in terms:
            self.nominal[first_row[term.coupling] :][: len(term.nominal)] = term.nominal
        self.later_rows = shifted(self.labels, points_per_sample)
        self.later_contributions = self.later_rows[self.row] + np.arange(len(self.row)) - self.row

    def total(self, contributions: np.ndarray) -> np.ndarray:
        """The sum of each row."""
        return np.bincount(self.row, contributions, len(self.labels)).astype(float, copy=False)

    def least_known(self, of_contributions: np.ndarray) -> np.ndarray:
        """For each row, the least of these magnitudes in its coupling, leaving out zeros. It is 0 if all are."""
        least = np.full(len(self.names), np.inf)
        np.minimum.at(least, self.name_of_row[self.row], np.where(of_contributions > 0, of_contributions, np.inf))
        return np.where(least < np.inf, least, 0.0)[self.name_of_row]

    def positions(self, members: Sequence[int]) -> np.ndarray:
        """The contributions of like subsystems, a row a member."""
        count = sum(len(term.points) for term in self.descriptions[members[0]].terms)
        return np.searchsorted(self.owner, members)[:, None] + np.arange(count)


class NamedRows(Protocol):
    names: list[str]
    labels: list[Label]
    is_link: np.ndarray


def describe_row(rows: NamedRows, times: Sequence[float], row: int) -> str:
    name, point = rows.labels[row]
    return f"the {'link' if rows.is_link[row] else 'resource'} '{rows.names[name]}'{when(times, point)}"


def describe_shortfall(rows: NamedRows, times: Sequence[float], row: int, amount: float) -> str:
    """`amount` is positive past a capacity, and negative short of a minimum."""
    subject = describe_row(rows, times, row)
    if rows.is_link[row]:
        return (
            f"{subject} cannot hold: its ends stay {abs(amount):.4g} apart. Widen the limits of the "
            "subsystems at its ends, or make them soft with soft=True"
        )
    if amount < 0:
        return f"{subject} stays {-amount:.4g} under its minimum. Lower that, or let its users take more"
    return f"{subject} has a shortfall of {amount:.4g}. Raise its capacity, or let its users take less"
