"""The least gain that one quadratic storage function x'Px proves for several closed loops.

Slow poles, high gains and hidden modes make this semidefinite program ill-conditioned, and solvers then
report values that are too low. So the solver only proposes P: the gain is computed from P afterwards.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov, solve_triangular

from dmpc_pyomo._errors import ConvergenceError, require
from dmpc_pyomo.analysis.arguments import Array
from dmpc_pyomo.analysis.gain.peak_gain import balancing_scale
from dmpc_pyomo.analysis.realization import Realization

_MARGINS = (1e-7, 1e-7, 1e-6, 1e-5, 1e-4)
_AGREEMENT = 1e-5


def common_gain(loops: list[Realization], worst_norm: float) -> float:
    """The bound for stable loops whose largest norm is `worst_norm`; infinite if they share no P."""
    scale = balancing_scale(loops)
    balanced = _balanced([loop._replace(c=loop.c / worst_norm).rescaled(scale) for loop in loops])
    loops = balanced
    unit = worst_norm
    best = np.inf
    for margin in _MARGINS:
        proposal = _propose(loops, margin)
        if proposal is None:
            break
        storage, claimed = proposal
        proven = max(_proven_gain(loop, storage) for loop in loops)
        best = min(best, unit * proven)
        if best <= unit * claimed * (1 + _AGREEMENT):
            break
        # Solve again where this answer is P = I and a gain of 1.
        root = _root(storage, 1e-9).T / claimed
        loops = [loop._replace(c=loop.c / claimed).transformed(root, np.linalg.inv(root)) for loop in loops]
        unit *= claimed
    if best < np.inf:
        return max(best, worst_norm)
    if _share_no_lyapunov_function(balanced):
        return np.inf
    raise ConvergenceError(
        f"Clarabel found no bound that passes the check; the worst vertex's norm is {worst_norm:.6g}. The "
        "loop is nearly unstable or badly scaled: change move_weight, or bring the vertices closer together."
    )


def _root(matrix: Array, floor: float) -> Array:
    """A factor F with F F' = matrix, once its eigenvalues are raised to `floor` times the largest."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(np.maximum(values, floor * values[-1]))


def _balanced(loops: list[Realization]) -> list[Realization]:
    """One change of states for all, since they share P, that balances their mean Gramians."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rough Gramians will do: they only choose coordinates
        reach = np.mean([solve_discrete_lyapunov(a, b @ b.T) for a, b, _ in loops], axis=0)
        sight = np.mean([solve_discrete_lyapunov(a.T, c.T @ c) for a, _, c in loops], axis=0)
    reach_root = _root(reach, 1e-10)
    sight_root = _root(sight, 1e-10)
    _, hankel, right = np.linalg.svd(sight_root.T @ reach_root)
    backward = reach_root @ right.T / np.sqrt(hankel)
    return [loop.transformed(np.linalg.inv(backward), backward) for loop in loops]


def _rate_scale(loop: Realization) -> Array:
    """A congruence that gives slow and fast modes the same size in the inequality."""
    identity = np.eye(len(loop.a))
    _, rates, directions = np.linalg.svd(loop.a - identity)
    return directions.T / np.sqrt(np.minimum(rates, 1))


def _propose(loops: list[Realization], margin: float) -> tuple[Array, float] | None:
    cp = require("cvxpy", "robust", "Robustness analysis with several plants")
    states, inputs = loops[0].b.shape
    storage = cp.Variable((states, states), symmetric=True)
    squared_gain = cp.Variable()
    constraints = []
    for loop in loops:
        scale = block_diag(_rate_scale(loop), np.eye(inputs))
        now = scale[:states]
        setpoint = scale[states:]
        after = np.hstack([loop.a, loop.b]) @ scale
        error = loop.c @ now
        supply = squared_gain * (setpoint.T @ setpoint) - error.T @ error - margin * np.eye(len(scale))
        constraints.append(_decrease(cp, storage, now, after) + supply >> 0)  # P > 0 follows from stability
    if not _solved(cp, cp.Problem(cp.Minimize(squared_gain), constraints)) or squared_gain.value <= 0:
        return None
    return storage.value, float(np.sqrt(squared_gain.value))


def _share_no_lyapunov_function(loops: list[Realization]) -> bool:
    """Unlike the gain's program this one always has a solution, whose sign answers."""
    cp = require("cvxpy", "robust", "Robustness analysis with several plants")
    identity = np.eye(len(loops[0].a))
    storage = cp.Variable(identity.shape, symmetric=True)
    decay = cp.Variable()
    constraints = [storage >> 0, cp.trace(storage) == len(identity)]
    for loop in loops:
        scale = _rate_scale(loop)
        constraints.append(_decrease(cp, storage, scale, loop.a @ scale) >> decay * identity)
    return _solved(cp, cp.Problem(cp.Maximize(decay), constraints)) and decay.value < 1e-7


def _decrease(cp: Any, storage: Any, now: Array, after: Array) -> Any:
    """now' P now - after' P after, as one linear map of P, which CVXPY compiles fastest."""
    size = now.shape[1]
    operator = np.kron(now.T, now.T) - np.kron(after.T, after.T)
    return cp.reshape(operator @ cp.vec(storage, order="C"), (size, size), order="C")


def _solved(cp: Any, problem: Any) -> bool:
    require("clarabel", "robust", "Robustness analysis with several plants")
    # The program is scaled already, and Clarabel's own scaling more often spoils that than helps.
    for equilibrate in (False, True):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, warm_start=False, equilibrate_enable=equilibrate)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return True
    return False


def _proven_gain(loop: Realization, storage: Array) -> float:
    """The least gain at which this P satisfies the loop's inequality, by a Schur complement."""
    a, b, c = loop
    try:
        slack = np.linalg.cholesky(storage - a.T @ storage @ a - c.T @ c)
    except np.linalg.LinAlgError:
        return np.inf
    cross = solve_triangular(slack, a.T @ storage @ b, lower=True)
    return float(np.sqrt(np.linalg.eigvalsh(b.T @ storage @ b + cross.T @ cross)[-1]))
