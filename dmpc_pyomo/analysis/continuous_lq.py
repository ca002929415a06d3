"""Prediction-driven coordination of continuous-time LQ controllers (Marcos, chapter 2)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.analysis import arguments
from dmpc_pyomo.analysis.arguments import Array, Subsystems
from dmpc_pyomo.analysis.lq.problem import LQProblem, checked_problem
from dmpc_pyomo.analysis.lq.riccati import hamiltonian
from dmpc_pyomo.analysis.lq.sweeps import LqCoordinator, LqResponder

_MOST_INTERVALS = 200_000


@dataclass(frozen=True, eq=False)
class LQSolution:
    """The result of `coordinate_lq`, which is the plan of its last round.

    Attributes:
        converged: Whether the rounds converged.
        reason: Why not.
        rounds: How many there were.
        gamma: The weight of the proximal term.
        cost: The plan's cost.
        inputs: The inputs by time.
        states: The states by time.
        prices: The costates by time.
        history: Each round's cost, and the length of its step.

    Example:
        ```python
        a, b, pairs = [[-1, 0.5], [0.2, -1]], np.eye(2), [([0], [0]), ([1], [1])]
        dmpc.coordinate_lq((a, b), pairs, state_weight=1, input_weight=1, final_time=5, initial_state=1).inputs
        ```
    """

    converged: bool
    reason: str
    rounds: int
    gamma: float
    cost: float
    inputs: pd.DataFrame = field(repr=False)
    states: pd.DataFrame = field(repr=False)
    prices: pd.DataFrame = field(repr=False)
    history: pd.DataFrame = field(repr=False)


def lq_threshold(
    system: Any,
    subsystems: Subsystems,
    *,
    state_weight: ArrayLike,
    input_weight: ArrayLike,
    final_time: float,
) -> float:
    """Find the gamma above which condition C1 holds, so that `coordinate_lq` converges from any start.

    Args:
        system: The matrices (A, B), or a continuous python-control state-space system.
        subsystems: Pairs (inputs, states), by index or name.
        state_weight: Q, as a matrix, its diagonal or one number.
        input_weight: R, likewise.
        final_time: The end of the horizon.

    Returns:
        The threshold, which is 0 if no proximal term is needed.

    Raises:
        DmpcError: An argument is wrong.

    Example:
        ```python
        a, b, pairs = [[-1, 0.5], [0.2, -1]], np.eye(2), [([0], [0]), ([1], [1])]
        dmpc.lq_threshold((a, b), pairs, state_weight=1, input_weight=1, final_time=5)
        ```
    """
    return checked_problem(system, subsystems, state_weight, input_weight, final_time).threshold()


def coordinate_lq(
    system: Any,
    subsystems: Subsystems,
    *,
    state_weight: ArrayLike,
    input_weight: ArrayLike,
    final_time: float,
    initial_state: ArrayLike = 0.0,
    setpoint: ArrayLike = 0.0,
    gamma: float | None = None,
    tol: float = 1e-6,
    max_rounds: int = 1000,
    intervals: int | None = None,
    strict: bool = True,
) -> LQSolution:
    """Minimise the integral of (|setpoint - x|²_Q + |u|²_R) / 2 for x' = A x + B u, by coordination.

    Args:
        system: The matrices (A, B), or a continuous python-control state-space system.
        subsystems: Pairs (inputs, states), by index or name.
        state_weight: Q, as a matrix, its diagonal or one number.
        input_weight: R, likewise.
        final_time: The end of the horizon.
        initial_state: x at time 0.
        setpoint: The constant target of x.
        gamma: The weight of the proximal term. By default one that meets condition C1.
        tol: Stop when a round changes the inputs by no more, in the L2 norm over the horizon.
        max_rounds: The most rounds.
        intervals: The steps of the time grid. By default enough for the fastest mode, and at least 1000.
        strict: Raise `ConvergenceError` if the rounds diverge or run out. If False, return the last round.

    Returns:
        The last round's plan.

    Raises:
        DmpcError: An argument is wrong.
        ConvergenceError: The rounds diverge or run out, and `strict` is set.

    Example:
        ```python
        a, b, pairs = [[-1, 0.5], [0.2, -1]], np.eye(2), [([0], [0]), ([1], [1])]
        dmpc.coordinate_lq((a, b), pairs, state_weight=1, input_weight=1, final_time=5, initial_state=1).cost
        ```
    """
    problem = checked_problem(system, subsystems, state_weight, input_weight, final_time)
    start = arguments.vector("initial_state", initial_state, len(problem.a), "state")
    target = arguments.vector("setpoint", setpoint, len(problem.a), "state")
    tol = arguments.number("tol", tol)
    max_rounds = arguments.count("max_rounds", max_rounds)
    gamma = problem.automatic_gamma() if gamma is None else arguments.number("gamma", gamma, zero_allowed=True)
    intervals = _enough_intervals(problem, gamma) if intervals is None else intervals
    time = np.linspace(0, problem.final_time, arguments.count("intervals", intervals) + 1)
    if time[1] * np.linalg.eigvals(problem.a).real.max() >= 1:
        raise DmpcError(f"{intervals} intervals cannot follow the plant's unstable mode. Raise intervals.")
    with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported as divergence
        solution = _iterate(problem, time, LqCoordinator(problem, time, start, target), gamma, tol, max_rounds)
    if strict and not solution.converged:
        raise ConvergenceError(solution.reason)
    return solution


def _iterate(
    problem: LQProblem, time: Array, coordinator: LqCoordinator, gamma: float, tol: float, max_rounds: int
) -> LQSolution:
    def inner(first: Array, second: Array) -> float:
        return float(np.trapezoid(np.einsum("ti,ti->t", first, second), dx=time[1]))

    local = [(own, LqResponder(*problem.local(own, x, gamma), time)) for own, x in problem.partition if own]
    central = LqResponder(problem.a, problem.b, problem.q, problem.r, time)
    inputs = np.zeros((len(time), len(problem.r)))
    states, prices = coordinator.predict(inputs)
    slope = prices @ problem.b
    rounding = 1e-20 * inner(np.abs(states) @ np.abs(problem.q), np.abs(states))
    history: list[tuple[float, float]] = []
    smallest = np.inf
    converged = False
    diverged = False
    while not (converged or diverged) and len(history) < max_rounds:
        change = np.zeros_like(inputs)
        for own, responder in local:
            change[:, own] = responder.change(slope[:, own])
        # The step's size in the local Hessians' norm never grows while C1 holds.
        size = abs(inner(slope, change))
        step = np.sqrt(inner(change, change))
        inputs = inputs + change
        states, prices = coordinator.predict(inputs)
        slope = inputs @ problem.r + prices @ problem.b
        error = states - coordinator.setpoint
        cost = (inner(error @ problem.q, error) + inner(inputs @ problem.r, inputs)) / 2
        history.append((cost, step))
        smallest = min(smallest, size)
        diverged = not np.isfinite(cost) or size > 100 * smallest + 1e-20 * cost + rounding
        if step <= tol and not diverged:
            # A large gamma, or small units, make every step short, however far the optimum is.
            converged = abs(inner(slope, central.change(slope))) / 2 <= 0.01 * cost + rounding

    rounds = len(history)
    index = pd.Index(time, name="time")
    return LQSolution(
        converged=converged,
        reason="" if converged else _failure(problem, gamma, rounds, diverged),
        rounds=rounds,
        gamma=gamma,
        cost=cost,
        inputs=pd.DataFrame(inputs, index, problem.input_names),
        states=pd.DataFrame(states, index, problem.state_names),
        prices=pd.DataFrame(prices, index, problem.state_names),
        history=pd.DataFrame(history, pd.RangeIndex(1, rounds + 1, name="round"), ["cost", "step"]),
    )


def _failure(problem: LQProblem, gamma: float, rounds: int, diverged: bool) -> str:
    what = f"The coordination {'diverges' if diverged else 'has not converged'} after {rounds} rounds"
    try:
        threshold = problem.threshold()
    except ConvergenceError as error:
        return f"{what}. {error}"
    if gamma < threshold:
        return (
            f"{what}: gamma = {gamma:.6g} fails condition C1, which needs more than {threshold:.6g}. "
            "Raise gamma, or leave it out to have it chosen."
        )
    mend = (
        "The time grid is too coarse for this gamma: raise intervals or gamma."
        if diverged
        else "Raise max_rounds or tol; rounds are slow just above the threshold, and far above it."
    )
    return f"{what}, though gamma = {gamma:.6g} meets condition C1 (threshold {threshold:.6g}). {mend}"


def _enough_intervals(problem: LQProblem, gamma: float) -> int:
    generators = [problem.a, hamiltonian(problem.a, problem.b, problem.q, problem.r)]
    generators += [hamiltonian(*problem.local(own, x, gamma)) for own, x in problem.partition if own and x]
    rate = max(np.abs(np.linalg.eigvals(generator)).max() for generator in generators)
    needed = int(np.ceil(20 * rate * problem.final_time))
    if needed > _MOST_INTERVALS:
        raise DmpcError(
            f"The fastest mode, with time constant {1 / rate:.3g}, needs {needed} intervals. "
            "Shorten final_time, remove that mode, or give intervals yourself."
        )
    return max(needed, 1000)
