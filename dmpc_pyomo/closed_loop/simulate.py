"""Closed-loop runs."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NoReturn

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._text import counted
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.closed_loop.export_sample import export_sample
from dmpc_pyomo.closed_loop.outside.simulation import OutsideSimulation
from dmpc_pyomo.closed_loop.outside.source import NO_SEED, is_outside, is_repeatable, opened
from dmpc_pyomo.closed_loop.process import SimulatedProcess
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.control.assembly import controller_loop, runs_users_code
from dmpc_pyomo.control.loop import ControlLoop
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
    start: float = 0.0,
) -> Run:
    """Control a simulation of the plant, in closed loop.

    Args:
        flowsheet: The plant and its control problem.
        steps: The number of samples. This, `scenario` and `preview` default to the flowsheet's.
        strategy: A name such as "price", "admm" or "centralized", or a strategy with options.
        scenario: The signals over time, as a DataFrame or the path of a CSV or Excel file.
        preview: Whether the controller sees the future of the scenario and of the declared signals.
        plant: Another flowsheet with the same names to simulate, for model error. Or a simulator of your own: a
            `Plant`, such as an `FmuPlant`, or a class or function that makes one.
        seed: Decides the noise of the measurements. A `Plant` has only the noise that it makes itself.
        estimator: "kalman", "mhe" or an `Estimator`. A flowsheet with a `Measurement` has a Kalman filter by default.
        rates: With "separate", subsystems of different sample times are not coordinated with each other.
        solver: The nonlinear solver, such as "cyipopt". By default it is the Ipopt that comes with CasADi.
        solver_options: Options for that solver, by its own names.
        workers: How many local processes solve the subsystems. By default this process does.
        client: A Dask client or a scheduler's address, in place of `workers`.
        start: The clock at the first sample. `fs.clock` and the signals' declared rules and sequences go by it. The
            times of the scenario and of the run still count from that sample.

    Returns:
        The run. A sample that did not converge has its status and reason in `run.steps`.

    Raises:
        DmpcError: The flowsheet, the scenario or an argument has a mistake.
        ConvergenceError: The plant cannot be simulated further. After the first sample, an error's `run` has the
            samples that were finished.

    Example:
        ```python
        run = dmpc.simulate(flowsheet, steps=3, strategy="centralized")
        ```
    """
    count = steps_for(flowsheet, steps)
    options = {"solver": solver, "solver_options": solver_options, "workers": workers, "client": client}
    options |= {"estimator": estimator, "rates": rates, "start": start}
    begin = functools.partial(closed_loop, flowsheet, strategy, scenario, preview, plant, options, seed)
    with begin() as simulation:
        simulation.schedule.warn_if_unused(count)
        export = export_sample if is_repeatable(plant) else _refuse_export
        try:
            for _ in range(count):
                simulation.step()
        except DmpcError as error:
            if simulation.records:
                error.run = replace(simulation.result(), _start_again=begin, _export=export)
                error.add_note(
                    f"The error's attribute 'run' has the {counted(len(simulation.records), 'sample')} before."
                )
            raise
        return replace(simulation.result(), _start_again=begin, _export=export)


def _refuse_export(run: Run, sample: int) -> NoReturn:
    raise DmpcError(
        "export repeats the run, and the Plant that it had cannot be started again. Simulate with plant= its class, "
        "or a function that makes a new one."
    )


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
    with ExitStack() as stack:
        plant = stack.enter_context(opened(plant))
        if seed and is_outside(plant):
            raise DmpcError(NO_SEED)
        started = time.perf_counter()
        with _each_warning_once():
            loop = controller_loop(flowsheet, strategy, follow_changes=runs_users_code(strategy), **options)
            stack.enter_context(loop)
            scenario = flowsheet.scenario if scenario is None else scenario
            if preview is None and (flowsheet.preview or flowsheet._chose_preview):
                preview = flowsheet.preview
            seconds = time.perf_counter() - started
            simulation = _simulation(loop, seconds, plant, scenario, preview, seed, options.get("start", 0.0))
        yield simulation


def _simulation(
    loop: ControlLoop, build_seconds: float, plant: Any, scenario: Any, preview: bool | None, seed: int, start: float
) -> Simulation:
    if is_outside(plant):
        return OutsideSimulation(loop, build_seconds, plant, scenario, preview, start)
    observers = loop.estimator.observers if loop.estimator else None
    process = SimulatedProcess(loop.formulation, observers, plant, scenario, seed, start)
    return Simulation(loop, build_seconds, process, preview, process.sensor_names)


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
