"""Prints the tables of docs/performance.md. Every ratio is of two measurements of this run. Linux only."""

from __future__ import annotations

import argparse
import os
import statistics
import sys
from typing import Any

from contenders import Measured, apart, flowsheet, in_turns, loop_of, ours, peers

# The plant, its units, and its samples.
CASES: dict[str, tuple[str, int | None, int]] = {
    "four_tank": ("four_tank", None, 100),
    "reactor_train": ("reactor_train", None, 40),
    "park100": ("steam_park", 100, 30),
    "park1000": ("steam_park", 1000, 14),
}
COST_TOLERANCE = {"price": 1e-4, "centralized": 1e-4, "admm": 1e-2}


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|" + "---|" * len(titles))


def rounds_of(measured: Measured) -> str:
    return f"{statistics.median(measured.rounds):g}, {max(measured.rounds)}"


def against_peer(names: list[str]) -> None:
    header("Plant", "Controller", "ms a sample", "× do-mpc", "Build, s", "Rounds: median, most", "Peak MB", "Cost")
    for plant, units, steps in (CASES[name] for name in names):
        peer = apart(peers, plant, units, steps)
        label = f"`{plant}`" + (f", {units:,} units" if units else "")
        for name in ["do-mpc", *COST_TOLERANCE]:
            one = peer if name == "do-mpc" else apart(ours, plant, units, steps, name)
            times = f"{1000 * one.seconds:,.1f}", f"{one.seconds / peer.seconds:.2f}", f"{one.build_seconds:.2f}"
            row(label, name, *times, rounds_of(one), f"{one.megabytes:,.0f}", f"{one.cost:.6g}")
            if name != "do-mpc" and abs(one.cost / peer.cost - 1) > COST_TOLERANCE[name]:
                sys.exit(f"The cost of {name} differs from do-mpc's, so their times cannot be compared.")
            label = ""


def scaling() -> None:
    header("Plant", "Units", "ms a sample", "Build, s", "Peak MB", "Rounds: median, most")
    for plant, steps in ("steam_park", 30), ("tank_chain", 20):
        small, large = in_turns((plant, 100, steps), (plant, 1000, steps))
        for label, units, one in (f"`{plant}`", "100", small), ("", "1,000", large):
            figures = f"{1000 * one.seconds:.1f}", f"{one.build_seconds:.2f}", f"{one.megabytes:.0f}"
            row(label, units, *figures, rounds_of(one))
        ratios = (getattr(large, name) / getattr(small, name) for name in ("seconds", "build_seconds", "megabytes"))
        row("", "ratio", *(f"{ratio:.1f}" for ratio in ratios), "")


def workers() -> None:
    header("One process, ms", "Two workers, ms", "Speed-up", "Largest difference of a move")
    for _ in range(9):
        one, two, difference = apart(_alone_and_on_workers, 30)
        row(f"{1000 * one:.0f}", f"{1000 * two:.0f}", f"{one / two:.2f}", f"{difference:.1g}")


def _alone_and_on_workers(steps: int) -> tuple[float, float, float]:
    """The two loops take each sample in turn, so that a drift of the machine's speed reaches both alike."""
    with loop_of(flowsheet("steam_park", 1000), workers=2) as spread, loop_of(flowsheet("steam_park", 1000)) as alone:
        for _ in range(steps):
            alone.step()
            spread.step()
        runs = alone.result(), spread.result()
    inputs = [one.name for one in runs[0]._outline.quantities if one.kind == "input"]
    difference = (runs[0].trajectories[inputs] - runs[1].trajectories[inputs]).abs().max(axis=None)
    return runs[0].steps["seconds"].median(), runs[1].steps["seconds"].median(), difference


def traffic() -> None:
    header("Plant, 1,000 units", "kB a round")
    for plant in "steam_park", "tank_chain":
        size = apart(_bytes_a_round, plant, 1000)
        row(f"`{plant}`", f"{size / 1000:,.0f}")


def _bytes_a_round(plant: str, units: int) -> float:
    """What crosses the loopback interface, both ways, from the second sample on."""
    import psutil

    fs = flowsheet(plant, units)
    with loop_of(fs, workers=2) as loop:
        loop.step()
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        rounds = sum(loop.step().rounds for _ in range(fs.steps - 1))
        return (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before) / rounds


def endurance() -> None:
    header("Sample of `four_tank`", "Resident MB")
    for sample, megabytes in apart(_resident_memory, 10_000).items():
        row(f"{sample:,}", f"{megabytes:.1f}")


def _resident_memory(steps: int) -> dict[int, float]:
    """The set-points go round the scenario's for the whole run, and no results are kept."""
    import pandas as pd
    import psutil

    fs, sizes = flowsheet("four_tank", None), {}
    laps = pd.concat(fs.scenario.set_axis(fs.scenario.index + lap * fs.sample_time) for lap in range(0, steps, 100))
    with loop_of(fs, laps) as loop:
        for sample in range(1, steps + 1):
            loop.step()
            loop.records[-1] = loop.records[0]
            if sample in (steps // 10, steps // 2, steps):
                sizes[sample] = psutil.Process().memory_info().rss / 2**20
    return sizes


def main() -> None:
    others = {one.__name__: one for one in (scaling, workers, traffic, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"some of {', '.join([*CASES, *others])}; default: all"
    )
    parts = parser.parse_args().parts or [*CASES, *others]
    if unknown := set(parts) - {*CASES, *others}:
        parser.error(f"there is no part {unknown.pop()!r}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if cases := [part for part in parts if part in CASES]:
        against_peer(cases)
    for part in (part for part in parts if part in others):
        others[part]()


if __name__ == "__main__":
    main()
