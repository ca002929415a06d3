"""Two reactors and a separator, linearised, with a terminal penalty (Stewart et al.).

The equations and constants are the paper's as printed, unlike those of `reactor_train`. The horizon and the size of
the set-point change are our choice.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import fsolve, lsq_linear

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import StateSpace
from dmpc_pyomo.models.regulation import regulator

__all__ = ["build"]

_STATES = [f"{name}{vessel}" for vessel in (1, 2, 3) for name in ("H", "xA", "xB", "T")]
_INPUTS = ["Ff1", "Q1", "Ff2", "Q2", "FR", "Q3"]
_NOMINAL_INPUT = np.array([8.33, 10, 0.5, 10, 66.2, 10])
_MOST_INPUT = np.array([10, 50, 10, 50, 75, 50])
_OUTPUT_WEIGHT = np.array([1, 0, 0, 0.1, 1, 0, 0, 0.1, 1, 0, 1000, 0])
_STATE_WEIGHT, _INPUT_WEIGHT = 0.001, 0.01
_FEED = np.array([1, 0, 313])  # xA, xB and T
_HEAT_CAPACITY = 25


def build(horizon: int = 10, purity_step: float = 0.05) -> dmpc.Flowsheet:
    """It starts at rest under the nominal inputs. The target is the steady state that best raises xB3 by the step."""
    steady = fsolve(_rates, [30, 0.9, 0.1, 313] * 2 + [3, 0.9, 0.1, 313], (_NOMINAL_INPUT,), xtol=1e-12)
    # A complex step gives derivatives with no cancellation.
    probes = np.concatenate([steady, _NOMINAL_INPUT]) + 1e-30j * np.eye(18)
    a, b = np.hsplit(np.array([_rates(probe[:12], probe[12:]).imag * 1e30 for probe in probes]).T, [12])
    gain = -np.linalg.solve(a, b)
    change = _target_change(gain, purity_step)
    target_input = np.clip(_NOMINAL_INPUT + change, 0, _MOST_INPUT)
    return regulator(
        StateSpace(a, b, inputs=_INPUTS, states=_STATES),
        [(_INPUTS[2 * i : 2 * i + 2], _STATES[4 * i : 4 * i + 4]) for i in range(3)],
        sample_time=0.1,
        horizon=horizon,
        # The paper's cost has a factor 1/2.
        output_weight=_OUTPUT_WEIGHT / 2,
        state_weight=_STATE_WEIGHT / 2,
        input_weight=_INPUT_WEIGHT / 2,
        input_bounds=[(0, most) for most in _MOST_INPUT],
        nominal_input=target_input,
        nominal_state=steady + gain @ change,
        initial_state=steady,
        name="reactor_train_linear",
        steps=200,
    )


def _target_change(gain: np.ndarray, purity_step: float) -> np.ndarray:
    """Of the inputs. They are weighted too, so the target goes only part of the way."""
    wanted = np.array([purity_step if name == "xB3" else 0.0 for name in _STATES])
    rows = np.vstack([np.sqrt(_OUTPUT_WEIGHT)[:, None] * gain, np.sqrt(_INPUT_WEIGHT) * np.eye(6)])
    right = np.concatenate([np.sqrt(_OUTPUT_WEIGHT) * wanted, np.zeros(6)])
    return lsq_linear(rows, right, (-_NOMINAL_INPUT, _MOST_INPUT - _NOMINAL_INPUT), method="bvls").x


def _rates(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    first, second, separator = states.reshape(3, 4)
    feed_1, heat_1, feed_2, heat_2, recycle, heat_3 = inputs
    _, a, b, temperature = separator
    volatility = 3.5 * a + 1.1 * b + 0.5 * (1 - a - b)
    vapour = np.array([3.5 * a / volatility, 1.1 * b / volatility, temperature])
    return np.concatenate(
        [
            _vessel(first, 0.45, heat_1, [(feed_1, _FEED), (recycle, vapour)]) + _reaction(first),
            _vessel(second, 0.45, heat_2, [(feed_2, _FEED), (2.5 * first[0], first[1:])]) + _reaction(second),
            _vessel(separator, 0.15, heat_3, [(2.5 * second[0], second[1:]), (-1.01 * recycle, vapour)]),
        ]
    )


def _vessel(state: np.ndarray, mass_per_level: float, heat: float, streams: list) -> np.ndarray:
    """`streams` are the (flow, contents) that enter, besides the outflow."""
    streams = [*streams, (-2.5 * state[0], state[1:])]
    carried = sum(flow * contents for flow, contents in streams) + np.array([0, 0, heat / _HEAT_CAPACITY])
    return np.append(sum(flow for flow, _ in streams), carried / state[0]) / mass_per_level


def _reaction(state: np.ndarray) -> np.ndarray:
    _, a, b, temperature = state
    first = 0.02 * np.exp(100 / temperature) * a
    second = 0.018 * np.exp(150 / temperature) * b
    return np.array([0, -first, first - second, (40 * first + 50 * second) / _HEAT_CAPACITY])
