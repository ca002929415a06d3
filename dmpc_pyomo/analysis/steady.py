"""Steady states and targets of a flowsheet with time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.agent.relevance import Relevance
from dmpc_pyomo.analysis.equilibrium import settle
from dmpc_pyomo.analysis.instant import Instant
from dmpc_pyomo.analysis.steady_limits import SteadyLimits, steady_limits
from dmpc_pyomo.compiler.formulation import Formulation

_WIDEST = 1e3  # a guessed size is doubted if it is this factor away from the variable's values
_RESOLVED = 1e-6  # of a size: a value below it may be the solver's error
_MOST_REPEATS = 3


@known_options
def steady_state(
    flowsheet: Any, inputs: Mapping[str, float] | None = None, signals: Mapping[str, float] | None = None
) -> dict[str, float]:
    """Find where the plant comes to rest under constant inputs. Limits are not imposed.

    Args:
        flowsheet: The plant and its control problem.
        inputs: Values by name. Those left out keep their initial values.
        signals: The same, for the signals.

    Returns:
        Every variable and signal by name. The search starts from the initial states.

    Raises:
        ConvergenceError: Some states do not come to rest. The message names them.

    Example:
        ```python
        dmpc.steady_state(flowsheet, inputs={"unit[0].steam": 20})["unit[0].T"]
        ```
    """
    instant = Instant(flowsheet, "steady_state")
    instant.compile()
    instant.assign("inputs", inputs, instant.problem.input_names, "input")
    instant.assign("signals", signals, instant.problem.signal_names, "signal")
    return instant.named(_settled(instant, None))


@known_options
def steady_target(flowsheet: Any, signals: Mapping[str, float] | None = None) -> dict[str, float]:
    """Find the steady state that costs least within the limits. Ranked limits give way in their order.

    Args:
        flowsheet: The plant and its control problem.
        signals: Values by name. Those left out keep their initial values.

    Returns:
        Every variable and signal by name.

    Raises:
        InfeasibleError: The hard limits allow no steady state.
        ConvergenceError: The search failed.

    Example:
        ```python
        dmpc.steady_target(flowsheet, signals={"supply": 40})
        ```
    """
    instant = Instant(flowsheet, "steady_target")
    limits = steady_limits(instant)
    instant.compile()
    instant.assign("signals", signals, instant.problem.signal_names, "signal")
    return instant.named(_settled(instant, limits))


def present_target(formulation: Formulation, parameters: np.ndarray, held: Mapping[int, float]) -> dict[str, float]:
    """`steady_target` with a controller's parameters. `held` are the inputs that it cannot move, by position."""
    instant = Instant(formulation, "steady_target")
    limits = steady_limits(instant)
    instant.compile(parameters)
    for position, value in held.items():
        entry = instant.dynamics.inputs[position]
        limits.lower[entry] = limits.upper[entry] = value
    relevance = Relevance(formulation.problem)
    instant.may_drift = np.concatenate([relevance.idle(local.index) for local in formulation.problem.subsystems])
    instant.may_drift &= instant.kinds[instant.dynamics.states] == "discrete"
    return instant.named(_settled(instant, limits))


def _settled(instant: Instant, limits: SteadyLimits | None) -> np.ndarray:
    """Rest is judged in sizes, so those that a far bound or a huge guess gave are taken from the values instead."""
    dynamics = instant.dynamics
    guessed = dynamics.scale.copy()
    is_given = np.isin(instant.kinds, ("state", "discrete", "input"))
    start = np.where(is_given, np.abs(instant.values), 0.0)
    magnitudes = start
    try:
        simulated = instant.first_sample()[1]
    except ConvergenceError:
        pass  # a plant that runs away from its initial values may still have a steady state
    else:
        magnitudes = np.maximum(np.abs(simulated.start), np.abs(simulated.end))
        instant.values = np.select([instant.kinds == "dot", is_given], [0.0, instant.values], simulated.start)
    is_large = guessed >= _WIDEST * np.maximum(magnitudes, 1.0)
    is_small = _WIDEST * guessed < magnitudes
    # A small value may be on its way to an ordinary one, unless the size is the 1 of a variable that has none.
    is_blank = (guessed == 1) & (start == 0) & (magnitudes > 0) & (_WIDEST * magnitudes < 1)
    is_doubted = is_large | is_small | is_blank
    magnitudes = np.where(magnitudes > 0, magnitudes, 1.0)
    for _ in range(_MOST_REPEATS):
        dynamics.scale = used = np.where(is_doubted, magnitudes, guessed)
        values = settle(instant, limits)
        magnitudes = np.maximum.reduce([start, np.abs(values), _RESOLVED * used])
        is_off = (magnitudes > _WIDEST * used) | (used > _WIDEST * magnitudes)
        if not (is_off & is_doubted & (instant.kinds != "dot") & (values != 0)).any():
            break
    return values
