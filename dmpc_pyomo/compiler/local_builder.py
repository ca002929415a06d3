"""One subsystem's declarations, discretised over the horizon into a local problem."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.compiler.grid import delays
from dmpc_pyomo.compiler.grid.parameters import ParameterTable, along, bounds_of
from dmpc_pyomo.compiler.grid.samples import HorizonRecorder, data_node, follows_signal, tapped
from dmpc_pyomo.compiler.grid.settings import input_setting
from dmpc_pyomo.compiler.on_off import Dwell, has_dwell, integer_bounds
from dmpc_pyomo.compiler.problem import Layout
from dmpc_pyomo.compiler.sizes.guesses import Guess
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import BoundTape, Interned, Tape
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.index.couplings import Coupling, CouplingTerm, at_point, shape_of
from dmpc_pyomo.language.index.equations import Row, own_variables
from dmpc_pyomo.language.index.model_index import Family, ModelIndex, Unit
from dmpc_pyomo.protocol.grid import Label

_OUT_OF_REACH = 1e6  # times a variable's size


@dataclass(eq=False)
class Softening:
    """The slacks of one soft bound or constraint, and the parameters that hold their penalty."""

    name: str
    declared: bool | float
    rank: int  # 0 for none
    linear: int
    quadratic: int
    family: int = 0  # among the subsystem's named variables
    slacks: dict[Any, int] = field(default_factory=dict)  # by point
    rows: list[int] = field(default_factory=list)  # among the inequalities
    # With a rank, the parameter at each point that says how far the limit has been given up.
    allowances: dict[Any, int] = field(default_factory=dict)


class Recording(NamedTuple):
    bound_tape: BoundTape
    layout: Layout
    written: list[tuple[int, float]]  # as in `Recorder`


class LocalBuilder:
    """Records a subsystem's tape, and keeps the way back from its variables to the user's."""

    def __init__(
        self, model_index: ModelIndex, table: ParameterTable, unit: Unit, guesses: dict[Family, Guess]
    ) -> None:
        self._model_index = model_index
        self._table = table
        self._unit = unit
        self._guesses = guesses
        self.families: list[Family] = []
        self.index: dict[Family, dict[Any, int]] = {}  # the variable that stands for a family at a point
        self._softening_of: dict[Family, Softening] = {}
        self.dwells: dict[Family, Dwell] = {}
        self.stage_names: list[str] = []  # of the binary variables that tell which stages of an input are on
        self._stages: list[int] = []
        self._integers: set[int] = set()
        self.constraint_names: list[str] = []
        self.cost_terms: list[tuple[Family, str]] = []  # of each term: its component, and a suffix of that one's name
        self._as_rows: dict[Family, set[tuple[Any, int]]] = {}  # bounds that became inequalities: (point, side)

    @property
    def softenings(self) -> list[Softening]:
        return list(self._softening_of.values())

    def build(self, rows: list[Row], terms: list[tuple[Coupling, CouplingTerm]], tapes: Interned[Tape]) -> Recording:
        self._recorder = HorizonRecorder(self._model_index, self._leaf)
        self._constraint_position: dict[str, int] = {}
        self._labels: list[Label] = []
        self._costs: list[int] = []
        self._equalities: dict[int, Label] = {}
        self._inequalities: list[tuple[int, Label, bool]] = []
        self._stretch: float | None = None  # the middle of the part of a sample that an equation is recorded for
        self._declare_variables(rows, terms)
        self._soften(rows)
        for row in rows:
            self._add_constraint(row)
        for family in self.families:
            self._add_bound_rows(family)
            if family.kind == "input" and family.timed:
                self._add_moves(family)
            if has_dwell(family):
                self._add_dwell(family)
        for family in self._unit.costs:
            self._add_cost(family)
        recorder = self._recorder
        contributions = {
            recorder.weighted([term.factor], [recorder.record(at_point(term.at, point), coupling.name)]): (
                position,
                point,
            )
            for position, (coupling, term) in enumerate(terms)
            for point in coupling.points
        }
        outputs = {
            "cost": [recorder.total(self._costs)],
            "equalities": list(self._equalities),
            "inequalities": [node for node, _, _ in self._inequalities],
            "contributions": list(contributions),
        }
        layout = Layout(
            kinds=(*(family.kind for family in self.families), *["slack"] * len(self.softenings + self.stage_names)),
            variables=tuple(self._labels),
            equalities=tuple(self._equalities.values()),
            inequalities=tuple(label for _, label, _ in self._inequalities),
            is_lower=tuple(is_lower for _, _, is_lower in self._inequalities),
            contributions=tuple(contributions.values()),
            plan=self._plan(),
            points_per_sample=self._model_index.per_sample,
            integers=tuple(sorted(self._integers.union(self._stages))),
        )
        del self._recorder, self._labels, self._equalities, self._inequalities  # they hold a copy of the tape
        self.size = len(layout.variables)
        return Recording(recorder.finish(outputs, tapes), layout, recorder.written)

    def take_after(
        self, other: LocalBuilder, counterpart: Callable[[Any], Any], names: dict[str, str], slots: dict[int, int]
    ) -> None:
        """In place of `build`, follow the builder of a like subsystem, whose names and slots map to this one's."""
        self.families = list(map(counterpart, other.families))
        self.index = {counterpart(family): index for family, index in other.index.items()}
        self.constraint_names = [names[name] for name in other.constraint_names]
        self.cost_terms = [(counterpart(family), suffix) for family, suffix in other.cost_terms]
        self.size = other.size
        self._integers = other._integers
        self._as_rows = {counterpart(family): bounds for family, bounds in other._as_rows.items()}
        for family, theirs in other._softening_of.items():
            own = counterpart(family)
            self._softening_of[own] = replace(
                theirs,
                name=names[theirs.name],
                declared=own.softness.penalty,
                rank=own.softness.rank,
                linear=slots[theirs.linear],
                quadratic=slots[theirs.quadratic],
                allowances={point: slots[slot] for point, slot in theirs.allowances.items()},
            )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The variables' bounds as they are declared now."""
        lower = [-math.inf] * self.size
        upper = [math.inf] * self.size
        for family in self.families:
            indices = self.index[family]
            as_rows = self._as_rows.get(family)
            last = math.inf if family.kind == "input" else self._unit.horizon * self._model_index.per_sample
            points = [point for point in indices if point is None or 0 < point <= last]
            members = [family.at[point] for point in points]
            for point, member, (low, high) in zip(points, members, along(members, bounds_of), strict=True):
                index = indices[point]
                if member.fixed:
                    low = high = member.value
                if as_rows:
                    floor, ceiling = _hard_domain(family, member)
                    low = floor if (point, 0) in as_rows else low
                    high = ceiling if (point, 1) in as_rows else high
                if index in self._integers:
                    low, high = self._integer_bounds(family, point, low, high)
                if low > lower[index]:
                    lower[index] = low
                if high < upper[index]:
                    upper[index] = high
                if not lower[index] <= upper[index]:
                    raise DmpcError(
                        f"The bounds of {self._model_index.label(family.name, point)} cross: the lower is "
                        f"{lower[index]:g} and the upper {upper[index]:g}. Correct one of them."
                    )
        for softening in self.softenings:
            for index in softening.slacks.values():
                lower[index] = 0.0
        for index in self._stages:
            lower[index] = 0.0
            upper[index] = 1.0
        return np.array(lower), np.array(upper)

    def _integer_bounds(self, family: Family, point: Any, lower: float, upper: float) -> tuple[float, float]:
        least, most = integer_bounds(lower, upper)
        if lower <= upper and least > most:
            raise DmpcError(
                f"{self._model_index.label(family.name, point)} must be a whole number, and there is none from "
                f"{lower:g} to {upper:g}. Correct its bounds, or the value at which it is fixed."
            )
        if family in self.dwells:
            self.dwells[family].check_bounds(least, most)
        return least, most

    def guess(self) -> np.ndarray:
        guess = np.zeros(self.size)
        for family in self.families:
            guess[list(self.index[family].values())] = self._guesses[family].value
        return guess

    def _is_past_horizon(self, point: int | None) -> bool:
        return point is not None and point > self._unit.horizon * self._model_index.per_sample

    def _new_variable(self, name: int, point: int | None) -> int:
        self._labels.append((name, point))
        self._recorder.variable(len(self._labels) - 1)
        return len(self._labels) - 1

    def _declare_variables(self, rows: list[Row], terms: list[tuple[Coupling, CouplingTerm]]) -> None:
        model_index = self._model_index
        unit = self._unit
        used = [leaf for row in rows for leaf in row.variables]
        for cost in unit.costs:
            used += [
                leaf for k in self._cost_weights(cost) for leaf in own_variables(model_index, cost, cost.at[k].expr)
            ]
        for coupling, term in terms:
            used += [
                leaf for k in coupling.points for leaf in model_index.variables_in(at_point(term.at, k), coupling.name)
            ]
        algebraic = {(family, 1 if point == 0 else point) for family, point in used if family.kind == "algebraic"}
        for family in unit.variables:
            decisions: dict[Any, int] = {}
            index = {}
            for point in family.at:
                if point == 0 or (family.kind == "algebraic" and (family, point) not in algebraic):
                    continue
                decision = self._decision_point(family, point)
                if decision not in decisions:
                    decisions[decision] = self._new_variable(len(self.families), decision)
                index[point] = decisions[decision]
                if family.kind == "input" and family.at[point].is_integer():
                    self._integers.add(index[point])
            if 1 in index and 0 in family.at and family.kind != "state":
                index[0] = index[1]
            if index:
                self.index[family] = index
                self.families.append(family)

    def _decision_point(self, family: Family, point: int | None) -> int | None:
        """The last point of the sample whose decision holds at `point`."""
        if point is None or not family.held:
            return point
        if family.kind != "input":
            return self._model_index.sample_end(point)
        moves = self._unit.moves
        move = moves[bisect.bisect(moves, self._model_index.sample(point)) - 1]
        return (move + self._unit.period) * self._model_index.per_sample

    def _soften(self, rows: list[Row]) -> None:
        points: dict[Family, list[Any]] = {}
        for family in self.families:
            if family.kind == "state" and family.is_soft:
                points[family] = [point for point in self.index[family] if not self._is_past_horizon(point)]
        for row in rows:
            if row.family.is_soft:
                points.setdefault(row.family, []).append(row.point)
        recorder = self._recorder
        for family, where in points.items():
            # The penalties are set once the size of the costs is known.
            linear, quadratic = (self._table.setting((family, part)) for part in ("linear", "square"))
            name = len(self.families) + len(self.softenings)
            softening = Softening(f"{family.name}.slack", *family.softness, linear, quadratic, name)
            softening.slacks = {point: self._new_variable(name, point) for point in dict.fromkeys(where)}
            if softening.rank:
                softening.allowances = {point: self._table.setting((family, point, "allowance")) for point in where}
            slacks = [recorder.variable(index) for index in softening.slacks.values()]
            squares = [recorder.node("power", slack, 2.0) for slack in slacks]
            self._costs.append(recorder.node("mul", recorder.parameter(linear), recorder.total(slacks)))
            self._costs.append(recorder.node("mul", recorder.parameter(quadratic), recorder.total(squares)))
            self.cost_terms += [(family, ".penalty")] * 2
            self._softening_of[family] = softening

    def _state(self, family: Family, point: int) -> int:
        if point == 0:
            return self._recorder.parameter(self._table.of(family))
        return self._recorder.variable(self.index[family][point])

    def _leaf(self, node: Any) -> int:
        model_index = self._model_index
        recorder = self._recorder
        family, point = model_index.place(node)
        if family is not None and family.kind == "delayed":
            return self._delayed(family, point)
        if family is None or not node.is_variable_type() or (family.kind == "algebraic" and node.fixed):
            return data_node(model_index, self._table, recorder, node)
        if family.kind == "state":
            return self._state(family, point)
        if family.parent is None:
            return recorder.variable(self.index[family][point])
        start = model_index.sample(point) * model_index.per_sample
        if family.kind == "previous":
            return self._state(family.parent, start)
        slopes = radau(model_index.per_sample).derivative[max(point, 1) - start - 1] / model_index.sample_time
        support = range(start, start + model_index.per_sample + 1)
        return recorder.weighted(slopes, [self._state(family.parent, at) for at in support])

    def _delayed(self, family: Family, point: int) -> int:
        model_index = self._model_index
        recorder = self._recorder
        quantity = family.source
        if self._stretch is None or not point:
            taps = delays.taps(model_index, family, point)
        elif delays.is_stepwise(quantity):
            taps = delays.taps_at(model_index, family, model_index.sample(point) + self._stretch)
        else:
            taps = delays.projected_taps(model_index, family, point)
        return tapped(
            model_index, self._table, recorder, quantity, taps, lambda at: recorder.variable(self.index[quantity][at])
        )

    def _equation(self, row: Row) -> int:
        """Where a delayed step falls inside a sample, a differential equation is blended from before and after it."""
        model_index = self._model_index
        recorder = self._recorder
        if not (model_index.delays and row.point and any(variable.kind == "dot" for variable, _ in row.variables)):
            return record_equation(recorder, row)
        families = [model_index.place(leaf)[0] for leaf in leaves(row.data.expr)]
        between = [family for family in families if family is not None and family.delay % 1]
        if not between:
            return record_equation(recorder, row)
        jumps = tuple(sorted({family.delay % 1 for family in between if delays.is_stepwise(family.source)}))
        parts = delays.stretches(model_index.per_sample, (row.point - 1) % model_index.per_sample, jumps)
        nodes = []
        for self._stretch, _ in parts:
            with recorder.afresh():
                nodes.append(record_equation(recorder, row))
        self._stretch = None
        return recorder.weighted([share for _, share in parts], nodes)

    def _label(self, name: str, point: int | None) -> Label:
        if name not in self._constraint_position:
            self._constraint_position[name] = len(self.constraint_names)
            self.constraint_names.append(name)
        return self._constraint_position[name], point

    def _add_limit(self, name: str, point: Any, body: int, limit: int, is_lower: bool, soft: Family | None) -> None:
        excess = self._recorder.node("sub", *((limit, body) if is_lower else (body, limit)))
        if soft is not None and (softening := self._softening_of.get(soft)):
            softening.rows.append(len(self._inequalities))
            excess = self._recorder.node("sub", excess, self._recorder.variable(softening.slacks[point]))
            if softening.rank:
                excess = self._recorder.node("sub", excess, self._recorder.parameter(softening.allowances[point]))
        self._inequalities.append((excess, self._label(name, point), is_lower))

    def _add_constraint(self, row: Row) -> None:
        name = row.family.name
        recorder = self._recorder
        if row.is_equation:
            self._equalities[self._equation(row)] = self._label(name, row.point)
            return
        lower, body, upper = row.data.to_bounded_expression()
        body = recorder.record(body, name)
        for is_lower, limit in ((True, lower), (False, upper)):
            if limit is not None and not (isinstance(limit, float) and math.isinf(limit)):
                self._add_limit(name, row.point, body, recorder.record(limit, name), is_lower, row.family)

    def _add_bound_rows(self, family: Family) -> None:
        """Soft bounds, and bounds that follow a signal, are inequalities."""
        recorder = self._recorder
        is_soft = family in self._softening_of
        done = set()
        for point, index in self.index[family].items():
            member = family.at[point]
            if point == 0 or self._is_past_horizon(point) or member.fixed:
                continue
            for side, declared in enumerate(_pyomo.declared_bounds(member)):
                if follows_signal(self._model_index, declared):
                    limit = recorder.record((member.lower, member.upper)[side] if is_soft else declared, family.name)
                elif is_soft and math.isfinite(bounds_of(member)[side]):
                    reader = functools.partial(_soft_bound, self._guesses)
                    limit = recorder.parameter(self._table.setting((family, point, side), reader))
                else:
                    continue
                self._as_rows.setdefault(family, set()).add((point, side))
                shape = shape_of(self._model_index, declared) if family.held and declared is not None else None
                key = (index, side, point and self._model_index.sample(point), shape)
                if key not in done:
                    done.add(key)
                    self._add_limit(f"{family.name}.bounds", point, recorder.variable(index), limit, not side, family)

    def _add_moves(self, family: Family) -> None:
        model_index = self._model_index
        recorder = self._recorder
        before = recorder.parameter(self._table.of(family))
        for sample in self._unit.moves:
            point = (sample + 1) * model_index.per_sample
            now = recorder.variable(self.index[family][point])
            change = recorder.node("sub", now, before)
            weight = input_setting(model_index, self._table, recorder, family, "move_weight", point)
            self._costs.append(recorder.node("mul", weight, recorder.node("power", change, 2.0)))
            self.cost_terms.append((family, ".move_weight"))
            limit = input_setting(model_index, self._table, recorder, family, "rate_limit", point)
            if limit is not None:
                name = f"{family.name}.rate_limit"
                self._add_limit(name, point, change, recorder.node("neg", limit), True, None)
                self._add_limit(name, point, change, limit, False, None)
            before = now

    def _add_dwell(self, family: Family) -> None:
        recorder = self._recorder
        dwell = Dwell(self._model_index, self._table, family)
        self.dwells[family] = dwell
        points = [(sample + 1) * self._model_index.per_sample for sample in self._unit.moves]
        values = [recorder.variable(self.index[family][point]) for point in points]
        for move, (point, value) in enumerate(zip(points, values, strict=True)):
            for option, is_floor in ("min_on", True), ("min_off", False):
                limit = dwell.limit(recorder, move, is_floor)
                if limit is not None:
                    self._add_limit(f"{family.name}.{option}", point, value, limit, is_floor, None)
        for stage in dwell.stages:
            is_on = values
            if dwell.stages != range(1, 2):
                name = len(self.families) + len(self.softenings) + len(self.stage_names)
                self.stage_names.append(f"{family.name}.stage({stage})")
                self._stages += [self._new_variable(name, point) for point in points]
                is_on = [recorder.variable(index) for index in self._stages[-len(points) :]]
                for point, value, on in zip(points, values, is_on, strict=True):
                    for side, row in zip(("on", "off"), dwell.indicator_rows(recorder, stage, value, on), strict=True):
                        self._add_limit(f"{self.stage_names[-1]}.{side}", point, *row, False, None)
            for option, move, smaller, larger in dwell.switch_rows(recorder, stage, is_on):
                self._add_limit(f"{family.name}.{option}", points[move], smaller, larger, False, None)

    def _cost_weights(self, family: Family) -> dict[Any, float]:
        model_index = self._model_index
        unit = self._unit
        if not family.timed:
            return {None: 1.0}
        last = unit.horizon * model_index.per_sample
        stride = unit.period * model_index.per_sample
        if family.component._integral:
            quadrature = radau(model_index.per_sample).weights * model_index.flowsheet.sample_time
            weights = {point: quadrature[(point - 1) % model_index.per_sample] for point in range(1, last + 1)}
        else:
            weights = dict.fromkeys([last] if family.component._terminal else range(stride, last + 1, stride), 1.0)
        return {point: weight for point, weight in weights.items() if point in family.at}

    def _add_cost(self, family: Family) -> None:
        weights = self._cost_weights(family)
        if weights:
            terms = [self._recorder.record(family.at[point], family.name) for point in weights]
            self._costs.append(self._recorder.weighted(weights.values(), terms))
            self.cost_terms.append((family, ""))

    def _plan(self) -> tuple[int, ...]:
        model_index = self._model_index
        ends = model_index.points[model_index.per_sample - 1 :: model_index.per_sample]
        inputs = [self.index[f][end] for f in self.families if f.kind == "input" for end in ends]
        return (*inputs, *(self.index[f][model_index.first_end] for f in self.families if f.kind == "state"))


def record_equation(recorder: Recorder, row: Row) -> int:
    _, body, value = row.data.to_bounded_expression()
    return recorder.node("sub", recorder.record(body, row.family.name), recorder.record(value, row.family.name))


def _hard_domain(family: Family, member: Any) -> tuple[float, float]:
    """The bounds that a variable's domain puts on it, where its own bound is a row. A soft row includes them."""
    lower, upper = (None, None) if family.is_soft else member.domain.bounds()
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _soft_bound(guesses: dict[Family, Guess], family: Family, point: int, side: int) -> float:
    """A soft bound that is lifted later keeps its row, so it moves out of reach."""
    bound = bounds_of(family.at[point])[side]
    guess = guesses[family]
    return bound if math.isfinite(bound) else math.copysign(abs(guess.value) + _OUT_OF_REACH * guess.scale, bound)
