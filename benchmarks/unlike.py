"""Plants whose units all differ, beside warm-started Ipopt in plain CasADi. Linux only.

Each controller has a process of its own, and they take each sample in turn. The signals have seeded noise.
"""

from __future__ import annotations

import argparse
import importlib
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from contenders import (
    Measured,
    header,
    label_of,
    peak_megabytes,
    require_same_cost,
    rounds_of,
    row,
    side_by_side,
    use_one_thread,
)

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

Case = tuple[str, dict[str, int]]  # a module of `unlike_plants`, and the settings of its `describe`

CASES: dict[str, Case] = {
    "site12": ("chemical_site", {"units": 12}),
    "site40": ("chemical_site", {"units": 40}),
    "columns10": ("columns", {"horizon": 10}),
    "columns20": ("columns", {"horizon": 20}),
    "district": ("district", {"buildings": 6}),
}
PEER = "CasADi"
CONTROLLERS = PEER, "price", "centralized"
# The timed peer stops at 1e-6, where its barrier still shows in the district's cost. This one gives the cost to meet.
EXACT_PEER, EXACT_TOLERANCE = "CasADi to 1e-9", 1e-9
SAMPLES = 10
SIMULATION_TOLERANCE = 1e-10  # far below the controllers' own, so that it does not show in the costs


def unlike(names: Iterable[str] = CASES, samples: int = SAMPLES) -> None:
    """Times are CPU time. The peer's rounds are Ipopt's iterations."""
    header(
        *("Plant", "Controller", "Mean warm sample, ms", f"× {PEER}", f"First sample, × {PEER}"),
        *(f"Worst warm sample, × {PEER}", "Build, s", f"× {PEER}", "Peak MB", "Rounds: median, most", "Cost"),
    )
    for case in (CASES[name] for name in names):
        found = side_by_side(*((_closed_loop, case, name, samples, time.process_time) for name in CONTROLLERS))
        peer = found[0]
        (exact,) = side_by_side((_closed_loop, case, EXACT_PEER, samples, time.process_time))
        for name, one in zip(CONTROLLERS, found, strict=True):
            row(
                label_of(*case) if name == PEER else "",
                name,
                f"{1000 * _mean_warm(one):.1f}",
                f"{_mean_warm(one) / _mean_warm(peer):.2f}",
                f"{one.times[0] / peer.times[0]:.2f}",
                f"{max(one.times[1:]) / max(peer.times[1:]):.2f}",
                f"{one.build_seconds:.2f}",
                f"{one.build_seconds / peer.build_seconds:.2f}",
                f"{one.megabytes:,.0f}",
                rounds_of(one),
                f"{one.cost:.6g}",
            )
            if name != PEER:
                require_same_cost(name, one, EXACT_PEER, exact)


def cores(samples: int = SAMPLES) -> None:
    """The mean warm sample of `price`, by the wall clock."""
    header("Plant", "On", "Mean warm sample, ms", "Speed-up")
    case = CASES["site40"]
    loop = case, "price", samples, time.perf_counter
    ways = {
        "one core": (_closed_loop, *loop),
        "two workers": (_closed_loop, *loop, 2),
        "two threads": (_with_threads, *loop),
    }
    found = side_by_side(*ways.values())
    for way, one in zip(ways, found, strict=True):
        label = label_of(*case) if one is found[0] else ""
        row(label, way, f"{1000 * _mean_warm(one):.1f}", f"{_mean_warm(found[0]) / _mean_warm(one):.2f}")
        require_same_cost(way, one, "one core", found[0])


def _with_threads(*arguments: Any) -> Iterator[Measured]:
    """An experiment that the product does not offer: its compiled loops let go of Python's lock."""
    import numpy as np

    from dmpc_pyomo.agent.host import Host

    with ThreadPoolExecutor(2, initializer=np.seterr, initargs=("ignore",)) as pool:

        def answer(host: Any, requests: dict[int, Any]) -> dict[int, Any]:
            replies = pool.map(lambda number: host._batches[number].answer(requests[number]), requests)
            return dict(zip(requests, replies, strict=True))

        Host.answer = answer
        yield from _closed_loop(*arguments)


def _mean_warm(measured: Measured) -> float:
    return statistics.mean(measured.times[1:])


class _Ours:
    """A `Controller`, behind the peer's methods."""

    def __init__(self, controller: Any, names: tuple[list[str], list[str], list[str]], has_forecast: bool) -> None:
        self._controller, self._has_forecast = controller, has_forecast
        self._states, self._inputs, self._signals = names

    def move(self, states: Any, last: Any, forecast: Any) -> list[float]:
        signals = dict(zip(self._signals, (forecast.T if self._has_forecast else forecast[0]).tolist(), strict=True))
        self._move = self._controller.step(dict(zip(self._states, states.tolist(), strict=True)), signals)
        return [self._move.inputs[name] for name in self._inputs]

    def outcome(self) -> tuple[bool, int]:
        return self._move.status == "converged", self._move.rounds


def _builder(case: Case, plant: Any, name: str, workers: int | None, stack: ExitStack) -> Callable[[], Any]:
    """What builds the controller. Its libraries are imported here, which is no part of building."""
    if name in (PEER, EXACT_PEER):
        from peer_unlike import Peer

        return partial(Peer, plant) if name == PEER else partial(Peer, plant, EXACT_TOLERANCE)

    from unlike_plants import chemical_site, declaration

    import dmpc_pyomo as dmpc
    from dmpc_pyomo.flowsheets.chemical_site import build

    if case[0] == "chemical_site":
        declare, names = partial(build, **case[1]), chemical_site.built_in_names(plant)
    else:
        declare, names = partial(declaration.declare, plant), declaration.names_of(plant)

    def controller() -> _Ours:
        return _Ours(stack.enter_context(dmpc.Controller(declare(), name, workers=workers)), names, plant.has_forecast)

    return controller


def _closed_loop(
    case: Case, name: str, samples: int, clock: Callable[[], float], workers: int | None = None
) -> Iterator[Measured]:
    """Pauses after each sample, with what has been measured so far."""
    import casadi as ca
    import numpy as np

    plant = importlib.import_module(f"unlike_plants.{case[0]}").describe(**case[1])
    x, u, s = plant.symbols()
    rates, cost, _ = plant.equations(x, u, s)
    ode, options = (
        {"x": x, "p": ca.vertcat(u, s), "ode": rates},
        dict.fromkeys(("abstol", "reltol"), SIMULATION_TOLERANCE),
    )
    integrate = ca.integrator("plant", "cvodes", ode, 0, plant.sample_time, options)
    cost_of, random = ca.Function("cost", [x, u, s], [cost]), np.random.default_rng(0)
    states, last, move_weights = plant.states[:, 0], plant.inputs[:, 0], plant.inputs[:, 3]
    with ExitStack() as stack:
        build = _builder(case, plant, name, workers, stack)
        started = clock()
        controller = build()
        measured = Measured(times=[], build_seconds=clock() - started, cost=0.0, rounds=[], megabytes=0.0)
        for sample in range(samples):
            forecast = plant.forecast(sample)
            started = clock()
            inputs = np.array(controller.move(states, last, forecast))
            measured.times.append(clock() - started)
            is_converged, rounds = controller.outcome()
            if not is_converged:
                sys.exit(f"{name} did not converge in sample {sample} of {label_of(*case)}.")
            felt = forecast[0] + plant.noise * random.standard_normal(len(plant.noise))
            states = integrate(x0=states, p=np.r_[inputs, felt])["xf"].full().ravel()
            measured.cost += float(cost_of(states, inputs, forecast[0])) + move_weights @ (inputs - last) ** 2
            measured.rounds.append(rounds)
            measured.megabytes, last = peak_megabytes(), inputs
            yield measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(CASES)} (the default), or cores")
    parser.add_argument("--samples", type=int, default=SAMPLES, help=f"of each closed loop; default: {SAMPLES}")
    arguments = parser.parse_args()
    parts = arguments.parts or list(CASES)
    if unknown := set(parts) - {*CASES, "cores"}:
        parser.error(f"there is no part {unknown.pop()!r}")
    if arguments.samples < 2:
        parser.error("--samples must be at least 2, since the first is not warm")
    use_one_thread()
    if names := [part for part in parts if part in CASES]:
        unlike(names, arguments.samples)
    if "cores" in parts:
        cores(arguments.samples)


if __name__ == "__main__":
    main()
