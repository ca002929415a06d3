"""A config file's tags, matched with the names that a controller reads and moves."""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dmpc_pyomo._errors import listing, suggestion
from dmpc_pyomo._names import respelled
from dmpc_pyomo.agent.plausible import plausible_ranges
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.live.config import Config, Point, Tag
from dmpc_pyomo.live.settings import mutable_param


class Use(enum.Enum):
    """What the service does with a point, which decides the types and the access that it needs."""

    NUMBER = "a number"
    FORECAST = "a number or a list of numbers"
    FLAG = "true or false"
    TRIGGER = "any single value"
    WRITE = "a number that can be written"


@dataclass(frozen=True)
class TagNames:
    """What a controller reads and moves."""

    sensors: Sequence[str]
    signals: Sequence[str]
    inputs: Sequence[str]
    optional: Sequence[str]  # states that are predicted unless they are given
    foreign: Collection[str]  # of subsystems that another agent runs, whose tags are left alone
    readers: dict[str, LocalProblem]  # the subsystem of each sensor, and of each optional state
    owners: dict[str, str | None]  # the name of the subsystem of each of those, and of each other quantity
    flowsheet: Any  # whose mutable Params may have tags too
    plausible: dict[str, tuple[float, float]]  # outside this, a quantity that has limits is far from them all

    @classmethod
    def of(cls, formulation: Formulation, observers: list[ObserverModel] | None) -> TagNames:
        """With `observers` the controller has an estimator, and reads those in place of its states."""
        problem = formulation.problem
        if observers is None:
            read = [[problem.state_names[at] for at in local.states] for local in problem.subsystems]
            optional = [name for name, is_on in zip(problem.state_names, problem.is_measured, strict=True) if not is_on]
        else:
            read = [list(observer.sensors) for observer in observers]
            optional = []
        readers = {name: local for local, own in zip(problem.subsystems, read, strict=True) for name in own}
        foreign = formulation.foreign_names if isinstance(formulation, OwnersPart) else set()
        sensors = [name for name in readers if name not in optional]
        owners = {one.name: one.subsystem for one in problem.outline.quantities}
        owners |= {name: local.name for name, local in readers.items()}
        flowsheet = formulation.model_index.flowsheet
        return cls(
            sensors,
            problem.signal_names,
            problem.input_names,
            optional,
            foreign,
            readers,
            owners,
            flowsheet,
            _plausible(formulation),
        )

    def due(self, sample: int) -> dict[str, int]:
        """The sensors that are read in a sample, each with the samples between two of its readings."""
        return {name: local.period for name, local in self.readers.items() if sample % local.period == 0}


def _plausible(formulation: Formulation) -> dict[str, tuple[float, float]]:
    """A set-point has the range of the quantity that follows it, and a bound lies little past the opposite bound.

    A signal with several such uses has the widest of their ranges.
    """
    problem = formulation.problem
    details = problem.outline.details
    declared = dict(zip(problem.signal_names, problem.parameters[problem.slots.signals[:, 0]].tolist(), strict=True))
    ranges = plausible_ranges(formulation)
    uses = []
    for quantity in problem.outline.quantities:
        if isinstance(quantity.setpoint, str):
            uses.append((quantity.setpoint, *ranges.get(quantity.name, (-math.inf, math.inf))))
        if (ceiling := details.upper_signals.get(quantity.name)) in declared:
            uses.append((ceiling, _just_past(quantity.lower, declared[ceiling], side=-1), math.inf))
        if (floor := details.lower_signals.get(quantity.name)) in declared:
            uses.append((floor, -math.inf, _just_past(quantity.upper, declared[floor], side=1)))
    for signal, low, high in uses:
        other_low, other_high = ranges.get(signal, (low, high))
        ranges[signal] = min(low, other_low), max(high, other_high)
    return ranges


def _just_past(bound: float | None, opposite: float, side: int) -> float:
    """By the declared width, since a supply that is measured may read a little below zero."""
    if bound is None or bound == opposite:
        return side * math.inf
    return bound + side * abs(bound - opposite)


class Tags:
    """Raises a DmpcError, which names the key, unless the file has what the controller needs and nothing else."""

    def __init__(self, config: Config, names: TagNames) -> None:
        self._config = config
        self.sensors: dict[str, Point] = {}
        self.signals: dict[str, Point] = {}
        self.settings: dict[str, Point] = {}  # of mutable Params
        self.inputs: dict[str, Tag] = {}
        known = [*names.sensors, *names.optional, *names.signals, *names.inputs]
        inputs = set(names.inputs)
        signals = set(names.signals)
        own = set(known)
        foreign = set(names.foreign)
        tags = respelled(config.tags, [*known, *foreign])
        for name, tag in tags.items():
            if name in inputs:
                self.inputs[name] = self._input(tag)
            elif name in own:
                (self.signals if name in signals else self.sensors)[name] = self._reading(tag)
            elif mutable_param(names.flowsheet, name) is not None:
                self.settings[name] = self._reading(tag)
            elif name not in foreign:
                what = "is not a measurement, a signal or an input of the flowsheet, nor a Param with mutable=True"
                raise config.mistake(tag.key, f"{what}. {suggestion(name, known)}")
        missing = [name for name in (*names.sensors, *names.inputs) if name not in tags]
        if missing:
            raise config.mistake("[tags]", f"lacks {listing(missing, 20)}. Each measurement and input needs a tag")
        self.untagged_signals = [name for name in names.signals if name not in self.signals]
        self._refuse_shared_writes()

    def _reading(self, tag: Tag) -> Point:
        wrong = tag.write or tag.applied or tag.remote
        if wrong:
            raise self._config.mistake(wrong.key, "is for an input. This quantity is only read: use read =")
        point = tag.plain or tag.read
        if point is None:
            raise self._config.mistake(tag.key, "has no address. Add read =")
        return point

    def _input(self, tag: Tag) -> Tag:
        if tag.read:
            raise self._config.mistake(tag.read.key, "is not for an input, which has write, applied and remote")
        if not (tag.plain or tag.write or tag.applied):
            raise self._config.mistake(tag.key, "has no address. Add write =")
        return replace(tag, write=tag.plain or tag.write)

    def _refuse_shared_writes(self) -> None:
        """A line that was copied and not changed would send one valve's move to another, or over a measurement."""
        uses = self.uses()
        own_read_backs = {tag.applied for tag in self.inputs.values() if _reads_what_it_writes(tag)}
        taken = {point.place: point for point in uses if uses[point] is not Use.WRITE and point not in own_read_backs}
        for point, use in uses.items():
            if use is Use.WRITE and (other := taken.setdefault(point.place, point)) is not point:
                raise self._config.mistake(point.key, f"is written, and has the same address as {other.key}")

    def uses(self) -> dict[Point, Use]:
        """Every point that the service touches."""
        uses: list[tuple[Point | None, Use]] = [(point, Use.NUMBER) for point in self.sensors.values()]
        uses += [(point, Use.NUMBER) for point in self.settings.values()]
        uses += [(point, Use.FORECAST) for point in self.signals.values()]
        for tag in self.inputs.values():
            uses += [(tag.write, Use.WRITE), (tag.applied, Use.NUMBER), (tag.remote, Use.FLAG)]
        uses += [(self._config.trigger, Use.TRIGGER), (self._config.heartbeat, Use.WRITE)]
        return {point: use for point, use in uses if point is not None}


def _reads_what_it_writes(tag: Tag) -> bool:
    return tag.write is not None and tag.applied is not None and tag.write.place == tag.applied.place
