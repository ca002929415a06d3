"""An inventory of a flowsheet: what each component is, whose it is, and at which time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr, name_repr
from pyomo.core.base.constraint import ConstraintData

from dmpc_pyomo import _arguments as check
from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.blocking import move_starts, own_starts
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.flowsheet import Flowsheet, SubsystemData
from dmpc_pyomo.language.grid import SAMPLES, Clock
from dmpc_pyomo.language.index.counterparts import positions_within
from dmpc_pyomo.language.measurements import Measurement
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State, entry
from dmpc_pyomo.language.softness import HARD, MayGiveWay, Softness
from dmpc_pyomo.language.terms import Cost

VARIABLE_KINDS = ("state", "input", "algebraic", "interaction")


@dataclass(eq=False, slots=True)
class Family:
    """One named thing over time: a variable, signal, constraint, cost or measurement.

    `at` holds its Pyomo objects by point (an index into the flowsheet's time), or under None if it has
    no time. The kinds "dot", "previous", "past" and "delayed" are companions of the variable `parent`.
    """

    name: str
    kind: str
    owner: Unit | None
    component: Any
    index: tuple[Any, ...]  # without time
    at: dict[Any, Any] = field(default_factory=dict)
    parent: Family | None = None
    held: bool = False
    delay: float = 0.0  # in samples

    @property
    def source(self) -> Family:
        """The quantity that a companion belongs to, or else the family itself."""
        return self.parent or self

    @property
    def timed(self) -> bool:
        return None not in self.at

    @property
    def discrete(self) -> bool:
        return self.kind == "state" and self.component._discrete

    @property
    def softness(self) -> Softness:
        return self.component._softness(self.index) if isinstance(self.component, MayGiveWay) else HARD

    @property
    def is_soft(self) -> bool:
        return bool(self.softness.penalty)


@dataclass(eq=False)
class Unit:
    """A subsystem. Its horizons count base samples, and it acts at every `period`-th."""

    name: str
    period: int
    horizon: int
    moves: tuple[int, ...]  # the samples in which its inputs may move
    variables: list[Family] = field(default_factory=list)
    constraints: list[Family] = field(default_factory=list)
    costs: list[Family] = field(default_factory=list)
    measurements: list[Family] = field(default_factory=list)
    signals: list[Family] = field(default_factory=list)
    companions: list[Family] = field(default_factory=list)
    free: list[Family] = field(default_factory=list)  # plain Vars that the plan decides and the plant does not
    is_copy: bool = False  # whether an earlier one declares the same but for its data, and is checked in its place

    @property
    def control_horizon(self) -> int:
        """The samples until its last move has been made."""
        return self.moves[-1] + self.period


Leaf = tuple[Family, Any]  # and its point


class _Home(NamedTuple):
    """How the members of one variable or signal are shared out among families."""

    families: dict[tuple[Any, ...], Family]  # by the index without time
    position: int | None  # of the time in an index, or of the lag in that of an input's past
    block_point: int | None  # the point of them all, if it is their block that has the time


class ModelIndex:
    def __init__(self, flowsheet: Any) -> None:
        if not isinstance(flowsheet, Flowsheet):
            raise DmpcError(
                f"Expected a dmpc.Flowsheet, not {type(flowsheet).__name__}. dmpc.decompose makes one of a "
                "plain Pyomo model."
            )
        self.origin = flowsheet._origin.refresh(flowsheet) if flowsheet._origin else None
        self.flowsheet = flowsheet
        self.dynamic = flowsheet.horizon is not None
        self.sample_time: float = flowsheet.sample_time or 1.0
        self.horizon: int = flowsheet.horizon or 1
        self.per_sample: int = flowsheet.collocation_points or 1
        self._time = flowsheet.time if self.dynamic else None
        self._samples = flowsheet.component(SAMPLES)
        self.times: list[float] = list(flowsheet.time) if self.dynamic else []
        self._point = {time: point for point, time in enumerate(self.times)}
        self.points: list[Any] = list(range(1, len(self.times))) if self.dynamic else [None]
        # The point whose equations stand for the plant's: the end of the first sample.
        self.first_end: Any = self.per_sample if self.dynamic else None
        self.units: list[Unit] = []
        self.signals: list[Family] = []
        self.delays: list[Family] = []
        self.has_clock = False
        self.warned: set[tuple[Unit | None, str]] = set()  # the declarations that a warning has named
        self._defaulted: list[tuple[Any, Unit | None]] = []  # the Params over time that have a default
        self.links: list[Link] = []
        self.resources: list[SharedResource] = []
        self.quantities: list[Family] = []  # the variables and signals, their companions, and the clock
        self._homes: dict[int, _Home] = {}  # by the id of their component
        self._places: dict[int, Leaf] = {}  # by id, of the members that `place` has been asked about
        self._families: dict[str, Family] = {}
        self._loose: list[Family] = []
        self._positions: dict[int, int] = {}  # by id, of the sub-blocks whose indices differ from time to time
        self._visit(flowsheet, "", None, None)
        if not self.units:
            raise DmpcError("The flowsheet has no subsystem. Declare one: fs.unit = dmpc.Subsystem().")
        count = sum(len(family.at) for family in self.quantities)
        check.whole_number("The number of variables", count, check.MAX_VARIABLES, least=0)
        self._adopt_loose_terms()

    def sample(self, point: int) -> int:
        """The sample that a point belongs to. A sample owns its end, and the first owns time 0."""
        return max(point - 1, 0) // self.per_sample

    def sample_end(self, point: int) -> int:
        return (self.sample(point) + 1) * self.per_sample

    def label(self, name: str, point: int | None) -> str:
        return f"'{name}'" if point is None else f"'{name}' at time {self.times[point]:.6g}"

    def follows_time(self, leaf: Any) -> bool:
        """Whether a leaf is data that changes as samples pass: a signal, a remembered value or the clock."""
        return self.place(leaf)[0] is not None and not leaf.is_variable_type()

    def sampled_params(self) -> Iterator[tuple[Any, Unit | None, list[int]]]:
        """The Params that depart from their default at ends of samples only, with their owners and those points."""
        for param, owner in self._defaulted:
            position = self._time_position(param) or 0
            default = param.default()
            given = {
                self._point[index[position] if index.__class__ is tuple else index]
                for index, value in param.sparse_items()
                if getattr(value, "value", value) != default
            }
            if given - {0} and not any(point % self.per_sample for point in given):
                yield param, owner, sorted(given - {0})

    def variables_in(self, expression: Any, user: str) -> list[Leaf]:
        """The unknowns of an expression. A fixed plain Var is data."""
        found = []
        for leaf in leaves(expression):
            if not leaf.is_variable_type():
                continue
            place: Any = self._places.get(id(leaf)) or self.place(leaf)
            if place[0] is not None and (place[0].kind != "algebraic" or not leaf.fixed):
                found.append(place)
            elif not leaf.fixed:
                raise DmpcError(
                    f"'{user}' uses '{leaf.name}', which is not in an active subsystem of this flowsheet. "
                    "Declare it in a subsystem, or fix it."
                )
        return found

    def by_time(self, component: Any) -> dict[tuple[Any, ...], dict[Any, Any]]:
        """A component's members, by their index without time and then by point."""
        if (
            component.index_set() is self._time
            and not component.is_reference()
            and list(_pyomo.members_of(component)) == self.times
        ):
            return {(): dict(enumerate(_pyomo.members_of(component).values()))}
        groups: dict[tuple[Any, ...], dict[Any, Any]] = {}
        for rest, point, member in self._members(component):
            groups.setdefault(rest, {})[point] = member
        return groups

    def _members(self, component: Any) -> Iterator[tuple[tuple[Any, ...], int | None, Any]]:
        if not component.is_indexed():
            yield from (((), None, member) for member in component.values())
            return
        position = self._time_position(component)
        for index, member in component.items():
            index = index if index.__class__ is tuple else (index,)
            if position is None:
                yield index, None, member
            else:
                yield index[:position] + index[position + 1 :], self._point[index[position]], member

    def _time_position(self, component: Any) -> int | None:
        if component.index_set() is self._time:
            return 0
        position = 0
        for subset in component.index_set().subsets():
            if subset is self._time or subset is self._samples:
                return position
            position += subset.dimen if isinstance(subset.dimen, int) else 1
        return None

    def _visit(self, block: Any, prefix: str, unit: Unit | None, block_point: int | None) -> None:
        companions: dict[int, tuple[str, str, float]] = {}
        for component in list(block.component_objects(active=True, descend_into=False)):
            name = getattr(component, "_alias", None) or prefix + name_repr(component.local_name)
            if isinstance(component, Link):
                self.links.append(component)
            elif isinstance(component, SharedResource):
                self.resources.append(component)
            if component.is_reference():
                continue
            if isinstance(component, State):
                companions |= {id(other): (kind, name, 0.0) for kind, other in component._companions.items()}
            elif isinstance(component, Input):
                companions[id(component._history)] = ("past", name, 0.0)
            for delay, other in component.__dict__.get("_delayed", {}).items():
                companions[id(other)] = ("delayed", name, delay)
            if isinstance(component, pyo.Block):
                self._visit_blocks(component, name, unit, block_point)
            elif id(component) in companions:
                self._add_companion(component, *companions[id(component)])
            elif isinstance(component, Clock):
                self.has_clock = True
                clock = Family(name, "clock", None, component, (), self.by_time(component)[()])
                self.quantities.append(clock)
                self._house(component, clock)
            elif kind := _kind(component):
                self._add(component, name, kind, unit, block_point)
            elif self.per_sample > 1 and _has_default(component) and self._time_position(component) is not None:
                self._defaulted.append((component, unit))

    def _visit_blocks(self, component: Any, name: str, unit: Unit | None, block_point: int | None) -> None:
        if component.is_indexed() and self._time_position(component) is not None:
            for blocks in self.by_time(component).values():
                self._positions |= positions_within(list(blocks.values()))
        for rest, point, block in self._members(component):
            if not block.active:
                continue
            if id(block) in self._positions:
                rest = (self._positions[id(block)],)
            inner = unit
            if isinstance(block, SubsystemData):
                if point is not None or block_point is not None:
                    raise DmpcError(f"The subsystem '{name}' is indexed by time. Index its components instead.")
                inner = self._new_unit(indexed(name, rest), [entry(rate, rest) for rate in component._rates])
                self.units.append(inner)
            self._visit(block, indexed(name, rest) + ".", inner, block_point if point is None else point)

    def _new_unit(self, name: str, rates: list[Any]) -> Unit:
        if not self.dynamic:
            if any(rate is not None for rate in rates):
                raise DmpcError(f"'{name}' has a sample time or a horizon, but the flowsheet has no time.")
            return Unit(name, 1, 1, (0,))
        sample_time, horizon, control_horizon = rates
        base = self.flowsheet.sample_time or 1.0
        ratio = 1.0 if sample_time is None else check.positive(f"The sample_time of '{name}'", sample_time) / base
        period = round(ratio)
        if period < 1 or abs(ratio - period) > 1e-9 * ratio:
            raise DmpcError(
                f"The sample_time of '{name}' ({sample_time:g}) is not a multiple of the flowsheet's ({base:g}). "
                "Choose a flowsheet sample_time that divides it."
            )
        if horizon is None:
            horizon = max(self.horizon // period, 1)
        horizon = check.whole_number(f"The horizon of '{name}'", horizon, check.MAX_HORIZON)
        if horizon * period > self.horizon:
            raise DmpcError(
                f"The horizon of '{name}' ends after the flowsheet's. Shorten it, or raise the flowsheet's "
                f"horizon to {horizon * period}."
            )
        if control_horizon is None:
            starts = own_starts(move_starts(self.horizon, self.flowsheet.control_horizon), period, horizon)
        else:
            starts = move_starts(horizon, control_horizon)
        return Unit(name, period, horizon * period, tuple(start * period for start in starts))

    def _add(self, component: Any, name: str, kind: str, unit: Unit | None, block_point: int | None) -> None:
        is_quantity = kind not in ("constraint", "cost", "measurement")
        if self._is_over_samples(component) and _needs_every_point(component, kind):
            raise DmpcError(f"'{name}' is needed between the ends of the samples too. Declare it over fs.time.")
        by_index = self.by_time(component)
        if isinstance(component, MayGiveWay):
            component._check_softness(name, list(by_index))
        for rest, members in by_index.items():
            if block_point is not None and None in members:
                members = {block_point: members[None]}
            if kind == "constraint":
                members = {point: member for point, member in members.items() if member.active}
            if not members:
                continue
            if kind in VARIABLE_KINDS and not self._is_own_variable(indexed(name, rest), members, unit):
                continue
            family = self._families.get(indexed(name, rest))
            if family is None:
                family = Family(indexed(name, rest), kind, unit, component, rest, held=kind in ("input", "signal"))
                self._families[family.name] = family
                self._list_for(family).append(family)
                self.quantities += [family] if is_quantity else []
                if kind == "signal" and unit is not None:
                    unit.signals.append(family)
            family.at.update(members)
            if is_quantity:
                self._house(component, family, rest, block_point)
            if self.dynamic and kind in ("state", "input", "interaction") and not family.timed:
                raise DmpcError(f"'{family.name}' has no time. Declare it over fs.time.")

    def _is_over_samples(self, component: Any) -> bool:
        if self._samples is None or not component.is_indexed():
            return False
        return any(subset is self._samples for subset in component.index_set().subsets())

    def _house(self, component: Any, family: Family, rest: tuple[Any, ...] = (), block_point: Any = None) -> None:
        if id(component) not in self._homes:
            position = 0 if family.kind == "past" else self._time_position(component)
            self._homes[id(component)] = _Home({}, position, block_point)
        self._homes[id(component)].families[rest] = family

    def _list_for(self, family: Family) -> list[Family]:
        if family.kind == "signal":
            return self.signals
        if family.owner is None:
            return self._loose
        unit = family.owner
        lists = {"constraint": unit.constraints, "cost": unit.costs, "measurement": unit.measurements}
        return lists.get(family.kind, unit.variables)

    def _is_own_variable(self, name: str, members: dict[Any, Any], unit: Unit | None) -> bool:
        free = next((member for member in members.values() if not member.fixed), None)
        if free is not None and unit is None:
            raise DmpcError(
                f"The variable '{name}' is outside every subsystem. Declare it in the subsystem that decides "
                "it, or make it a Param."
            )
        return unit is not None

    def place(self, leaf: Any) -> tuple[Family | None, Any]:
        """The family and point of a variable or signal. Plain Params have neither."""
        known = self._places.get(id(leaf))
        if known:
            return known
        # Worked out when asked, since most members of a large plant never are, and a table of all is large.
        component: Any = leaf.parent_component() if hasattr(leaf.__class__, "parent_component") else None
        home = self._homes.get(id(component))
        if home is None:
            return None, None
        index = leaf.index()
        rest = index if index.__class__ is tuple else (index,) if component.is_indexed() else ()
        time = None
        position = home.position
        if position is not None:
            time = rest[position]
            rest = rest[:position] + rest[position + 1 :]
        family = home.families.get(rest)
        if family is None:
            return None, None
        point = home.block_point if time is None else time if family.kind == "past" else self._point[time]
        if family.at.get(point) is not leaf:
            return None, None
        return self._places.setdefault(id(leaf), (family, point))

    def _add_companion(self, component: Any, kind: str, parent_name: str, delay: float) -> None:
        groups = self.by_time(component)
        if kind == "past":
            groups = {}
            for (lag, *others), _, member in self._members(component):
                groups.setdefault(tuple(others), {})[lag] = member
        for rest, members in groups.items():
            parent = self._families[indexed(parent_name, rest)]
            family = Family(f"{parent.name}.{kind}", kind, parent.owner, component, rest, members, parent)
            family.held = kind != "dot"
            family.delay = delay
            if kind == "delayed":
                family.held = (parent.held or parent.discrete) and not delay % 1
                self.delays.append(family)
            self.quantities.append(family)
            self._house(component, family, rest)
            if parent.owner:
                parent.owner.companions.append(family)
                parent.owner.constraints += _limits_of(family) if component.ctype is pyo.Var else ()

    def _adopt_loose_terms(self) -> None:
        """A cost, constraint or measurement outside the subsystems belongs to the one whose variables it uses."""
        for family in self._loose:
            owners = {
                variable.owner: variable.name
                for member in family.at.values()
                for variable, _ in self.variables_in(member.expr, family.name)
            }
            if len(owners) > 1:
                first, second = list(owners.values())[:2]
                raise DmpcError(
                    f"The {family.kind} '{family.name}' joins subsystems: it uses '{first}' and '{second}'. "
                    "Move it into one of them with an Interaction and a Link for the other's quantity, or "
                    "declare a SharedResource."
                )
            family.owner = next(iter(owners), self.units[0])
            self._list_for(family).append(family)


def _limits_of(companion: Family) -> list[Family]:
    """A companion is no variable of the problem, so its bounds and fixed values become constraints."""
    rows: dict[str, dict[Any, Any]] = {"bounds": {}, "fixed": {}}
    for point, member in companion.at.items():
        if member.fixed:
            if member.value is None:
                raise DmpcError(f"'{member.name}' is fixed, but has no value. Give it one.")
            rows["fixed"][point] = ConstraintData(member == member.value)
        elif (
            _pyomo.declared_lower(member) is not None
            or _pyomo.declared_upper(member) is not None
            or member.domain is not pyo.Reals
        ):
            lower, upper = member.lower, member.upper
            if lower is not None or upper is not None:
                rows["bounds"][point] = ConstraintData((lower, member, upper))
    return [
        Family(f"{companion.name}.{kind}", "constraint", companion.owner, companion.component, companion.index, at)
        for kind, at in rows.items()
        if at
    ]


def _needs_every_point(component: Any, kind: str) -> bool:
    return kind in ("input", "interaction", "signal", "measurement") or (kind == "cost" and component._integral)


def _has_default(component: Any) -> bool:
    return component.ctype is pyo.Param and component.is_indexed() and component.default() is not pyo.Param.NoValue


def indexed(name: str, index: tuple[Any, ...]) -> str:
    return name + index_repr(index if len(index) > 1 else index[0]) if index else name


def _kind(component: Any) -> str | None:
    kinds = (
        (State, "state"),
        (Input, "input"),
        (Interaction, "interaction"),
        (pyo.Var, "algebraic"),
        (Signal, "signal"),
        (pyo.Constraint, "constraint"),
        (Cost, "cost"),
        (Measurement, "measurement"),
    )
    for component_class, kind in kinds:
        if isinstance(component, component_class):
            return kind
    if isinstance(component, pyo.Objective):
        raise DmpcError(f"'{component.name}' is a Pyomo Objective. Declare it as a dmpc.Cost in its subsystem.")
    if component.ctype.__name__ == "Arc":
        raise DmpcError(f"'{component.name}' is an Arc. Join its Ports by dmpc.Link(source=..., target=...).")
    if component.ctype.__name__ in ("SOSConstraint", "LogicalConstraint", "Disjunction", "Complementarity"):
        raise DmpcError(
            f"'{component.name}' is a {component.ctype.__name__}, which cannot be translated. Write it as "
            "smooth constraints on continuous variables."
        )
    return None
