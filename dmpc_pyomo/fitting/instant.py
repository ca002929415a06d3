"""The whole plant's equations and readings at one instant, as a function of all that they read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._matching import match
from dmpc_pyomo.compiler.dae.dynamics import AnotherTime, InstantRecorder, dynamics_of, equations_of_motion
from dmpc_pyomo.compiler.dae.receding import refuse_in_plant
from dmpc_pyomo.compiler.dae.tied_states import lowered_index
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.local_builder import record_equation
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, expand, pick
from dmpc_pyomo.language.index.couplings import at_point
from dmpc_pyomo.language.index.model_index import Family, Unit
from dmpc_pyomo.language.quantities import entry
from dmpc_pyomo.solvers.buffered import column, depends_on


@dataclass(frozen=True)
class Argument:
    """A number that the equations read.

    A "value" is the `quantity` as it was `delay` samples ago, and "previous" is a state at the start of the sample.
    The "clock" counts samples, and "first" is 1 at the first instant of a record alone.
    """

    kind: Literal["value", "dot", "previous", "clock", "first"]
    quantity: Family | None = None
    delay: float = 0.0


@dataclass(frozen=True)
class Sensor:
    name: str
    noise: float  # NaN where none is declared
    state: Family | None  # if it reads one as it is


@dataclass(eq=False)
class Instant:
    """`equations` (= 0) and `readings` are CasADi expressions in `symbols`, one for each argument, and `parameters`."""

    arguments: list[Argument]
    unknowns: list[Argument]  # what the equations give: derivatives, algebraic variables, interactions, discrete states
    sensors: list[Sensor]
    symbols: Any
    parameters: Any
    equations: Any
    readings: Any


class _Recorder(InstantRecorder):
    """A record's inputs change at any time, so every delayed quantity is looked up, and none is kept by sample."""

    def is_traced(self, quantity: Family) -> bool:
        return True


class PlantEquations:
    """A flowsheet's equations of motion, its links and all that could be read of it. Costs and limits are left out."""

    def __init__(self, formulation: Formulation) -> None:
        refuse_in_plant(formulation, "offsets", "k", "data")
        self._formulation = formulation
        self._recorder = _Recorder(formulation, "lagged")
        self._entries = [Argument("value", family) for family in self._recorder.families]
        self._entries += [Argument("dot", family) for family in self._recorder.dot_entry]
        units = formulation.model_index.units
        tapes = [self._tape(unit) for unit in units]
        motion = dynamics_of(formulation).motion
        self._declared = formulation.read_parameters()
        self._variables = ca.SX.sym("w", len(self._entries))
        self._data = ca.SX.sym("p", len(self._declared))
        outputs = expand(tapes, [pick(self._variables, tape.variables) for tape in tapes], self._data, FORGIVING)
        links: dict[Any, Any] = {}
        self._readings: dict[str, tuple[Family, Any]] = {}
        for unit, output in zip(units, outputs, strict=True):
            for (link, _), term in zip(self._link_terms(unit), output["terms"].elements(), strict=True):
                links[link] = links.get(link, 0) + term
            for family, reading in zip(readable(unit), output["readings"].elements(), strict=True):
                self._readings[family.name] = family, reading
        self._equations = column([*(output["equations"] for output in outputs), *links.values()])
        if motion is not None:
            self._equations = lowered_index(self._equations, self._variables, self._data, motion)

    def _link_terms(self, unit: Unit) -> list[tuple[Any, Any]]:
        return [(coupling, term) for coupling, term in self._formulation.terms[unit] if coupling.kind == "link"]

    def _tape(self, unit: Unit) -> Any:
        formulation = self._formulation
        recorder = self._recorder.recorder()
        equations = []
        for row in equations_of_motion(formulation, unit):
            equation = record_equation(recorder, row)
            offset = ("offset", row.family.name)  # an estimator's disturbance
            if formulation.table.has_setting(offset):
                equation = recorder.node("sub", equation, recorder.parameter(formulation.table.setting(offset)))
            equations.append(equation)
        terms = []
        for link, term in self._link_terms(unit):
            value = recorder.record(at_point(term.at, formulation.model_index.first_end), link.name)
            terms.append(recorder.weighted([term.factor], [value]))
        readings = [self._reading(recorder, family) for family in readable(unit)]
        return recorder.finish({"equations": equations, "terms": terms, "readings": readings}, formulation.tapes)

    def _reading(self, recorder: Recorder, family: Family) -> int:
        now = self._formulation.model_index.first_end
        if family.kind == "state":
            return recorder.variable(self._recorder.entry[family])
        if now not in family.at:
            raise DmpcError(f"The measurement '{family.name}' must be declared at every time of fs.time.")
        try:
            return recorder.record(family.at[now], family.name)
        except AnotherTime:
            raise DmpcError(f"The measurement '{family.name}' spans several times. Write it at one.") from None

    def _expressions(self, sensors: list[str]) -> Any:
        return column([self._equations, *(self._readings[name][1] for name in sensors)])

    def reads(self, sensors: list[str]) -> np.ndarray:
        """Whether the equations or these sensors read each slot of the formulation's parameters."""
        return depends_on(self._expressions(sensors), self._data)

    def instant(self, sensors: list[str], varied: list[int]) -> Instant:
        """With these sensors, and the slots `varied` as its parameters. All other data stay as declared."""
        parameters = ca.SX.sym("theta", len(varied))
        symbols: dict[Argument, Any] = {}
        is_used = depends_on(self._expressions(sensors), self._variables)
        for position in np.flatnonzero(is_used).tolist():
            symbols[self._entries[position]] = self._variables[position]
        data = ca.SX(self._declared).elements()
        is_read = self.reads(sensors)
        for slot, argument in self._moving_slots().items():
            if is_read[slot] and slot not in varied:
                data[slot] = symbols.setdefault(argument, ca.SX.sym("argument"))
        for phase in self._formulation.table.instant[:1]:
            data[phase] = 0.0  # the clock has it
        for slot, parameter in zip(varied, parameters.elements(), strict=True):
            data[slot] = parameter
        expressions = ca.substitute(self._expressions(sensors), self._data, column(data)).elements()
        count = self._equations.numel()
        unknowns = self._unknowns(is_used)
        equations = self._started(expressions[:count], unknowns, symbols)
        return Instant(
            arguments=list(symbols),
            unknowns=unknowns,
            sensors=[self._sensor(name) for name in sensors],
            symbols=column(symbols.values()),
            parameters=parameters,
            equations=ca.densify(column(equations)),
            readings=ca.densify(column(expressions[count:])),
        )

    def _moving_slots(self) -> dict[int, Argument]:
        """The formulation's parameters that change as time passes."""
        table = self._formulation.table
        slots = {table.of(state): Argument("previous", state) for state in table.states}
        for family in table.inputs:
            for lag, slot in enumerate(table.all_earlier(family) or [table.of(family)], 1):
                slots[slot] = Argument("value", family, float(lag))
        for family in self._formulation.model_index.signals:
            slots[table.signal(family, 0)] = Argument("value", family)
        for delayed, slot in table.lagged.items():
            slots[slot] = Argument("value", delayed.source, delayed.delay)
        if table.clock is not None:
            slots[table.clock] = Argument("clock")
        return slots

    def _unknowns(self, is_used: np.ndarray) -> list[Argument]:
        is_in_equation = depends_on(self._equations, self._variables)
        unknowns = []
        for position, argument in enumerate(self._entries):
            family = argument.quantity
            assert family is not None
            if argument.kind == "dot" or family.discrete:
                unknowns.append(argument)
            elif family.kind not in ("state", "input") and is_used[position]:
                if not is_in_equation[position]:
                    raise DmpcError(f"No equation gives '{family.name}', which a Measurement reads. Add one.")
                unknowns.append(argument)
        return unknowns

    def _started(self, equations: list[Any], unknowns: list[Argument], symbols: dict[Argument, Any]) -> list[Any]:
        """At a record's first instant no sample has passed, so a discrete state keeps its value there."""
        for unknown in unknowns:
            symbols.setdefault(unknown, ca.SX.sym("unknown"))
        rows = _rows_that_give(column(equations), unknowns, symbols)
        if (rows < 0).any() or len(equations) != len(unknowns):
            lacking = [one.quantity.name for one, row in zip(unknowns, rows, strict=True) if row < 0 and one.quantity]
            raise DmpcError(
                "The equations cannot be followed along a record: at given states they do not fix "
                f"{listing(lacking) or 'each unknown once'}. Give each derivative and algebraic variable one equation."
            )
        started = list(equations)
        for unknown, row in zip(unknowns, rows.tolist(), strict=True):
            if unknown.quantity is not None and unknown.quantity.discrete:
                is_first = symbols.setdefault(Argument("first"), ca.SX.sym("first"))
                before = symbols.setdefault(Argument("previous", unknown.quantity), ca.SX.sym("previous"))
                started[row] = ca.if_else(is_first, symbols[unknown] - before, equations[row])
        return started

    def _sensor(self, name: str) -> Sensor:
        family, reading = self._readings[name]
        noise = None if family.kind == "state" else entry(family.component._noise, family.index)
        state = None
        if reading.is_symbolic():
            for position in np.flatnonzero(depends_on(reading, self._variables)).tolist():
                argument = self._entries[position]
                if argument.kind == "value" and argument.quantity and argument.quantity.kind == "state":
                    state = argument.quantity
        return Sensor(name, noise or math.nan, state)


def readable(unit: Unit) -> list[Family]:
    """A subsystem's Measurements, and then its measured states."""
    states = [family for family in unit.variables if family.kind == "state" and family.component._measured]
    return [*unit.measurements, *states]


def _rows_that_give(equations: Any, unknowns: list[Argument], symbols: dict[Argument, Any]) -> np.ndarray:
    """The equation of each unknown, or -1. A discrete state gets one that looks back a sample, where it can."""
    if not unknowns:
        return np.empty(0, dtype=np.intp)
    pattern = ca.jacobian_sparsity(equations, column(symbols[one] for one in unknowns))
    rows, columns = (np.array(part, dtype=np.intp) for part in pattern.get_triplet())
    previous = column(symbol for argument, symbol in symbols.items() if argument.kind == "previous")
    looks_back = np.array(ca.which_depends(equations, previous, 1, True), dtype=bool)
    is_discrete = np.array([one.quantity is not None and one.quantity.discrete for one in unknowns])
    costs = 1.0 + (is_discrete[columns] & ~looks_back[rows])
    graph = sparse.csr_array((costs, (columns, rows)), (len(unknowns), equations.numel()))
    return match(graph, np.ones(len(unknowns)))
