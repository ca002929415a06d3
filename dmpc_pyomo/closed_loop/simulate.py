"""Closed-loop runs."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from dmpc_pyomo import _arguments as check
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.closed_loop.export_sample import export_sample
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.control.assembly import controller_loop, runs_users_code
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.files.run import Run

_log = logging.getLogger("dmpc_pyomo")
_DEFAULT_HORIZONS = 3


@check.known_options
def simulate(
    flowsheet: Any,
    steps: int | None = None,
    strategy: str | Strategy = "price",
    scenario: Any = None,
    preview: bool | None = None,
    *,
    plant: Any = None,
    estimator: str | Estimator | None = None,
    seed: int = 0,
    rates: str = "joint",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Run:
    """Control a simulation of the plant, in closed loop.

    Args:
        flowsheet: The plant and its control problem.
        steps: The number of samples. This, `scenario` and `preview` default to the flowsheet's.
        strategy: A name such as "price", "admm" or "centralized", or a strategy with options.
        scenario: The signals over time, as a DataFrame or the path of a CSV or Excel file.
        preview: Whether the controller sees the future of the scenario and of the declared signals.
        plant: Another flowsheet with the same names to simulate, for model error.
        seed: Decides the noise of the measurements.
        estimator: "kalman", "mhe" or an `Estimator`. A flowsheet with a `Measurement` has a Kalman filter by default.
        rates: With "separate", subsystems of different sample times are not coordinated with each other.
        solver: The nonlinear solver, such as "cyipopt". By default it is the Ipopt that comes with CasADi.
        solver_options: Options for that solver, by its own names.
        workers: How many local processes solve the subsystems. By default this process does.
        client: A Dask client or a scheduler's address, in place of `workers`.

    Returns:
        The run. A sample that did not converge has its status and reason in `run.steps`.

    Raises:
        DmpcError: The flowsheet, the scenario or an argument has a mistake.
        ConvergenceError: The plant cannot be simulated further.

    Example:
        ```python
        run = dmpc.simulate(flowsheet, steps=3, strategy="centralized")
        ```
    """
    count = steps_for(flowsheet, steps)
    options = {"solver": solver, "solver_options": solver_options, "workers": workers, "client": client}
    options |= {"estimator": estimator, "rates": rates}
    start = functools.partial(closed_loop, flowsheet, strategy, scenario, preview, plant, options, seed)
    with start() as simulation:
        simulation.schedule.warn_if_unused(count)
        for _ in range(count):
            simulation.step()
        return replace(simulation.result(), _start_again=start, _export=export_sample)


def steps_for(flowsheet: Any, steps: int | None) -> int:
    if steps is None:
        steps = getattr(flowsheet, "steps", None) or _DEFAULT_HORIZONS * (getattr(flowsheet, "horizon", None) or 1)
    return check.whole_number("steps", steps, check.MAX_STEPS)


@contextmanager
def closed_loop(
    flowsheet: Any,
    strategy: str | Strategy,
    scenario: Any,
    preview: bool | None,
    plant: Any,
    options: dict[str, Any],
    seed: int = 0,
) -> Iterator[Simulation]:
    seed = check.whole_number("seed", seed, 2**128, least=0)
    started = time.perf_counter()
    with ExitStack() as stack:
        with _each_warning_once():
            loop = controller_loop(flowsheet, strategy, follow_changes=runs_users_code(strategy), **options)
            stack.enter_context(loop)
            scenario = flowsheet.scenario if scenario is None else scenario
            if preview is None and (flowsheet.preview or flowsheet._chose_preview):
                preview = flowsheet.preview
            simulation = Simulation(loop, time.perf_counter() - started, plant, scenario, preview, seed)
        yield simulation


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The controller's flowsheet and the plant's mostly come from one function, and so have the same faults."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        was_said = message in said
        said.add(message)
        return not was_said

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
