"""The move weights, and the decomposition, with the least robust gain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from dmpc_pyomo._errors import ConvergenceError, DmpcError
from dmpc_pyomo.analysis import arguments
from dmpc_pyomo.analysis.arguments import Array, Subsystems
from dmpc_pyomo.analysis.gain.loop import SingularLawError
from dmpc_pyomo.analysis.gain.peak_gain import peak_gain
from dmpc_pyomo.analysis.robust import RobustGain, Study, robust_gain


@dataclass(frozen=True)
class Decomposition:
    """A candidate for `rank_decompositions` that has its own controller model or strategy.

    Args:
        subsystems: Pairs (inputs, outputs), by index or name.
        model: The controller's model for this candidate.
        strategy: The strategy for this candidate.

    Example:
        ```python
        dmpc.Decomposition([([0], [1]), ([1], [0])], strategy="decentralized")
        ```
    """

    subsystems: Subsystems | None = None
    model: Any = None
    strategy: str | None = None


def tune_move_weights(
    model: Any,
    plants: Any,
    subsystems: Subsystems | None = None,
    strategy: str = "nash",
    horizon: int = 20,
    control_horizon: int = 5,
    *,
    setpoint_filter: float = 0.99,
    error_weight: ArrayLike = 1.0,
    bounds: tuple[float, float] = (1e-8, 1e4),
) -> RobustGain:
    """Search for the move weights, one for each input, that minimise `robust_gain`.

    Args:
        model: The controller's model, a discrete python-control system.
        plants: The vertex plants, all in the same states.
        subsystems: Pairs (inputs, outputs), by index or name.
        strategy: "centralized", "decentralized" or "nash".
        horizon: The samples predicted.
        control_horizon: The moves planned.
        setpoint_filter: The pole of the first-order filter on the set-point.
        error_weight: The weight of the tracking error in the bound.
        bounds: The least and the largest move weight to try.

    Returns:
        The best gain found, with its weights. It is a valid bound, but may be a local minimum, and is infinite if no
        weights tried give a finite one.

    Raises:
        DmpcError: An argument is wrong.

    Example:
        ```python
        model = control.c2d(control.ss(-np.eye(2), [[1, 0.5], [0.3, 1]], np.eye(2), 0), 0.5)
        dmpc.tune_move_weights(model, [model], bounds=(0.1, 1)).move_weight
        ```
    """
    limits = arguments.finite("bounds", bounds)
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise DmpcError(f"bounds is {bounds!r}. Give (lowest, highest), with 0 < lowest < highest.")
    study = Study(model, plants, subsystems, strategy, horizon, control_horizon, setpoint_filter, error_weight)
    return _Search(study, limits).run()


def rank_decompositions(
    model: Any,
    plants: Any,
    candidates: Mapping[str, Subsystems | Decomposition],
    strategy: str = "nash",
    horizon: int = 20,
    control_horizon: int = 5,
    move_weight: ArrayLike | None = None,
    setpoint_filter: float = 0.99,
    error_weight: ArrayLike = 1.0,
    *,
    bounds: tuple[float, float] = (1e-8, 1e4),
) -> dict[str, RobustGain]:
    """Rank ways to split a linear plant by their robust gain.

    Args:
        model: The controller's model, a discrete python-control system.
        plants: The vertex plants, all in the same states.
        candidates: By name, a list of (inputs, outputs) or a `Decomposition`.
        move_weight: The weight of a squared move. By default each candidate is judged at its own best.
        strategy: "centralized", "decentralized" or "nash".
        horizon: The samples predicted.
        control_horizon: The moves planned.
        setpoint_filter: The pole of the first-order filter on the set-point.
        error_weight: The weight of the tracking error in the bound.
        bounds: The least and the largest move weight to try.

    Returns:
        Each candidate's gain by name, best first.

    Raises:
        DmpcError: An argument is wrong.

    Example:
        ```python
        model = control.c2d(control.ss(-np.eye(2), [[1, 0.5], [0.3, 1]], np.eye(2), 0), 0.5)
        candidates = {"straight": [([0], [0]), ([1], [1])], "crossed": [([0], [1]), ([1], [0])]}
        dmpc.rank_decompositions(model, [model], candidates, "decentralized", move_weight=1)
        ```
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise DmpcError("candidates is empty or not a dict. Give a dict from a name to a list of subsystems.")
    gains = {}
    for name, candidate in candidates.items():
        own = candidate if isinstance(candidate, Decomposition) else Decomposition(candidate)
        own_model = model if own.model is None else own.model
        own_strategy = strategy if own.strategy is None else own.strategy
        case = (own_model, plants, own.subsystems, own_strategy, horizon, control_horizon)
        try:
            if move_weight is None:
                gains[name] = tune_move_weights(
                    *case, setpoint_filter=setpoint_filter, error_weight=error_weight, bounds=bounds
                )
            else:
                gains[name] = robust_gain(*case, move_weight, setpoint_filter, error_weight)
        except DmpcError as error:
            raise type(error)(f"Candidate '{name}': {error}") from error
    return dict(sorted(gains.items(), key=lambda item: item[1].gamma))


class _Search:
    """Sweeps over the weights' exponents, a decade at a time, and then a simplex search from the best."""

    def __init__(self, study: Study, limits: Array) -> None:
        self.study = study
        self.limits = limits
        self.low, self.high = np.log10(limits)
        self.seen: dict[tuple[float, ...], float] = {}
        self.best = np.full(study.inputs, self.high)
        self.least = np.inf

    def run(self) -> RobustGain:
        grid = np.linspace(self.low, self.high, int(np.ceil(self.high - self.low)) + 1)
        self._sweep(np.outer(grid, np.ones(self.study.inputs)))
        while True:
            before = self.least
            for axis in np.eye(self.study.inputs, dtype=bool):
                self._sweep(np.where(axis, grid[:, None], self.best))
            if self.least < np.inf:
                self._refine((grid[1] - grid[0]) / 2)
            if not self.least < 0.99 * before:
                return self.study.gain(self._weights(self.best))

    def _sweep(self, points: Array) -> None:
        # The worst vertex's norm is a cheap lower bound, which spares most semidefinite programs.
        floors = [self._worst_norm(point) for point in points]
        for index in np.argsort(floors):
            if floors[index] < self.least:
                self._gamma(points[index])

    def _refine(self, step: float) -> None:
        inward = np.where(self.best > (self.low + self.high) / 2, -step, step)
        # On a cosine scale the limits are ordinary points; a simplex clipped to them would collapse.
        middle = (self.low + self.high) / 2
        half = (self.high - self.low) / 2
        simplex = np.vstack([self.best, self.best + np.diag(inward)])
        angles = np.arccos(np.clip((simplex - middle) / half, -1, 1))
        minimize(
            lambda angle: np.log(np.clip(self._gamma(middle + half * np.cos(angle)), 1e-300, 1e300)),
            angles[0],
            method="Nelder-Mead",
            options={"initial_simplex": angles, "xatol": 1e-2, "fatol": 1e-4, "maxfev": 80 * len(inward)},
        )

    def _weights(self, exponents: Array) -> Array:
        return np.clip(10.0**exponents, *self.limits)

    def _worst_norm(self, exponents: Array) -> float:
        try:
            return max(peak_gain(loop) for loop in self.study.loops(self._weights(exponents)))
        except SingularLawError:
            return np.inf

    def _gamma(self, exponents: Array) -> float:
        key = tuple(exponents.round(9))
        if key not in self.seen:
            try:
                self.seen[key] = self.study.gain(self._weights(exponents)).gamma
            except (SingularLawError, ConvergenceError):
                self.seen[key] = np.inf  # no proven bound at these weights
            if self.seen[key] < self.least:
                self.best = exponents
                self.least = self.seen[key]
        return self.seen[key]
