"""dmpc run"""

from __future__ import annotations

import hashlib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo._text import counted
from dmpc_pyomo.cli import figures, screen
from dmpc_pyomo.cli.interrupts import interruptible
from dmpc_pyomo.cli.job import Job, options_of, strategies_from
from dmpc_pyomo.cli.pairs import read_pairs
from dmpc_pyomo.cli.status import FAILED, INTERRUPTED, status_of
from dmpc_pyomo.closed_loop.journal import OF_FLOWSHEET, OF_PLANT, Journal
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.checkpoint import exact_fingerprint
from dmpc_pyomo.files.formats.manifest import MANIFEST
from dmpc_pyomo.files.formats.names import file_stems
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution_files import save_solution


def run(given: Namespace) -> int:
    """Control a simulation of a flowsheet, or solve a steady-state one, and save the results."""
    (strategy,) = strategies_from([given.strategy], given.strategy_option)
    job = Job(given)
    folder = job.folder(strategy._label())
    if job.has_outside_plant:
        return _run_outside(job, strategy, folder)
    if not job.is_steady:
        return _run_in_time(job, strategy, folder)
    solution = job.solve(strategy)
    save_solution(solution, folder, excel=given.excel)
    figures.show_solution(solution)
    figures.show_folder(folder)
    return status_of(solution)


def _run_in_time(job: Job, strategy: Strategy, folder: Path) -> int:
    given = job.given
    with Journal(folder) as journal:
        if not (given.resume or given.restart):
            journal.refuse_unfinished()
        with screen.progress(strategy._label(), job.steps) as show, job.closed_loop(strategy) as simulation:
            arguments = _arguments(job, strategy, simulation)
            if given.resume and journal.is_unfinished():
                journal.resume(simulation, arguments)
                screen.say(f"Resuming from the last checkpoint, after {_how_far(simulation, job)}.", stderr=True)
            else:
                if given.resume:
                    screen.warn(f"'{folder}' holds no unfinished run, so this one starts from the beginning.")
                journal.start(arguments)
            stop = _advance(simulation, journal, job.steps, show)
            result = simulation.result() if simulation.records else None
        if stop is None and result is not None:
            return _finish(result, journal, folder, given.excel)
        if isinstance(stop, ConvergenceError):
            screen.complain(str(stop))
        screen.warn(f"Stopped after {_how_far(simulation, job)}.")
        if result is not None:
            if not journal.is_beside_a_result:
                result.save(folder, excel=given.excel)
            screen.warn(f"They are kept in {folder}. To go on, give the same command with --resume.")
        return FAILED if isinstance(stop, ConvergenceError) else INTERRUPTED


def _run_outside(job: Job, strategy: Strategy, folder: Path) -> int:
    """No checkpoint could hold the plant, so the journal stays empty. It only keeps other runs out of the folder."""
    given = job.given
    if given.resume:
        raise DmpcError(
            f"--resume cannot work with the plant '{given.plant}': only a flowsheet can be put back to where a run "
            "stopped. Leave it out, to run from the beginning."
        )
    with Journal(folder) as journal:
        if not given.restart:
            journal.refuse_unfinished()
        with screen.progress(strategy._label(), job.steps) as show, job.closed_loop(strategy) as simulation:
            journal.start({})
            stop = step_until_stopped(simulation, job.steps, show)
            result = simulation.result() if simulation.records else None
        if stop is None and result is not None:
            return _finish(result, journal, folder, given.excel)
        journal.remove()
    if isinstance(stop, DmpcError):
        screen.complain(str(stop))
    screen.warn(f"Stopped after {_how_far(simulation, job)}.")
    if result is not None:
        keep_unfinished(result, folder, given.excel)
    return status_of(stop) if isinstance(stop, DmpcError) else INTERRUPTED


def _finish(result: Run, journal: Journal, folder: Path, excel: bool) -> int:
    result.save(folder, excel=excel)
    journal.remove()
    figures.show_results({result.strategy: result})
    figures.show_folder(folder)
    return status_of(result)


def step_until_stopped(simulation: Simulation, steps: int, show: Callable[[int], None]) -> BaseException | None:
    """Returns what stopped it early, if anything."""
    try:
        with interruptible() as check:
            while len(simulation.records) < steps:
                simulation.step()
                check()
                show(len(simulation.records))
    except (KeyboardInterrupt, DmpcError) as stop:
        return stop
    return None


def keep_unfinished(result: Run, folder: Path, excel: bool) -> None:
    """Part of a run never replaces a result."""
    if (folder / MANIFEST).exists():
        folder /= f"unfinished-{file_stems([result.strategy])[result.strategy]}"
    result.save(folder, excel=excel)
    screen.warn(f"What {result.strategy} had finished, {counted(len(result.steps), 'sample')}, is kept in {folder}.")


def _how_far(simulation: Simulation, job: Job) -> str:
    return f"{len(simulation.records):,} of {counted(job.steps, 'sample')}"


def _advance(simulation: Simulation, journal: Journal, steps: int, show: Callable[[int], None]) -> BaseException | None:
    """Returns what stopped it early, if anything, with the plant put back to the end of its last whole sample."""
    whole = simulation.snapshot(), len(simulation.records)
    try:
        with interruptible() as check:
            while len(simulation.records) < steps:
                simulation.step()
                check()
                whole = simulation.snapshot(), len(simulation.records)
                journal.add(simulation)
                show(len(simulation.records))
    except (KeyboardInterrupt, ConvergenceError) as stop:
        simulation.restore(whole[0], simulation.records[: whole[1]])
        return stop
    return None


def _arguments(job: Job, strategy: Strategy, simulation: Simulation) -> dict[str, Any]:
    """All that decides the results, by what a message calls it. Where the subsystems run does not."""
    given = job.given
    schedule = simulation.schedule
    signals = hashlib.sha256()
    for first in range(0, job.steps + job.flowsheet.horizon, 1000):
        signals.update(schedule.forecast(first, 1000).tobytes())
    return {
        "FLOWSHEET": job.flowsheet.name,
        "--set": read_pairs("--set", given.set),
        "--strategy": strategy._label(),
        "--strategy-option": options_of(strategy),
        "--steps": job.steps,
        "--preview": job.flowsheet.preview if given.preview is None else given.preview,
        "--solver": given.solver,
        "--solver-option": job.solving["solver_options"],
        **{f"--{name}": value for name, value in job.loop_options.items()},
        OF_FLOWSHEET: exact_fingerprint(simulation.loop.problem),
        OF_PLANT: exact_fingerprint(simulation.process.real),
        "the scenario's values": signals.hexdigest(),
    }
