"""One subsystem over one sample, by Radau collocation, given what its neighbours publish."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from dmpc_pyomo.compiler.dae.observer_model import ObserverModel
from dmpc_pyomo.compiler.grid.delays import AT_START, cells
from dmpc_pyomo.compiler.tapes.term_sizes import TermSizes
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, Compiled, pick
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.solvers.buffered import Buffered, column
from dmpc_pyomo.solvers.newton import Inverse, find_root

_TOLERANCE = 1e-11
_BACKWARD_ERROR = 1e-9  # of an equation's own terms. A solve that leaves more is repeated in smaller sizes.
_SHRINKING = 1e-6  # of the sizes, in each repeat
_WIDEST = 1e3  # times the values, or 1: an answer in larger sizes than this is no answer by itself
_MOST_REPEATS = 5  # enough for a size of 1e19 on values of 1e-9


@dataclass(eq=False)
class Transition:
    unknowns: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray  # of the outputs, by what is given
    source_terms: np.ndarray  # the magnitude of the terms of each source


def _parts(*counts: int) -> list[slice]:
    ends = np.cumsum([0, *counts]).tolist()
    return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]


class SampleModel:
    """Subsystems of one structure share it.

    It is given the `start` states, `offsets` of the equations, the `interactions` at each point, the bound tape's
    `data`, the `inputs`, and last whether time passes at all. Its outputs are the `states` and `readings`
    at the end, and the `sources` at each point.
    """

    def __init__(self, members: list[ObserverModel], sample_time: float, points: int) -> None:
        like = members[0]
        self.compiled = compiled = Compiled([member.bound_tape for member in members], algebra=FORGIVING)
        self.points = points
        self.unknown = like.of_kind("discrete", "algebraic", "dot")
        states = like.states
        taken = like.of_kind("interaction")
        inputs = like.of_kind("input")
        counts = len(states), len(like.determines), len(taken) * points, compiled.data.numel(), len(inputs)
        self.start, self.offsets, self.interactions, self.data, self.inputs = _parts(*counts)
        self.states, self.readings, self.sources = _parts(len(states), len(like.sensors), len(like.gives) * points)
        given = ca.SX.sym("given", sum(counts) + 1)
        unknowns = ca.SX.sym("w", len(self.unknown) * points)
        self.given_count = given.numel()
        sizes = TermSizes([member.bound_tape for member in members], ("equations", "sources"))
        residuals, outputs, *terms = self._collocate(like, sample_time, unknowns, given, sizes)
        self._terms = Buffered([unknowns, given], [ca.densify(one) for one in terms])
        self.function = ca.Function("sample", [unknowns, given], [residuals, outputs])
        own = ca.vertcat(unknowns, pick(given, np.arange(self.offsets.stop)))
        self.publishes_estimates = bool(ca.depends_on(column(outputs.elements()[self.sources]), own))
        both = ca.densify(ca.vertcat(residuals, outputs))
        slopes = ca.jacobian(both, ca.vertcat(unknowns, pick(given, np.arange(self.inputs.start))))
        self._shape = slopes.shape
        self._pattern = tuple(np.array(slopes.sparsity().get_triplet(), dtype=np.intp))
        self._values = Buffered([unknowns, given], [both])
        self._slopes = Buffered([unknowns, given], [slopes])
        self._rows = residuals.numel()
        rows = ca.vertcat(compiled.outputs["equations"], compiled.outputs["readings"])
        self._instant = ca.Function(
            "slopes", [compiled.variables, compiled.data], [ca.jacobian(rows, compiled.variables)]
        )

    def _collocate(
        self, like: ObserverModel, sample_time: float, unknowns: ca.SX, given: ca.SX, sizes: TermSizes
    ) -> list[ca.SX]:
        """The residuals, the outputs, and the magnitudes of the terms of the residuals and of the sources."""
        known = given.elements()
        passes = given[self.given_count - 1]
        start = dict(zip(like.states.tolist(), known[self.start], strict=True))
        data = known[self.data]
        for place, value in zip(like.previous, start.values(), strict=True):
            if place >= 0:
                data[place] = value
        entries = np.empty((self.points, len(like.kinds)), dtype=object)
        for places, values in (
            (self.unknown, unknowns.elements()),
            (like.of_kind("interaction"), known[self.interactions]),
            (like.of_kind("input"), known[self.inputs] * self.points),
        ):
            for position, value in enumerate(values):
                entries[position // len(places), places[position % len(places)]] = value
        integrals = np.linalg.inv(radau(self.points).derivative[:, 1:]) * sample_time
        for state, dot in zip(like.of_kind("state").tolist(), like.of_kind("dot"), strict=True):
            for point in range(self.points):
                entries[point, state] = start[state] + passes * ca.dot(ca.DM(integrals[point]), column(entries[:, dot]))
        residuals = []
        sources = []
        row_terms = []
        source_terms = []
        for now, cell in zip(entries, cells(self.points), strict=True):
            for place, value, at_start in zip(like.instant, cell, AT_START, strict=False):
                if place >= 0:
                    data[place] = at_start + passes * (value - at_start)
            found = self.compiled.function(z=column(now[like.bound_tape.variables]), data=column(data))
            for row, offset, entry in zip(
                found["equations"].elements(), known[self.offsets], like.determines, strict=True
            ):
                is_jump = entry >= 0 and like.kinds[entry] == "discrete"
                residuals.append(
                    ca.if_else(passes, row - offset, now[entry] - start[entry]) if is_jump else row - offset
                )
            sources += found["sources"].elements()
            terms = sizes.function(z=column(now[like.bound_tape.variables]), data=column(data))
            row_terms.append(terms["equations"])
            source_terms.append(terms["sources"])
        outputs = [*entries[-1, like.states], *found["readings"].elements(), *sources]
        return [column(part) for part in (residuals, outputs, row_terms, source_terms)]

    def instant_slopes(self, member: ObserverModel, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the equations and of the readings, by the entries, at their first guess."""
        slopes = np.zeros((len(member.determines) + len(member.sensors), len(member.kinds)))
        if slopes.size and len(member.bound_tape.variables):
            slopes[:, member.bound_tape.variables] = self._instant(
                member.guess[member.bound_tape.variables], data
            ).full()
        slopes[~np.isfinite(slopes)] = 0.0
        return slopes[: len(member.determines)], slopes[len(member.determines) :]

    def solve(self, given: np.ndarray, unknowns: np.ndarray, sizes: np.ndarray) -> Transition | None:
        """By Newton's method from `unknowns`. None if it finds no solution.

        The `sizes` are guesses. They shrink until each equation holds to a share of its own terms.
        """
        found = None
        for _ in range(_MOST_REPEATS):
            finer = self._solve_in(given, unknowns, sizes)
            if finer is None:
                break
            unknowns = finer.unknowns
            residuals = self._values(unknowns, given)[0][: self._rows]
            if (np.abs(residuals) <= _BACKWARD_ERROR * self._row_terms(unknowns, given)).all():
                return finer
            # At a multiple root, such as q |q| = 0, an equation never holds beside its own terms.
            if (sizes <= _WIDEST * np.maximum(np.abs(unknowns), 1.0)).all():
                found = finer
            sizes = np.maximum(_SHRINKING * sizes, np.minimum(sizes, np.abs(unknowns)))
        return found

    def _row_terms(self, unknowns: np.ndarray, given: np.ndarray) -> np.ndarray:
        """With the offsets, and with the terms of the states, which are sums of their derivatives."""
        rows, columns = self._pattern
        values = np.concatenate([unknowns, given])
        terms = np.nan_to_num(np.abs(self._slopes(unknowns, given)[0] * values[columns]), posinf=0.0)
        return self._terms(unknowns, given)[0] + np.bincount(rows, terms, self._rows)[: self._rows]

    def _solve_in(self, given: np.ndarray, unknowns: np.ndarray, sizes: np.ndarray) -> Transition | None:
        rows = self._rows
        count = len(unknowns)

        def linearised(at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """All the slopes, the equations' own free of units, and the equations' sizes."""
            slopes = np.zeros(self._shape)
            slopes[self._pattern] = self._slopes(at, given)[0]
            matrix = slopes[:rows, :count] * sizes
            row_sizes = np.abs(matrix) @ np.maximum(np.abs(at) / sizes, 1.0)
            row_sizes[row_sizes == 0] = 1.0
            return slopes, matrix / row_sizes[:, None], row_sizes

        def factorise(at: np.ndarray) -> Inverse | None:
            _, matrix, row_sizes = linearised(at)
            return (lambda errors: _solved(matrix, errors / row_sizes) * sizes) if np.isfinite(matrix).all() else None

        found = find_root(lambda at: self._values(at, given)[0][:rows], factorise, unknowns, sizes)
        if found is None:
            return None
        (values,) = self._values(found, given)
        (slopes, matrix, row_sizes) = linearised(found)
        if not (np.isfinite(values).all() and np.abs(values[:rows] / row_sizes).max(initial=0.0) <= _TOLERANCE):
            return None
        # A slope by a parameter may be undefined, as that of a power by its exponent at zero.
        slopes[~np.isfinite(slopes)] = 0.0
        through = _solved(matrix, slopes[:rows, count:] / row_sizes[:, None])
        by_given = slopes[rows:, count:] - slopes[rows:, :count] * sizes @ through
        return Transition(found, values[rows:], by_given, self._terms(found, given)[1])


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # of higher index, at an instant
        return np.linalg.lstsq(matrix, right)[0]
