"""`models.identify` on made-up plant tests, against the true responses and against plain least squares.

    python benchmarks/identification.py [SEEDS [CASE ...]]

An error is the root mean square over all coefficients, in per cent of the true ones'. "held" is the share of the true
coefficients that lie in their 95 % intervals. Times are those of the processor.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from plant_tests import INPUTS, OUTPUTS, SETTLING, least_squares, plant_test  # noqa: E402

from dmpc_pyomo import models  # noqa: E402

CASES = {
    "exact": {"noise": 0.0},
    "white noise": {},
    "loud noise": {"noise": 1.5},
    "coloured noise": {"colour": 0.9},
    "drift": {"drift": 0.1},
    "short record": {"samples": 150},
    "a third missing": {"missing": 1 / 3},
    "spikes": {"spikes": 5},
    "integrating": {"integrating": True, "drift": 0.1},
}


class Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.said.append(record.getMessage())


def error(found: np.ndarray, true: np.ndarray) -> float:
    return 100 * float(np.linalg.norm(found - true) / np.linalg.norm(true))


def main(seeds: int, cases: list[str]) -> None:
    warnings = Warnings()
    logging.getLogger("dmpc_pyomo").addHandler(warnings)
    print("| record | error, median | worst | least squares, median | held | warned | seconds |")
    print("|---|---|---|---|---|---|---|")
    for case in cases:
        options = CASES[case]
        integrating = OUTPUTS if options.get("integrating") else []
        rows = []
        for seed in range(seeds):
            record, true = plant_test(seed, **options)
            warnings.said.clear()
            started = time.process_time()
            model = models.identify(record, INPUTS, OUTPUTS, SETTLING, integrating=integrating)
            seconds = time.process_time() - started
            held = np.mean(np.abs(model.coefficients - true) <= 1.96 * model.standard_errors)
            plain = least_squares(record, bool(integrating))
            rows.append((error(model.coefficients, true), error(plain, true), held, bool(warnings.said), seconds))
        ours, plain, held, warned, seconds = np.transpose(rows)
        print(
            f"| {case} | {np.median(ours):.1f} % | {ours.max():.1f} % | {np.median(plain):.1f} % | "
            f"{100 * held.mean():.0f} % | {warned.sum():.0f} of {seeds} | {seconds.mean():.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10, sys.argv[2:] or list(CASES))
