"""dmpc export and dmpc report"""

from __future__ import annotations

from argparse import Namespace

from dmpc_pyomo._arguments import MAX_STEPS, whole_number
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.cli import figures, screen
from dmpc_pyomo.cli.job import Job, strategies_from
from dmpc_pyomo.cli.status import DONE, status_of
from dmpc_pyomo.closed_loop.export_sample import last_solution
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.model_files import checked_formats
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.files.storage import rewrite_report


def export(given: Namespace) -> int:
    """Solve a flowsheet, and write its central and local problems with the solution."""
    (strategy,) = strategies_from([given.strategy], given.strategy_option)
    formats = checked_formats(given.formats)
    job = Job(given)
    folder = job.folder("export")
    solution = _solve_sample(job, strategy, given.sample or 0) if job.loop_flags else job.solve(strategy)
    with screen.progress("writing"):
        solution.export(folder, formats=formats, excel=given.excel)
    figures.show_solution(solution)
    screen.say(f"Wrote central.nl, a file a subsystem (see problems.csv) and solution.json to {folder}.")
    return status_of(solution)


def _solve_sample(job: Job, strategy: Strategy, sample: int) -> Solution:
    count = whole_number("--sample", sample, MAX_STEPS, least=0) + 1
    if count > job.steps:
        raise DmpcError(
            f"The run has the samples 0 to {job.steps - 1}, so there is no sample {sample}. Lengthen it with --steps."
        )
    with screen.progress(strategy._label(), count) as show, job.closed_loop(strategy) as simulation:
        for done in range(count):
            simulation.step()
            show(done + 1)
        return last_solution(simulation)


def report(given: Namespace) -> int:
    """Write report.html again from a saved folder."""
    screen.say(f"Wrote {rewrite_report(given.directory)}.")
    return DONE
