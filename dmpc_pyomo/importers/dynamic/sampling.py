"""The sample time, horizon and collocation of a dynamic model, as given or as its discretisation has them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.read.request import find

_DEFAULT_POINTS = 3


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
    is_even = bool(np.allclose(elements, elements[0], rtol=1e-4, atol=0))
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
        points = _DEFAULT_POINTS
        # These two schemes are the flowsheet's own, so the model's numbers can be met exactly.
        if is_even and math.isclose(span / len(elements), sample_time, rel_tol=1e-6):
            own = {"LAGRANGE-RADAU": scheme.get("ncp"), "BACKWARD Difference": 1}
            points = own.get(scheme.get("scheme"), points)
    return sample_time, horizon, points
