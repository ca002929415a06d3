"""On/off pumps with tanks, a tariff and one feeder: `price` against HiGHS on the same problem written as matrices.

    python benchmarks/pumps.py seeds [COUNT [HORIZON [SECONDS]]]    plants of 5 to 20 pumps
    python benchmarks/pumps.py large [PUMPS [HORIZON [SECONDS]]]    one large plant

SECONDS limits HiGHS, whose best plan is then not always proved optimal. Times are those of the processor.
"""

import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

import pump_stations  # noqa: E402

import dmpc_pyomo as dmpc  # noqa: E402


def ours(plant: object, strategy: object) -> tuple[float | None, float]:
    """The cost of the plan, checked in the matrices, and the seconds."""
    started = time.process_time()
    try:
        cost = pump_stations.checked_cost(plant, dmpc.solve(pump_stations.as_flowsheet(plant), strategy))
    except (dmpc.InfeasibleError, dmpc.ConvergenceError):
        cost = None
    return cost, time.process_time() - started


def compared(plant: object, seconds: int) -> tuple[float | None, object]:
    cost, spent = ours(plant, "price")
    started = time.process_time()
    highs = pump_stations.by_highs(plant, time_limit=seconds)
    shown = ["none" if one is None else f"{one:.2f}" for one in (cost, highs.fun, highs.mip_dual_bound)]
    print(
        f"{plant.count} pumps: price {shown[0]} in {spent:.1f} s; "
        f"HiGHS {shown[1]}, with a bound of {shown[2]}, in {time.process_time() - started:.1f} s",
        flush=True,
    )
    return cost, highs


def seeds(count: int = 30, horizon: int = 12, seconds: int = 30) -> None:
    results = [compared(pump_stations.draw(seed, horizon=horizon), seconds) for seed in range(count)]
    feasible = [(cost, highs) for cost, highs in results if highs.fun is not None]
    print(
        f"HiGHS has a plan for {len(feasible)}, and price for {sum(cost is not None for cost, _ in feasible)} of those."
    )
    for name in "fun", "mip_dual_bound":
        gaps = [100 * (cost / highs[name] - 1) for cost, highs in feasible if cost is not None]
        what = "plan" if name == "fun" else "bound"
        print(f"Above HiGHS's {what}: {statistics.median(gaps):.2f} % at the median, and {max(gaps):.2f} % at most.")


def large(pumps: int = 200, horizon: int = 12, seconds: int = 60) -> None:
    compared(pump_stations.draw(0, pumps, horizon), seconds)


if __name__ == "__main__":
    {"seeds": seeds, "large": large}[sys.argv[1]](*map(int, sys.argv[2:]))
