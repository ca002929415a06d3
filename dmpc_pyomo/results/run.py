"""The record of a closed-loop run."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from dmpc_pyomo.problems.outline import Outline


@dataclass(eq=False, repr=False)
class Run:
    """A closed-loop run.

    `trajectories` has a row for each sample's start and one for the end, indexed by "time", and a column
    for each quantity. An input or a signal in a row holds until the next row. A resource `r` adds the
    columns `r.use` and `r.capacity`; an estimated state `x` adds `x.estimate`.

    `steps` has a row a sample, indexed by "time": `status`, `rounds`, `seconds` (the controller alone),
    `residual` (the largest scaled coupling residual), `cost` (the sample's share of the closed-loop
    cost) and `reason` (empty when converged).

    `prices` has the same index, and a column a coupling: its first price in the sample's plan.
    """

    strategy: str
    cost: float
    trajectories: pd.DataFrame
    steps: pd.DataFrame
    prices: pd.DataFrame
    build_seconds: float
    _outline: Outline
