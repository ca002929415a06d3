"""One closed loop, measured in a process of its own so that the peak memory is its own."""

from __future__ import annotations

import importlib
import logging
import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, TypeVar

COST_TOLERANCE = 1e-4

_Result = TypeVar("_Result")
_paused: list[Iterator[Measured]] = []  # in each process of `side_by_side`, its loop


@dataclass
class Measured:
    times: list[float]  # of the controller, in each sample
    build_seconds: float
    cost: float
    rounds: list[int]
    megabytes: float

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)


def use_one_thread() -> None:
    """Holds for the processes that are started from now on."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def apart(function: Callable[..., _Result], *arguments: Any) -> _Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def flowsheet(plant: str, units: int | None, **settings: Any) -> Any:
    return importlib.import_module(f"dmpc_pyomo.flowsheets.{plant}").build(*[units] * bool(units), **settings)


def loop_of(fs: Any, scenario: Any = None, workers: int | None = None) -> Any:
    """A closed loop under `price`, to take a sample at a time."""
    from dmpc_pyomo.closed_loop.simulate import closed_loop

    return closed_loop(fs, "price", scenario, False, None, {"workers": workers})


def ours(plant: str, units: int | None, steps: int, strategy: str = "price", horizon: int | None = None) -> Measured:
    import dmpc_pyomo as dmpc

    logging.getLogger("dmpc_pyomo").addHandler(logging.NullHandler())
    dmpc.Controller(flowsheet("four_tank", None))  # loads the libraries, which is no part of building a plant
    started = time.perf_counter()
    fs = flowsheet(plant, units, **{"horizon": horizon} if horizon else {})
    declaring = time.perf_counter() - started
    run = dmpc.simulate(fs, steps, strategy)
    times, rounds = list(run.steps["seconds"]), list(run.steps["rounds"])
    return Measured(times, declaring + run.build_seconds, run.cost, rounds, peak_megabytes())


def in_turns(*cases: tuple[Any, ...], turns: int = 3, is_fresh: bool = True) -> list[Measured]:
    """Runs each function on its arguments several times, and keeps the least times, since a machine's speed drifts.

    Unless it `is_fresh`, a case keeps its process, so that short runs follow each other closely.
    """
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in cases]

        def run(pool: ProcessPoolExecutor, case: tuple[Any, ...]) -> Measured:
            return apart(*case) if is_fresh else pool.submit(*case).result()

        repeats = zip(*(list(map(run, pools, cases)) for _ in range(turns)), strict=True)
    return [
        replace(
            runs[0],
            times=list(map(min, *(run.times for run in runs))),
            build_seconds=min(run.build_seconds for run in runs),
        )
        for runs in repeats
    ]


def side_by_side(*cases: tuple[Any, ...]) -> list[Measured]:
    """Runs each generator function on its arguments in a process of its own, and gives the last that each yielded.

    They take each step in turn, so that a drift of the machine's speed reaches all alike.
    """
    with ExitStack() as stack:
        spawn, found = multiprocessing.get_context("spawn"), []
        pools = [stack.enter_context(ProcessPoolExecutor(1, spawn, _open, case)) for case in cases]
        while all(latest := [pool.submit(_advance).result() for pool in pools]):
            found = latest
    return found


def _open(function: Callable[..., Iterator[Measured]], *arguments: Any) -> None:
    _paused.append(function(*arguments))


def _advance() -> Measured | None:
    return next(_paused[0], None)


def peers(name: str, plant: str, units: int | None, steps: int) -> Measured:
    """`name` is "do_mpc" or "casadi"."""
    import equations

    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    kind, written = importlib.import_module(f"peer_{name}").Peer, getattr(equations, plant)(*[units] * bool(units))
    started = time.perf_counter()
    controller = kind(written)
    building = time.perf_counter() - started
    seconds, cost = equations.closed_loop(written, controller.move, steps)
    return Measured(seconds, building, cost, [1] * steps, peak_megabytes())


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes


def require_same_cost(name: str, measured: Measured, other: str, reference: Measured) -> None:
    if not abs(measured.cost / reference.cost - 1) <= COST_TOLERANCE:
        sys.exit(f"The cost of {name} differs from that of {other}, so their times cannot be compared.")


def rounds_of(measured: Measured) -> str:
    return f"{statistics.median(measured.rounds):g}, {max(measured.rounds)}"


def label_of(plant: str, settings: dict[str, Any]) -> str:
    return "`" + " ".join([plant, *(f"{key}={value}" for key, value in settings.items())]) + "`"


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles))
