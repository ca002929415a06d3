"""Several runs, or several solutions, of one flowsheet, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.files.comparison_files import save_comparison
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.files.storage import read_result
from dmpc_pyomo.report.notebook import comparison_html
from dmpc_pyomo.report.ranking import comparison_table, labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Mapping[str, Any]):
    """Runs of one flowsheet side by side, or its steady-state solutions. It reads as a dict of them by label.

    In a notebook it shows each strategy's cost against its effort, and who broke a limit.

    Args:
        results: A dict by label, or a list, in which each is labelled by its strategy.

    Raises:
        DmpcError: If there is none, or runs are mixed with solutions.

    Example:
        >>> comparison = dmpc.Comparison(dmpc.simulate(fs, 10, name) for name in ("price", "centralized"))
        >>> comparison.table["cost"]
    """

    def __init__(self, results: Mapping[str, Run | Solution] | Iterable[Run | Solution]) -> None:
        self._results = labelled(results)

    @classmethod
    def load(cls, directory: str | PathLike[str]) -> Comparison:
        """Read back a folder written by `save` or by `dmpc compare`. Raises DmpcError if it holds anything else."""
        results = read_result(directory)
        if not isinstance(results, dict):
            raise DmpcError(f"'{directory}' holds one result, not a comparison. Open it with dmpc.load.")
        return cls(results)

    @property
    def table(self) -> pd.DataFrame:
        """A row a strategy, as in comparison.csv: its summary, and its cost over the lowest in per cent."""
        return comparison_table(self._results)

    def plot(self) -> Figure:
        """Cost against effort, then the plant's course under each strategy, as a figure that pyplot does not own."""
        from dmpc_pyomo.report.figures.plot import plot_comparison

        return plot_comparison(self._results)

    def save(self, directory: str | PathLike[str], *, excel: bool = False) -> Path:
        """Write the folder that `dmpc compare` writes.

        Args:
            directory: A folder that is new, empty or an earlier result.
            excel: Whether to add results.xlsx, which needs the extra `excel`.

        Returns:
            The folder's path.

        Raises:
            DmpcError: The folder holds something else, or cannot be written.
        """
        return save_comparison(self._results, directory, excel=excel)

    def __getitem__(self, label: str) -> Any:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Comparison of {listing(self._results)}>"

    def _repr_html_(self) -> str:
        return comparison_html(self._results)
