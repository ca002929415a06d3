"""Runs the live service on a plant whose devices fail at random, in virtual time, and lists every breach of its rules.

python benchmarks/live_faults.py --samples 200000 --folder /dev/shm
"""

from __future__ import annotations

import argparse
import logging
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from faulty_plant import episode

_SHOWN = 3  # breaches of one seed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000, help="that the service takes, in all")
    parser.add_argument("--periods", type=int, default=500, help="of the plant of one seed")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--folder", help="for the records, each of which is deleted; /dev/shm spares the disk")
    given = parser.parse_args()
    logging.disable()
    started = time.process_time()
    totals: Counter[str] = Counter()
    slowest_return = 0
    while totals["samples"] < given.samples:
        seed = given.first_seed + totals["seeds"]
        with tempfile.TemporaryDirectory(dir=given.folder) as folder:
            outcomes = episode(seed, given.periods, folder)
        for breach in outcomes.breaches[:_SHOWN]:
            print(f"Seed {seed}: {breach}", flush=True)
        totals.update(seeds=1, samples=outcomes.samples, writes=outcomes.writes, breaches=len(outcomes.breaches))
        totals.update(events=outcomes.events.total(), restarts=outcomes.events["restart"] + outcomes.events["kill"])
        totals.update(f"of the rule '{breach.partition(',')[0]}'" for breach in outcomes.breaches)
        slowest_return = max(slowest_return, outcomes.slowest_return)
    print(", ".join(f"{count:,} {what}" for what, count in totals.items()))
    print(f"Control was back by sample {slowest_return} after a fault. CPU: {time.process_time() - started:.0f} s.")
    return int(totals["breaches"] > 0)


if __name__ == "__main__":
    sys.exit(main())
