"""The values of slack and peak variables in a simulated plant, which no equation gives."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime, Dynamics, InstantRecorder, dynamics_of
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.grid.samples import follows_signal
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, expand, pick
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import Family, Unit
from dmpc_pyomo.owner.prediction import PlanTable
from dmpc_pyomo.simulator.simulator import Simulator, instant_outputs
from dmpc_pyomo.solvers.buffered import column
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

_RELUCTANCE = 1e-9  # to leave the planned value, which decides only among values that cost the same


def simulator_of(formulation: Formulation, settles_slacks: bool) -> Simulator:
    """A flowsheet as its own plant."""
    dynamics = dynamics_of(formulation)
    sample_time = formulation.model_index.sample_time
    slacks = Slacks(formulation) if settles_slacks and len(dynamics.free) else None
    declared = formulation.read_parameters()
    if slacks is not None:
        slacks.compile(dynamics, sample_time, len(declared))
    return Simulator(dynamics, sample_time, declared, slacks=slacks, state_slots=formulation.problem.slots.states)


class Planned:
    """Copies the free variables from a controller's plan into the entries of a plant."""

    def __init__(self, model: Formulation, dynamics: Dynamics) -> None:
        entry = {name: position for position, name in enumerate(dynamics.names)}
        self.places = [
            (entry[family.name], subsystem, builder.index[family][point])
            for subsystem, (unit, builder) in enumerate(zip(model.model_index.units, model.builders, strict=True))
            for family in unit.free
            if (point := model.model_index.first_end if family.timed else None) in builder.index.get(family, ())
            and family.name in entry
        ]
        free = [family for unit in model.model_index.units for family in unit.free if family.name in entry]
        self.timeless = [entry[family.name] for family in free if not family.timed]
        self._subsystems = {subsystem: model.problem.subsystems[subsystem] for _, subsystem, _ in self.places}

    def entered(self, prediction: PlanTable, entries: np.ndarray) -> np.ndarray:
        entries = entries.copy()
        planned = {subsystem: prediction.variables(local) for subsystem, local in self._subsystems.items()}
        for entry, subsystem, variable in self.places:
            if math.isfinite(value := planned[subsystem][variable]):
                entries[entry] = value
        return entries


class Slacks:
    """Gives the slacks their cheapest values at the plant's own state, so that a run pays for what really happened.

    One that a resource or a limit over several times has a say in keeps its planned value.
    """

    def __init__(self, formulation: Formulation) -> None:
        model_index = formulation.model_index
        instant_recorder = InstantRecorder(formulation, "lagged")
        recorder = instant_recorder.recorder()
        outputs: dict[str, list[int]] = {"equalities": [], "inequalities": []}
        own = [_instantaneous(formulation, instant_recorder, unit) for unit in model_index.units if unit.free]
        families = [family for families, _ in own for family in families]
        self._bounds = np.array([bounds_of(family.at[model_index.first_end]) for family in families]).reshape(-1, 2).T
        for row in (row for _, rows in own for row in rows):
            if row.is_equation:
                outputs["equalities"].append(record_equation(recorder, row))
                continue
            lower, body, upper = row.data.to_bounded_expression()
            for less, more in (lower, body), (body, upper):
                if not any(one is None or (isinstance(one, float) and math.isinf(one)) for one in (less, more)):
                    outputs["inequalities"].append(recorder.record(less - more, row.family.name))
        for place, family in enumerate(families):
            member = family.at[model_index.first_end]
            for side, (bound, sign) in enumerate(
                ((_pyomo.declared_lower(member), -1), (_pyomo.declared_upper(member), 1))
            ):
                if follows_signal(model_index, bound):
                    outputs["inequalities"].append(recorder.record(sign * (member - bound), family.name))
                    self._bounds[side, place] = sign * math.inf
        self.entries = np.array([instant_recorder.entry[family] for family in families], dtype=np.intp)
        self._bound_tape = recorder.finish(outputs, formulation.tapes)

    def compile(self, dynamics: Dynamics, sample_time: float, parameter_count: int) -> None:
        """Call it once every instant has been recorded, since that may add parameters."""
        if not len(self.entries):
            return
        free = ca.SX.sym("slack", len(self.entries))
        planned = ca.SX.sym("w", len(dynamics.names))
        parameters = ca.SX.sym("p", parameter_count)
        elements = planned.elements()
        for entry, symbol in zip(self.entries.tolist(), free.elements(), strict=True):
            elements[entry] = symbol
        entries = column(elements)
        self._scale = dynamics.scale[self.entries]
        costs = instant_outputs(dynamics, entries, parameters)
        limits: dict[str, Any] = expand(
            [self._bound_tape], [pick(entries, self._bound_tape.variables)], parameters, FORGIVING
        )[0]
        cost = ca.sum1(costs["stage"]) + sample_time * ca.sum1(costs["integral"])
        cost += _RELUCTANCE * ca.sumsqr((free - pick(planned, self.entries)) / self._scale)
        rows = column([limits["equalities"], limits["inequalities"]])
        self._solver = ScaledSolver(Nlp(free, ca.vertcat(planned, parameters), cost, rows), EmbeddedIpopt())
        floors = np.where(np.arange(rows.numel()) < limits["equalities"].numel(), 0.0, -np.inf)
        self._lower, self._upper = np.append(self._bounds[0], floors), np.append(self._bounds[1], np.zeros(len(floors)))
        self._parameter_count = parameter_count

    def __call__(self, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        if not len(self.entries):
            return entries
        start = entries[self.entries]
        numbers = np.concatenate([entries, parameters[: self._parameter_count]])
        result = self._solver.solve(
            Instance(start, numbers, self._lower, self._upper), np.fmax(self._scale, abs(start))
        )
        settled = entries.copy()
        settled[self.entries] = np.clip(result.variables, *self._bounds) if result.solved else start
        return settled


def _planned(formulation: Formulation, unit: Unit) -> set[Family]:
    """The variables of the couplings and of the costs that are no stage costs. Only the plan can decide those."""
    model_index = formulation.model_index
    now = model_index.first_end
    leaves = []
    for _, term in formulation.terms[unit]:
        leaves += model_index.variables_in(at_point(term.at, now), unit.name)
    for cost in unit.costs:
        if now not in cost.at or cost.component._terminal:
            for member in cost.at.values():
                leaves += model_index.variables_in(member, cost.name)
    return {variable for variable, _ in leaves}


def _instantaneous(
    formulation: Formulation, instant_recorder: InstantRecorder, unit: Unit
) -> tuple[list[Family], list[Row]]:
    """The slacks that are bound by hard constraints of one instant alone, and those constraints."""
    now = formulation.model_index.first_end
    free = {family for family in unit.free if family.timed and family in instant_recorder.entry}
    planned = _planned(formulation, unit)
    rows = []
    for row in formulation.rows[unit]:
        own = free.intersection(variable for variable, _ in row.variables)
        if own and row.point in (None, now):
            rows.append((row, own))
    for row, own in rows:
        try:
            instant_recorder.recorder().record(row.data.to_bounded_expression()[1], row.family.name)
        except AnotherTime:
            planned |= own
        if row.family.is_soft:
            planned |= own
    while more := set().union(*(own for _, own in rows if own & planned)) - planned:
        planned |= more
    kept = [family for family in unit.free if family in free - planned]
    return kept, [row for row, own in rows if not own & planned]
