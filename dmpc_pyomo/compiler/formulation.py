"""A flowsheet turned into the common form, with the way back to the user's components."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmpc_pyomo._errors import DmpcError, InfeasibleError
from dmpc_pyomo.compiler import checks
from dmpc_pyomo.compiler.conditions import Conditions
from dmpc_pyomo.compiler.grid.parameters import ParameterTable
from dmpc_pyomo.compiler.grid.samples import data_recorder
from dmpc_pyomo.compiler.grid.settings import resource_limit
from dmpc_pyomo.compiler.local_builder import LocalBuilder
from dmpc_pyomo.compiler.outlining import outline_of
from dmpc_pyomo.compiler.penalties import Penalties
from dmpc_pyomo.compiler.problem import Couplings, Layout, LocalProblem, Problem
from dmpc_pyomo.compiler.rewrites.branches import Branches
from dmpc_pyomo.compiler.rewrites.chain import rewritten, rewritten_bounds
from dmpc_pyomo.compiler.rewrites.epigraph import Epigraphs
from dmpc_pyomo.compiler.rewrites.integers import IntegerInputs
from dmpc_pyomo.compiler.rewrites.ranks import RankedLimits
from dmpc_pyomo.compiler.rewrites.scenario_tree import ScenarioTree
from dmpc_pyomo.compiler.sizes.guesses import Guess, guess_all
from dmpc_pyomo.compiler.sizes.probe import SizeProbe
from dmpc_pyomo.compiler.sizes.scaling import correct_sizes
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Interned, Tape
from dmpc_pyomo.compiler.templates.groups import StructureGroups
from dmpc_pyomo.compiler.templates.template import NotingTable, Template
from dmpc_pyomo.language.checks.time_use import check_time_use
from dmpc_pyomo.language.flowsheet import Flowsheet
from dmpc_pyomo.language.guards.accepted import check_flowsheet
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm, find_couplings
from dmpc_pyomo.language.index.equations import Row, imposed_rows, plant_equations
from dmpc_pyomo.language.index.model_index import Family, ModelIndex, Unit
from dmpc_pyomo.language.strays import strays
from dmpc_pyomo.language.uncertain import uncertain_in
from dmpc_pyomo.solvers.quiet import quiet_numerics

_log = logging.getLogger("dmpc_pyomo")
_ROLES = ("target", "source", "use")


class Formulation:
    """Checks a flowsheet, and holds its `problem`. It reads the flowsheet and never changes it.

    A flowsheet that only stands for a plant, or is only analysed, has no need of a cost, and gets no scenario tree.
    """

    @quiet_numerics()
    def __init__(self, flowsheet: Any, *, needs_cost: bool = True) -> None:
        if isinstance(flowsheet, Flowsheet):
            for stray in strays(flowsheet):
                _log.warning("%s", stray)
            check_flowsheet(flowsheet)
        self.model_index = model_index = ModelIndex(flowsheet)
        structure_groups = StructureGroups(model_index)
        self.rows = _imposed_rows(model_index, structure_groups)
        self.couplings = self._find_couplings()
        check_time_use(model_index, self.couplings)
        self.terms = self._terms_by_subsystem()
        structure_groups.compare_couplings(self.terms, self._coordinated_terms)
        self.plant_rows = self._plant_rows(structure_groups)
        equations = self.plant_rows if model_index.dynamic else self.rows
        self.guesses = self._guess([row for rows in equations.values() for row in rows if row.is_equation])
        self.table = ParameterTable(model_index, lambda family: self.guesses[family].value)
        self.tapes: Interned[Tape] = Interned()
        self.builders: list[LocalBuilder] = []
        subsystems = self._subsystems(structure_groups)
        couplings = self._couplings()
        self.conditions = Conditions(model_index, self.table, self.rows)
        self.problem = Problem(
            outline=outline_of(model_index, self.couplings, [f for builder in self.builders for f in builder.families]),
            times=model_index.times,
            horizon=model_index.horizon,
            points_per_sample=model_index.per_sample,
            subsystems=subsystems,
            couplings=couplings,
            parameters=self.table.read(),
            slots=self.table.slots(),
            state_names=[family.name for family in self.table.states],
            input_names=[family.name for family in self.table.inputs],
            signal_names=[family.name for family in model_index.signals],
            is_measured=np.array([family.component._measured for family in self.table.states], dtype=bool),
        )
        checks.check_structure(self.problem)
        self._probe = probe = SizeProbe(self.problem)
        self._correct_sizes(probe)
        self._check_guesses()
        self.check_data(self.problem.parameters)
        self.penalties = Penalties(self.problem, probe, [builder.softenings for builder in self.builders])
        self.penalties.declare(self.problem.parameters)
        branches = self._branches() if needs_cost else None
        ranks = RankedLimits(self.penalties.ranked, has_branches=branches is not None)
        tree = ScenarioTree(branches, self.tapes)
        self.problem = rewritten(self.problem, [ranks, tree, Epigraphs(self.tapes), IntegerInputs()])
        if needs_cost:
            self._warn_without_cost()

    def _terms_by_subsystem(self) -> dict[Unit, list[tuple[Coupling, CouplingTerm]]]:
        """Ordered by role, so that like subsystems have like tapes wherever they stand in the plant."""
        terms: dict[Unit, list[tuple[Coupling, CouplingTerm]]] = {unit: [] for unit in self.model_index.units}
        every = [(coupling, term) for coupling in self.couplings for term in coupling.terms]
        for role in _ROLES:
            for coupling, term in every:
                if term.role == role:
                    terms[term.unit].append((coupling, term))
        return terms

    def _warn_without_cost(self) -> None:
        model_index = self.model_index
        if not any(unit.costs for unit in model_index.units) and _has_decisions(self.problem):
            _log.warning(
                "'%s' has no cost, so any plan within its limits is as good as another. Add a %s.",
                model_index.flowsheet.name,
                "Pyomo Objective to the model" if model_index.origin else "dmpc.Cost to a subsystem",
            )

    def check_data(self, parameters: np.ndarray) -> None:
        """Raise InfeasibleError if the data alone break a constraint or a fixed variable's bounds."""
        breach = self.conditions.breach(parameters) or self.conditions.fixed_outside_bounds()
        if breach:
            raise InfeasibleError(f"No plan meets the constraints: {breach}. Change the data, or remove the limit.")

    def read_bounds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each subsystem's lower and upper bounds, as the flowsheet declares them now."""
        return rewritten_bounds(self.problem, [builder.bounds() for builder in self.builders])

    def _branches(self) -> Branches | None:
        flowsheet = self.model_index.flowsheet
        problem = self.problem
        declared = uncertain_in(flowsheet)
        if not declared:
            return None
        bound_tapes = [problem.couplings.limits, *(local.bound_tape for local in problem.subsystems)]
        read = set(np.concatenate([bound_tape.parameters for bound_tape in bound_tapes]).tolist())
        slots = {id(leaf): self.table.of_data(leaf) for leaf in self.table.data}
        used = []
        for one in declared:
            if self.conditions.reads(slots.get(id(one), -1)):
                raise DmpcError(
                    f"The Uncertain '{one.name}' is in a constraint that has no variable, which no plan can help to "
                    "meet. Remove that constraint."
                )
            if slots.get(id(one)) in read:
                used.append(one)
            else:
                _log.warning("The Uncertain '%s' is in no equation, limit or cost, so it makes no branches.", one.name)
        if used and any(local.period > 1 for local in problem.subsystems):
            raise DmpcError(
                f"A plant with several sample rates cannot have an Uncertain, such as '{used[0].name}'. Give its "
                "subsystems one sample_time, or make that a Param."
            )
        return Branches(used, [slots[id(one)] for one in used], flowsheet.robust_horizon) if used else None

    def _check_guesses(self) -> None:
        checks.check_guesses(self.problem, [[cost.name for cost in unit.costs] for unit in self.model_index.units])

    def _find_couplings(self) -> list[Coupling]:
        return find_couplings(self.model_index)

    def _guess(self, equations: list[Row]) -> dict[Family, Guess]:
        return guess_all(self.model_index, self.couplings, equations)

    def _coordinated_terms(self, unit: Unit) -> list[tuple[Coupling, CouplingTerm]]:
        """The terms that become the subsystem's contributions."""
        return self.terms[unit]

    def read_parameters(self) -> np.ndarray:
        """The parameters as the flowsheet declares them now. Instants of the plant may have added some."""
        parameters = self.table.read()
        self.penalties.declare(parameters)
        return parameters

    def _correct_sizes(self, probe: SizeProbe) -> None:
        subsystems = list(zip(self.problem.subsystems, self.builders, strict=True))
        is_scaled = np.zeros(probe.count, dtype=bool)
        for local, builder in subsystems:
            own = [self.guesses[family].is_scaled for family in builder.families]
            is_scaled[probe.quantities_of(local)][: len(own)] = own
        correct_sizes(self.problem, probe, is_scaled)

    def _plant_rows(self, structure_groups: StructureGroups) -> dict[Unit, list[Row]]:
        found: dict[Unit, list[Row]] = {}
        for unit, rows in self.rows.items():
            match = structure_groups.matches.get(unit)
            if match:
                first = match.prototype.unit
                own = dict(zip(self.rows[first], rows, strict=True))
                found[unit] = [own[row] for row in found[first]]
                unit.free = list(map(match.counterpart, first.free))
            else:
                found[unit] = plant_equations(self.model_index, unit, rows, [term for _, term in self.terms[unit]])
        return found

    def _built(self, structure_groups: StructureGroups) -> Iterator[tuple[Unit, LocalBuilder, BoundTape, Layout]]:
        layouts: Interned[Layout] = Interned()
        prototypes = {match.prototype.unit: match.prototype for match in structure_groups.matches.values()}
        templates: dict[Unit, Template] = {}
        for unit in self.model_index.units:
            table: Any = NotingTable(self.table) if unit in prototypes else self.table
            builder = LocalBuilder(self.model_index, table, unit, self.guesses)
            match = structure_groups.matches.get(unit)
            if match:
                yield unit, builder, *templates[match.prototype.unit].apply(match, builder)
                continue
            recording = builder.build(self.rows[unit], self._coordinated_terms(unit), self.tapes)
            recording = recording._replace(layout=layouts(recording.layout))
            if unit in prototypes:
                templates[unit] = Template(prototypes[unit], builder, recording, table)
            yield unit, builder, recording.bound_tape, recording.layout

    def _subsystems(self, structure_groups: StructureGroups) -> list[LocalProblem]:
        subsystems = []
        taken = {"contributions": 0, "input": 0, "state": 0}

        def take(what: str, count: int) -> np.ndarray:
            taken[what] += count
            return np.arange(taken[what] - count, taken[what])

        for index, (unit, builder, bound_tape, layout) in enumerate(self._built(structure_groups)):
            self.builders.append(builder)
            lower, upper = builder.bounds()
            scales = [self.guesses[family].scale for family in builder.families]
            hidden = [one.name for one in builder.softenings] + builder.stage_names
            subsystems.append(
                LocalProblem(
                    name=unit.name,
                    index=index,
                    period=unit.period,
                    bound_tape=bound_tape,
                    layout=layout,
                    variable_names=[one.name for one in builder.families] + hidden,
                    constraint_names=builder.constraint_names,
                    guess=np.clip(builder.guess(), lower, upper),
                    lower=lower,
                    upper=upper,
                    scale=np.array(scales + [1.0] * len(hidden)),
                    contributions=take("contributions", len(layout.contributions)),
                    inputs=take("input", layout.kinds.count("input")),
                    states=take("state", layout.kinds.count("state")),
                )
            )
        return subsystems

    def _couplings(self) -> Couplings:
        model_index = self.model_index
        couplings = self.couplings
        labels = [(position, point) for position, coupling in enumerate(couplings) for point in coupling.points]
        ends = np.cumsum([len(coupling.points) for coupling in couplings])
        rows = {
            coupling: range(end - len(coupling.points), end)
            for coupling, end in zip(couplings, ends.tolist(), strict=True)
        }
        entries = [
            (row, owner, term.role == "target")
            for owner, unit in enumerate(model_index.units)
            for coupling, term in self._coordinated_terms(unit)
            for row in rows[coupling]
        ]
        row, owner, is_target = np.array(entries, dtype=np.intp).reshape(-1, 3).T.copy()
        recorder = data_recorder(model_index, self.table)
        limits: dict[str, list[int]] = {"minimum": [], "capacity": []}
        limited: dict[str, list[int]] = {"minimum": [], "capacity": []}
        for coupling in couplings:
            for side in limits if coupling.kind == "resource" else ():
                nodes = resource_limit(model_index, self.table, recorder, coupling, side, coupling.points)
                limits[side] += nodes
                limited[side] += rows[coupling] if nodes else ()
        return Couplings(
            names=[coupling.name for coupling in couplings],
            labels=labels,
            is_link=np.array([couplings[position].kind == "link" for position, _ in labels], dtype=bool),
            row=row,
            owner=owner,
            is_target=is_target.astype(bool),
            nominal=np.array([self._nominal(couplings[position], point) for position, point in labels]),
            limits=recorder.finish(limits, self.tapes),
            minimum_rows=np.array(limited["minimum"], dtype=np.intp),
            capacity_rows=np.array(limited["capacity"], dtype=np.intp),
        )

    def _nominal(self, coupling: Coupling, point: int | None) -> float:
        target = coupling.target
        if (
            target is None
            or target.component._uncoordinated == "hold"
            or not point
            or not self.model_index.sample(point)
        ):
            return math.nan
        return self.guesses[target].value


def _imposed_rows(model_index: ModelIndex, structure_groups: StructureGroups) -> dict[Unit, list[Row]]:
    rows: dict[Unit, list[Row]] = {}
    for unit in model_index.units:
        match = structure_groups.matches.get(unit)
        rows[unit] = match.rows(rows[match.prototype.unit]) if match else imposed_rows(model_index, unit)
    return rows


def _has_decisions(problem: Problem) -> bool:
    """A plant whose equations fix every variable needs no cost."""
    spare = sum((local.lower < local.upper).sum() - len(local.layout.equalities) for local in problem.subsystems)
    return spare > problem.couplings.is_link.sum()
