"""The problem that a controller solved in one sample of a run."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.control.solve import solution_of
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution


def export_sample(run: Run, sample: int) -> Solution:
    """A run keeps no plans, so it is run again up to that sample."""
    with run._start_again() as simulation:
        for _ in range(sample + 1):
            simulation.step()
        again = simulation.result()
        if not _agree(run, again):
            raise DmpcError(
                f"The run does not come out the same up to sample {sample}: the flowsheet or the scenario has been "
                "changed since, or a deadline cut the rounds short. Simulate again, and export from that run."
            )
        return last_solution(simulation)


def _agree(run: Run, again: Run) -> bool:
    if not run.trajectories.columns.equals(again.trajectories.columns):
        return False
    rows = len(again.steps)
    for then, now in ((run.trajectories, again.trajectories), (run.steps[["cost"]], again.steps[["cost"]])):
        margin = 1e-6 * then.abs().max().fillna(0).to_numpy() + 1e-12
        if not np.isclose(then.iloc[:rows], now.iloc[:rows], rtol=0, atol=margin, equal_nan=True).all():
            return False
    return True


def last_solution(simulation: Simulation) -> Solution:
    """That of the sample which has just ended. If it did not converge, that is where the rounds stopped."""
    last = simulation.last
    loop = simulation.loop
    assert last is not None
    solution, _ = solution_of(loop.formulation, last.solve, last.parameters, loop.decider.label)
    return replace(
        solution,
        converged=last.move.status == "converged",
        _export=functools.partial(solution._export, modes=last.solve.modes.copy()),
    )
