"""The values that stand for a flowsheet's data over the horizon, as nodes of a tape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dmpc_pyomo.compiler.grid.delays import Taps, taps
from dmpc_pyomo.compiler.grid.parameters import ParameterTable
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.language.expressions import leaves
from dmpc_pyomo.language.grid import as_fraction, has_round_off
from dmpc_pyomo.language.guards.accepted import FUNCTIONS_OF_DATA, operation_of
from dmpc_pyomo.language.index.model_index import Family, ModelIndex
from dmpc_pyomo.language.uncertain import Uncertain


class HorizonRecorder(Recorder):
    """Takes the exact clock where round-off would show: in a comparison, a floor or a ceil.

    Elsewhere the clock is a plain sum. Checkpoints of runs hold a fingerprint of the tapes, so those stay as they are.
    """

    def __init__(self, model_index: ModelIndex, leaf: Callable[[Any], int]) -> None:
        super().__init__(leaf)
        self._model_index = model_index
        self._has_round_off = model_index.has_clock and has_round_off(as_fraction(model_index.sample_time))
        self.needs_exact_clock = False

    def _operate(self, node: Any) -> int:
        if not self._has_round_off or self.needs_exact_clock or not self._jumps_with_clock(node):
            return super()._operate(node)
        self.needs_exact_clock = True
        with self.afresh():
            recorded = super()._operate(node)
        self.needs_exact_clock = False
        return recorded

    def _jumps_with_clock(self, node: Any) -> bool:
        operation = operation_of(node.__class__)
        if operation != "if" and not (operation == "function" and node.getname() in FUNCTIONS_OF_DATA):
            return False
        families = (self._model_index.place(leaf)[0] for leaf in leaves(node.arg(0)))
        return any(family is not None and family.kind == "clock" for family in families)


def data_node(model_index: ModelIndex, table: ParameterTable, recorder: HorizonRecorder, leaf: Any) -> int:
    """The node of a leaf that is no unknown: a Param, a fixed Var, a signal, a delayed signal or the clock."""
    family, point = model_index.place(leaf)
    if family is not None and family.kind == "clock":
        if recorder.needs_exact_clock:
            return clock_node(model_index, table, recorder, recorder.constant(in_samples(model_index, point)))
        within = recorder.constant(model_index.times[point])
        assert table.clock is not None
        return recorder.node(
            "add", recorder.weighted([model_index.sample_time], [recorder.parameter(table.clock)]), within
        )
    if family is not None and family.kind == "delayed":
        return tapped(model_index, table, recorder, family.source, taps(model_index, family, point))
    return recorder.parameter(table.of_data(leaf))


def data_recorder(model_index: ModelIndex, table: ParameterTable) -> Recorder:
    """A recorder for expressions that have no unknowns."""
    recorder: HorizonRecorder = HorizonRecorder(model_index, lambda leaf: data_node(model_index, table, recorder, leaf))
    return recorder


def in_samples(model_index: ModelIndex, point: int) -> float:
    """The time of a point, counted in samples. It is a whole number at the end of each."""
    whole, rest = divmod(point, model_index.per_sample)
    return model_index.times[point] / model_index.sample_time if rest else float(whole)


def clock_node(model_index: ModelIndex, table: ParameterTable, recorder: Recorder, samples_ahead: int) -> int:
    """(samples passed + samples ahead) p / q, for a sample time of p / q.

    At whole samples only the division rounds, so six samples of 1/6 are 1 and three of 0.1 are 0.3.
    """
    assert table.clock is not None
    sample_time = as_fraction(model_index.sample_time)
    samples = recorder.node("add", recorder.parameter(table.clock), samples_ahead)
    ticks = recorder.weighted([float(sample_time.numerator)], [samples])
    return recorder.node("div", ticks, recorder.constant(float(sample_time.denominator)))


def tapped(
    model_index: ModelIndex,
    table: ParameterTable,
    recorder: Recorder,
    quantity: Family,
    weights: Taps,
    variable: Callable[[int], int] | None = None,
) -> int:
    """A weighted sum of a quantity's values. Unless it is a signal, `variable` gives its node at a point after 0."""

    def node(point: int) -> int:
        if point <= 0:
            return recorder.parameter(table.earlier(quantity, point))
        if variable is None or quantity.kind == "signal":
            return recorder.parameter(table.signal(quantity, model_index.sample(point)))
        return variable(point)

    return recorder.weighted([weight for weight, _ in weights], [node(point) for _, point in weights])


def follows_signal(model_index: ModelIndex, bound: Any) -> bool:
    """Whether a bound changes as samples pass, with a signal or the clock, or from branch to branch."""
    if bound is None or isinstance(bound, int | float):
        return False
    return any(model_index.follows_time(leaf) or isinstance(leaf, Uncertain) for leaf in leaves(bound))
