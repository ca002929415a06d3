"""Solves plants after seeded edits that change no optimum, and prints each solve that is not right.

    python benchmarks/neutral_edits.py --seeds 0:2500 --strategies price,centralized

It needs the extra `test`, for POUNCE. The exit status is 1 if any answer is wrong.
"""

import argparse
import logging
import multiprocessing
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from neutral_edits import VERDICTS, Case, Result, judge  # noqa: E402


def main() -> int:
    arguments = _arguments()
    first, stop = map(int, arguments.seeds.split(":"))
    strategies = arguments.strategies.split(",")
    options = {"is_mild": arguments.mild, "plant": arguments.plant}
    tally: Counter[tuple[str, str]] = Counter()
    started = time.perf_counter()
    _be_quiet()
    # In a process of its own, since a solver's compiled code cannot be interrupted.
    pool = multiprocessing.Pool(1, _be_quiet)
    for seed in range(first, stop):
        for strategy in strategies:
            try:
                result = pool.apply_async(_judged, (seed, strategy, options)).get(arguments.limit)
            except multiprocessing.TimeoutError:
                pool.terminate()
                pool = multiprocessing.Pool(1, _be_quiet)
                result = _failure(seed, options, "out of time", arguments.limit)
            tally[strategy, result.verdict] += 1
            if result.verdict != "right" or arguments.all:
                parts = [f"seed {seed}", strategy, result.verdict, result.plant, result.edits, result.grounds]
                print(" | ".join([*parts, f"{result.seconds:.2f} s"]), flush=True)
    pool.terminate()
    print("", "| | " + " | ".join(VERDICTS) + " |", "|---" * (len(VERDICTS) + 1) + "|", sep="\n")
    for strategy in strategies:
        print(f"| `{strategy}` | " + " | ".join(str(tally[strategy, verdict]) for verdict in VERDICTS) + " |")
    print(f"\n{tally.total()} solves in {time.perf_counter() - started:.0f} s")
    return int(any(tally[strategy, "wrong"] for strategy in strategies))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", default="0:2500", help="FIRST:STOP, without STOP")
    parser.add_argument("--strategies", default="price,centralized")
    parser.add_argument("--limit", type=float, default=30, help="seconds for a solve and its verdict")
    parser.add_argument("--plant", help="one plant for all seeds, such as four_tank or 'random 7'")
    parser.add_argument("--mild", action="store_true", help="keep all factors near 1, to test the edits themselves")
    parser.add_argument("--all", action="store_true", help="print the right solves too")
    return parser.parse_args()


def _be_quiet() -> None:
    logging.disable(logging.WARNING)


def _judged(seed: int, strategy: str, options: dict[str, Any]) -> Result:
    started = time.perf_counter()
    try:
        return judge(seed, strategy, **options)
    except Exception as error:  # one crash must not end a long run
        return _failure(seed, options, f"crash: {error!r}", time.perf_counter() - started)


def _failure(seed: int, options: dict[str, Any], grounds: str, seconds: float) -> Result:
    case = Case(seed, **options)
    return Result("failed", case.plant, case.edits, grounds, seconds)


if __name__ == "__main__":
    sys.exit(main())
