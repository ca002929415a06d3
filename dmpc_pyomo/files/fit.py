"""Fitted parameters, and their files."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyomo.environ as pyo

from dmpc_pyomo._errors import ConvergenceError, DmpcError, suggestion
from dmpc_pyomo._names import either_spelling
from dmpc_pyomo.files.equality import same_fields
from dmpc_pyomo.files.formats.documents import outline_fields, outline_from, write_document
from dmpc_pyomo.files.formats.folders import REPORT, atomic_folder
from dmpc_pyomo.files.formats.manifest import SavedFolder
from dmpc_pyomo.files.formats.tables import write_csv
from dmpc_pyomo.files.replay import replay_from, write_tables
from dmpc_pyomo.report.fitting import FitRecord, fit_report, fit_title, outputs_of, plot_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Fit(FitRecord):
    """Parameters as some records have them.

    `values` and `standard_errors` are Series by name, and `correlation` is a DataFrame. `converged` is False if the
    fit failed. `on_bound` names the parameters that ended on a bound. `remarks` are sentences on all that is doubtful.
    `replays` has a `Replay` for each record, with the fitted course as its predictions.

    Example:
        ```python
        b.x = dmpc.State(t, initial=1)
        b.rate = pyo.Param(initialize=1, mutable=True)
        b.decay = pyo.Constraint(t, rule=lambda b, k: b.x.dot[k] == -b.rate * b.x[k])
        dmpc.fit(fs, dmpc.simulate(fs, steps=4), [b.rate]).save("fitted")
        dmpc.load("fitted").apply(fs)
        ```
    """

    _components: list[Any] | None = field(default=None, compare=False)  # None in one that was loaded

    def apply(self, flowsheet: Any = None) -> None:
        """Give the Params their fitted values.

        Args:
            flowsheet: Another flowsheet that has Params of the same names. By default it is the one that was fitted.

        Raises:
            ConvergenceError: The fit failed.
            DmpcError: The flowsheet lacks a Param, or none is given to a fit that was loaded. Nothing is changed then.
        """
        if not self.converged:
            raise ConvergenceError(f"A fit that failed is not applied. {' '.join(self.remarks[:1])}")
        components = self._components if flowsheet is None else _found_in(flowsheet, self.values.index.tolist())
        if components is None:
            raise DmpcError("A loaded or unpickled fit has no flowsheet. Give it one: fit.apply(flowsheet).")
        for component, value in zip(components, self.values.tolist(), strict=True):
            component.set_value(value)

    def plot(self) -> Figure:
        """The readings with the fitted model, the errors and the inputs, as a figure that pyplot does not own."""
        return plot_fit(self)

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the tables, plot.png and report.html. `dmpc.load` reads them back.

        Args:
            directory: A folder that is new, empty or an earlier result.

        Returns:
            The folder's path.

        Raises:
            DmpcError: The folder holds something else, or cannot be written.
        """
        with atomic_folder(directory, "fit") as draft:
            fields = {
                "converged": self.converged,
                "names": self.values.index.tolist(),
                "values": self.values.tolist(),
                "standard_errors": self.standard_errors.tolist(),
                "declared": self._declared.tolist(),
                "correlation": self.correlation.to_numpy().tolist(),
                "on_bound": self.on_bound,
                "remarks": self.remarks,
                "records": [write_tables(one, draft, f"-{number}") for number, one in enumerate(self.replays, 1)],
            }
            write_document(draft / "fit.json", fields | outline_fields(self.replays[0]._outline))
            write_csv(draft / "parameters.csv", self.summary())
            write_csv(draft / "correlation.csv", self.correlation)
            write_csv(draft / "outputs.csv", outputs_of(self))
            self.plot().savefig(draft / "plot.png")
            (draft / REPORT).write_bytes(fit_report(self).encode())
        return Path(directory)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if isinstance(other, Fit) else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the flowsheet behind: its rules are often lambdas."""
        return vars(self) | {"_components": None}

    def __repr__(self) -> str:
        figures = self.summary().to_string(float_format="{:.5g}".format, max_rows=40)
        return "\n".join([f"{self.replays[0]._outline.name}: {fit_title(self)}", figures, *self.remarks])


def by_parameter(
    names: list[str], values: Any, standard_errors: Any, declared: Any, correlation: Any
) -> dict[str, Any]:
    """The tables among the fields of a `Fit`."""
    index = pd.Index(names, name="parameter")
    return {
        "values": either_spelling(pd.Series(values, index, float, "value")),
        "standard_errors": either_spelling(pd.Series(standard_errors, index, float, "standard_error")),
        "_declared": pd.Series(declared, index, float),
        "correlation": either_spelling(pd.DataFrame(correlation, index, names, float)),
    }


def read_fit(folder: SavedFolder) -> Fit:
    document = folder.document("fit.json")
    outline = outline_from(document)
    records = enumerate(document["records"], 1)
    return Fit(
        **by_parameter(*(document[key] for key in ("names", "values", "standard_errors", "declared", "correlation"))),
        converged=document["converged"],
        on_bound=document["on_bound"],
        remarks=document["remarks"],
        replays=[replay_from(fields, outline, folder, f"-{number}") for number, fields in records],
    )


def declaring_model(flowsheet: Any) -> Any:
    """The Pyomo model that has a flowsheet's Params: the one that `decompose` was given, or else itself."""
    origin = getattr(flowsheet, "_origin", None)
    return flowsheet if origin is None else origin._request.model


def _found_in(flowsheet: Any, names: list[str]) -> list[Any]:
    if not hasattr(flowsheet, "component_objects"):
        raise DmpcError(f"A fit is applied to a flowsheet, not to a {type(flowsheet).__name__}.")
    model = declaring_model(flowsheet)
    members = [one for param in model.component_objects(pyo.Param) if param.mutable for one in param.values()]
    members += [one for one in model.component_data_objects(pyo.Var) if one.fixed]
    known = {member.name: member for member in members}
    for name in names:
        if name not in known:
            raise DmpcError(f"'{flowsheet.name}' has no mutable Param '{name}'. {suggestion(name, known)}")
    return [known[name] for name in names]
