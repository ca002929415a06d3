"""Ranked limits against a sequence of problems solved by HiGHS and Ipopt, and what ranks cost with no conflict.

python benchmarks/ranks.py [plants]
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np

import dmpc_pyomo as dmpc

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
import ranked_plants  # noqa: E402

STRATEGIES = "price", "centralized"
SAME_PLAN = 1e-3  # of inputs that range from 0 to 2
LOOSER = 1e-6  # a tolerance on each rank's violation, which shows how well the reference itself is determined


def in_conflict(plants):
    seeds = (
        seed for seed in range(10 * plants) if any(ranked_plants.sequence_of_problems(ranked_plants.draw(seed))[1])
    )
    found = {(strategy, factor): [] for strategy in STRATEGIES for factor in (1, 1e6)}
    for _, seed in zip(range(plants), seeds, strict=False):
        data = ranked_plants.draw(seed)
        expected, _ = ranked_plants.sequence_of_problems(data)
        leeway = np.abs(ranked_plants.sequence_of_problems(data, LOOSER)[0] - expected).max()
        for (strategy, factor), results in found.items():
            fs = ranked_plants.flowsheet(data, factor)
            try:
                rounds = dmpc.solve(fs, strategy).rounds
                error = np.abs(ranked_plants.planned_inputs(fs) - expected).max()
            except dmpc.DmpcError as failure:
                print(f"seed {seed}, {strategy}, {factor:g}: {failure}")
                rounds = error = np.nan
            if error > SAME_PLAN:
                print(f"seed {seed}, {strategy}, {factor:g}: off by {error:.2g}, and the reference moves {leeway:.2g}")
            results.append((error, rounds))
    print("| Strategy | Unit | Same plan | Other plan | Failed | Largest difference | Median rounds |")
    for (strategy, factor), results in found.items():
        errors, rounds = np.array(results).T
        counts = [(errors <= SAME_PLAN).sum(), (errors > SAME_PLAN).sum(), np.isnan(errors).sum()]
        cells = [strategy, f"{factor:g}", *counts, f"{np.nanmax(errors):.1e}", f"{np.nanmedian(rounds):g}"]
        print("|", " | ".join(map(str, cells)), "|")


def with_no_conflict(strategy, seeds=range(5), samples=40):
    """The time of a warm sample with ranks, over that with `soft=True` and that with hard limits."""
    seconds = np.zeros(3)
    for seed in seeds:
        data = ranked_plants.draw(seed)
        for limit in data.limits:
            limit.value = 2.0 if limit.is_upper else 0.5
        kinds = {}, {"soft": True}, {"soft": False}
        controllers = [dmpc.Controller(ranked_plants.flowsheet(data, **kind), strategy) for kind in kinds]
        rng = np.random.default_rng(seed)
        for sample in range(samples):
            states = data.start + 0.02 * rng.standard_normal(data.start.shape)
            readings = {f"unit[{i}].x[{j}]": value for (i, j), value in np.ndenumerate(states)}
            for at, controller in enumerate(controllers):
                started = time.process_time()
                assert controller.step(readings).status == "converged"
                seconds[at] += (time.process_time() - started) * (sample > 2)
    print(f"{strategy}: {seconds[0] / seconds[1]:.2f} times soft limits, {seconds[0] / seconds[2]:.2f} times hard ones")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    in_conflict(int(sys.argv[1]) if sys.argv[1:] else 100)
    for name in STRATEGIES:
        with_no_conflict(name)
