"""The result of one solve."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import either_spelling
from dmpc_pyomo._old_pickles import Discarded
from dmpc_pyomo.files.equality import same_fields
from dmpc_pyomo.files.model_files import checked_formats
from dmpc_pyomo.files.solution_files import save_solution
from dmpc_pyomo.report.notebook import solution_html
from dmpc_pyomo.report.overview import solution_headline
from dmpc_pyomo.report.records import SolutionRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Solution(SolutionRecord):
    """One solved problem.

    `values` (by variable), `multipliers` (by constraint), `prices` and `residuals` (by coupling) hold a
    float where the thing has no time, and otherwise a Series indexed by "time".

    With on/off or staged inputs, `bound` is the objective of the relaxed problem, which no plan can beat. It is None
    without them.

    `history` has a row a round, indexed by "round" from 1: `objective`, `residual` (the largest scaled
    coupling residual), `gap` (the largest scaled distance from a target) and `step` (a word for what the
    coordinator did next).

    Example:
        ```python
        solution = dmpc.solve(flowsheet)
        print(solution.objective, solution.values["unit[0].T"])
        ```
    """

    # The problems, and the function that writes them to a folder. A loaded solution has neither.
    _solved: Any = field(default=None, compare=False)
    _export: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self.values = either_spelling(self.values)
        self.multipliers = either_spelling(self.multipliers)
        self.prices = either_spelling(self.prices)
        self.residuals = either_spelling(self.residuals)

    @known_options
    def export(self, directory: str | PathLike[str], *, formats: str | Iterable[str] = (), excel: bool = False) -> Path:
        """Write central.nl, an .nl file for each subsystem at the prices, solution.json and the tables.

        Args:
            directory: A folder that is new, empty or an earlier result.
            formats: Any of "gams", "lp" and "mps", beside the .nl files.
            excel: Whether to add results.xlsx, which needs the extra `excel`.

        Returns:
            The folder's path.

        Raises:
            DmpcError: A format cannot express the problem, or the folder cannot be used.
        """
        names = checked_formats(formats)
        if self._export is None:
            raise DmpcError(
                "A loaded solution has no equations to export. Solve the flowsheet again, or copy its folder."
            )
        return save_solution(self, directory, excel=excel, write_more=lambda folder: self._export(self, folder, names))

    def plot(self) -> Figure:
        """The plan over the horizon, or a steady state's values as bars, as a figure that pyplot does not own."""
        from dmpc_pyomo.report.figures.plot import plot_solution

        return plot_solution(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = isinstance(getattr(state["_solved"], "problem", None), Discarded)
        vars(self).update(state | {"_solved": None, "_export": None} if is_old else state)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if isinstance(other, Solution) else NotImplemented

    def __repr__(self) -> str:
        return f"<Solution of {self._outline.name!r} by {self.strategy!r}: {solution_headline(self)}>"

    def _repr_html_(self) -> str:
        return solution_html(self)
