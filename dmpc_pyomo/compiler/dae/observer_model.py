"""Each subsystem as its estimator sees it: its equations at one instant, its sensors, and what it publishes."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime, Slicer, equations_of_motion
from dmpc_pyomo.compiler.dae.receding import refuse_in_plant
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.parameters import bounds_of
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import Piece
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.equations import Row, matching, own_variables, unknown_of
from dmpc_pyomo.language.index.model_index import Family, Unit
from dmpc_pyomo.language.quantities import entry


@dataclass(eq=False)
class Sensing:
    """Its piece gives "equations" (= 0), "readings", and the "sources" of the links that leave it.

    The piece's variables are positions among the subsystem's own entries, which the first fields describe.
    """

    names: list[str]
    kinds: tuple[str, ...]  # as in Dynamics
    guess: np.ndarray
    scale: np.ndarray
    is_sized: np.ndarray  # whether a scale comes from the user's numbers
    decisions: np.ndarray  # the local problem's variable at the end of the first sample, or -1
    piece: Piece
    equation_names: list[str]
    determines: tuple[int, ...]  # the entry that each equation gives, or -1
    previous: tuple[int, ...]  # each state's position among the piece's parameters, or -1
    instant: tuple[int, ...]  # the same for the parameters that say where in its sample the slice lies
    sensors: list[str]
    noise: np.ndarray  # NaN where none is declared
    takes: np.ndarray  # the coupling of each interaction
    gives: np.ndarray  # the coupling of each source

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.flatnonzero([kind in kinds for kind in self.kinds])

    @functools.cached_property
    def states(self) -> np.ndarray:
        return self.of_kind("state", "discrete")


def declared_sensing(formulation: Formulation) -> list[Sensing] | None:
    """None for a flowsheet with no Measurement, whose states are read as they are."""
    return sensing_of(formulation) if any(unit.measurements for unit in formulation.survey.units) else None


def sensing_of(formulation: Formulation) -> list[Sensing]:
    slicer = Slicer(formulation)
    refuse_in_plant(formulation, "offsets")
    coupling = {wire.target: position for position, wire in enumerate(formulation.wires)}
    return [_sensing(slicer, index, coupling) for index in range(len(formulation.builders))]


def _sensing(slicer: Slicer, index: int, coupling: dict[Family | None, int]) -> Sensing:
    formulation = slicer.formulation
    survey, builder, unit = formulation.survey, formulation.builders[index], formulation.survey.units[index]
    recorder, rows = slicer.recorder(), equations_of_motion(formulation, unit)
    links = [(wire, term) for wire, term in formulation.terms[unit] if term.role == "source"]
    equations = [record_equation(recorder, row) for row in rows]
    sources = [
        recorder.weighted([-term.factor], [recorder.record(at_point(term.at, survey.first_end), wire.name)])
        for wire, term in links
    ]
    sensors = _sensors(slicer, unit, recorder)
    outputs = {"equations": equations, "readings": [node for node, _ in sensors.values()], "sources": sources}
    piece = recorder.finish(outputs, formulation.tapes)
    used = set(piece.variables.tolist())
    families = [family for family in builder.families if family.kind != "algebraic" or slicer.entry[family] in used]
    moving = [family for family in families if family in slicer.dot_entry]
    entries = [slicer.entry[family] for family in families] + [slicer.dot_entry[family] for family in moving]
    own = {place: position for position, place in enumerate(entries)}
    guesses = [formulation.guesses[family] for family in families + moving]
    slots = {slot: position for position, slot in enumerate(piece.parameters.tolist())}
    per_sample = np.repeat([1.0, survey.flowsheet.sample_time], [len(families), len(moving)])
    return Sensing(
        names=[family.name for family in families] + [f"{family.name}.dot" for family in moving],
        kinds=(*("discrete" if family.discrete else family.kind for family in families), *["dot"] * len(moving)),
        guess=np.array([guess.value for guess in guesses[: len(families)]] + [0.0] * len(moving)),
        scale=np.array([guess.scale for guess in guesses]) / per_sample,
        is_sized=np.array([_is_sized(formulation, family) for family in families + moving], dtype=bool),
        decisions=np.array([builder.index[f].get(survey.first_end, -1) for f in families] + [-1] * len(moving)),
        piece=replace(piece, variables=np.array([own[place] for place in piece.variables.tolist()], dtype=np.intp)),
        equation_names=[row.family.name for row in rows],
        determines=_determined(rows, families, survey.first_end),
        previous=tuple(slots.get(formulation.table.of(f), -1) for f in families if f.kind == "state"),
        instant=tuple(slots.get(slot, -1) for slot in formulation.table.instant),
        sensors=list(sensors),
        noise=np.array([math.nan if noise is None else noise for _, noise in sensors.values()], dtype=float),
        takes=np.array([coupling[family] for family in families if family.kind == "interaction"], dtype=np.intp),
        gives=np.array([coupling[wire.target] for wire, _ in links], dtype=np.intp),
    )


def _sensors(slicer: Slicer, unit: Unit, recorder: Recorder) -> dict[str, tuple[int, float | None]]:
    """Each reading's node and noise. With no Measurement, the measured states are read exactly."""
    survey = slicer.formulation.survey
    if not unit.measurements:
        states = [family for family in unit.variables if family.kind == "state" and family.component._measured]
        return {family.name: (recorder.variable(slicer.entry[family]), 0.0) for family in states}
    sensors = {}
    for family in unit.measurements:
        if survey.first_end not in family.at:
            raise DmpcError(f"The measurement '{family.name}' must be declared at every time of fs.time.")
        expression = family.at[survey.first_end]
        for variable, _ in own_variables(survey, family, expression.expr):
            if variable.kind == "delayed" and variable.source.kind == "state":
                raise DmpcError(
                    f"The measurement '{family.name}' reads '{variable.source.name}' with a delay, and an estimator "
                    "corrects present states only. Model the sensor's dead time as a chain of states."
                )
            if variable.kind == "algebraic" and variable not in slicer.entry:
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
    lower, upper = bounds_of(family.at.get(formulation.survey.first_end, next(iter(family.at.values()))))
    return guess.scale != 1 or guess.value != 0 or upper - lower == 1


def _determined(rows: list[Row], families: list[Family], now: int) -> tuple[int, ...]:
    position: dict[Family | None, int] = {family: place for place, family in enumerate(families)}
    uses = tuple(
        tuple(position[unknown_of(v)] for v, at in row.variables if at in (now, None) and unknown_of(v) in position)
        for row in rows
    )
    return matching(uses, len(families))
