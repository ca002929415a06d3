"""Writing out the central and local problems of a solution."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.rewrites.chain import declared_name
from dmpc_pyomo.export.proximal import proximal_weights
from dmpc_pyomo.export.pyomo_models import central_model, local_model
from dmpc_pyomo.files.formats.names import file_stems, printable
from dmpc_pyomo.files.formats.tables import write_csv
from dmpc_pyomo.files.model_files import QUADRATIC_FORMATS, first_beyond_quadratic, write_model
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.protocol.messages import Mode

_log = logging.getLogger("dmpc_pyomo")


def export_solution(
    solution: Solution, folder: Path, formats: Sequence[str], modes: np.ndarray | None = None, sign: float = 1
) -> None:
    """`modes` says which subsystems were due to move; by default all were. `sign` is -1 if the user maximises."""
    solved = solution._solved
    problem = solved.problem
    parameters = solved.parameters
    subsystems = solved.problem.subsystems
    is_holding = np.zeros(len(subsystems), dtype=bool) if modes is None else modes == Mode.HOLDING
    starts = [
        np.where(np.isfinite(found.variables), found.variables, local.guess)
        for local, found in zip(subsystems, solved.subsystems, strict=True)
    ]
    central = central_model(problem, parameters, starts, is_holding, sign)
    name_of = _namer(solution, problem)
    quadratic = [name for name in formats if name in QUADRATIC_FORMATS]
    if quadratic and (culprit := first_beyond_quadratic(central)) is not None:
        raise DmpcError(
            f"The format {listing(quadratic)} holds only linear and quadratic problems, and '{name_of(culprit)}' is "
            "neither. Use the .nl files, or the format 'gams'."
        )
    write_model(central, folder / "central", formats, name_of)
    rows = [("central.nl", "", pyo.value(central.objective, exception=False), False)]
    prices = solved.prices[problem.couplings.row]
    weights = proximal_weights(problem, parameters, starts, prices, is_holding)
    stems = file_stems((local.name for local in subsystems), reserved=["central"])
    for local, start in zip(subsystems, starts, strict=True):
        own = local.contributions
        stem = stems[local.name]
        model = local_model(problem, local, parameters, start, prices[own], weights[own], is_holding[local.index])
        possible = formats
        if quadratic and first_beyond_quadratic(model) is not None:
            possible = [name for name in formats if name not in quadratic]
            _log.warning(
                "'%s' has no %s file: its proximal term is of the fourth degree.", local.name, listing(quadratic)
            )
        write_model(model, folder / stem, possible, name_of)
        rows.append((f"{stem}.nl", local.name, pyo.value(model.objective, exception=False), bool(weights[own].any())))
    index = pd.DataFrame(rows, columns=["file", "subsystem", "objective", "has_proximal_term"])
    write_csv(folder / "problems.csv", index.set_index("file"))


def _namer(solution: Solution, problem: Problem) -> Callable[[Any], str]:
    """Names and times as the solution has them. It labels what is held by its sample's start, and Pyomo by the end."""
    entries = solution.values | solution.prices
    held = {name for name, entry in entries.items() if isinstance(entry, pd.Series) and 0 in entry.index}
    held -= {quantity.name for quantity in problem.outline.quantities if quantity.kind == "state"}
    earlier = dict(zip(problem.times[problem.points_per_sample :], problem.times, strict=False))

    def name_of(item: Any) -> str:
        component = item.parent_component()
        name = component.doc or component.name  # the models keep the flowsheet's name there, as Pyomo would quote it
        if component.is_indexed():
            is_held = declared_name(problem, name) in held
            name += f"[{float(earlier[item.index()] if is_held else item.index())}]"
        return printable(name)

    return name_of
