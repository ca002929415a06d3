"""The formulation of one owner's part of a plant."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import Couplings
from dmpc_pyomo.compiler.sizes.guesses import Guess, guess_all
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.language.index.boundary import NO_LIMITS, Crossing, chosen_units, crossings, stand_in
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm, find_couplings, is_remote
from dmpc_pyomo.language.index.equations import Row, plant_equations
from dmpc_pyomo.language.index.model_index import Family, Unit

_NUDGE = 0.1  # of each variable's size, to see how far that moves a source


class OwnersPart(Formulation):
    """The chosen `subsystems` of a flowsheet, or all of one that uses REMOTE, with a `Crossing` for each coupling.

    Its problem has the resources' declared limits. Its safe move keeps to shares instead, which are parameters.
    """

    def __init__(self, flowsheet: Any, subsystems: Any = None) -> None:
        self._chosen = subsystems
        self._plant_guesses: dict[Family, Guess] = {}
        self.foreign_names: set[str] = set()  # the variables and measurements of the other subsystems
        super().__init__(flowsheet)
        problem = self.problem
        self.source_slots: dict[str, list[int]] = {}  # of each link that comes in: the parameter of each row
        self.share_slots: dict[str, list[int]] = {}  # of each resource: the parameters of its floor and ceiling
        outlines = list(problem.outline.couplings)
        for position, crossing in enumerate(self.crossings):
            coupling = crossing.coupling
            one = outlines[position]
            if crossing.role == "target":
                outlines[position] = replace(one, subsystems=("REMOTE", one.subsystems[1]))
                self.source_slots[coupling.name] = [self.table.of_data(value) for value in crossing.stand_ins]
            elif crossing.role == "use":
                coupling.limits = {side: stand_in(none) for side, none in NO_LIMITS.items()}
                self.share_slots[coupling.name] = [self.table.of_data(limit) for limit in coupling.limits.values()]
            elif crossing.role == "source":
                outlines[position] = replace(one, kind="link", subsystems=(*one.subsystems, "REMOTE"))
        problem.outline = replace(problem.outline, couplings=tuple(outlines))
        problem.parameters = self.read_parameters()

    @functools.cached_property
    def rows_of(self) -> dict[str, slice]:
        """The rows of each coupling."""
        ends = np.cumsum([len(coupling.points) for coupling in self.couplings]).tolist()
        return {
            coupling.name: slice(end - len(coupling.points), end)
            for coupling, end in zip(self.couplings, ends, strict=True)
        }

    @functools.cached_property
    def remembered_sources(self) -> np.ndarray:
        """Two rows: the parameters that remember a delayed incoming link over the last sample, and its source's."""
        couplings = {coupling.target: coupling for coupling in self._incoming}
        pairs = [
            (slot, self.source_slots[coupling.name][coupling.points.index(point) if point in coupling.points else 0])
            for quantity, point, slot in self.table.recent
            if (coupling := couplings.get(quantity)) is not None
        ]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2).T

    def guessed_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """What this part adds to each row at its variables' starting values, and the order of magnitude of that."""
        problem = self.problem
        contributions = np.zeros((2, len(problem.couplings.row)))
        for local in problem.subsystems:
            nudges = _NUDGE * local.scale[[name for name, _ in local.layout.variables]]
            points = np.array([local.guess, local.guess + nudges])
            contributions[:, local.contributions] = evaluate([local.bound_tape] * 2, points, problem.parameters)[
                "contributions"
            ]
        present, nudged = (problem.couplings.total(np.nan_to_num(one, posinf=0, neginf=0)) for one in contributions)
        sizes = np.abs(nudged - present) / _NUDGE
        return present, np.where(sizes > 0, sizes, np.where(present != 0, np.abs(present), 1.0))

    def guess_again(self, sources: Mapping[str, tuple[float, float]]) -> bool:
        """Start REMOTE interactions from their sources' values and sizes, as in a whole flowsheet.

        It returns whether there was any that did not declare its own.
        """
        targets = {
            crossing.coupling.target: (crossing, *sources[crossing.coupling.name])
            for crossing in self.crossings
            if crossing.coupling.target and crossing.coupling.name in sources and is_remote(crossing.coupling.block)
        }
        if all(self.guesses[target].is_declared and self.guesses[target].is_sized for target in targets):
            return False
        for crossing, value, _ in targets.values():
            for parameter in crossing.stand_ins:
                parameter.set_value(value)
        self.guesses.update(guess_all(self.model_index, self.couplings, self._equations))
        for target, (_, _, size) in targets.items():
            if not self.guesses[target].is_sized:
                self.guesses[target].scale = size
        problem = self.problem
        for local, builder in zip(problem.subsystems, self.builders, strict=True):
            local.guess = np.clip([*builder.guess(), *local.guess[builder.size :]], local.lower, local.upper)
            local.scale[: len(builder.families)] = [self.guesses[family].scale for family in builder.families]
        problem.parameters = self.read_parameters()
        if not problem.rewrites:  # the probe knows only the declared variables
            self._correct_sizes(self._probe)
        super()._check_guesses()
        return True

    def _check_guesses(self) -> None:
        """That has to wait for `guess_again`, if an interaction is to start from a value that another owner has."""
        targets = [
            one.coupling.target for one in self.crossings if one.coupling.target and is_remote(one.coupling.block)
        ]
        if all(self.guesses[target].is_declared for target in targets):
            super()._check_guesses()

    def _find_couplings(self) -> list[Coupling]:
        model_index = self.model_index
        couplings = find_couplings(model_index, is_part=True)
        units = chosen_units(model_index, self._chosen)
        self.crossings: list[Crossing] = crossings(model_index, couplings, units)
        if len(units) < len(model_index.units) and any(crossing.role == "target" for crossing in self.crossings):
            self._plant_guesses = self._guesses_of_all(couplings)
        others = set(model_index.units) - set(units)
        self.foreign_names = {one.name for unit in others for one in (*unit.variables, *unit.measurements)}
        model_index.units = units
        model_index.delays = [
            family
            for family in model_index.delays
            if family.source.kind == "signal" or family.source.owner not in others
        ]
        self.rows = {unit: self.rows[unit] for unit in units}
        return [crossing.coupling for crossing in self.crossings]

    def _guesses_of_all(self, couplings: list[Coupling]) -> dict[Family, Guess]:
        """An interaction takes its starting value and size from its source, which is in another part."""
        rows = []
        for unit, own in self.rows.items():
            terms = [term for coupling in couplings for term in coupling.terms if term.unit is unit]
            rows += [row for row in plant_equations(self.model_index, unit, own, terms) if row.is_equation]
        return guess_all(self.model_index, [coupling for coupling in couplings if len(coupling.terms) > 1], rows)

    def _guess(self, equations: list[Row]) -> dict[Family, Guess]:
        self._equations = equations
        inner = [crossing.coupling for crossing in self.crossings if crossing.role == "inner"]
        guesses = self._plant_guesses or guess_all(self.model_index, inner, equations)
        for crossing in self.crossings:
            for parameter in crossing.stand_ins:
                assert crossing.coupling.target is not None
                parameter.set_value(guesses[crossing.coupling.target].value)
        return guesses

    def _coordinated_terms(self, unit: Unit) -> list[tuple[Coupling, CouplingTerm]]:
        """The parameters that stand in for a source are for the estimator and the safe move alone."""
        return [
            (coupling, term)
            for coupling, term in self.terms[unit]
            if term.role != "source" or coupling not in self._incoming
        ]

    def _couplings(self) -> Couplings:
        couplings = super()._couplings()
        for crossing in self.crossings:
            couplings.is_link[self.rows_of[crossing.coupling.name]] = crossing.role != "use"
        return couplings

    @functools.cached_property
    def _incoming(self) -> set[Coupling]:
        return {crossing.coupling for crossing in self.crossings if crossing.role == "target"}
