"""Newton's method for as many equations as unknowns.

It is ours because the callers keep a factorisation from one solve to the next, which SciPy's and CasADi's root
finders cannot take. Progress is judged by the length of the next step, so the units of the equations do not matter
(Deuflhard's natural monotonicity test).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Inverse = Callable[[np.ndarray], np.ndarray]  # multiplies by the inverse of a Jacobian

_MOST_STEPS = 50
_MOST_HALVINGS = 12
_EXACT = 1e-13  # of the sizes: a step that changes nothing
_ROUNDOFF = 1e-9  # of the sizes: a step below this that no longer shrinks is noise
_GOOD_RATE = 0.1  # a factorisation is kept for as long as each step is this much shorter than the last


def find_root(
    residuals: Callable[[np.ndarray], np.ndarray],
    factorise: Callable[[np.ndarray], Inverse | None],
    start: np.ndarray,
    sizes: np.ndarray,
    inverse: Inverse | None = None,
    bounds: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf),
) -> np.ndarray | None:
    """Where the residuals vanish, or None. `factorise` gives None if it is singular. `inverse` is from nearby."""
    values = start
    errors = residuals(start)
    is_fresh = False

    def length(step: np.ndarray) -> float:
        return float(np.abs(step / np.maximum(sizes, np.abs(values))).max(initial=0.0))

    for _ in range(_MOST_STEPS):
        if inverse is None:
            inverse = factorise(values)
            is_fresh = True
        if inverse is None or not np.isfinite(size := length(step := inverse(errors))):
            return None
        if size < _EXACT:
            return values
        for halvings in range(_MOST_HALVINGS if is_fresh and size > _ROUNDOFF else 1):
            trial = np.clip(values - step / 2**halvings, *bounds)
            rate = length(inverse(trial_errors := residuals(trial))) / size
            if rate < 1:
                break
        if size < _ROUNDOFF and not rate < 0.5:
            return values
        if rate < 1 or is_fresh:
            values = trial
            errors = trial_errors
        inverse = inverse if rate < _GOOD_RATE else None
        is_fresh = False
    return None
