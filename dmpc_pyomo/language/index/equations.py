"""The constraints that are imposed, and the checks that they determine each subsystem."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._matching import match
from dmpc_pyomo.language.guards.constructs import refuse_choices
from dmpc_pyomo.language.index.couplings import CouplingTerm, at_point, shape_of
from dmpc_pyomo.language.index.model_index import Family, Leaf, ModelIndex, Unit


@dataclass(eq=False, slots=True)
class Row:
    family: Family
    data: Any
    point: Any  # its time index, or else the one time of its variables
    variables: list[Leaf]
    is_equation: bool  # a hard equality


def own_variables(model_index: ModelIndex, family: Family, expression: Any) -> list[Leaf]:
    variables = model_index.variables_in(expression, family.name)
    for variable, _ in variables:
        if variable.owner is not family.owner and variable.owner and family.owner:
            raise DmpcError(
                f"The {family.kind} '{family.name}' reaches into the subsystem '{variable.owner.name}' for "
                f"'{variable.name}'. Declare an Interaction in '{family.owner.name}', use that instead, and "
                "join the two by a Link."
            )
    return variables


def imposed_rows(model_index: ModelIndex, unit: Unit) -> list[Row]:
    """A subsystem's constraints, less those at time 0 and the repeats of a held one within a sample."""
    last_point = unit.horizon * model_index.per_sample
    held_shapes: set[tuple[Any, Any]] = set()
    rows = []
    for family in unit.constraints:
        for point, data in family.at.items():
            row = None if point == 0 else _row(model_index, family, point, data, held_shapes)
            if row is None or not row.variables:
                continue
            if row.is_equation or row.point is None or row.point <= last_point:
                rows.append(row)
    return rows


def _row(model_index: ModelIndex, family: Family, point: Any, data: Any, held_shapes: set[Any]) -> Row | None:
    """None if it is not imposed. `held_shapes` gathers the constraints on held variables, to leave out repeats."""
    soft = family.is_soft
    is_equation = data.equality and not soft
    variables = own_variables(model_index, family, data.expr)
    timed = [leaf for leaf in variables if leaf[1] is not None]
    if point is None and len({at for _, at in timed}) == 1:
        point = timed[0][1]
    is_held = bool(timed) and all(variable.held for variable, _ in timed)
    if point == 0 and not is_held:
        _refuse_initial_condition(family, timed)
        return None
    if is_held and point is not None:
        shape = shape_of(model_index, data.expr)
        if (soft, shape) in held_shapes:
            return None
        held_shapes.add((soft, shape))
        if is_equation or _repeats(model_index, family, point, shape):
            point = model_index.sample_end(point)
    return Row(family, data, point, variables, is_equation)


def _repeats(model_index: ModelIndex, family: Family, point: int, shape: Any) -> bool:
    last = family.at.get(model_index.sample_end(point))
    return last is None or shape_of(model_index, last.expr) == shape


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


@dataclass(frozen=True)
class _Instant:
    """The equations at one time, each matched with the unknown that it determines."""

    point: int
    equations: list[Row]
    incidence: tuple[tuple[int, ...], ...]  # the unknowns of each equation
    partners: tuple[int, ...]  # the one that it determines, or -1
    ties: tuple[int, ...]  # those with no unknown that determine one all the same, by tying states together

    def reach(self, unknown: int) -> set[int]:
        return _reach({unknown}, self.incidence, self.partners)

    def on_states(self) -> list[Row]:
        """The equations in states alone: ties, or conditions on the plan."""
        without_unknowns = [row for row, own in zip(self.equations, self.incidence, strict=True) if not own]
        return [row for row in without_unknowns if all(variable.kind == "state" for variable, _ in row.variables)]

    def surplus(self) -> list[Row]:
        incidence = tuple(() if row in self.ties else own for row, own in enumerate(self.incidence))
        return [self.equations[row] for row in competing(incidence, self.partners)]


def plant_equations(model_index: ModelIndex, unit: Unit, rows: list[Row], terms: list[CouplingTerm]) -> list[Row]:
    """Check that the equations at each time determine the derivatives and algebraic variables.

    It returns those that do so at the end of the first sample, and lists in `unit.free` the slacks that they leave.
    """
    if not model_index.dynamic:
        return []
    costed = _costed_variables(model_index, unit)
    used = _used_variables(model_index, unit, rows, terms, costed)
    unknowns = [variable for variable in unit.variables if _needs_equation(variable, used)]
    slacks = _Slacks(model_index, unit, rows, terms, costed)
    chosen: list[Row] = []
    free: set[int] = set()
    surplus = []
    for instant in _instants(model_index, rows, unknowns):
        decided, missing = _without_equation(instant, unknowns, slacks)
        _check_enough(model_index, unit, rows, instant, unknowns, missing, decided)
        surplus.append(instant.surplus())
        if instant.point == model_index.first_end:
            free = decided | _following_peaks(instant, unknowns, slacks)
            pairs = zip(instant.equations, instant.partners, strict=True)
            chosen = [row for row, partner in pairs if partner >= 0 and partner not in free]
            chosen += [instant.equations[row] for row in instant.ties]
    # A surplus at some times only is a condition on the plan, such as a terminal one.
    if len(surplus) > 1 and all(surplus):
        raise too_many_equations(unit.name, [row.family.name for row in surplus[-1]])
    outside_plant = used - {variable for row in chosen for variable, _ in row.variables}
    unit.free = [unknowns[column] for column in sorted(free)]
    unit.free += [variable for variable in unit.variables if not variable.timed and variable in outside_plant]
    return chosen


def _costed_variables(model_index: ModelIndex, unit: Unit) -> list[Leaf]:
    costed = []
    for cost in unit.costs:
        for member in cost.at.values():
            costed += own_variables(model_index, cost, member.expr)
    return costed


def _used_variables(
    model_index: ModelIndex, unit: Unit, rows: list[Row], terms: list[CouplingTerm], costed: list[Leaf]
) -> set[Family]:
    leaves = costed + [leaf for row in rows for leaf in row.variables]
    for term in terms:
        leaves += model_index.variables_in(at_point(term.at, model_index.first_end), unit.name)
    return {variable for variable, _ in leaves}


def _needs_equation(variable: Family, used: set[Family]) -> bool:
    return variable.timed and (variable.kind == "state" or (variable.kind == "algebraic" and variable in used))


def _instants(model_index: ModelIndex, rows: list[Row], unknowns: list[Family]) -> Iterator[_Instant]:
    column: dict[Family | None, int] = {family: position for position, family in enumerate(unknowns)}
    by_point: dict[Any, list[Row]] = {}
    for row in rows:
        if row.is_equation:
            by_point.setdefault(row.point, []).append(row)

    def columns_of(row: Row) -> tuple[int, ...]:
        present = [unknown_of(variable) for variable, point in row.variables if point == row.point]
        return tuple(column[unknown] for unknown in present if unknown in column)

    def states_of(row: Row) -> tuple[int, ...]:
        present = [variable for variable, point in row.variables if point == row.point and variable.kind == "state"]
        return tuple(column[state] for state in present if state in column)

    for point in model_index.points:
        equations = by_point.get(point, [])
        incidence = tuple(map(columns_of, equations))
        partners = matching(incidence, len(unknowns))
        ties: tuple[int, ...] = ()
        if -1 in partners and len(partners) - partners.count(-1) < len(unknowns):
            ties = _ties(incidence, tuple(map(states_of, equations)), partners, len(unknowns))
        yield _Instant(point, equations, incidence, partners, ties)


@functools.lru_cache(maxsize=64)
def _ties(
    incidence: tuple[tuple[int, ...], ...], states: tuple[tuple[int, ...], ...], partners: tuple[int, ...], columns: int
) -> tuple[int, ...]:
    """The equations that gain a partner once a state counts as its derivative, as it does in collocation."""
    widened = tuple(tuple({*own, *more}) for own, more in zip(incidence, states, strict=True))
    was_matched = np.array(partners) >= 0
    is_matched = match(_graph(widened, columns), 1 + was_matched) >= 0
    return tuple(np.flatnonzero(is_matched & ~was_matched).tolist())


def _without_equation(instant: _Instant, unknowns: list[Family], slacks: _Slacks) -> tuple[set[int], list[int]]:
    """The unknowns that the plan decides, and those that are missing an equation."""
    decided: set[int] = set()
    missing = []
    for column in _undetermined(unknowns, instant.partners, instant.point):
        reach = instant.reach(column)
        if slacks.accepts([unknowns[one] for one in reach], instant.point):
            decided |= reach
        else:
            missing.append(column)
    return decided, missing


def _following_peaks(instant: _Instant, unknowns: list[Family], slacks: _Slacks) -> set[int]:
    """The unknowns that follow from a decision with no time, and that only costs and limits see."""
    following: set[int] = set()
    for row, partner in zip(instant.equations, instant.partners, strict=True):
        if partner >= 0 and any(variable in slacks.timeless for variable, _ in row.variables):
            reach = instant.reach(partner)
            if not slacks.moves_plant([unknowns[one] for one in reach]):
                following |= reach
    return following


def _seen_outside(model_index: ModelIndex, unit: Unit, terms: list[CouplingTerm]) -> set[Family]:
    """The variables that a link carries away or a sensor reads."""
    series = [term.at for term in terms if term.role == "source"] + [one.at for one in unit.measurements]
    now = [one.get(model_index.first_end, one.get(None)) for one in series]
    return {variable for expression in now for variable, _ in model_index.variables_in(expression, unit.name)}


def _incidence(equations: list[Row]) -> tuple[tuple[tuple[int, ...], ...], dict[Family, int]]:
    """The unknowns of each of the plant's equations, as columns, and the column of each unknown."""
    unknowns = [[u for v, at in row.variables if at == row.point and (u := unknown_of(v))] for row in equations]
    column = {family: place for place, family in enumerate(dict.fromkeys(u for own in unknowns for u in own))}
    return tuple(tuple(column[family] for family in own) for own in unknowns), column


def has_ties(equations: list[Row]) -> bool:
    """Whether some of the plant's equations tie states together, and determine no unknown of one instant."""
    incidence, column = _incidence(equations)
    return -1 in matching(incidence, len(column))


def moving_rows(model_index: ModelIndex, unit: Unit, equations: list[Row], terms: list[CouplingTerm]) -> list[Row]:
    """Those of the plant's equations that its states, links and sensors depend on. The rest serve costs and limits."""
    incidence, column = _incidence(equations)
    partners = matching(incidence, len(column))
    seen = _seen_outside(model_index, unit, terms)
    giver = {partner: row for row, partner in enumerate(partners)}
    waiting = [giver.get(place) for family, place in column.items() if family.kind == "state" or family in seen]
    waiting += [row for row, partner in enumerate(partners) if partner < 0]
    needed = set()
    while waiting:
        row = waiting.pop()
        if row is not None and row not in needed:
            needed.add(row)
            waiting += [giver.get(place) for place in incidence[row]]
    return [equations[row] for row in sorted(needed)]


class _Slacks:
    """Tells a slack, which no equation is meant to determine, from a variable whose equation was forgotten."""

    def __init__(
        self, model_index: ModelIndex, unit: Unit, rows: list[Row], terms: list[CouplingTerm], costed: list[Leaf]
    ) -> None:
        self._model_index = model_index
        self._unit = unit
        self._rows = rows
        self._terms = terms
        self._costed = costed
        self.timeless = {variable for variable in unit.variables if not variable.timed}
        for row in rows if self.timeless else ():
            if row.is_equation and not any(variable.timed for variable, _ in row.variables):
                self.timeless -= {variable for variable, _ in row.variables}

    def accepts(self, variables: list[Family], point: int) -> bool:
        """Whether these variables, which share too few equations, are decisions that only costs and limits see."""
        if self.moves_plant(variables):
            return False
        if not any((variable, point) in self._in_use for variable in variables):
            return True
        # Two bounded variables in one equation are the usual way to split a difference into its two signs.
        bounded = [one for one in variables if one.at[point].has_lb() or one.at[point].has_ub()]
        is_limited = len(bounded) > 1 or not self._limited.isdisjoint(variables)
        return is_limited and not self._priced.isdisjoint(variables)

    def moves_plant(self, variables: list[Family]) -> bool:
        return any(variable.kind != "algebraic" or variable in self._outside for variable in variables)

    @functools.cached_property
    def _outside(self) -> set[Family]:
        return _seen_outside(self._model_index, self._unit, self._terms)

    @functools.cached_property
    def _shared(self) -> list[Leaf]:
        uses = [expression for term in self._terms if term.role == "use" for expression in term.at.values()]
        return [leaf for expression in uses for leaf in self._model_index.variables_in(expression, self._unit.name)]

    @functools.cached_property
    def _in_use(self) -> set[Leaf]:
        return {*(leaf for row in self._rows for leaf in row.variables), *self._costed, *self._shared}

    @functools.cached_property
    def _limited(self) -> set[Family]:
        limits = [leaf for row in self._rows if not row.is_equation or row.point is None for leaf in row.variables]
        return {variable for variable, _ in limits + self._shared}

    @functools.cached_property
    def _priced(self) -> set[Family]:
        """The variables in a cost, a resource or a budget over time, and those that a limit ties to one of them."""
        budgets = [leaf for row in self._rows if row.point is None for leaf in row.variables]
        priced = {variable for variable, _ in self._costed + self._shared + budgets}
        ties = {
            frozenset(variable for variable, _ in row.variables if variable.kind == "algebraic")
            for row in self._rows
            if not row.is_equation
        }
        while more := set().union(*(tie for tie in ties if tie & priced)) - priced:
            priced |= more
        return priced


def _undetermined(unknowns: list[Family], partners: tuple[int, ...], point: int) -> list[int]:
    matched = set(partners)
    return [
        column
        for column, family in enumerate(unknowns)
        if column not in matched and (family.kind == "state" or (point in family.at and not family.at[point].fixed))
    ]


def _reach(columns: set[int], incidence: tuple[tuple[int, ...], ...], partners: tuple[int, ...]) -> set[int]:
    """These unknowns, and all that the equations make depend on them."""
    rows = list(zip(incidence, partners, strict=True))
    while more := {partner for own, partner in rows if partner >= 0 and not columns.isdisjoint(own)} - columns:
        columns = columns | more
    return columns


def too_many_equations(subsystem: str, names: list[str]) -> DmpcError:
    return DmpcError(
        f"The subsystem '{subsystem}' has too many equations: {listing(dict.fromkeys(names))} compete for the "
        "same variables. Remove one, make it an inequality, or add the variable that it is to determine."
    )


@functools.lru_cache(maxsize=64)
def matching(incidence: tuple[tuple[int, ...], ...], columns: int) -> tuple[int, ...]:
    """For each equation, the unknown that it determines, or -1."""
    return tuple(match(_graph(incidence, columns)).tolist())


def _graph(incidence: tuple[tuple[int, ...], ...], columns: int) -> csr_array:
    starts = np.cumsum([0, *map(len, incidence)])
    entries = np.array([column for row in incidence for column in row], dtype=int)
    return csr_array((np.ones(len(entries)), entries, starts), shape=(len(incidence), columns))


def competing(incidence: tuple[tuple[int, ...], ...], partners: tuple[int, ...]) -> list[int]:
    """The equations left with no unknown of their own, and those that took theirs."""
    surplus = [row for row, partner in enumerate(partners) if partner < 0 and incidence[row]]
    wanted = {column for row in surplus for column in incidence[row]}
    return sorted(surplus + [row for row, partner in enumerate(partners) if partner in wanted])


def _check_enough(
    model_index: ModelIndex,
    unit: Unit,
    rows: list[Row],
    instant: _Instant,
    unknowns: list[Family],
    missing: list[int],
    decided: set[int],
) -> None:
    if len(missing) <= len(instant.ties):
        return
    point = instant.point
    present = {column for columns in instant.incidence for column in columns}
    for column in missing:
        state = unknowns[column]
        if state.kind == "state" and column not in present:
            term = f"{state.name}[k] from its .previous[k]" if state.discrete else "its derivative, .dot[k]"
            raise DmpcError(
                f"The state {model_index.label(state.name, point)} has no equation. Add a Constraint over time that "
                f"gives {term}."
            )
    lacking = len(missing) - max(len(instant.ties), len(instant.on_states()))
    if lacking <= 0:
        return
    loose = {unknowns[column] for column in _reach(set(missing), instant.incidence, instant.partners)}
    refuse_choices(_inequalities_on(rows, loose, {unknowns[column] for column in decided} - loose))
    rivals = {column for columns in instant.incidence if set(columns) & set(missing) for column in columns}
    names = [unknowns[column].name for column in sorted(rivals | set(missing))]
    raise DmpcError(
        f"The subsystem '{unit.name}' has too few equations at time {model_index.times[point]:.6g}: "
        f"{lacking} more must determine {listing(names)}. Add the equation, or declare the "
        "free variable as an Input. A slack needs none, if it is in an inequality and a cost and moves no state."
    )


def _inequalities_on(rows: list[Row], loose: set[Family], slacks: set[Family]) -> Iterator[Any]:
    """Those that have a variable with no equation, and are not there for a slack."""
    for row in rows:
        variables = {variable for variable, _ in row.variables if variable.kind == "algebraic"}
        if not row.is_equation and variables & loose and not variables & slacks:
            yield row.data
