"""The whole plant as one unit, made of its subsystems' elements.

Its variables are the subsystems'. Its rows are their inequalities, their equalities, and then the coupling rows. Its
data are the parameters, the weight of each subsystem's cost, and whether each one's contributions count.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dmpc_pyomo.compiler.problem import Layout, LocalProblem, Problem, alike
from dmpc_pyomo.compiler.tapes.elements import Elements
from dmpc_pyomo.compiler.tapes.placement import PlacedElements, Places, local_elements, placed
from dmpc_pyomo.protocol.grid import Label


def whole_layout(problem: Problem) -> Layout:
    """The coupling rows stand among the equalities, whatever their limits are."""
    layouts = [local.layout for local in problem.subsystems]
    equalities = [*(layout.equalities for layout in layouts), problem.couplings.labels]
    return Layout(
        kinds=tuple(itertools.chain.from_iterable(layout.kinds for layout in layouts)),
        variables=_end_to_end([one.variables for one in layouts], [len(one.kinds) for one in layouts]),
        equalities=_end_to_end(equalities, map(_name_count, equalities)),
        inequalities=_end_to_end(
            [one.inequalities for one in layouts], [_name_count(one.inequalities) for one in layouts]
        ),
        is_lower=tuple(itertools.chain.from_iterable(layout.is_lower for layout in layouts)),
        contributions=(),
        plan=(),
        points_per_sample=problem.points_per_sample,
    )


def _name_count(labels: Iterable[Label]) -> int:
    return 1 + max((name for name, _ in labels), default=-1)


def _end_to_end(groups: Iterable[Iterable[Label]], name_counts: Iterable[int]) -> tuple[Label, ...]:
    firsts = itertools.accumulate(name_counts, initial=0)
    return tuple((first + name, point) for first, own in zip(firsts, groups, strict=False) for name, point in own)


class WholePlantElements:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        subsystems = problem.subsystems
        self._groups = [(group, local_elements([one.bound_tape for one in group])) for group in alike(subsystems)]
        self._variables = _starts(len(local.guess) for local in subsystems)
        self._inequalities = _starts(len(local.layout.inequalities) for local in subsystems)
        self._equalities = self._inequalities[-1] + _starts(len(local.layout.equalities) for local in subsystems)
        self._data_count = len(problem.parameters) + 2 * len(subsystems)
        self._constants = self._data_count + _starts(len(local.bound_tape.constants) for local in subsystems)

    def coupled(self) -> PlacedElements:
        couplings = self._problem.couplings
        return self._with_rows(couplings.row, len(couplings.labels))

    def contributions(self) -> PlacedElements:
        """A problem whose rows end with the contributions. Only those and its cost are worked out."""
        count = len(self._problem.couplings.row)
        first = int(self._equalities[-1])
        every = self._with_rows(np.arange(count), count)
        kept = []
        for one in every.elements:
            is_kept = (one.rows >= first).any(axis=0)
            if is_kept.any():
                kept.append(Elements(one.shape, one.variables[:, is_kept], one.data[:, is_kept], one.rows[:, is_kept]))
        return replace(every, elements=kept)

    def _with_rows(self, of_contributions: np.ndarray, count: int) -> PlacedElements:
        row_count = int(self._equalities[-1]) + count
        parts = []
        for group, elements in self._groups:
            each = [self._places(local, of_contributions, row_count) for local in group]
            parts.append((elements, Places(*map(np.array, zip(*each, strict=True)))))
        constants = np.concatenate([local.bound_tape.constants for local in self._problem.subsystems])
        return PlacedElements(placed(parts), int(self._variables[-1]), row_count, self._data_count, constants)

    def _places(self, local: LocalProblem, of_contributions: np.ndarray, cost_row: int) -> Places:
        def own(starts: np.ndarray) -> np.ndarray:
            return np.arange(starts[local.index], starts[local.index + 1])

        contributions = self._equalities[-1] + of_contributions[local.contributions]
        weight = len(self._problem.parameters) + local.index
        factors = [weight, weight + len(self._problem.subsystems)]
        return Places(
            variables=own(self._variables),
            rows=np.concatenate([own(self._inequalities), contributions, own(self._equalities), [cost_row]]),
            data=np.concatenate([local.bound_tape.parameters, own(self._constants), factors]),
        )


def _starts(counts: Iterable[int]) -> np.ndarray:
    return np.cumsum([0, *counts])
