"""Whether a message that has the right types also makes sense. One that does not raises Malformed."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from dmpc_pyomo import _arguments as limits
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.codec import Malformed
from dmpc_pyomo.protocol import messages

_REPLY_TO: dict[type, type] = {
    messages.Solve: messages.Response,
    messages.Differentiate: messages.Slopes,
    messages.Aim: messages.Reach,
    messages.StartBarrier: messages.Progress,
    messages.Step: messages.Progress,
    messages.Check: messages.Checked,
    messages.Resize: messages.Resized,
    messages.ReadViolations: messages.Violations,
    messages.Prioritise: messages.Prioritised,
}
_BY_CONTRIBUTION = (
    "contributions",
    "targets",
    "weights",
    "natural_weights",
    "sizes",
    "offsets",
    "magnitudes",
    "price_magnitudes",
)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise Malformed(fault)


def contribution_count(subsystem: messages.Description) -> int:
    return sum(len(term.points) for term in subsystem.terms)


def points_of(end: wire.End, grid: wire.Grid) -> tuple[int | None, ...]:
    """The points of the time grid at which a coupling has its rows."""
    last = grid.horizon * grid.collocation_points
    return tuple(range(last // end.rows, last + 1, last // end.rows)) if end.is_timed else (None,)


def check_join(join: wire.Join) -> None:
    grid = join.grid
    ends = {end.name: end for end in join.ends}
    _require(0 < grid.sample_time < math.inf and 0 < grid.horizon <= limits.MAX_HORIZON, "its grid is impossible")
    _require(0 < grid.collocation_points <= limits.MAX_COLLOCATION_POINTS, "its grid is impossible")
    _require(len(grid.times) == grid.horizon * grid.collocation_points + 1, "its grid is impossible")
    for end in join.ends:
        choices = (grid.horizon, grid.horizon * grid.collocation_points) if end.is_timed else (1,)
        _require(end.rows in choices, "a coupling does not fit its grid")
    terms = [term for subsystem in join.subsystems for term in subsystem.terms]
    _require(len(ends) == len(join.ends) and ends.keys() == {t.coupling for t in terms}, "its couplings do not agree")
    for term in terms:
        end = ends[term.coupling]
        _require(term.role == end.role or (end.role == "inner" and term.role != "use"), "its roles do not agree")
        _require(term.points == points_of(end, grid) and len(term.nominal) <= end.rows, "its rows do not agree")
    members = sorted(member for batch in join.batches for member in batch)
    _require(members and all(join.batches) and members == list(range(len(join.subsystems))), "its batches are wrong")
    for batch in join.batches:
        _require(len({contribution_count(join.subsystems[member]) for member in batch}) == 1, "its batches are wrong")
    _check_forecast(join.forecast, join)
    check_holding(join.shares, join.uses, join)


def _check_forecast(forecast: np.ndarray, join: wire.Join) -> None:
    count = sum(map(contribution_count, join.subsystems))
    _require(forecast.shape == (count,) and np.isfinite(forecast).all(), "its forecast does not fit its couplings")


def check_holding(shares: wire.Shares, uses: wire.Uses, join: wire.Join) -> None:
    resources = {end.name for end in join.ends if end.role == "use"}
    _require(shares.keys() == uses.keys() == resources, "its shares are not those of its resources")
    for name, share in shares.items():
        is_sound = math.isfinite(uses[name]) and share.floor < math.inf and share.ceiling > -math.inf
        _require(is_sound, "a share is not a number")


def check_ready(ready: wire.Ready, join: wire.Join) -> None:
    check_holding(ready.shares, ready.uses, join)
    _check_forecast(ready.forecast, join)
    _require(ready.least.keys() == ready.uses.keys(), "its shares are not those of its resources")
    _require(ready.seconds > 0 and all(use < math.inf for use in ready.least.values()), "a limit is not a number")
    modes = ready.modes
    _require(modes.shape == (len(join.subsystems),) and set(modes.tolist()) <= messages.Mode.ALL, "a mode is wrong")
    rows = {end.name: end.rows for end in join.ends if end.gives}
    _require(ready.limits.keys() == rows.keys(), "its limits are not those of its resources")
    for name, (lower, upper) in ready.limits.items():
        _require(lower.shape == upper.shape == (rows[name],), "its limits do not fit its resources")
        _require((lower < math.inf).all() and (upper > -math.inf).all(), "a limit is not a number")


def check_replies(replies: wire.Replies, requests: wire.Requests, join: wire.Join) -> None:
    _require(replies.keys() == requests.keys(), "it answers for other batches")
    for batch, reply in replies.items():
        request = requests[batch]
        members = join.batches[batch]
        expected = messages.SensitivityQp if getattr(request, "as_qp", False) else _REPLY_TO[type(request)]
        _require(type(reply) is expected, "it answers another question")
        size = len(members)
        count = contribution_count(join.subsystems[members[0]])
        if isinstance(reply, messages.SensitivityQp):
            _check_qp(reply, size, count)
            continue
        if isinstance(reply, messages.Violations):
            _check_violations(reply)
            continue
        for field in dataclasses.fields(reply):
            if isinstance(values := getattr(reply, field.name), np.ndarray):
                axes = 2 if field.name == "slopes" else field.name in _BY_CONTRIBUTION
                _require(values.shape == (size, *[count] * axes), f"its {field.name} have the wrong shape")
        _require(all(0 <= member < size for member in getattr(reply, "failures", ())), "it names no member of its own")


def _check_violations(found: messages.Violations) -> None:
    fault = "its violations do not fit together"
    _require(found.ranks.ndim == 1 and found.ranks.shape == found.amounts.shape == found.weights.shape, fault)
    _require(found.ranks.dtype.kind == "i" and (found.ranks > 0).all() and (found.weights > 0).all(), fault)
    _require(np.isfinite([*found.amounts, *found.weights, found.cost_size]).all(), fault)


def _check_qp(qp: messages.SensitivityQp, members: int, contributions: int) -> None:
    """Compiled code follows its indices, and trusts them."""
    fault = "its QP does not fit together"
    _require(qp.gradient.ndim == qp.lower.ndim == 2, fault)
    variables = qp.gradient.shape[1]
    total = qp.lower.shape[1]
    by_row = qp.lower, qp.upper, qp.multipliers, qp.sizes, qp.unit_stiffness, qp.softness
    _require(len(qp.gradient) == members and all(values.shape == (members, total) for values in by_row), fault)
    _require(variables <= qp.first_contribution <= total - contributions, fault)
    for entries, values, rows in (
        (qp.hessian_entries, qp.hessian, variables),
        (qp.jacobian_entries, qp.jacobian, total - variables),
    ):
        _require(values.ndim == 2 and len(values) == members, fault)
        _require(entries.dtype.kind == "i" and entries.shape == (2, values.shape[1]), fault)
        _require(((entries >= 0) & (entries < [[rows], [variables]])).all(), fault)
