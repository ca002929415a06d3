"""Small convex mixed-integer QPs, by branch and bound on PIQP.

HiGHS takes no such problems, and a node of Bonmin costs some twenty times one of these.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import piqp
from scipy import sparse

_WHOLE = 1e-5  # a value this near to a whole number is that number
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 60  # it needs about 15 where there is a solution


def search_quadratic(
    hessian: Any,
    gradient: np.ndarray,
    rows: Any,
    limits: tuple[np.ndarray, np.ndarray],
    is_integer: np.ndarray,
    gap: float,
    nodes: int,
    seconds: float | None,
) -> np.ndarray | None:
    """The best x found for x'Hx/2 + g'x, or None. The `limits` cover x, and then `rows` times x.

    The search ends after so many nodes or seconds, and passes over what cannot gain more than `gap`.
    """
    count = len(gradient)
    rows = sparse.csr_matrix(rows)
    until = time.perf_counter() + (seconds or math.inf)
    (lower, least), (upper, most) = (np.split(side, [count]) for side in limits)
    is_equality = least == most
    is_limited = ~is_equality & (np.isfinite(least) | np.isfinite(most))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = _TOLERANCE
    solver.settings.max_iter = _MOST_ITERATIONS
    equalities = sparse.csc_matrix(rows[is_equality]), least[is_equality]
    inequalities = sparse.csc_matrix(rows[is_limited]), least[is_limited], most[is_limited]
    solver.setup(sparse.csc_matrix(hessian), gradient, *equalities, *inequalities, lower, upper)
    best = None
    best_cost = math.inf
    stack = [(-math.inf, lower, upper)]
    is_diving = False
    while stack and nodes and time.perf_counter() < until:
        if best is not None and not is_diving:  # depth first until there is a plan, then dives from the least bound
            stack.sort(key=lambda node: -node[0])
        (bound, lower, upper) = stack.pop()
        is_diving = False
        if bound >= best_cost - gap:
            continue
        nodes -= 1
        solver.update(x_l=lower, x_u=upper)
        if solver.solve() != piqp.PIQP_SOLVED or (cost := solver.result.info.primal_obj) >= best_cost - gap:
            continue
        x = np.clip(solver.result.x, lower, upper)
        fractions = is_integer * np.abs(x - np.round(x))
        if fractions[at := fractions.argmax()] <= _WHOLE:
            best = x
            best_cost = cost
            continue
        above = lower.copy()
        below = upper.copy()
        above[at], below[at] = math.ceil(x[at]), math.floor(x[at])
        children = [(cost, above, upper), (cost, lower, below)]
        stack += children if x[at] % 1 < 0.5 else children[::-1]
        is_diving = True
    return best
