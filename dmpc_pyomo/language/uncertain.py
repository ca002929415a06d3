"""Parameters that are known only to have one of several values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import ScalarParam

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError


class Uncertain(ScalarParam):
    """A mutable Param with several possible values. A plan holds for each, and minimises their weighted mean cost.

    One that is declared on the flowsheet has the same value in all the subsystems.

    Args:
        initial: The Param's own value, which a simulated plant and an estimator take.
        values: The values that the plan must hold for.
        weights: How likely each is. They are equal by default, and are scaled to add up to 1.
        units: As for a Param.
        doc: As for a Param.

    Raises:
        DmpcError: A value is not a finite number, or the weights are not as many positive numbers.

    Example:
        ```python
        fs.fouling = dmpc.Uncertain(initial=1.0, values=[0.8, 1.0, 1.2], weights=[1, 2, 1])
        ```
    """

    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: float | None = None,
        values: Iterable[float] | None = None,
        weights: Iterable[float] | None = None,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        if sets or initial is None or values is None:
            raise DmpcError("An Uncertain is one number, with no index: Uncertain(initial=1, values=[0.8, 1, 1.2]).")
        (nominal,) = _numbers("initial", [initial])
        self._possible = _numbers("values", values)
        shares = [1.0] * len(self._possible) if weights is None else _numbers("weights", weights)
        if len(shares) != len(self._possible) or min(shares) <= 0:
            raise DmpcError(f"An Uncertain with {len(self._possible)} values needs as many weights, each above 0.")
        self._shares = tuple(share / sum(shares) for share in shares)
        ScalarParam.__init__(self, initialize=nominal, mutable=True, within=pyo.Any, units=units, doc=doc)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("values", "weights"):
            raise DmpcError(f"The {name} of '{self.name}' cannot be assigned. Declare it anew, and solve again.")
        super().__setattr__(name, value)


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    is_sequence = isinstance(given, Iterable) and not isinstance(given, str | Mapping | set)
    numbers = list(given) if is_sequence else []
    if not numbers or not all(check.is_number(one) and math.isfinite(one) for one in numbers):
        what = "a finite number" if name == "initial" else "a list of finite numbers"
        raise DmpcError(f"An Uncertain's {name} must be {what}, not {given[0] if name == 'initial' else given!r}.")
    return tuple(map(float, numbers))


def uncertain_in(flowsheet: Any) -> list[Uncertain]:
    return [one for one in flowsheet.component_objects(pyo.Param, active=True) if isinstance(one, Uncertain)]
