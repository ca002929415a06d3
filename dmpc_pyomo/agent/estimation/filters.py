"""Sets up each subsystem's estimator from the flowsheet and the user's options."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.agent.estimation.credible_sizes import with_credible_sizes
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.agent.estimation.kalman import KalmanFilter
from dmpc_pyomo.agent.estimation.moving_horizon import MovingHorizon
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour, Neighbourhood
from dmpc_pyomo.agent.estimation.recycles import check_recycles
from dmpc_pyomo.agent.estimation.uncertainty import Assessor, Handle, Uncertainty
from dmpc_pyomo.compiler.problem import LocalProblem, Problem

_NUDGE = 0.02


def filters_for(
    problem: Problem, neighbourhood: Neighbourhood, options: Estimator, data: dict[str, np.ndarray]
) -> list[KalmanFilter]:
    """`data` are the slots of the Signals and Params that are to be estimated."""
    named = options._disturbances if isinstance(options._disturbances, list) else []
    owners = {name: _estimating(neighbourhood.members, name, slots[0]) for name, slots in data.items()}
    _correct_sizes(problem, neighbourhood, options)
    filters, every_view = [], _views(problem, neighbourhood)
    for local, member, views in zip(problem.subsystems, neighbourhood.members, every_view, strict=True):
        if not views:
            raise DmpcError(
                f"The estimator of '{local.name}' finds no solution of its equations over the first sample. "
                "Check its initial values."
            )
        own = problem.parameters[member.sensing.piece.parameters]
        assessor = Assessor(member, np.concatenate([own, member.constants]), views, local.period, problem.horizon)
        handles = [assessor.offsets[name] for name in named if name in assessor.offsets]
        for name in (name for name, owner in owners.items() if owner is member):
            place = member.sensing.piece.parameters.tolist().index(data[name][0])
            handles.append(Handle(name, member.model.data.start + place, 1.0, abs(own[place]) or np.inf, own[place]))
        uncertainty = assessor.uncertainty(options, handles)
        if options._method == "kalman":
            filters.append(KalmanFilter(member, uncertainty))
        else:
            limits = functools.partial(_limits, local, member, uncertainty, options._bounds)
            filters.append(MovingHorizon(member, uncertainty, options._window, limits))
    _check_names(options, filters)
    check_recycles(filters, every_view, [local.period for local in problem.subsystems])
    return filters


def _estimating(members: list[Neighbour], name: str, slot: int) -> Neighbour:
    """The first subsystem with a sensor, of those whose equations use a parameter."""
    users = [member for member in members if slot in member.sensing.piece.parameters]
    if not users:
        raise DmpcError(f"No equation or measurement uses '{name}', so it cannot be estimated. Leave it out.")
    return max(users, key=lambda member: bool(member.sensing.sensors))


def _correct_sizes(problem: Problem, neighbourhood: Neighbourhood, options: Estimator) -> None:
    """Give each member the sizes that its sensors and its first sample bear out."""
    start = neighbourhood.published, list(neighbourhood.unknowns)
    givens = [_given_at(member, member.sensing.guess, problem.parameters) for member in neighbourhood.members]
    for member, given, transition in zip(neighbourhood.members, givens, neighbourhood.predict(givens), strict=True):
        if transition is None:
            continue
        sensing, model = member.sensing, member.model
        taken = sensing.of_kind("interaction")
        values = sensing.guess.copy()
        values[model.unknown] = transition.unknowns.reshape(model.points, -1)[-1]
        values[taken] = given[model.interactions].reshape(model.points, -1)[-1]
        values[sensing.states] = sensing.guess[sensing.states]
        member.sensing = with_credible_sizes(
            member, given[model.data], transition.slopes, values, problem.horizon, options
        )
        member.sizes = np.tile(member.sensing.scale[model.unknown], model.points)
    neighbourhood.published, neighbourhood.unknowns = start


def _given_at(member: Neighbour, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    sensing = member.sensing
    return member.given(entries[sensing.states], entries[sensing.of_kind("input")], parameters, True)


def _views(problem: Problem, neighbourhood: Neighbourhood) -> list[list[np.ndarray]]:
    """Each subsystem's slopes at the initial values, and a little off them, where it can be solved."""
    parameters, members = problem.parameters, neighbourhood.members
    start = neighbourhood.published, list(neighbourhood.unknowns)
    views: list[list[np.ndarray]] = [[] for _ in members]
    for nudge in (0.0, _NUDGE):
        givens = []
        for local, member in zip(problem.subsystems, members, strict=True):
            sensing = member.sensing
            moved = sensing.guess + nudge * sensing.scale * np.linspace(0.5, 1, len(sensing.guess))
            moved = np.clip(moved, *_declared_limits(local, member)) if nudge else moved
            givens.append(_given_at(member, moved, parameters))
        for own, transition in zip(views, neighbourhood.predict(givens), strict=True):
            own += [] if transition is None else [transition.slopes]
    neighbourhood.published, neighbourhood.unknowns = start
    return views


def _declared_limits(local: LocalProblem, member: Neighbour) -> np.ndarray:
    """The hard bounds of each entry, as they are now."""
    decisions = member.sensing.decisions
    return np.where(decisions >= 0, [local.lower[decisions], local.upper[decisions]], [[-np.inf], [np.inf]])


def _limits(
    local: LocalProblem, member: Neighbour, uncertainty: Uncertainty, chosen: dict[str, tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    sensing, model, none = member.sensing, member.model, (-np.inf, np.inf)
    declared = dict(zip(sensing.names, _declared_limits(local, member).T.tolist(), strict=True)) | chosen
    estimated = [declared.get(handle.name, none) for handle in uncertainty.handles]
    at_end = [
        declared[sensing.names[entry]] if sensing.kinds[entry] == "algebraic" else none for entry in model.unknown
    ]
    unknowns = [none] * (len(member.guess) - len(at_end)) + at_end
    return np.reshape(estimated, (-1, 2)).T, np.reshape(unknowns, (-1, 2)).T


def _check_names(options: Estimator, filters: list[KalmanFilter]) -> None:
    estimated = [handle.name for one in filters for handle in one.uncertainty.handles]
    algebraic = [one.member.sensing.names[at] for one in filters for at in one.member.sensing.of_kind("algebraic")]
    for option, given, known in (
        ("process_noise", options._process_noise, estimated),
        ("initial_error", options._initial_error, estimated),
        ("bounds", options._bounds, estimated + algebraic),
    ):
        for name in sorted(given.keys() - known, key=str) if isinstance(given, Mapping) else ():
            raise DmpcError(
                f"The estimator's {option} names {name!r}, which it does not estimate. {suggestion(name, known)}"
            )
