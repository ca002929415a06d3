"""The constraints that are imposed, and the checks that they determine each subsystem."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.language.survey import Family, Leaf, Survey, Unit
from dmpc_pyomo.language.wiring import Term, at_point, shape_of


@dataclass(eq=False, slots=True)
class Row:
    family: Family
    data: Any
    point: Any  # its time index, or else the one time of its variables
    variables: list[Leaf]
    is_equation: bool  # a hard equality


def own_variables(survey: Survey, family: Family, expression: Any) -> list[Leaf]:
    variables = survey.variables_in(expression, family.name)
    for variable, _ in variables:
        if variable.owner is not family.owner and variable.owner and family.owner:
            raise DmpcError(
                f"The {family.kind} '{family.name}' reaches into the subsystem '{variable.owner.name}' for "
                f"'{variable.name}'. Declare an Interaction in '{family.owner.name}', use that instead, and "
                "join the two by a Link."
            )
    return variables


def imposed_rows(survey: Survey, unit: Unit) -> list[Row]:
    """A subsystem's constraints, less those at time 0 and the repeats of a held one within a sample."""
    rows = []
    shapes = set()
    for family in unit.constraints:
        soft = getattr(family.component, "_soft", False)
        for point, data in family.at.items():
            if point == 0:
                continue
            variables = own_variables(survey, family, data.expr)
            timed = [leaf for leaf in variables if leaf[1] is not None]
            is_held = bool(timed) and all(variable.held for variable, _ in timed)
            if point is None and len({at for _, at in timed}) == 1:
                point = timed[0][1]
            if point == 0 and not is_held:
                _refuse_initial_condition(family, timed)
                continue
            if is_held and point is not None:
                shape = shape_of(survey, data.expr)
                if (soft, shape) in shapes:
                    continue
                shapes.add((soft, shape))
            is_equation = data.equality and not soft
            if is_held and point is not None and (is_equation or _repeats(survey, family, point, shape)):
                point = survey.sample_end(point)
            beyond_horizon = point is not None and point > unit.horizon * survey.per_sample
            if variables and (is_equation or not beyond_horizon):
                rows.append(Row(family, data, point, variables, is_equation))
    return rows


def _repeats(survey: Survey, family: Family, point: int, shape: Any) -> bool:
    last = family.at.get(survey.sample_end(point))
    return last is None or shape_of(survey, last.expr) == shape


def _refuse_initial_condition(family: Family, timed: list[Leaf]) -> None:
    if not family.component.is_indexed() and all(variable.kind == "state" for variable, _ in timed):
        raise DmpcError(
            f"'{family.name}' constrains '{timed[0][0].name}' at time 0, where a state is its measurement. "
            "Remove it, and give the State initial=."
        )


def unknown_of(variable: Family) -> Family | None:
    """The family whose equation a variable needs: a state's through its derivative."""
    if variable.kind == "dot":
        return variable.parent
    return variable if variable.kind == "algebraic" or variable.discrete else None


def plant_equations(survey: Survey, unit: Unit, rows: list[Row], terms: list[Term]) -> list[Row]:
    """Check that the equations at each time determine the derivatives and algebraic variables, and
    return the ones that do so at the end of the first sample."""
    if not survey.dynamic:
        return []
    used = {variable for row in rows for variable, _ in row.variables}
    for family in unit.costs:
        used.update(v for member in family.at.values() for v, _ in own_variables(survey, family, member.expr))
    for term in terms:
        used.update(v for v, _ in survey.variables_in(at_point(term.at, survey.first_end), unit.name))
    unknowns = [v for v in unit.variables if v.timed and (v.kind == "state" or v.kind == "algebraic" and v in used)]
    column = {family: position for position, family in enumerate(unknowns)}
    by_point: dict[Any, list[Row]] = {}
    for row in rows:
        if row.is_equation:
            by_point.setdefault(row.point, []).append(row)
    surplus_everywhere: list[Row] | None = None
    chosen: list[Row] = []
    for point in survey.points:
        here = by_point.get(point, [])
        incidence = tuple(
            tuple(column[u] for v, at in row.variables if at == point and (u := unknown_of(v)) in column and u)
            for row in here
        )
        partners = matching(incidence, len(unknowns))
        matched = [row for row, partner in zip(here, partners, strict=True) if partner >= 0]
        # Equations in states alone make a higher-index model, which collocation can still solve.
        on_states = [
            row
            for row, columns in zip(here, incidence, strict=True)
            if not columns and all(v.kind == "state" for v, _ in row.variables)
        ]
        if len(matched) < len(unknowns):
            _check_enough(survey, unit, point, unknowns, incidence, partners, len(on_states))
            matched += on_states if len(matched) < len(unknowns) else []
        if point == survey.first_end:
            chosen = matched
        if surplus_everywhere is None or surplus_everywhere:
            surplus_everywhere = [here[row] for row in competing(incidence, partners)]
    if surplus_everywhere and len(survey.points) > 1:
        raise too_many_equations(unit.name, [row.family.name for row in surplus_everywhere])
    return chosen


def too_many_equations(subsystem: str, names: list[str]) -> DmpcError:
    return DmpcError(
        f"The subsystem '{subsystem}' has too many equations: {listing(dict.fromkeys(names))} compete for the "
        "same variables. Remove one, make it an inequality, or add the variable that it is to determine."
    )


@functools.lru_cache(maxsize=64)
def matching(incidence: tuple[tuple[int, ...], ...], columns: int) -> tuple[int, ...]:
    """For each equation, the unknown that it determines, or -1."""
    if not incidence or not columns:
        return (-1,) * len(incidence)
    starts = np.cumsum([0, *map(len, incidence)])
    entries = np.array([column for row in incidence for column in row], dtype=int)
    graph = csr_array((np.ones(len(entries)), entries, starts), shape=(len(incidence), columns))
    return tuple(maximum_bipartite_matching(graph, perm_type="column").tolist())


def competing(incidence: tuple[tuple[int, ...], ...], partners: tuple[int, ...]) -> list[int]:
    """The equations left with no unknown of their own, and those that took theirs."""
    surplus = [row for row, partner in enumerate(partners) if partner < 0 and incidence[row]]
    wanted = {column for row in surplus for column in incidence[row]}
    return sorted(surplus + [row for row, partner in enumerate(partners) if partner in wanted])


def _check_enough(
    survey: Survey,
    unit: Unit,
    point: int,
    unknowns: list[Family],
    incidence: tuple[tuple[int, ...], ...],
    partners: tuple[int, ...],
    spare: int,
) -> None:
    present = {column for columns in incidence for column in columns}
    missing = [
        column
        for column, family in enumerate(unknowns)
        if column not in partners and (family.kind == "state" or (point in family.at and not family.at[point].fixed))
    ]
    for column in missing:
        state = unknowns[column]
        if state.kind == "state" and column not in present:
            term = f"{state.name}[k] from its .previous[k]" if state.discrete else "its derivative, .dot[k]"
            raise DmpcError(
                f"The state {survey.label(state.name, point)} has no equation. Add a Constraint over time that "
                f"gives {term}."
            )
    if len(missing) > spare:
        rivals = {column for columns in incidence if set(columns) & set(missing) for column in columns}
        names = [unknowns[column].name for column in sorted(rivals | set(missing))]
        raise DmpcError(
            f"The subsystem '{unit.name}' has too few equations at time {survey.times[point]:.6g}: "
            f"{len(missing) - spare} more must determine {listing(names)}. Add the equation, or declare the "
            "free variable as an Input."
        )
