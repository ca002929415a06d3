"""The options of state estimation."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._names import respelled

_LONGEST_WINDOW = 1000

Deviations = float | Mapping[str, float] | None


class Estimator:
    """How each subsystem estimates its states from its sensors.

    Args:
        method: "kalman" is a Kalman filter, extended where the subsystem is nonlinear, and "ekf" means the same. "mhe"
            is moving-horizon estimation.
        disturbances: True adds one integrating disturbance for each sensor, for control without offset. A list names
            states and algebraic variables whose equation may be off, and Signals and mutable Params to estimate.
        process_noise: The standard deviation over one sample, by name or one for all states.
        initial_error: The same, for the declared initial values.
        window: The samples in the moving horizon.
        bounds: (lower, upper) by name, for the moving horizon, in place of the declared ones.

    Raises:
        DmpcError: An option is out of range, or belongs to the other method.

    Example:
        ```python
        dmpc.simulate(flowsheet, 2, estimator=dmpc.Estimator("kalman", disturbances=True))
        ```
    """

    @check.known_options
    def __init__(
        self,
        method: str = "kalman",
        *,
        disturbances: bool | Iterable[str] = False,
        process_noise: Deviations = None,
        initial_error: Deviations = None,
        window: int | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        self._method = "mhe" if check.one_of("estimator", method, ("kalman", "ekf", "mhe")) == "mhe" else "kalman"
        if method != "mhe" and (window is not None or bounds is not None):
            raise DmpcError("A Kalman filter has no window and no bounds. Use Estimator('mhe', ...).")
        self._disturbances = _names(disturbances)
        self._process_noise = _deviations("process_noise", process_noise)
        self._initial_error = _deviations("initial_error", initial_error)
        self._window = check.whole_number("window", 10 if window is None else window, _LONGEST_WINDOW)
        if not isinstance(bounds, Mapping | None):
            raise DmpcError(f"bounds must be a dict of (lower, upper) by name, not {bounds!r}.")
        self._bounds = {name: _limits(name, pair) for name, pair in (bounds or {}).items()}
        options = {"process_noise": process_noise, "initial_error": initial_error, "window": window, "bounds": bounds}
        options["disturbances"] = self._disturbances or None  # type: ignore[assignment]
        self._shown = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)

    def __repr__(self) -> str:
        return f"Estimator({self._method!r}{self._shown})"


def in_known_names(options: Estimator, known: list[str]) -> Estimator:
    """The options, with the names in them spelled as the flowsheet's."""
    spelled = copy.copy(options)
    spelled._disturbances = respelled(options._disturbances, known)
    spelled._process_noise = respelled(options._process_noise, known)
    spelled._initial_error = respelled(options._initial_error, known)
    spelled._bounds = respelled(options._bounds, known)
    return spelled


def estimator_for(choice: Any) -> Estimator:
    return choice if isinstance(choice, Estimator) else Estimator("kalman" if choice is None else choice)


def _names(disturbances: Any) -> bool | list[str]:
    if isinstance(disturbances, bool):
        return disturbances
    is_list = isinstance(disturbances, Iterable) and not isinstance(disturbances, str | Mapping)
    names = list(disturbances) if is_list else [disturbances]
    if not all(isinstance(name, str) for name in names):
        raise DmpcError(f"disturbances must be True, False or a list of names, not {disturbances!r}.")
    return list(dict.fromkeys(names))


def _deviations(option: str, given: Any) -> Deviations:
    if isinstance(given, Mapping):
        return {name: check.positive(f"The {option} of {name!r}", one, or_zero=True) for name, one in given.items()}
    return None if given is None else check.positive(option, given, or_zero=True)


def _limits(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2 and all(end is None or check.is_number(end) for end in pair):
        lower = -math.inf if pair[0] is None else pair[0]
        upper = math.inf if pair[1] is None else pair[1]
        if lower <= upper:
            return float(lower), float(upper)
    raise DmpcError(
        f"The bounds of {name!r} must be (lower, upper) in that order, with None for no bound, not {pair!r}."
    )
