"""One record's least squares, linearised, with the course eliminated in favour of the parameters.

The course is eliminated through the optimality conditions of the whole record, and not by integrating forwards. So
an unstable mode, which the later readings pin down, does no harm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.fitting.marching import march, restored, scaled_rows, tolerances_of
from dmpc_pyomo.fitting.objective import Loss, Terms, predictions_in

_PANEL = 4  # columns at a time. SuperLU's own choice takes more workspace than a narrow band's factors.
_FACTORISATIONS = 4  # to restore the equations after a step. A step that needs more is too long.


class Projection:
    """Finds the change d of a course with the least |residuals d + r|, among those with constraints d + c = 0."""

    def __init__(self, residuals: sparse.csr_array, constraints: sparse.csr_array, sizes: np.ndarray) -> None:
        """Raises RuntimeError if there is no single one."""
        self._sizes = sizes
        self._scaled = residuals @ sparse.diags_array(sizes)
        normal = self._scaled.T @ self._scaled
        curvatures = normal.diagonal()
        self._unit = np.median(curvatures[curvatures > 0]) if curvatures.any() else 1.0
        constraints, self._row_sizes = scaled_rows(constraints, sizes)
        matrix = sparse.block_array([[normal / self._unit, constraints.T], [constraints, None]], format="csc")
        self._factors = splu(matrix, panel_size=_PANEL)

    def change(self, r: np.ndarray, c: np.ndarray) -> np.ndarray:
        """A column for each column of r and c."""
        right = np.vstack([self._scaled.T @ r / self._unit, c / self._row_sizes[:, None]])
        return -self._factors.solve(right)[: len(self._sizes)] * self._sizes[:, None]

    def inverse(self, errors: np.ndarray) -> np.ndarray:
        """Of the constraints: what to subtract from a course, to mend these errors and change the residuals least."""
        right = np.append(np.zeros(len(self._sizes)), errors / self._row_sizes)
        return self._factors.solve(right)[: len(self._sizes)] * self._sizes


@dataclass(frozen=True)
class Reduced:
    """With a step s of the parameters, and v = (s, 1), the course changes by `changes @ v`.

    The residuals are then `residuals @ v`: the readings' errors first, and then the other squares.
    """

    changes: np.ndarray
    residuals: np.ndarray
    projection: Projection
    by_course: sparse.csr_array


class Linearised:
    def __init__(self, terms: Terms, loss: Loss, parameters: np.ndarray, course: np.ndarray) -> None:
        self._terms = terms
        self._course = course
        grid = terms.grid
        system = terms.system(parameters)
        slopes = system.slopes(course)
        errors = predictions_in(grid, parameters, course) - grid.record.readings
        rows, sensors = np.nonzero(np.isfinite(errors))
        weights = (np.sqrt(loss.shares(errors)) / loss.noise)[rows, sensors]
        read = grid.row_points[rows] * errors.shape[1] + sensors
        self.readings = len(read)
        self._by_course = sparse.vstack([sparse.diags_array(weights) @ slopes.readings[read], terms.squares.matrix])
        by_parameter = weights[:, None] * slopes.readings_by_parameter[read]
        self.residuals = np.append(weights * errors[rows, sensors], terms.squares(course))
        self._direct = np.column_stack([_padded(by_parameter, 0, len(terms.squares.constants)), self.residuals])
        self._constraints = sparse.vstack([terms.joins.matrix, slopes.equations], format="csr")
        broken = np.append(terms.joins(course), system.values(course)[0])
        self._broken = np.column_stack([_padded(slopes.equations_by_parameter, len(terms.joins.constants), 0), broken])
        self._tolerances = tolerances_of(system, self._constraints, course)

    def reduced(self, reluctance: sparse.csr_array) -> Reduced:
        """`reluctance` times the course's change are further residuals. Raises RuntimeError if it is singular."""
        by_course = sparse.vstack([self._by_course, reluctance], format="csr")
        direct = _padded(self._direct, 0, reluctance.shape[0])
        projection = Projection(by_course, self._constraints, self._terms.sizes)
        changes = projection.change(direct, self._broken)
        return Reduced(changes, direct + by_course @ changes, projection, by_course)

    def restored(self, reduced: Reduced, change: np.ndarray | float, parameters: np.ndarray) -> np.ndarray | None:
        """The course that meets the equations with these parameters, if there is one near the changed course."""
        terms = self._terms
        sizes = terms.sizes
        near = self._course + change
        course = restored(
            terms.system(parameters),
            near,
            sizes,
            lambda _, slopes: Projection(reduced.by_course, slopes, sizes).inverse,
            _FACTORISATIONS,
            (reduced.projection.inverse, self._tolerances),
        )
        if course is None and terms.is_joined:  # one hard place, as where a tank runs dry, holds up Newton's method
            grid = terms.grid
            course = march(grid, grid.system(parameters, near[: grid.start_size]))
        return course if course is not None and np.isfinite(course).all() else None


def _padded(matrix: np.ndarray, above: int, below: int) -> np.ndarray:
    return np.pad(matrix, ((above, below), (0, 0)))
