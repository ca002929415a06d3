"""One closed loop, measured in a process of its own so that the peak memory is its own."""

from __future__ import annotations

import importlib
import logging
import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

_Result = TypeVar("_Result")


@dataclass
class Measured:
    seconds: float  # of the controller, median over the samples
    build_seconds: float
    cost: float
    rounds: list[int]
    megabytes: float


def apart(function: Callable[..., _Result], *arguments: Any) -> _Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def flowsheet(plant: str, units: int | None) -> Any:
    build = importlib.import_module(f"dmpc_pyomo.flowsheets.{plant}").build
    return build(units) if units else build()


def ours(plant: str, units: int | None, steps: int, strategy: str = "price") -> Measured:
    import dmpc_pyomo as dmpc

    logging.getLogger("dmpc_pyomo").addHandler(logging.NullHandler())
    started = time.perf_counter()
    fs = flowsheet(plant, units)
    declaring = time.perf_counter() - started
    run = dmpc.simulate(fs, steps, strategy)
    seconds, rounds = run.steps["seconds"].median(), list(run.steps["rounds"])
    return Measured(seconds, declaring + run.build_seconds, run.cost, rounds, _peak_megabytes())


def peers(plant: str, units: int | None, steps: int) -> Measured:
    import peer

    warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about do-mpc's use of NumPy
    controller = peer.Peer(getattr(peer, plant)(units) if units else getattr(peer, plant)())
    seconds, costs, rounds = zip(*(controller.step() for _ in range(steps)), strict=True)
    return Measured(statistics.median(seconds), controller.build_seconds, sum(costs), list(rounds), _peak_megabytes())


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes
