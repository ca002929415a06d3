"""The sample time, horizon and collocation of a dynamic model, as given or as its discretisation has them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo._text import counted
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.request import find

_DEFAULT_POINTS = 3
_EVEN = 1e-4  # steps this near are equal, since pyomo.dae rounds its times to six decimals


def time_set(model: Any, given: Any) -> Any:
    time = find(model, given, "time")
    if not isinstance(time, ContinuousSet):
        raise DmpcError(
            f"time must be a ContinuousSet of pyomo.dae, and '{time.name}' is a {time.ctype.__name__}. Leave time out "
            "to solve the model as one problem."
        )
    return time


def sampling_of(time: Any, sample_time: Any, horizon: Any, points: Any) -> tuple[float, int, int]:
    span = time.last() - time.first()
    scheme = time.get_discretization_info()
    elements = np.diff(time.get_finite_elements())
    is_even = bool(np.allclose(elements, elements[0], rtol=_EVEN, atol=0))
    if sample_time is None:
        if not is_even or (len(elements) == 1 and "scheme" not in scheme):
            raise DmpcError(f"'{time.name}' has no even steps to take a sample time from. Give sample_time=.")
        sample_time = span / len(elements)
    sample_time = check.positive("sample_time", sample_time)
    if horizon is None:
        horizon = round(min(span / sample_time, 1e18))
        if not math.isclose(horizon * sample_time, span, rel_tol=1e-6):
            raise DmpcError(
                f"'{time.name}' spans {span:g}, which is not a whole number of samples of {sample_time:g}. Change "
                "sample_time, or give horizon=."
            )
    if points is None:
        points = _own_points(time, sample_time) or _DEFAULT_POINTS
    return sample_time, horizon, points


def _own_points(time: Any, sample_time: float) -> int | None:
    """The Radau points a sample that are the model's own discretisation, if any number is."""
    scheme = time.get_discretization_info()
    if not np.allclose(np.diff(time.get_finite_elements()), sample_time, rtol=_EVEN, atol=0):
        return None
    return {"LAGRANGE-RADAU": scheme.get("ncp"), "BACKWARD Difference": 1}.get(scheme.get("scheme"))


def note_other_grid(time: Any, sample_time: float, points: int, notes: Notes) -> None:
    """Differences are of low order, so an answer on another grid may be far from that of a plain solver."""
    scheme = time.get_discretization_info().get("scheme")
    if scheme is None or _own_points(time, sample_time) == points:
        return
    tell = notes.warn if "Difference" in scheme else notes.add
    tell(
        f"Radau collocation, with {counted(points, 'point')} in each sample of {sample_time:g}, replaces the "
        f"model's own discretisation ({scheme}). So the answer differs from a plain solver's by the errors of the two."
    )
