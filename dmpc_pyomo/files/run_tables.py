"""A `Run` from its rows, which a simulation or a live record has gathered."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.language.grid import clock
from dmpc_pyomo.report.records import given_up_table

TABLES = ("trajectories", "prices", "resources")
STEP_FIELDS = {"status": str, "rounds": int, "seconds": float, "residual": float, "cost": float, "reason": str}


def run_from_rows(
    rows: Sequence[Mapping[str, Any]],
    end: np.ndarray,
    columns: Mapping[str, list[str]],
    *,
    strategy: str,
    outline: Outline,
    build_seconds: float,
    step_fields: Mapping[str, type] = STEP_FIELDS,
    modelled: Iterable[str] = (),
) -> Run:
    """Each row has its "sample", the `step_fields` and an array for each of the `TABLES`. It may have "given_up".

    `end` is the trajectories' last row, after the last sample.
    """
    samples = [row["sample"] for row in rows]
    samples.append(samples[-1] + 1 if samples else 0)
    times = pd.Index([clock(sample, outline.sample_time or 0) for sample in samples], name="time", dtype=float)

    def table(name: str, *more: np.ndarray) -> pd.DataFrame:
        width = len(columns[name])
        # A sample from the first release's journal has no row of resources.
        values = [row[name] if len(row[name]) else np.full(width, np.nan) for row in rows] + list(more)
        return pd.DataFrame(np.reshape(values, (len(values), width)), times[: len(values)], columns[name])

    steps = pd.DataFrame({name: [row[name] for row in rows] for name in step_fields}, times[:-1]).astype(step_fields)
    given_up = [(time, limit) for time, row in zip(times, rows, strict=False) for limit in row.get("given_up", ())]
    return Run(
        strategy=strategy,
        cost=float(steps["cost"].sum()),
        trajectories=table("trajectories", end),
        steps=steps,
        prices=table("prices"),
        build_seconds=build_seconds,
        _outline=outline,
        resources=table("resources") if columns["resources"] else pd.DataFrame(),
        given_up=given_up_table([time for time, _ in given_up], [limit for _, limit in given_up]),
        modelled=tuple(modelled),
    )
