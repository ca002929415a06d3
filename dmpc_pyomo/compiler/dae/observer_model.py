"""Each subsystem as its estimator sees it: its equations at one instant, its sensors, and what it publishes."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.dae.analysers import AnalyserRecorder, EarlierValues, check_dead_time
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime, InstantRecorder, Past, equations_of_motion
from dmpc_pyomo.compiler.dae.receding import refuse_in_plant
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.equations import Row, matching, own_variables, unknown_of
from dmpc_pyomo.language.index.model_index import Family, Unit
from dmpc_pyomo.language.quantities import entry


@dataclass(eq=False)
class ObserverModel:
    """Its bound tape gives "equations" (= 0), "readings", and the "sources" of the links that leave it.

    The bound tape's variables are positions among the subsystem's own entries, which the first fields describe.
    """

    names: list[str]
    kinds: tuple[str, ...]  # as in Dynamics
    guess: np.ndarray
    scale: np.ndarray
    is_sized: np.ndarray  # whether a scale comes from the user's numbers
    decisions: np.ndarray  # the local problem's variable at the end of the first sample, or -1
    bound_tape: BoundTape
    equation_names: list[str]
    determines: tuple[int, ...]  # the entry that each equation gives, or -1
    previous: tuple[int, ...]  # each state's position among the bound tape's parameters, or -1
    instant: tuple[int, ...]  # the same for the parameters that say where in its sample the instant lies
    sensors: list[str]
    noise: np.ndarray  # NaN where none is declared
    takes: np.ndarray  # the coupling of each interaction
    gives: np.ndarray  # the coupling of each source

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.flatnonzero([kind in kinds for kind in self.kinds])

    @functools.cached_property
    def states(self) -> np.ndarray:
        return self.of_kind("state", "discrete")


def declared_observers(formulation: Formulation) -> list[ObserverModel] | None:
    """None for a flowsheet with no Measurement, whose states are read as they are."""
    return observer_models(formulation) if any(unit.measurements for unit in formulation.model_index.units) else None


def observer_models(formulation: Formulation, past: Past = "history") -> list[ObserverModel]:
    return _observers(InstantRecorder(formulation, past))


def analyser_models(formulation: Formulation, earlier: dict[Family, EarlierValues]) -> list[ObserverModel]:
    """For the estimators of a plant with delayed states."""
    return _observers(AnalyserRecorder(formulation, earlier))


def _observers(instant_recorder: InstantRecorder) -> list[ObserverModel]:
    formulation = instant_recorder.formulation
    refuse_in_plant(formulation, "offsets")
    link_to = {coupling.target: position for position, coupling in enumerate(formulation.couplings)}
    return [_observer(instant_recorder, index, link_to) for index in range(len(formulation.builders))]


def _observer(instant_recorder: InstantRecorder, index: int, link_to: dict[Family | None, int]) -> ObserverModel:
    formulation = instant_recorder.formulation
    model_index = formulation.model_index
    builder = formulation.builders[index]
    unit = formulation.model_index.units[index]
    recorder = instant_recorder.recorder()
    rows = equations_of_motion(formulation, unit)
    links = [(coupling, term) for coupling, term in formulation.terms[unit] if term.role == "source"]
    equations = [record_equation(recorder, row) for row in rows]
    sources = [
        recorder.weighted([-term.factor], [recorder.record(at_point(term.at, model_index.first_end), coupling.name)])
        for coupling, term in links
    ]
    sensors = _sensors(instant_recorder, unit, recorder)
    outputs = {"equations": equations, "readings": [node for node, _ in sensors.values()], "sources": sources}
    bound_tape = recorder.finish(outputs, formulation.tapes)
    used = set(bound_tape.variables.tolist())
    families = [
        family for family in builder.families if family.kind != "algebraic" or instant_recorder.entry[family] in used
    ]
    moving = [family for family in families if family in instant_recorder.dot_entry]
    entries = [instant_recorder.entry[family] for family in families] + [
        instant_recorder.dot_entry[family] for family in moving
    ]
    own = {place: position for position, place in enumerate(entries)}
    guesses = [formulation.guesses[family] for family in families + moving]
    slots = {slot: position for position, slot in enumerate(bound_tape.parameters.tolist())}
    per_sample = np.repeat([1.0, model_index.flowsheet.sample_time], [len(families), len(moving)])
    return ObserverModel(
        names=[family.name for family in families] + [f"{family.name}.dot" for family in moving],
        kinds=(*("discrete" if family.discrete else family.kind for family in families), *["dot"] * len(moving)),
        guess=np.array([guess.value for guess in guesses[: len(families)]] + [0.0] * len(moving)),
        scale=np.array([guess.scale for guess in guesses]) / per_sample,
        is_sized=np.array([_is_sized(formulation, family) for family in families + moving], dtype=bool),
        decisions=np.array([builder.index[f].get(model_index.first_end, -1) for f in families] + [-1] * len(moving)),
        bound_tape=replace(
            bound_tape, variables=np.array([own[place] for place in bound_tape.variables.tolist()], dtype=np.intp)
        ),
        equation_names=[row.family.name for row in rows],
        determines=_determined(rows, families, model_index.first_end),
        previous=tuple(slots.get(formulation.table.of(f), -1) for f in families if f.kind == "state"),
        instant=tuple(slots.get(slot, -1) for slot in formulation.table.instant),
        sensors=list(sensors),
        noise=np.array([math.nan if noise is None else noise for _, noise in sensors.values()], dtype=float),
        takes=np.array([link_to[family] for family in families if family.kind == "interaction"], dtype=np.intp),
        gives=np.array([link_to[coupling.target] for coupling, _ in links], dtype=np.intp),
    )


def _sensors(instant_recorder: InstantRecorder, unit: Unit, recorder: Recorder) -> dict[str, tuple[int, float | None]]:
    """Each reading's node and noise. With no Measurement, the measured states are read exactly."""
    model_index = instant_recorder.formulation.model_index
    if not unit.measurements:
        states = [family for family in unit.variables if family.kind == "state" and family.component._measured]
        return {family.name: (recorder.variable(instant_recorder.entry[family]), 0.0) for family in states}
    sensors = {}
    for family in unit.measurements:
        if model_index.first_end not in family.at:
            raise DmpcError(f"The measurement '{family.name}' must be declared at every time of fs.time.")
        expression = family.at[model_index.first_end]
        for variable, _ in own_variables(model_index, family, expression.expr):
            check_dead_time(family, variable)
            if variable.kind == "algebraic" and variable not in instant_recorder.entry:
                raise DmpcError(f"No equation gives '{variable.name}', which '{family.name}' measures. Add one.")
        try:
            node = recorder.record(expression, family.name)
        except AnotherTime:
            raise DmpcError(f"The measurement '{family.name}' spans several times. Write it at one.") from None
        declared = family.component._noise
        sensors[family.name] = node, entry(declared, family.index)
        if isinstance(declared, Mapping) and sensors[family.name][1] is None:
            raise DmpcError(
                f"The noise of '{family.name}' is not among {listing(map(str, declared))}. Give one number, or an "
                "entry for each index after time."
            )
    return sensors


def _is_sized(formulation: Formulation, family: Family) -> bool:
    guess = formulation.guesses[family]
    lower, upper = bounds_of(family.at.get(formulation.model_index.first_end, next(iter(family.at.values()))))
    return guess.scale != 1 or guess.value != 0 or upper - lower == 1


def _determined(rows: list[Row], families: list[Family], now: int) -> tuple[int, ...]:
    position: dict[Family | None, int] = {family: place for place, family in enumerate(families)}
    uses = tuple(
        tuple(position[unknown_of(v)] for v, at in row.variables if at in (now, None) and unknown_of(v) in position)
        for row in rows
    )
    return matching(uses, len(families))
