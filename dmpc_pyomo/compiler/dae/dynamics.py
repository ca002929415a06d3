"""The flowsheet at one instant: its equations of motion, for a plant or an estimator.

An instant has one value for each variable and each derivative, all in one vector.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.dae.receding import refuse_in_plant, variations
from dmpc_pyomo.compiler.dae.tied_states import Motion
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.delays import Taps, is_stepwise, support
from dmpc_pyomo.compiler.grid.samples import clock_node, in_samples, tapped
from dmpc_pyomo.compiler.grid.settings import input_setting
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.language.checks.traps import Trap, timed_leaves, warn
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.equations import Row, has_ties
from dmpc_pyomo.language.index.model_index import Family, ModelIndex, Unit

_log = logging.getLogger("dmpc_pyomo")
Past = Literal["history", "lagged", "rest"]
_LEFT_OUT = "{}, so run.cost leaves it out, though each plan counts it. {}"
_AT_ONE_TIME = "Write it at every time k, and for the past use a State's previous, an Input's past or dmpc.delayed."
_OVER_TIME = (
    "Declare it as dmpc.Cost(fs.time, rule=...) to count it in each sample. If it is due once, as on a peak, declare "
    "it with terminal=True and work it out from run.trajectories."
)


class AnotherTime(DmpcError):
    """An expression refers to more than one instant."""


class InstantRecorder:
    """Records expressions of the first sample over the entries of the instant.

    The table's `instant` parameters say where in the sample the instant lies. `past` says what stands for a delayed
    state or interaction: the polynomials through the controller's "history", a "lagged" parameter that a simulated
    plant fills in, or for a plant at "rest" its present value.
    """

    def __init__(self, formulation: Formulation, past: Past = "history") -> None:
        self.formulation = formulation
        self._past = past
        self.families = [family for builder in formulation.builders for family in builder.families]
        self.entry = {family: position for position, family in enumerate(self.families)}
        moving = [family for family in self.families if family.kind == "state" and not family.discrete]
        self.dot_entry = {family: len(self.families) + position for position, family in enumerate(moving)}

    def is_traced(self, quantity: Family) -> bool:
        """Whether a simulated plant must follow a quantity's course within its samples, to delay it."""
        # With one point a sample the plan holds every interaction, though the plant does not.
        only_seems_held = self.formulation.model_index.per_sample == 1 and bool(self.dot_entry)
        varies = not is_stepwise(quantity) or (quantity.kind == "interaction" and only_seems_held)
        return self._past == "lagged" and varies

    def recorder(self) -> Recorder:
        model_index = self.formulation.model_index
        table = self.formulation.table

        def leaf(node: Any) -> int:
            family, point = model_index.place(node)
            if family is None or family.kind == "past" or (family.kind == "algebraic" and node.fixed):
                return recorder.parameter(table.of_data(node))
            in_first_sample = point is not None and model_index.sample(point) == 0
            if (family.kind == "previous" and in_first_sample) or (family.kind == "state" and point == 0):
                return recorder.parameter(table.of(family.source))
            is_now = point in (None, model_index.first_end) or (family.held and in_first_sample)
            if family.kind == "clock":
                return clock_node(model_index, table, recorder, self._samples_ahead(recorder, point, is_now))
            if family.kind == "signal" and (is_now or self._past != "lagged"):
                return recorder.parameter(table.of_data(node))
            if is_now and family.kind == "delayed":
                return self._delayed(recorder, family)
            if not is_now or family.source not in self.entry:
                raise AnotherTime(
                    f"The plant cannot be simulated: an equation uses {model_index.label(family.name, point)} together "
                    "with another time. Write it at one time, with a State's dot or previous, or with dmpc.delayed."
                )
            return recorder.variable(self.dot_entry[family.parent] if family.parent else self.entry[family])

        recorder = Recorder(leaf)
        return recorder

    def _samples_ahead(self, recorder: Recorder, point: Any, is_now: bool) -> int:
        if not is_now:
            return recorder.constant(in_samples(self.formulation.model_index, point))
        if self._past == "rest":
            return recorder.constant(0.0)
        return recorder.parameter(self.formulation.table.instant[0])

    def _delayed(self, recorder: Recorder, delayed: Family) -> int:
        model_index = self.formulation.model_index
        table = self.formulation.table
        quantity = delayed.source
        whole = int(delayed.delay)
        fraction = delayed.delay % 1

        def summed(taps: Taps) -> int:
            return tapped(
                model_index, table, recorder, quantity, taps, lambda _: recorder.variable(self.entry[quantity])
            )

        if self._past == "rest":
            return summed([(1.0, model_index.first_end)])
        if self.is_traced(quantity):
            return recorder.parameter(table.lagged[delayed])
        phase, start, end = map(recorder.parameter, table.instant)
        jump = recorder.constant(fraction)
        phases, points = support(quantity, model_index.per_sample)

        def course(back: int) -> int:
            """The quantity in the sample so many before this one."""
            own = (points - back * model_index.per_sample).tolist()
            since = recorder.node("sub", phase, recorder.constant(fraction + whole - back))
            if not back and quantity.kind == "state" and not quantity.discrete:
                # An instant knows only the sample's start and the present, so it takes a line between them.
                share = recorder.node("div", since, recorder.node("if", "<=", phase, jump, jump, phase))
                return _mixed(recorder, summed([(1.0, 0)]), summed([(1.0, own[-1])]), share)
            if not back:
                return summed([(1.0, own[-1])])
            highest, *others = (summed(list(zip(row, own, strict=True))) for row in np.linalg.inv(np.vander(phases)))
            return functools.reduce(
                lambda total, term: recorder.node("add", recorder.node("mul", total, since), term), others, highest
            )

        if not fraction:
            return course(whole)
        if not is_stepwise(quantity):
            return recorder.node("if", "<=", phase, jump, course(whole + 1), course(whole))
        older = course(whole + 1)
        newer = course(whole)
        share = recorder.node("div", recorder.node("sub", end, jump), recorder.node("sub", end, start))
        inside = recorder.node("if", "<=", end, jump, older, _mixed(recorder, older, newer, share))
        return recorder.node("if", "<=", jump, start, newer, inside)


def _mixed(recorder: Recorder, first: int, second: int, share: int) -> int:
    return recorder.node("add", first, recorder.node("mul", share, recorder.node("sub", second, first)))


@dataclass(eq=False)
class Lag:
    """A delayed state or interaction, for which a simulated plant fills in the parameter `slot`."""

    name: str
    delay: float  # in samples
    slot: int
    phases: np.ndarray
    history: np.ndarray  # the parameters that hold it at those phases, a row a sample from the last one back


@dataclass(eq=False)
class UnitDynamics:
    """A subsystem's "equations" (= 0), "terms" of the couplings, and "stage", "integral" and "moves" costs."""

    name: str
    period: int
    bound_tape: BoundTape
    couplings: np.ndarray  # the coupling of each term


@dataclass(eq=False)
class Dynamics:
    names: list[str]
    kinds: list[str]  # a variable's kind, "discrete" for a discrete state, or "dot"
    owners: np.ndarray  # the subsystem of each entry
    guess: np.ndarray
    scale: np.ndarray
    states: np.ndarray  # the entry of each state, in the problem's order
    inputs: np.ndarray
    dots: np.ndarray  # the entry of each continuous state's derivative, in the same order
    units: list[UnitDynamics]
    is_link: np.ndarray  # of each coupling; the terms of a link add up to zero
    instant: list[int]  # the parameters that say where in its sample the instant lies, if it depends on that
    delays: list[float]  # of all delayed quantities, in samples
    lags: list[Lag]
    recent: list[tuple[str, float]]  # the name and the phase of each of `Slots.recent`
    free: np.ndarray  # the entries of slack and peak variables, which no equation gives
    motion: Motion | None = None  # only if equations may tie states together, for `lowered_index`


def dynamics_of(formulation: Formulation, past: Past = "lagged") -> Dynamics:
    instant_recorder = InstantRecorder(formulation, past)
    refuse_in_plant(formulation, "offsets")
    for variation in variations(formulation, "k", "data") if past == "rest" else ():
        if variation.moves_plant:
            _log.warning("The equations are taken as in the first sample, but %s", variation)
    model_index = formulation.model_index
    guesses = formulation.guesses
    table = formulation.table
    position_of = {coupling: position for position, coupling in enumerate(formulation.couplings)}
    units = [_unit_dynamics(instant_recorder, unit, position_of) for unit in model_index.units]
    families = instant_recorder.families
    moving = list(instant_recorder.dot_entry)
    position = {unit: index for index, unit in enumerate(model_index.units)}
    entry = instant_recorder.entry
    scales = [guesses[family].scale for family in families]
    scales += [guesses[family].scale / model_index.sample_time for family in moving]
    free = [family for unit in model_index.units for family in unit.free if family in entry]
    dynamics = Dynamics(
        names=[family.name for family in families] + [f"{family.name}.dot" for family in moving],
        kinds=["discrete" if family.discrete else family.kind for family in families] + ["dot"] * len(moving),
        owners=np.array([position[family.owner] for family in families + moving if family.owner], dtype=np.intp),
        guess=np.array([guesses[family].value for family in families] + [0.0] * len(moving)),
        scale=np.array(scales),
        states=_entries(entry, table.states),
        inputs=_entries(entry, table.inputs),
        dots=np.array(list(instant_recorder.dot_entry.values()), dtype=np.intp),
        units=units,
        is_link=np.array([coupling.kind == "link" for coupling in formulation.couplings], dtype=bool),
        instant=table.instant,
        delays=[family.delay for family in model_index.delays],
        lags=[_lag(formulation, family) for family in model_index.delays if instant_recorder.is_traced(family.source)],
        recent=[
            (quantity.name, model_index.times[point] / model_index.sample_time) for quantity, point, _ in table.recent
        ],
        free=_entries(entry, free),
    )
    is_tied = any(has_ties(rows) for unit, rows in formulation.plant_rows.items() if not unit.is_copy)
    # An imported model may hide a tie in its values, and its guess is a solution, near which that shows.
    may_be_tied = is_tied or (model_index.origin is not None and bool(moving))
    return replace(dynamics, motion=_motion(formulation, dynamics)) if may_be_tied else dynamics


def _motion(formulation: Formulation, dynamics: Dynamics) -> Motion:
    kinds = np.array(dynamics.kinds)
    return Motion(
        states=np.flatnonzero(kinds == "state"),
        dots=dynamics.dots,
        unknowns=np.flatnonzero(~np.isin(kinds, ("state", "input"))),
        phase=dynamics.instant[:1],
        sample_time=formulation.model_index.sample_time,
        guess=dynamics.guess,
        scale=dynamics.scale,
        parameters=formulation.read_parameters(),
    )


def _entries(entry: dict[Family, int], families: Iterable[Family]) -> np.ndarray:
    return np.array([entry[family] for family in families], dtype=np.intp)


def _lag(formulation: Formulation, delayed: Family) -> Lag:
    table = formulation.table
    stride = formulation.model_index.per_sample
    quantity = delayed.source
    phases, points = support(quantity, stride)
    backs = range(1, math.ceil(delayed.delay) + 1)
    history = np.array([[table.earlier(quantity, point - back * stride) for point in points] for back in backs])
    return Lag(quantity.name, delayed.delay, table.lagged[delayed], phases, history)


def _unit_dynamics(instant_recorder: InstantRecorder, unit: Unit, position_of: dict[Any, int]) -> UnitDynamics:
    formulation = instant_recorder.formulation
    model_index = formulation.model_index
    table = formulation.table
    now = formulation.model_index.first_end
    recorder = instant_recorder.recorder()
    rows = equations_of_motion(formulation, unit)
    costs: dict[bool, list[int]] = {False: [], True: []}
    for cost in unit.costs:
        if now in cost.at and not cost.component._terminal:
            with contextlib.suppress(AnotherTime):  # `warn_of_costs_left_out` names it
                costs[cost.component._integral].append(recorder.record(cost.at[now], cost.name))
    moves = []
    for family in unit.variables:
        if family.kind == "input":
            change = recorder.node(
                "sub", recorder.variable(instant_recorder.entry[family]), recorder.parameter(table.of(family))
            )
            weight = input_setting(model_index, table, recorder, family, "move_weight", now)
            moves.append(recorder.node("mul", weight, recorder.node("power", change, 2.0)))
    terms = [
        (coupling, term)
        for coupling, term in formulation.terms[unit]
        if coupling.kind == "link" or coupling.points != [None]
    ]
    outputs = {
        "equations": [record_equation(recorder, row) for row in rows],
        "terms": [
            recorder.weighted([term.factor], [recorder.record(at_point(term.at, now), coupling.name)])
            for coupling, term in terms
        ],
        "stage": [recorder.total(costs[False])],
        "integral": [recorder.total(costs[True])],
        "moves": [recorder.total(moves)],
    }
    couplings = np.array([position_of[coupling] for coupling, _ in terms], dtype=np.intp)
    return UnitDynamics(unit.name, unit.period, recorder.finish(outputs, formulation.tapes), couplings)


def warn_of_costs_left_out(formulation: Formulation) -> None:
    """A run adds up what each sample costs. A terminal cost is meant to be no part of that, and others are named."""
    warn(formulation.model_index, _costs_left_out(formulation))


def _costs_left_out(formulation: Formulation) -> Iterator[Trap]:
    model_index = formulation.model_index
    now = formulation.model_index.first_end
    instant_recorder = InstantRecorder(formulation, "lagged")
    for unit in model_index.units:
        for cost in () if unit.is_copy else unit.costs:
            if cost.component._terminal:
                continue
            if now in cost.at:
                try:
                    instant_recorder.recorder().record(cost.at[now], cost.name)
                except AnotherTime:
                    yield Trap(cost.name, unit, _LEFT_OUT.format("spans several times", _AT_ONE_TIME))
            elif model_index.origin or _is_terminal(model_index, unit, cost):
                continue
            elif cost.timed:
                yield Trap(cost.name, unit, _LEFT_OUT.format("skips the first sample", _AT_ONE_TIME))
            else:
                yield Trap(cost.name, unit, _LEFT_OUT.format("has no time", _OVER_TIME))


def _is_terminal(model_index: ModelIndex, unit: Unit, cost: Family) -> bool:
    """Whether it is written for the end of the horizon alone, though not declared so."""
    points = set(cost.at) if cost.timed else {point for _, point in timed_leaves(model_index, cost.at[None])}
    return points - {0} == {unit.horizon * model_index.per_sample}


def equations_of_motion(formulation: Formulation, unit: Unit) -> list[Row]:
    return formulation.plant_rows[unit] + _timeless_equations(formulation, unit)


def _timeless_equations(formulation: Formulation, unit: Unit) -> list[Row]:
    """The equations that fix the Vars with no time, if the plant's equations use any."""
    needed: set[Family] = {v for row in formulation.plant_rows[unit] for v, _ in row.variables if not v.timed}
    if not needed:
        return []
    rows = [row for row in formulation.rows[unit] if row.is_equation and not any(v.timed for v, _ in row.variables)]
    if len(rows) != len(needed | {variable for row in rows for variable, _ in row.variables}):
        raise DmpcError(
            f"The plant cannot be simulated: no equation fixes {listing(sorted(v.name for v in needed))}, which "
            "has no time. Fix it, or declare it as an Input with control_horizon=1."
        )
    return rows
