"""The record of a closed-loop run."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmpc_pyomo._arguments import known_options, whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import either_spelling
from dmpc_pyomo.files.equality import same_fields
from dmpc_pyomo.files.formats.folders import check_destination
from dmpc_pyomo.files.model_files import checked_formats
from dmpc_pyomo.files.run_files import save_run
from dmpc_pyomo.report.notebook import run_html
from dmpc_pyomo.report.overview import run_headline
from dmpc_pyomo.report.records import RunRecord, given_up_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("trajectories", "steps", "prices", "resources", "given_up")


@dataclass(eq=False, repr=False)
class Run(RunRecord):
    """A closed-loop run.

    `trajectories` has a row for each sample's start and one for the end, indexed by "time", and a column
    for each quantity. An input or a signal in a row holds until the next row. A resource `r` adds the
    columns `r.use` and `r.capacity`; an estimated state `x` adds `x.estimate`.

    `steps` has a row a sample, indexed by "time": `status`, `rounds`, `seconds` (the controller alone),
    `residual` (the largest scaled coupling residual), `cost` (the sample's share of the closed-loop
    cost) and `reason` (empty when converged).

    `prices` has the same index, and a column a coupling: its first price in the sample's plan.

    `resources` has that index too. For a resource `r`, `r.use by s` is what the subsystem `s` drew at the
    sample's start, and `r.saving` is what one more unit throughout the sample would have saved.

    `given_up` has a row for each limit that a sample's plan passed, indexed by the sample's "time": its `name` and
    `side` as in `Move.limits`, the `violation` within that sample, and the largest that was `planned` in the horizon.

    `modelled` names the columns of `trajectories` that the plant did not show, and that the controller's model gave.

    Example:
        ```python
        run = dmpc.simulate(flowsheet, steps=2)
        print(run.cost, run.trajectories["unit[0].T"])
        ```
    """

    # One opens the same closed loop anew, and the other gives a sample's solution. A loaded run has neither.
    _start_again: Any = field(default=None, compare=False)
    _export: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in _TABLES:
            setattr(self, name, either_spelling(getattr(self, name)))

    def save(self, directory: str | PathLike[str], *, excel: bool = False) -> Path:
        """Write the tables, summary.json, plot.png and report.html. `dmpc.load` reads them back.

        Args:
            directory: A folder that is new, empty or an earlier result.
            excel: Whether to add results.xlsx, which needs the extra `excel`.

        Returns:
            The folder's path.

        Raises:
            DmpcError: The folder holds something else, or cannot be written.
        """
        return save_run(self, directory, excel=excel)

    @known_options
    def export(
        self, directory: str | PathLike[str], sample: int = 0, *, formats: str | Iterable[str] = (), excel: bool = False
    ) -> Path:
        """Export the problem that the controller solved in a sample, counted from 0, as `Solution.export` does.

        The run is repeated up to that sample, so the flowsheet must not have been changed since.

        Args:
            directory: A folder that is new, empty or an earlier result.
            sample: The sample, counted from 0.
            formats: Any of "gams", "lp" and "mps", beside the .nl files.
            excel: Whether to add results.xlsx, which needs the extra `excel`.

        Returns:
            The folder's path.

        Raises:
            DmpcError: The repeat differs, the run was loaded from a folder, or the folder cannot be used.
        """
        if self._export is None:
            raise DmpcError("A loaded or unpickled run has no equations to export. Simulate the flowsheet again.")
        sample = whole_number("sample", sample, len(self.steps) - 1, least=0)
        names = checked_formats(formats)
        check_destination(directory)
        return self._export(self, sample).export(directory, formats=names, excel=excel)

    def plot(self) -> Figure:
        """States, inputs, use against capacity, prices and rounds, as a figure that pyplot does not own."""
        from dmpc_pyomo.report.figures.plot import plot_run

        return plot_run(self)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if isinstance(other, Run) else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the flowsheet behind: its rules are often lambdas."""
        return vars(self) | {"_start_again": None, "_export": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases lack some tables."""
        vars(self).update({"resources": pd.DataFrame(), "given_up": given_up_table([], [])} | state)

    def __copy__(self) -> Run:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Run:
        tables = {name: copy.deepcopy(getattr(self, name), memo) for name in _TABLES}
        return replace(self, **tables)

    def __repr__(self) -> str:
        return f"<Run of {self._outline.name!r} by {self.strategy!r}: {run_headline(self)}>"

    def _repr_html_(self) -> str:
        return run_html(self)
