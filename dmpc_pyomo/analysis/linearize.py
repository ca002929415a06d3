"""A flowsheet as a linear python-control system."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dmpc_pyomo._arguments import known_options, positive
from dmpc_pyomo._errors import ConvergenceError, DmpcError, listing, require, suggestion
from dmpc_pyomo._names import respelled
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.analysis.tangent import Tangent
from dmpc_pyomo.language.index.model_index import indexed

_log = logging.getLogger("dmpc_pyomo")
_NOTICEABLE_DRIFT = 1e-3  # in one sample, relative to a state's size


@known_options
def linearize(
    flowsheet: Any,
    at: Mapping[str, float] | None = None,
    *,
    inputs: Iterable[str] | None = None,
    outputs: Iterable[str] | None = None,
    sample_time: float | None = None,
) -> Any:
    """Linearise the whole plant.

    Args:
        flowsheet: The plant and its control problem.
        at: The point, by name. What is left out keeps its initial value.
        inputs: Names of Inputs and Signals. The default is every Input.
        outputs: Names of variables and Expressions. The default is every state.
        sample_time: Makes the system discrete, as it also is if the flowsheet has discrete parts.

    Returns:
        A `control.StateSpace` in deviations from the point. Dots in names become underscores, since python-control
        allows none.

    Raises:
        DmpcError: A name is unknown, or the equations do not determine the derivatives.

    Example:
        ```python
        dmpc.linearize(flowsheet, at=dmpc.steady_state(flowsheet))
        ```
    """
    control = require("control", "control", "linearize")
    instant = Instant(flowsheet, "linearize")
    problem = instant.problem
    dynamics = instant.dynamics
    model_index = instant.formulation.model_index
    variables = [name for name, kind in zip(dynamics.names, dynamics.kinds, strict=True) if kind != "dot"]
    expressions = {} if outputs is None else _expressions(instant)
    inputs = _chosen("inputs", inputs, problem.input_names, problem.signal_names, "input or signal")
    outputs = _chosen("outputs", outputs, problem.state_names, [*variables, *expressions], "variable or expression")
    extra = [name for name in outputs if name in expressions]
    recorder = instant.instant_recorder.recorder()
    nodes = [recorder.record(expressions[name], name) for name in extra]
    bound_tape = recorder.finish({"extra": nodes}, instant.formulation.tapes)
    instant.compile()
    if model_index.delays:
        _log.warning(
            "The linear system leaves out the dead time of %s. It keeps only that of inputs, in whole samples.",
            listing(dict.fromkeys(family.source.name for family in model_index.delays)),
        )
    instant.assign("at", at, variables + problem.signal_names, "variable or signal")
    _complete(instant)

    place = {name: position for position, name in enumerate(dynamics.names + extra)}
    place |= dict(zip(problem.signal_names, (len(place) + instant.slots.signals[:, 0]).tolist(), strict=True))
    tangent = Tangent(instant, instant.expressions(bound_tape, strict=True)["extra"], [place[name] for name in inputs])
    seen = [place[name] for name in outputs]
    if sample_time is None and tangent.is_continuous:
        period = 0.0
        system = tangent.continuous(seen)
    else:
        period = instant.sample_time if sample_time is None else positive("sample_time", sample_time)
        _check_period(instant, tangent, period, flowsheet.name)
        at_end = _read_at_end(instant, outputs, {name: expressions[name] for name in extra})
        system = tangent.sampled(period, seen, outputs, at_end)
    labels = {"inputs": _labels(inputs), "outputs": _labels(outputs), "states": _labels(system.states)}
    matrices = [matrix + 0.0 for matrix in (system.a, system.b, system.c, system.d)]  # no -0
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise DmpcError("The equations have no finite slope in a signal or a past value here. Choose another point.")
    return control.ss(*matrices, period, name=_labels([flowsheet.name])[0], **labels)


def _check_period(instant: Instant, tangent: Tangent, period: float, name: str) -> None:
    if not tangent.is_continuous and not math.isclose(period, instant.sample_time):
        raise DmpcError(
            f"'{name}' has discrete parts, which hold only at its own sample_time, "
            f"{instant.sample_time:g}. Leave sample_time out."
        )


def _read_at_end(instant: Instant, outputs: list[str], expressions: dict[str, Any]) -> list[bool]:
    """Whether each output is worked out in a discrete subsystem, and so exists only at the end of a sample."""
    model_index = instant.formulation.model_index
    discrete = {unit for unit in model_index.units if any(family.discrete for family in unit.variables)}
    parts = {family.name: [family] for family in instant.instant_recorder.families if family.kind == "algebraic"}
    for name, expression in expressions.items():
        parts[name] = [family for family, _ in model_index.variables_in(expression, name)]
    return [any(family.owner in discrete for family in parts.get(name, ())) for name in outputs]


def _labels(names: list[str]) -> list[str]:
    labels = [name.replace(".", "_") for name in names]
    if len(set(labels)) < len(labels):
        alike = [name for name, label in zip(names, labels, strict=True) if labels.count(label) > 1]
        raise DmpcError(f"{listing(alike)} have one name once dots are underscores. Rename one, or leave it out.")
    return labels


def _chosen(option: str, given: Any, default: list[str], others: list[str], kind: str) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable) or hasattr(names, "ctype"):
        raise DmpcError(f"{option} must be a list of names, not {type(given).__name__}.")
    known = dict.fromkeys(default + others)
    names = respelled(list(names), known)
    for name in names:
        if not isinstance(name, str):
            raise DmpcError(f"{option} has a {type(name).__name__}. Give each {kind}'s name, as a string.")
        if name not in known:
            raise DmpcError(f"{option} has '{name}', which is the name of no {kind}. {suggestion(name, known)}")
    if not names or len(set(names)) < len(names):
        raise DmpcError(
            f"The linear system's {option} would be {names}. Give {option}= at least one {kind}, each once."
        )
    return names


def _expressions(instant: Instant) -> dict[str, Any]:
    """The flowsheet's named expressions, at the instant."""
    model_index = instant.formulation.model_index
    return {
        indexed(component.name, index): series[model_index.first_end]
        for component in model_index.flowsheet.component_objects(pyo.Expression)
        for index, series in model_index.by_time(component).items()
        if model_index.first_end in series
    }


def _complete(instant: Instant) -> None:
    """Find the derivatives and algebraic variables that go with the states and inputs."""
    dynamics = instant.dynamics
    parameters = instant.parameters
    states = instant.values[dynamics.states]
    parameters[:] = instant.at_rest(instant.values)
    try:
        plant, simulated = instant.first_sample()
    except ConvergenceError as error:
        raise ConvergenceError(f"The plant cannot be linearised here: {error}. Choose another point.") from error
    instant.values = simulated.start
    # Never finer than 1 unless the guess is, since round-off is all that a state at rest at zero has.
    sizes = np.minimum(dynamics.scale, np.maximum(plant.sizes_at(simulated.start, parameters), 1.0))
    drift = np.abs(simulated.end[dynamics.states] - states) / np.maximum(sizes[dynamics.states], np.abs(states))
    restless = [instant.problem.state_names[i] for i in np.flatnonzero(drift > _NOTICEABLE_DRIFT)]
    if restless:
        _log.warning(
            "The point is no steady state, and the linear system leaves out the drift of %s. "
            "Pass at=dmpc.steady_state(flowsheet).",
            listing(restless),
        )
