"""Solves seeded plants that mix the features of the language, and judges each answer in a plain Pyomo model.

    python benchmarks/differential.py [COUNT [FIRST_SEED]]

It needs the extra `test`, for POUNCE. The exit status is 1 if any answer is wrong.
"""

import logging
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from random_plants import CONTENDERS, judge  # noqa: E402

VERDICTS = ("right", "refused", "failed", "wrong", "unsure")


def main(count: int = 2000, first: int = 0) -> int:
    logging.disable(logging.WARNING)
    tally: Counter[tuple[str, str]] = Counter()
    for seed in range(first, first + count):
        for contender in CONTENDERS:
            verdict, grounds = judge(seed, contender)
            tally[contender, verdict] += 1
            if verdict not in ("right", "refused"):
                print(f"seed {seed}, {contender}, {verdict}: {grounds}", flush=True)
        if (seed + 1) % 100 == 0:
            print(f"{seed + 1 - first} plants: {dict(tally)}", file=sys.stderr, flush=True)
    print("", "| | " + " | ".join(VERDICTS) + " |", "|---" * (len(VERDICTS) + 1) + "|", sep="\n")
    for contender in CONTENDERS:
        print(f"| `{contender}` | " + " | ".join(str(tally[contender, verdict]) for verdict in VERDICTS) + " |")
    return int(any(tally[contender, "wrong"] for contender in CONTENDERS))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
