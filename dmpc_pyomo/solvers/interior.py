"""The slacks and multipliers of a primal-dual interior-point method, for rows with lower and upper limits.

A row's value c has a slack s strictly inside its limits, or at them if they are equal, and a multiplier y. The
method drives c - s - softness * y to zero. The subsystems keep such rows for their own limits, and the coordinator
for the couplings. The constants are those of Ipopt (Wächter and Biegler, Mathematical Programming 106, 2006).
"""

from __future__ import annotations

import copy

import numpy as np

COST_SIZE = 1e3  # the plant's largest curvature, in the units of cost in which errors are measured
REGULARISATION = 1e-11  # of a row's natural compliance, so that rows may depend on each other
_MULTIPLIER_SPREAD = 1e10  # κ_Σ of equation 16: how far a limit's multiplier may stray from barrier / distance
_FIRST_DUAL = 10.0  # times the barrier: the most that a limit's multiplier starts at, over its row's size
_FAR = 1e7  # in sizes: a limit that is further off stands for none
_LEAST_FRACTION = 0.99  # τ_min of equation 8: the share of the way to a limit that a step may go
_ONE_SIDED_DAMPING = 1e-4  # κ_d of section 3.7: stops the barrier from pushing a slack off to infinity


def without_far_limits(limits: tuple[np.ndarray, np.ndarray], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A barrier would push a value that costs nothing half way to such a limit. The check still holds it to them."""
    lower, upper = limits
    is_range = lower < upper
    return np.where(is_range & (lower < -_FAR * sizes), -np.inf, lower), np.where(
        is_range & (upper > _FAR * sizes), np.inf, upper
    )


class InteriorRows:
    """Arrays have a row a member, and reductions give a number a member.

    `regularisation` is a compliance that acts on the change of a multiplier, so it vanishes at the solution.
    `weights` multiply the unit of cost and the barrier, in rows whose costs are of another order than the plant's.
    """

    def __init__(
        self,
        limits: tuple[np.ndarray, np.ndarray],
        sizes: np.ndarray,
        softness: np.ndarray,
        regularisation: np.ndarray,
        unit: float,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self._plant_unit = unit
        self._weights = weights
        unit = unit * weights
        self.lower, self.upper = limits = without_far_limits(limits, sizes)
        self.sizes = sizes
        self._softness = softness
        self._regularisation = regularisation
        self._unit = unit
        self._is_fixed = self.lower == self.upper
        self._has = np.isfinite(limits) & ~self._is_fixed  # the lower limits, and then the upper
        self._is_limited = self._has.any(axis=0)
        self._is_row = self._is_fixed | self._is_limited
        self._damping = _ONE_SIDED_DAMPING * (1.0 * self._has[0] - self._has[1]) / sizes

    def inside(self, values: np.ndarray, push: float) -> np.ndarray:
        """The nearest values that keep a distance from the limits."""
        margin = push * np.minimum(self.sizes, self.upper - self.lower)
        return np.minimum(np.maximum(values, self.lower + margin), self.upper - margin)

    def start(self, values: np.ndarray, multipliers: np.ndarray, barrier: float, push: float) -> None:
        self._place(self.inside(values, push))
        known = np.array([-multipliers, multipliers])
        barrier = barrier * self._weights
        self._duals = self._has * np.maximum(known, barrier / self._distances)
        self._duals = np.minimum(
            self._duals, np.maximum(known, np.maximum(self._unit, _FIRST_DUAL * barrier) / self.sizes)
        )
        self.multipliers = np.where(self._is_fixed, multipliers, self._duals[1] - self._duals[0])

    def give_way(self, values: np.ndarray) -> None:
        """Set the multipliers of the soft rows so that those rows hold."""
        is_soft = self._is_row & (self._softness > 0)
        self.multipliers = np.where(is_soft, (values - self.slacks) / self._softness, self.multipliers)

    def _place(self, slacks: np.ndarray) -> None:
        self.slacks = slacks
        self._distances = np.where(self._has, [slacks - self.lower, self.upper - slacks], 1.0)

    def springs(self, values: np.ndarray, barrier: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's stiffness, force and stretch in the Newton system."""
        self._curvature = curvature = (self._duals / self._distances).sum(axis=0)
        self._fraction = max(_LEAST_FRACTION, 1 - barrier / self._plant_unit)
        barrier = barrier * self._weights
        self._barrier = barrier
        self._pushes = barrier * self._has / self._distances
        self._slope = self._pushes[1] - self._pushes[0] + barrier * self._damping
        compliance = self._softness + self._regularisation
        share = np.where(self._is_fixed, 0.0, 1 / (1 + curvature * compliance))
        stiffness = np.where(self._is_fixed, 1 / compliance, curvature * share)
        self._stretch = np.where(self._is_row, values - self.slacks, 0.0)
        return stiffness, share * self._slope + stiffness * self._regularisation * self.multipliers, self._stretch

    def aim(self, change: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take in the Newton step. Returns how far the slacks and the duals can go, and the barrier's slope."""
        self._multiplier_step = multipliers - self.multipliers
        given = self._softness * multipliers + self._regularisation * self._multiplier_step
        self._slack_step = np.where(self._is_limited, change + self._stretch - given, 0.0)
        # Close to a limit that gives way, that difference is all roundoff, and the multiplier tells the step.
        is_close = self._curvature * (self._softness + self._regularisation) > 1
        self._slack_step = np.where(is_close, (multipliers - self._slope) / self._curvature, self._slack_step)
        closing = self._has * np.array([-self._slack_step, self._slack_step]) / self._distances
        self._dual_step = self._pushes + self._duals * (closing - 1)
        fraction = self._fraction
        falling = np.where(self._has, -self._dual_step / self._duals, 0.0)
        primal, dual = (fraction / rates.max(axis=(0, -1), initial=fraction) for rates in (closing, falling))
        slope = self._slope * self._slack_step + self._softness * self.multipliers * self._multiplier_step
        return primal, dual, slope.sum(axis=-1)

    def moved(self, length: float, dual_length: float) -> InteriorRows:
        """The rows after a share of the step that was aimed at."""
        rows = copy.copy(self)
        rows._place(self.slacks + length * self._slack_step)
        central = self._barrier * self._has / rows._distances
        duals = self._duals + dual_length * self._dual_step
        rows._duals = np.minimum(np.maximum(duals, central / _MULTIPLIER_SPREAD), central * _MULTIPLIER_SPREAD)
        rows.multipliers = self.multipliers + length * self._multiplier_step
        return rows

    def net_duals(self) -> np.ndarray:
        """The multipliers as the limits' own duals give them."""
        return np.where(self._is_fixed, self.multipliers, self._duals[1] - self._duals[0])

    def active_multipliers(self) -> np.ndarray:
        """The multipliers, with zeros for the rows that are clear of their limits."""
        is_active = (self._duals * self.sizes**2 > self._unit * self._distances).any(axis=0)
        return np.where(is_active | self._is_fixed, self.multipliers, 0.0)

    def figures(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The rows' share of the fields of the message `Progress`."""
        stretch = np.where(self._is_row, values - self.slacks, 0.0)
        given = self._softness * self.multipliers
        residuals = np.abs(stretch - given) / self.sizes
        products = self._duals * self._distances / self._weights
        scale = self.sizes / self._unit
        damped = np.abs(self._damping) * (self._has * self._distances).sum(axis=0)
        return {
            "penalty": (given * self.multipliers).sum(axis=-1) / 2,
            "log_distance": (self._weights * (np.log(self._distances).sum(axis=0) - damped)).sum(axis=-1),
            "violation": residuals.sum(axis=-1),
            "worst_violation": residuals.max(axis=-1, initial=0.0),
            "shortfall": (np.abs(stretch) / self.sizes).sum(axis=-1),
            "stationarity": (np.abs(self.multipliers - self.net_duals()) * scale).max(axis=-1, initial=0.0),
            "least_complementarity": products.min(axis=(0, -1), where=self._has, initial=np.inf),
            "most_complementarity": products.max(axis=(0, -1), initial=0.0),
            "multiplier_size": (np.abs(self.multipliers) * scale).sum(axis=-1) / np.maximum(self._is_row.sum(-1), 1),
        }
