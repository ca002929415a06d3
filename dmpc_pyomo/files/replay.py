"""A model's predictions beside a plant's record, and their files."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmpc_pyomo._names import either_spelling
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.files.equality import same_fields
from dmpc_pyomo.files.formats.documents import outline_fields, outline_from, write_document
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder
from dmpc_pyomo.files.formats.manifest import SavedFolder
from dmpc_pyomo.files.formats.tables import describe, restore, write_csv
from dmpc_pyomo.report.fitting import ReplayRecord, plot_replay, replay_report, replay_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("predictions", "readings", "inputs")


@dataclass(eq=False, repr=False)
class Replay(ReplayRecord):
    """What a model predicts of a record.

    `predictions` and `readings` have the record's times as their index, and a column for each output. `inputs` has the
    inputs and signals that the model was given. `ahead` is in samples, or None for a free run. `remarks` are the
    sentences that were logged as warnings.

    Example:
        ```python
        check = dmpc.replay(flowsheet, dmpc.simulate(flowsheet, steps=4))
        print(check.summary())
        ```
    """

    def __post_init__(self) -> None:
        for name in _TABLES:
            setattr(self, name, either_spelling(getattr(self, name)))

    def plot(self) -> Figure:
        """The readings with their predictions, the errors and the inputs, as a figure that pyplot does not own."""
        return plot_replay(self)

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the tables, plot.png and report.html. `dmpc.load` reads them back.

        Args:
            directory: A folder that is new, empty or an earlier result.

        Returns:
            The folder's path.

        Raises:
            DmpcError: The folder holds something else, or cannot be written.
        """
        with atomic_folder(directory, "replay") as draft:
            write_document(draft / "replay.json", write_tables(self, draft) | outline_fields(self._outline))
            write_csv(draft / "outputs.csv", self.summary())
            self.plot().savefig(draft / "plot.png")
            (draft / REPORT).write_bytes(replay_report(self).encode())
        return Path(directory)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if isinstance(other, Replay) else NotImplemented

    def __repr__(self) -> str:
        figures = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([f"{self._outline.name}: {replay_title(self)}", figures, *self.remarks])


def write_tables(replay: Replay, folder: Path, ending: str = "") -> dict[str, Any]:
    """It returns what `replay_from` needs beside the files."""
    fields = {"ahead": replay.ahead, "remarks": replay.remarks}
    for name in _TABLES:
        write_csv(folder / f"{name}{ending}.csv", getattr(replay, name))
    return fields | {name: describe(getattr(replay, name)) for name in _TABLES}


def replay_from(fields: dict[str, Any], outline: Outline, folder: SavedFolder, ending: str = "") -> Replay:
    tables = {name: restore(fields[name], folder.content(f"{name}{ending}.csv")) for name in _TABLES}
    return Replay(**tables, ahead=fields["ahead"], remarks=fields["remarks"], _outline=outline)


def read_replay(folder: SavedFolder) -> Replay:
    document = folder.document("replay.json")
    return replay_from(document, outline_from(document), folder)
