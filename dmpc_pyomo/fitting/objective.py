"""What a fit makes small: the errors of the readings, and a few linear terms in the course. No unit matters in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dmpc_pyomo.fitting.collocation import Affine, Collocation, System
from dmpc_pyomo.fitting.marching import sizes_of
from dmpc_pyomo.fitting.records import Record

_CAUCHY = 2.385  # deviations. With normal noise the robust loss is then 95 % as efficient as squares.
_DEVIATIONS_PER_MEDIAN = 1.4826  # of the magnitudes of normal noise
EXACT = 1e-6  # of a sensor's spread: smaller errors are the integration's own
_CONSTANT = 1e-3  # of its magnitude: the spread of a reading that hardly moves
_FEW = 10  # readings, which tell nothing of their own noise
_USUAL_NOISE = 0.01  # of the spread, for a sensor with so few
_LOOSE = 10.0  # sizes: the deviation of a fitted start from its guess. It matters only where the readings do not.
_TIGHT = 1e4  # A declared start outweighs the readings so many times.


@dataclass(frozen=True)
class Estimate:
    """Parameters, and for each record a course that meets the equations with them."""

    parameters: np.ndarray
    courses: list[np.ndarray]


@dataclass(frozen=True)
class Loss:
    noise: np.ndarray  # the deviation of each sensor
    is_robust: bool

    def total(self, errors: np.ndarray) -> float:
        squares = np.nan_to_num(errors / self.noise, posinf=np.inf, neginf=np.inf) ** 2
        return float(np.sum(_CAUCHY**2 * np.log1p(squares / _CAUCHY**2) if self.is_robust else squares))

    def shares(self, errors: np.ndarray) -> np.ndarray:
        """How much each error counts, beside a square."""
        return 1 / (1 + (errors / (_CAUCHY * self.noise)) ** 2) if self.is_robust else np.ones(errors.shape)

    def variance(self, errors: np.ndarray) -> float:
        """What the inverse of the weighted normal matrix is multiplied by, to give the covariance."""
        is_read = np.isfinite(errors)
        shares = self.shares(errors)[is_read]
        influence = shares * (errors / self.noise)[is_read]
        curvature = shares * (2 * shares - 1)
        return float(np.mean(influence**2) * np.mean(shares) / np.mean(curvature) ** 2)  # Huber's


@dataclass(frozen=True)
class Terms:
    """Of one record: `squares` are added to the loss, and `joins` must be zero."""

    grid: Collocation
    joins: Affine
    squares: Affine
    sizes: np.ndarray  # of the course's entries

    @property
    def is_joined(self) -> bool:
        return len(self.joins.constants) > 0

    def system(self, parameters: np.ndarray) -> System:
        return System(self.grid.model, self.grid.arguments, self.joins, parameters)


@dataclass(frozen=True)
class Objective:
    loss: Loss
    terms: list[Terms]
    contrast: float  # of a typical sensor's spread to its noise

    def cost(self, estimate: Estimate) -> float:
        total = self.loss.total(errors_in([terms.grid for terms in self.terms], estimate))
        for terms, course in zip(self.terms, estimate.courses, strict=True):
            total += float(np.sum(terms.squares(course) ** 2))
        return total


def predictions_in(grid: Collocation, parameters: np.ndarray, course: np.ndarray) -> np.ndarray:
    """A row for each of the record's, and a column a sensor."""
    return System(grid.model, grid.arguments, grid.joins, parameters).values(course)[1][grid.row_points]


def errors_in(grids: list[Collocation], estimate: Estimate) -> np.ndarray:
    """Predictions less readings, of one record after the other. NaN is a gap, and infinity a failed prediction."""
    errors = []
    for grid, course in zip(grids, estimate.courses, strict=True):
        predictions = predictions_in(grid, estimate.parameters, course)
        errors.append(np.where(np.isnan(predictions), np.inf, predictions) - grid.record.readings)
    return np.vstack(errors)


def spreads_of(records: list[Record]) -> np.ndarray:
    """How far each sensor's readings range, without the wildest."""
    readings = np.vstack([record.readings for record in records])
    readings[:, np.isnan(readings).all(axis=0)] = 0.0
    low, high = np.nanquantile(readings, [0.1, 0.9], axis=0)
    spreads = np.maximum(high - low, _CONSTANT * np.abs(high))
    spreads = np.where(spreads > 0, spreads, np.nanmax(np.abs(readings), axis=0))
    return np.where(spreads > 0, spreads, 1.0)


def deviation_of(errors: np.ndarray, is_robust: bool) -> float:
    errors = errors[~np.isnan(errors)]
    if not errors.size:
        return 0.0
    return float(_DEVIATIONS_PER_MEDIAN * np.median(np.abs(errors)) if is_robust else np.sqrt(np.mean(errors**2)))


def loss_for(errors: np.ndarray, declared: np.ndarray, spreads: np.ndarray, is_robust: bool) -> Loss:
    """Declared noises keep their ratios, and are scaled to the errors. Any other sensor has that of its own errors."""
    noise = np.array([deviation_of(own, is_robust) for own in errors.T])
    is_sparse = np.isfinite(errors).sum(axis=0) < _FEW
    noise = np.maximum(noise, np.where(is_sparse, _USUAL_NOISE, EXACT) * spreads)
    is_declared = declared > 0
    if is_declared.any():
        factor = deviation_of(errors[:, is_declared] / declared[is_declared], is_robust)
        least = np.min(EXACT * spreads[is_declared] / declared[is_declared])
        noise[is_declared] = max(factor, least) * declared[is_declared]
    return Loss(noise, is_robust)


def start_terms(grid: Collocation, course: np.ndarray, start: np.ndarray, tightness: float | None) -> Terms:
    """The elements are joined. The start is loosely held near `start`, or else with a multiple of this `tightness`.

    A declared start is no constraint, since an unstable plant's course could then not be computed.
    """
    count = grid.start_size
    sizes = sizes_of(grid, course)
    if tightness is None:
        weights = 1 / (_LOOSE * np.maximum(start_sizes(grid, sizes), grid.model.guessed_sizes()[0]))
    else:
        weights = _TIGHT * tightness * np.sqrt(grid.count) / start_sizes(grid, sizes)
    distances = Affine(grid.joins.matrix[:count], -start)
    return Terms(grid, grid.joins.rows(slice(count, None)), weighted(distances, weights), sizes)


def start_sizes(grid: Collocation, sizes: np.ndarray) -> np.ndarray:
    """A past input has the size of those in the record."""
    found = sizes[: grid.start_size].copy()
    for position, quantity in enumerate(grid.model.pasts):
        if quantity in grid.model.held:
            recorded = grid.record.held[:, grid.model.held.index(quantity)]
            found[position] = np.abs(recorded).max() or found[position]
    return found


def with_gaps(terms: Terms, deviations: np.ndarray) -> Terms:
    """The elements may part: a gap of its deviation in a state costs as much as a reading's noise."""
    grid = terms.grid
    gaps = weighted(terms.joins, np.tile(1 / deviations, grid.count - 1))
    return replace(terms, joins=terms.joins.rows(slice(0)), squares=stacked(terms.squares, gaps))


def weighted(values: Affine, weights: np.ndarray) -> Affine:
    return Affine(sparse.csr_array(sparse.diags_array(weights) @ values.matrix), weights * values.constants)


def stacked(*parts: Affine) -> Affine:
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    return Affine(matrix, np.concatenate([part.constants for part in parts]))
