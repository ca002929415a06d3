"""The plants that are hard to start from cold, under both Newton updates and under `centralized`."""

from __future__ import annotations

import importlib
import logging
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from contenders import apart, header, label_of, row

FIRST_SOLVES = [
    ("vehicles", {}),
    ("pendulum_chain", {"carts": 20}),
    ("cstr_cascade", {"reactors": 6}),
    ("water_ring", {"districts": 10}),
    *(("power_flow", {"case": 300, "areas": areas}) for areas in (3, 4, 8, 16)),
]
CLOSED_LOOPS = [*FIRST_SOLVES[:4], ("cstr_cascade", {"chiller": 58})]
STRATEGIES = "centralized", "qp", "newton"


def first_solves() -> None:
    header("Plant", "Strategy", "Objective", "Rounds", "Seconds", "× centralized")
    for plant in FIRST_SOLVES:
        found = apart(_first_solves, *plant)
        for name, (outcome, rounds, seconds) in found.items():
            label = label_of(*plant) if name == STRATEGIES[0] else ""
            row(label, name, outcome, rounds, f"{seconds:.2f}", f"{seconds / found['centralized'][2]:.1f}")


def closed_loops() -> None:
    header("Plant", "Strategy", "Cost", "Not converged", "First, s", "Median, s", "Worst, s", "Rounds: median, most")
    for plant in CLOSED_LOOPS:
        for name in STRATEGIES:
            row(label_of(*plant) if name == STRATEGIES[0] else "", name, *apart(_closed_loop, *plant, name))


def _build(plant: str, settings: dict[str, Any]) -> Any:
    from dmpc_pyomo import flowsheets

    for name in ("dmpc_pyomo", "pyomo"):
        logging.getLogger(name).setLevel(logging.ERROR)
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    package = "dmpc_pyomo.flowsheets" if plant in flowsheets.__all__ else "hard_plants"
    return importlib.import_module(f"{package}.{plant}").build(**settings)


def _strategy(name: str) -> Any:
    import dmpc_pyomo as dmpc

    return name if name == "centralized" else dmpc.Price(update=name)


def _first_solves(plant: str, settings: dict[str, Any]) -> dict[str, tuple[str, int, float]]:
    """The least time of three, in turns. It leaves out the compilation."""
    from dmpc_pyomo.compiler.formulation import Formulation
    from dmpc_pyomo.planning.planner import Planner, owner_view
    from dmpc_pyomo.planning.registry import strategy_for

    problem, found = Formulation(_build(plant, settings)).problem, {}
    for name in STRATEGIES * 3:
        strategy = strategy_for(_strategy(name))
        planner = Planner(owner_view(problem, strategy), strategy)
        started = time.perf_counter()
        outcome = planner.solve(planner.first_request())
        seconds = min(time.perf_counter() - started, found.get(name, (np.inf,))[-1])
        found[name] = f"{outcome.cost:.7g}" if outcome.converged else "failed", len(outcome.history), seconds
    return found


def _closed_loop(plant: str, settings: dict[str, Any], name: str) -> list[str]:
    import dmpc_pyomo as dmpc

    run = dmpc.simulate(_build(plant, settings), strategy=_strategy(name))
    seconds, rounds, others = run.steps["seconds"], run.steps["rounds"], (run.steps["status"] != "converged").sum()
    times = (f"{one:.3f}" for one in (seconds.iloc[0], seconds.median(), seconds.max()))
    return [f"{run.cost:.6g}", str(others), *times, f"{rounds.median():g}, {rounds.max()}"]
