"""Warnings about a plant test that cannot give a trustworthy model."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd

from dmpc_pyomo._errors import listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.models.identification.faults import is_input_spike
from dmpc_pyomo.models.identification.responses import OutputModel
from dmpc_pyomo.models.identification.stretches import Stretch
from dmpc_pyomo.scenarios.faults import Span

_log = logging.getLogger("dmpc_pyomo")

_OWN_SHARE = 0.1  # of an input's variance that the others do not explain; 10 is the usual limit on variance inflation
_PARTNER = 0.2  # an input's weight in another, in standard deviations, from which it is named
_CLEAR = 4.0  # standard errors: a response is then known to 50 %, with 95 % confidence
_FEWEST_MOVES = 2  # one step cannot be told from a disturbance that came with it
_ROUND_OFF = 1e-12  # the means of a constant over samples differ by less
_SHORTEST_RECORD = 2.0  # settling times
_STILL_MOVING = 0.08  # of a response; a lag has 0.05 to go after three time constants
_MATTERS = 0.3  # of an output's largest response: a smaller one is judged as if it were this large
_SAME_ROW = 0.3  # a correlation that is no accident in a record of any useful length
_ACCIDENT = 5.0  # standard deviations of a correlation


def warn_of_idle_pairs(pairs: list[Any], spans: list[list[Span]], records: list[pd.DataFrame]) -> None:
    """`spans` has the pairs of `leave_out` in the times of each record."""
    is_idle = np.ones(len(pairs), dtype=bool)
    for own, record in zip(spans, records, strict=True):
        for at, (start, end) in enumerate(own):
            is_idle[at] &= end < record.index[0] or start > record.index[-1]
    for at in np.flatnonzero(is_idle).tolist():
        _log.warning("leave_out has %r, which lies outside the record. Look at its dates, or its unit.", pairs[at])


def warn_of_test(stretches: list[Stretch], inputs: list[str], samples: int) -> set[str]:
    """Say what can be said before any model is fitted, and return the inputs that were named."""
    courses = np.vstack([stretch.inputs for stretch in stretches])
    if len(courses) < _SHORTEST_RECORD * samples:
        _log.warning(
            "The record is only %.2g settling times long, so the gains are uncertain. Test for longer.",
            len(courses) / samples,
        )
    _warn_of_input_spikes(stretches, inputs)
    moves = count_moves(stretches)
    for name, count in zip(inputs, moves, strict=True):
        if count < _FEWEST_MOVES:
            outcome = (
                "A disturbance at that time would pass for its response" if count else "Its responses are left at 0"
            )
            _log.warning(
                "The input '%s' moved too little: %s. %s. Step it up and down several times.",
                *(name, "only once" if count else "never", outcome),
            )
    together = _warn_if_together(stretches, inputs, np.flatnonzero(moves))
    return {name for at, name in enumerate(inputs) if moves[at] < _FEWEST_MOVES or at in together}


def count_moves(stretches: list[Stretch]) -> np.ndarray:
    """By input. The last sample's inputs are followed by no reading."""
    courses = [stretch.inputs[:-1] for stretch in stretches]
    is_move = [~np.isclose(course[1:], course[:-1], rtol=_ROUND_OFF, atol=0) for course in courses]
    return np.vstack(is_move).sum(axis=0)


def _warn_of_input_spikes(stretches: list[Stretch], inputs: list[str]) -> None:
    courses = np.vstack([stretch.inputs for stretch in stretches])
    times = np.concatenate([stretch.times for stretch in stretches])
    for name, course in zip(inputs, courses.T, strict=True):
        for at in np.flatnonzero(is_input_spike(course))[:1]:
            _log.warning(
                "The input '%s' is briefly %.6g at time %.10g, far from its other values. If the plant did not get "
                "that, it spoils the responses: list it in dmpc.Data(..., missing=...), or use leave_out.",
                *(name, course[at], times[at]),
            )


def _warn_if_together(stretches: list[Stretch], inputs: list[str], moved: np.ndarray) -> set[int]:
    courses = np.vstack([stretch.inputs - stretch.inputs.mean(axis=0) for stretch in stretches])[:, moved]
    courses /= courses.std(axis=0)
    named: set[int] = set()
    for at in range(len(moved)):
        others = np.delete(courses, at, axis=1)
        weights = np.linalg.lstsq(others, courses[:, at])[0]
        own_share = np.var(courses[:, at] - others @ weights)
        if own_share < _OWN_SHARE and moved[at] not in named:
            group = sorted([moved[at], *np.delete(moved, at)[np.abs(weights) >= min(_PARTNER, np.abs(weights).max())]])
            named.update(group)
            _log.warning(
                "The inputs %s moved together: only %.0f %% of the variance of '%s' is its own, so their responses "
                "are hard to tell apart. Move each at times of its own.",
                *(listing(inputs[one] for one in group), 100 * own_share, inputs[moved[at]]),
            )
    return named


def warn_of_models(
    models: dict[str, OutputModel], stretches: list[Stretch], inputs: list[str], integrating: list[str], named: set[str]
) -> None:
    """The inputs that were `named` before are not said to have moved too little."""
    courses = np.vstack([stretch.inputs for stretch in stretches])
    times = np.concatenate([stretch.times for stretch in stretches])
    is_clear = np.array([_is_clear(model) for model in models.values()])
    is_unclear = ~is_clear.any(axis=0) & ~np.isin(inputs, list(named))
    for name in np.array(inputs)[is_unclear]:
        _log.warning(
            "The input '%s' moved too little: no output's response to it stands clear of the noise and of the other "
            "inputs. Test it with larger or longer steps, or leave it out.",
            name,
        )
    for (name, model), clear in zip(models.items(), is_clear, strict=True):
        if not clear.any():
            _log.warning("No response of '%s' stands clear of its noise. Do not control it with this model.", name)
        for fault, samples in model.left_out.items():
            if len(samples):
                count = counted(len(samples), "reading")
                _log.warning(
                    "Left out %s of '%s' as %s, the first at time %.10g.", count, name, fault, times[samples[0]]
                )
        _warn_if_unsettled(name, model, courses.std(axis=0), inputs, name in integrating)
        _warn_of_same_row(name, model, courses, inputs)


def _is_clear(model: OutputModel) -> np.ndarray:
    """By input, whether the response is known where it is largest."""
    return np.diag((np.abs(model.steps) > _CLEAR * model.errors)[np.abs(model.steps).argmax(axis=0)])


def _warn_if_unsettled(name: str, model: OutputModel, moves: np.ndarray, inputs: list[str], integrating: bool) -> None:
    """`moves` has the size of the test's moves, by which the inputs are compared."""
    settling = np.diff(model.steps, axis=0, prepend=0.0) if integrating else model.steps
    sizes = np.abs(settling).max(axis=0) * moves
    is_moving = model.late * moves > _STILL_MOVING * np.maximum(sizes, _MATTERS * sizes.max())
    if is_moving.any():
        _log.warning(
            "The response of '%s' to %s has not settled by the settling_time. Give a longer one%s.",
            *(
                name,
                listing(np.array(inputs)[is_moving]),
                "" if integrating else ", or list the output in integrating=",
            ),
        )


def _warn_of_same_row(name: str, model: OutputModel, courses: np.ndarray, inputs: list[str]) -> None:
    surprises = np.diff(model.unexplained)
    is_known = ~np.isnan(surprises)
    surprises = surprises[is_known]
    if not surprises.any():
        return
    # Measured against a share of the output's own changes too, so that the round-off of exact data counts for nothing.
    size = max(np.linalg.norm(surprises), _SAME_ROW * np.linalg.norm(np.diff(model.readings)[is_known]))
    moves = np.diff(courses, axis=0)[is_known]
    limit = max(_SAME_ROW, _ACCIDENT / np.sqrt(len(surprises)))
    is_along = np.abs(surprises @ moves) > limit * size * np.linalg.norm(moves, axis=0)
    if is_along.any():
        _log.warning(
            "'%s' changes in the same row as %s, which the model cannot follow: a row's inputs act after its readings. "
            "If the readings were taken later, move them one row down. If a controller made those moves, add steps of "
            "your own to them.",
            *(name, listing(np.array(inputs)[is_along])),
        )
