"""Writing out the central and local problems of a solution."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.api.proximal import proximal_weights
from dmpc_pyomo.numerics.messages import Mode
from dmpc_pyomo.problems.model_files import QUADRATIC_FORMATS, first_beyond_quadratic, write_model
from dmpc_pyomo.problems.pyomo_models import central_model, local_model
from dmpc_pyomo.results.names import file_stems, printable
from dmpc_pyomo.results.solution import Solution
from dmpc_pyomo.results.tables import write_csv

_log = logging.getLogger("dmpc_pyomo")


def export_solution(solution: Solution, folder: Path, formats: Sequence[str], modes: np.ndarray | None = None) -> None:
    """`modes` says which subsystems were due to move; by default all were."""
    solved = solution._solved
    problem, parameters, subsystems = solved.problem, solved.parameters, solved.problem.subsystems
    is_holding = np.zeros(len(subsystems), dtype=bool) if modes is None else modes == Mode.HOLDING
    starts = [
        np.where(np.isfinite(found.variables), found.variables, local.guess)
        for local, found in zip(subsystems, solved.subsystems, strict=True)
    ]
    central = central_model(problem, parameters, starts, is_holding)
    quadratic = [name for name in formats if name in QUADRATIC_FORMATS]
    if quadratic and (culprit := first_beyond_quadratic(central)):
        raise DmpcError(
            f"The format {listing(quadratic)} holds only linear and quadratic problems, and '{culprit}' is neither. "
            "Use the .nl files, or the format 'gams'."
        )
    write_model(central, folder / "central", formats, printable)
    rows = [("central.nl", "", pyo.value(central.objective, exception=False), False)]
    prices = solved.prices[problem.couplings.row]
    weights = proximal_weights(problem, parameters, starts, prices, is_holding)
    stems = file_stems((local.name for local in subsystems), reserved=["central"])
    for local, start in zip(subsystems, starts, strict=True):
        own, stem = local.contributions, stems[local.name]
        model = local_model(problem, local, parameters, start, prices[own], weights[own], is_holding[local.index])
        possible = formats
        if quadratic and first_beyond_quadratic(model):
            possible = [name for name in formats if name not in quadratic]
            _log.warning(
                "'%s' has no %s file: its proximal term is of the fourth degree.", local.name, listing(quadratic)
            )
        write_model(model, folder / stem, possible, printable)
        rows.append((f"{stem}.nl", local.name, pyo.value(model.objective, exception=False), bool(weights[own].any())))
    index = pd.DataFrame(rows, columns=["file", "subsystem", "objective", "has_proximal_term"])
    write_csv(folder / "problems.csv", index.set_index("file"))
