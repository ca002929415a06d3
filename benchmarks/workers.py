"""What two workers gain on the park of 1,000 units, beside what the machine's second core is worth at the time."""

from __future__ import annotations

import contextlib
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from contenders import apart, flowsheet, header, loop_of, row

UNITS, SAMPLES, RUNS = 1000, 30, 5

_own: list[Any] = []  # in each separate run's process, its loop and what keeps that open


def workers() -> None:
    header("One process, ms", "Two workers, ms", "Speed-up", "Of two separate runs", "Largest difference of a move")
    runs = [apart(_one_run) for _ in range(RUNS)]
    for one, two, separate, difference in sorted(runs, key=lambda run: run[0] / run[2]):
        gains = f"{one / two:.2f}", f"{2 * one / separate:.2f}"
        row(f"{1000 * one:.0f}", f"{1000 * two:.0f}", *gains, f"{difference:.1g}")


def _one_run() -> tuple[float, float, float, float]:
    """The loops take each sample in turn, so that a drift of the machine's speed reaches all alike."""
    with contextlib.ExitStack() as stack:
        spawn, separate = multiprocessing.get_context("spawn"), []
        pair = [stack.enter_context(ProcessPoolExecutor(1, spawn, _open_own)) for _ in range(2)]
        loops = [stack.enter_context(loop_of(flowsheet("steam_park", UNITS), workers=count)) for count in (None, 2)]
        for _ in range(SAMPLES):
            for loop in loops:
                loop.step()
            separate.append(max(step.result() for step in [pool.submit(_step_own) for pool in pair]))
        alone, spread = (loop.result() for loop in loops)
    inputs = [one.name for one in alone._outline.quantities if one.kind == "input"]
    difference = (alone.trajectories[inputs] - spread.trajectories[inputs]).abs().max(axis=None)
    return alone.steps["seconds"].median(), spread.steps["seconds"].median(), statistics.median(separate), difference


def _open_own() -> None:
    opening = loop_of(flowsheet("steam_park", UNITS))
    _own.extend([opening.__enter__(), opening])


def _step_own() -> float:
    return _own[0].step().seconds
