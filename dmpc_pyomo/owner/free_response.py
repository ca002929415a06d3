"""What the controller's model predicts if no input moves.

It is a simulation on the plan's own grid, so it equals the plan whenever that moves nothing. Limits and costs play no
part. A variable that no equation determines, such as a peak, stays as planned, and so does what another owner or an
unsolved subsystem sends over a link.
"""

from __future__ import annotations

import functools
import weakref
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo._matching import match
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.compiler.rewrites.chain import declared_name
from dmpc_pyomo.compiler.tapes.derivatives import Derivatives, Values
from dmpc_pyomo.owner.one_unit import WholePlantElements
from dmpc_pyomo.solvers.newton import Inverse, find_root
from dmpc_pyomo.solvers.quiet import quiet_numerics


class HeldPlant:
    """The plant's equations over the horizon. Its rows and variables are numbered as in `one_unit.py`."""

    def __init__(self, formulation: Formulation) -> None:
        problem = formulation.problem
        subsystems = [local.declared for local in problem.subsystems]
        elements = WholePlantElements(replace(problem, subsystems=subsystems)).coupled()
        self._values = Values(elements)
        self._derivatives = Derivatives(elements)
        self._shape = elements.row_count, elements.variable_count
        self._couplings = couplings = problem.couplings
        self._coupling_rows = slice(elements.row_count - len(couplings.labels), elements.row_count)
        self._last_inputs = problem.slots.last_inputs

        counts = [len(local.guess) for local in subsystems]
        self._starts = np.cumsum(counts)[:-1]
        self._owner = np.repeat(np.arange(len(counts)), counts)
        self._sizes = np.concatenate([_by_variable(local, local.scale) for local in subsystems])
        self._input = np.concatenate([_input_positions(formulation, local) for local in subsystems])
        self._is_free = np.concatenate([_free_variables(formulation, local) for local in subsystems])
        self._is_slack = np.concatenate([local.layout.of_kind("slack") for local in subsystems])
        points = [np.inf if point is None else point for local in subsystems for _, point in local.layout.variables]
        self._sample = np.ceil(np.array(points) / problem.points_per_sample)

        first = sum(len(local.layout.inequalities) for local in subsystems)
        self._equalities = slice(first, self._coupling_rows.start)
        self._is_of_plant = np.concatenate([_plant_equations(formulation, local) for local in subsystems])
        self._equality_owner = np.repeat(np.arange(len(counts)), [len(one.layout.equalities) for one in subsystems])

    @quiet_numerics()
    def respond(
        self, parameters: np.ndarray, planned: list[np.ndarray], contributions: np.ndarray, is_live: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each subsystem's declared variables, and the couplings' totals. They are NaN from where the model has none.

        `planned` and `contributions` are the plan's. A subsystem that is not live has only its inputs.
        """
        is_input = self._input >= 0
        start = np.concatenate(planned)
        start[is_input] = parameters[self._last_inputs][self._input[is_input]]
        data = np.concatenate([parameters, np.zeros(len(is_live)), is_live])
        couplings = self._couplings
        of_others = couplings.total(np.where(is_live[couplings.owner], 0.0, contributions))
        has_source = couplings.total(~couplings.is_target) > 0
        offsets = np.zeros(self._shape[0])
        offsets[self._coupling_rows] = np.where(has_source, of_others, -couplings.total(contributions))

        rows, unknowns = self._pairs(is_live)
        variables = self._solve(start, data, offsets, rows, unknowns)
        if variables is None:
            variables = self._sample_by_sample(start, data, offsets, rows, unknowns)
        totals = self._values(variables[None], data[None])[0, self._coupling_rows] + of_others
        variables[~is_live[self._owner] & ~is_input] = np.nan
        return np.split(variables, self._starts), totals

    def _pairs(self, is_live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and the variables that they determine.

        The plant's own equations and its links come first. The other equalities may then define what is left, such as
        a total over time. One that defines nothing, such as a terminal condition, is a limit on the plan.
        """
        couplings = self._couplings
        is_equality = np.zeros(self._shape[0], dtype=bool)
        is_equality[self._equalities] = is_live[self._equality_owner]
        is_of_plant = is_equality.copy()
        is_of_plant[self._equalities] &= self._is_of_plant
        is_of_plant[self._coupling_rows] = couplings.total(couplings.is_target & is_live[couplings.owner]) > 0
        is_open = is_live[self._owner] & (self._input < 0) & ~self._is_slack
        is_timed = np.isfinite(self._sample)

        partners = self._match(is_of_plant, is_open & is_timed & ~self._is_free)
        is_open[partners[partners >= 0]] = False
        partners = np.maximum(partners, self._match(is_equality & (partners < 0), is_open))
        rows = np.flatnonzero(partners >= 0)
        return rows, partners[rows]

    def _match(self, is_row: np.ndarray, is_variable: np.ndarray) -> np.ndarray:
        rows, columns = self._derivatives.jacobian_entries
        is_kept = is_row[rows] & is_variable[columns]
        return match(sparse.csr_array((np.ones(is_kept.sum()), (rows[is_kept], columns[is_kept])), self._shape))

    def _solve(
        self, start: np.ndarray, data: np.ndarray, offsets: np.ndarray, rows: np.ndarray, unknowns: np.ndarray
    ) -> np.ndarray | None:
        """All the variables, with the unknowns such that the rows vanish."""
        no_multipliers = np.zeros((1, self._shape[0]))

        def completed(values: np.ndarray) -> np.ndarray:
            variables = start.copy()
            variables[unknowns] = values
            return variables[None]

        def residuals(values: np.ndarray) -> np.ndarray:
            return self._values(completed(values), data[None])[0, rows] + offsets[rows]

        def factorise(values: np.ndarray) -> Inverse | None:
            entries = self._derivatives(completed(values), no_multipliers, data[None])[1][0]
            jacobian = sparse.csr_array((entries, tuple(self._derivatives.jacobian_entries)), self._shape)
            try:
                return splu(jacobian[rows][:, unknowns].tocsc()).solve
            except RuntimeError:  # it is singular
                return None

        if not len(rows):
            return start.copy()
        # A guessed size may be far too large, and would then end the steps too soon.
        sizes = np.minimum(self._sizes[unknowns], 1.0)
        found = find_root(residuals, factorise, start[unknowns], sizes)
        return None if found is None else completed(found)[0]

    def _sample_by_sample(
        self, start: np.ndarray, data: np.ndarray, offsets: np.ndarray, rows: np.ndarray, unknowns: np.ndarray
    ) -> np.ndarray:
        """For a plant that goes far from its plan. Each sample starts from the one before, or else from the plan."""
        variables = start
        samples = self._sample[unknowns]
        before = np.empty(0, dtype=np.intp)
        for sample in np.unique(samples):
            solve = functools.partial(self._solve, data=data, offsets=offsets, rows=rows[samples == sample])
            own = unknowns[samples == sample]
            carried_on = variables.copy()
            if len(before) == len(own):
                carried_on[np.sort(own)] = variables[np.sort(before)]
            found = solve(carried_on, unknowns=own)
            if found is None:
                found = solve(variables, unknowns=own)
            if found is None:
                carried_on[unknowns[samples >= sample]] = np.nan
                return carried_on
            variables = found
            before = own
        return variables


_compiled: weakref.WeakKeyDictionary[Formulation, HeldPlant] = weakref.WeakKeyDictionary()


def held_plant(formulation: Formulation) -> HeldPlant:
    """It is compiled when a free response is first asked for, and lives as long as the formulation."""
    if formulation not in _compiled:
        _compiled[formulation] = HeldPlant(formulation)
    return _compiled[formulation]


def _by_variable(local: LocalProblem, by_name: np.ndarray) -> np.ndarray:
    return by_name[[name for name, _ in local.layout.variables]]


def _declared_names(formulation: Formulation, names: list[str]) -> list[str]:
    return [declared_name(formulation.problem, name) for name in names]


def _input_positions(formulation: Formulation, local: LocalProblem) -> np.ndarray:
    """For each variable the input that it is, or -1."""
    positions = {formulation.problem.input_names[at]: at for at in local.inputs.tolist()}
    names = _declared_names(formulation, local.variable_names)
    return _by_variable(local, np.array([positions.get(name, -1) for name in names], dtype=np.intp))


def _free_variables(formulation: Formulation, local: LocalProblem) -> np.ndarray:
    free = {family.name for family in formulation.model_index.units[local.index].free}
    names = _declared_names(formulation, local.variable_names)
    return _by_variable(local, np.array([name in free for name in names], dtype=bool))


def _plant_equations(formulation: Formulation, local: LocalProblem) -> np.ndarray:
    """For each equality, whether a simulated plant has it too."""
    unit = formulation.model_index.units[local.index]
    of_plant = {row.family.name for row in formulation.plant_rows[unit]}
    names = _declared_names(formulation, local.constraint_names)
    return np.array([names[name] in of_plant for name, _ in local.layout.equalities], dtype=bool)
