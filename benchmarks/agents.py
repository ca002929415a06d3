"""The manual's tables on agents: `faults`, `cost` and `rounds`. The last needs Mosquitto, and Linux."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import steam_park

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import canal  # noqa: E402
from mosquitto import Mosquitto  # noqa: E402
from simulated_canal import HOSTILE, Grabbing, Simulation, Solving, offtake  # noqa: E402
from simulated_network import Faults  # noqa: E402
from simulated_plant import replay  # noqa: E402

# The mean delay of a message in seconds, and the chance that it is lost. The last loses everything.
NETWORKS = [
    (0.001, 0.0),
    (0.01, 0.0),
    (0.03, 0.0),
    (0.1, 0.0),
    (0.001, 0.05),
    (0.001, 0.2),
    (0.001, 0.5),
    (0.03, 0.2),
    (0.001, 1.0),
]
LEAD_IN, COST_SAMPLES, SEEDS = 10, 50, 3  # the first samples, in which the plant starts up, have no faults or cost


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def faults(samples: int) -> bool:
    """Whether every move and every share kept to its limits."""
    is_safe = True
    for kind, count in (Grabbing, samples), (Solving, samples // 50):
        simulation = Simulation(kind, HOSTILE, encodes=False)
        for _ in range(count):
            simulation.run_sample()
        print(f"{kind.__name__}: {count:,} samples, {simulation.network.counts['messages']:,} messages")
        print(
            f"  {dict(simulation.counts)}\n  {len(simulation.breaches)} breaches",
            *simulation.breaches[:20],
            sep="\n  ",
            flush=True,
        )
        is_safe &= not simulation.breaches
    return is_safe


def stage_cost(levels: dict[str, float], inputs: dict[str, float]) -> float:
    """The owners' costs, at the end of a sample."""
    errors = (levels["upper.level"] - 1.3) ** 2 + 2 * (levels["middle.level"] - 1.1) ** 2
    return errors + (levels["lower.level"] - 1.2) ** 2 + 0.05 * inputs["middle.pump"] ** 2


def cost() -> None:
    central, levels, best = dmpc.Controller(canal.whole.build(), "centralized"), canal.whole.LEVELS, 0.0
    for sample in range(COST_SAMPLES):
        inputs = central.step(levels, {"middle.offtake": offtake(sample)}).inputs
        levels = canal.whole.later(levels, inputs, offtake=offtake(sample))
        best += stage_cost(levels, inputs) if sample >= LEAD_IN else 0.0
    row("Mean delay, ms", "Loss, %", "Cost ÷ `centralized`'s", "`converged`, %", "`early`, %", "`fallback`, %")
    for delay, loss in NETWORKS:
        total, statuses = 0.0, []
        for seed in range(SEEDS):
            simulation = Simulation(Solving, Faults(), seed, encodes=False)
            for _ in range(LEAD_IN):
                simulation.run_sample()
            simulation.network.faults = Faults(delay, loss)
            for _ in range(LEAD_IN, COST_SAMPLES):
                simulation.run_sample()
                total += stage_cost(simulation.levels, simulation.inputs)
                statuses += simulation.statuses.values()
        shares = [statuses.count(status) / len(statuses) for status in ("converged", "early")]
        percents = (f"{100 * share:.0f}" for share in (*shares, 1 - sum(shares)))
        row(f"{1000 * delay:g}", f"{100 * loss:g}", f"{total / SEEDS / best:.3f}", *percents)


def owner(flowsheet: Any, unit: int, url: str, samples: list[list[dict[str, float]]]) -> None:
    with dmpc.Agent(flowsheet, f"unit{unit}", url, subsystems=[f"unit[{unit}]"]) as agent:
        for states, signals, _ in samples:
            agent.step(states, signals)


def rounds() -> None:
    """An agent in a process of its own for each unit of `steam_park`, along the states of `centralized`'s run."""
    row("Agents", "Rounds a sample, median", "kB a round", "ms a round", "`converged`")
    for units in 3, 30:
        flowsheet = steam_park.build(units)
        samples = replay(dmpc.simulate(flowsheet, strategy="centralized"))
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            url = stack.enter_context(Mosquitto(folder)).url
            names = ",".join(f"unit{unit}" for unit in range(units))
            command = [sys.executable, "-m", "dmpc_pyomo", "coordinate", "--broker", url, "--agents", names]
            command += ["--deadline", "60", "--out", str(folder)]
            coordinator = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            )
            stack.callback(coordinator.terminate)
            assert coordinator.stdout is not None and coordinator.stdout.readline()
            dmpc.Controller(steam_park.build(1))  # loads the compiled kernels once, before the fork
            owners = [
                multiprocessing.Process(target=owner, args=(flowsheet, unit, url, samples)) for unit in range(units)
            ]
            for process in owners:
                process.start()
            for process in owners:
                process.join()
            record = pd.read_csv(folder / "samples.csv")
        warm = record[1:]
        size = (warm.bytes_sent + warm.bytes_received).sum() / warm.rounds.sum() / 1000
        converged = f"{(record.status == 'converged').sum()} of {len(record)}"
        row(
            units,
            f"{record.rounds.median():g}",
            f"{size:.0f}",
            f"{1000 * statistics.median(warm.seconds / warm.rounds):.0f}",
            converged,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("faults", "cost", "rounds"))
    parser.add_argument("--samples", type=int, default=100_000, help="of `faults`")
    given = parser.parse_args()
    logging.getLogger("dmpc_pyomo").setLevel(logging.ERROR)
    if given.table == "faults":
        sys.exit(not faults(given.samples))
    (cost if given.table == "cost" else rounds)()
