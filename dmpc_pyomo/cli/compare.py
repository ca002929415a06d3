"""dmpc compare"""

from __future__ import annotations

from argparse import Namespace

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.cli import figures, screen
from dmpc_pyomo.cli.job import Job, strategies_from
from dmpc_pyomo.cli.run import keep_unfinished, step_until_stopped
from dmpc_pyomo.cli.status import DONE, FAILED, INTERRUPTED, status_of
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.comparison_files import save_comparison
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.planning.registry import STRATEGIES

# When all strategies are tried, that a baseline does badly is a finding. Only these two are expected to work.
_REFERENCES = ("centralized", "price")


def compare(given: Namespace) -> int:
    """Run several strategies on one flowsheet, and show them side by side."""
    is_named = given.strategies is not None
    names = given.strategies.replace(",", " ").split() if is_named else list(STRATEGIES)
    if not names:
        raise DmpcError("--strategies is empty. Name some, as in --strategies price,admm, or leave it out for all.")
    strategies = {strategy._label(): strategy for strategy in strategies_from(names, given.strategy_option)}
    job = Job(given)
    folder = job.folder("comparison")
    results, errors = _run_each(job, strategies)
    unreached = [label for label in strategies if label not in results and label not in errors]
    left_out = {label: str(error) for label, error in errors.items()} | dict.fromkeys(unreached, "Interrupted.")
    if results:
        save_comparison(results, folder, excel=given.excel, left_out=left_out)
        figures.show_results(results)
    for error in errors.values():
        if error.run is not None:
            keep_unfinished(error.run, folder, given.excel)
    if not results and len({str(error) for error in errors.values()}) == 1:
        raise next(iter(errors.values()))  # an error that all the strategies have is the flowsheet's or the plant's
    for label, reason in left_out.items():
        screen.say(f"{label} is left out: {reason}", "yellow")
    if results:
        figures.show_folder(folder)
    if unreached:
        return INTERRUPTED
    outcomes: dict[str, Run | Solution | DmpcError] = {**errors, **results}
    statuses = {label: status_of(outcome) for label, outcome in outcomes.items()}
    if is_named:
        return max(statuses.values())
    if not results:
        return min(statuses.values())
    counted = (status for label, status in statuses.items() if strategies[label].name in _REFERENCES)
    return FAILED if FAILED in counted else DONE


def _run_each(job: Job, strategies: dict[str, Strategy]) -> tuple[dict[str, Run | Solution], dict[str, DmpcError]]:
    """Ctrl-C keeps the results so far."""
    results: dict[str, Run | Solution] = {}
    errors: dict[str, DmpcError] = {}
    try:
        for label, strategy in strategies.items():
            try:
                results[label] = job.solve(strategy) if job.is_steady else _simulate(job, strategy)
            except DmpcError as error:
                errors[label] = error
    except KeyboardInterrupt:
        if not results:
            raise
    return results, errors


def _simulate(job: Job, strategy: Strategy) -> Run:
    with screen.progress(strategy._label(), job.steps) as show, job.closed_loop(strategy) as simulation:
        stop = step_until_stopped(simulation, job.steps, show)
        if stop is None:
            return simulation.result()
        # A run with a flowsheet as its plant can be had again, and resumed, from dmpc run.
        if isinstance(stop, DmpcError) and job.has_outside_plant and simulation.records:
            stop.run = simulation.result()
        raise stop
