"""Prints the tables of docs/performance.md. Every ratio is of two measurements of this run. Linux only."""

from __future__ import annotations

import argparse

from contenders import (
    apart,
    flowsheet,
    header,
    in_turns,
    loop_of,
    ours,
    peers,
    require_same_cost,
    rounds_of,
    row,
    use_one_thread,
)
from hard_starts import closed_loops, first_solves
from unlike import cores, unlike
from workers import workers

# The plant, its units, and its samples.
CASES: dict[str, tuple[str, int | None, int]] = {
    "four_tank": ("four_tank", None, 100),
    "reactor_train": ("reactor_train", None, 40),
    "park100": ("steam_park", 100, 30),
}
SIZES = [("steam_park", 1000, 30), ("steam_park", 10_000, 14), ("tank_chain", 100, 20), ("tank_chain", 1000, 20)]
MOST_UNITS_REPEATED = 1000  # a larger plant takes minutes, and is run once
HORIZONS = 20, 200


def against_peers(names: list[str]) -> None:
    header("Plant", "Controller", "ms a sample", "× do-mpc", "× CasADi", "Build, s", "Rounds: median, most", "Cost")
    for plant, *size in (CASES[name] for name in names):
        cases = {"do-mpc": (peers, "do_mpc", plant, *size), "CasADi": (peers, "casadi", plant, *size)}
        cases |= {name: (ours, plant, *size, name) for name in ("price", "centralized")}
        found = dict(zip(cases, in_turns(*cases.values(), turns=3 if size[0] else 15, is_fresh=False), strict=True))
        label = f"`{plant}`" + (f", {size[0]} units" if size[0] else "")
        for name, one in found.items():
            ratios = (f"{one.seconds / found[peer].seconds:.2f}" for peer in ("do-mpc", "CasADi"))
            row(
                label,
                name,
                f"{1000 * one.seconds:.2f}",
                *ratios,
                f"{one.build_seconds:.2f}",
                rounds_of(one),
                f"{one.cost:.6g}",
            )
            require_same_cost(name, one, "do-mpc", found["do-mpc"])
            label = ""


def horizon() -> None:
    header("Horizon of `steam_park`, 10 units", "ms a sample", "× the first", "Rounds: median, most")
    found = in_turns(*((ours, "steam_park", 10, 30, "price", samples) for samples in HORIZONS), turns=5, is_fresh=False)
    for samples, one in zip(HORIZONS, found, strict=True):
        row(samples, f"{1000 * one.seconds:.1f}", f"{one.seconds / found[0].seconds:.1f}", rounds_of(one))


def build() -> None:
    header("CasADi, 100 units, s", "`steam_park`, 1,000 units, s", "Ratio")
    peer, own = in_turns((peers, "casadi", "steam_park", 100, 1), (ours, "steam_park", 1000, 1))
    row(f"{peer.build_seconds:.2f}", f"{own.build_seconds:.2f}", f"{own.build_seconds / peer.build_seconds:.2f}")


def scaling() -> None:
    header("Plant", "Units", "Build, s", "First sample, s", "Median sample, s", "Peak MB", "Rounds: median, most")
    for plant, units, steps in SIZES:
        case = ours, plant, units, steps
        one = in_turns(case)[0] if units <= MOST_UNITS_REPEATED else apart(*case)
        times = f"{one.build_seconds:.1f}", f"{one.times[0]:.2f}", f"{one.seconds:.3f}"
        row(f"`{plant}`", f"{units:,}", *times, f"{one.megabytes:,.0f}", rounds_of(one))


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
    tables = unlike, horizon, build, scaling, workers, cores, endurance, first_solves, closed_loops
    others = {one.__name__: one for one in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"some of {', '.join([*CASES, *others])}; default: all"
    )
    arguments = parser.parse_args()
    parts = arguments.parts or [*CASES, *others]
    if unknown := set(parts) - {*CASES, *others}:
        parser.error(f"there is no part {unknown.pop()!r}")
    use_one_thread()
    if cases := [part for part in parts if part in CASES]:
        against_peers(cases)
    for part in (part for part in parts if part in others):
        others[part]()


if __name__ == "__main__":
    main()
