"""Sets up each subsystem's estimator from the flowsheet and the user's options."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.agent.estimation.analysers import with_earlier_values
from dmpc_pyomo.agent.estimation.credible_sizes import with_credible_sizes
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.agent.estimation.kalman import KalmanFilter
from dmpc_pyomo.agent.estimation.moving_horizon import MovingHorizon
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour, Neighbourhood
from dmpc_pyomo.agent.estimation.recycles import check_recycles
from dmpc_pyomo.agent.estimation.uncertainty import Assessor, Handle, Uncertainty
from dmpc_pyomo.agent.relevance import Relevance
from dmpc_pyomo.compiler.dae.analysers import EarlierValues
from dmpc_pyomo.compiler.problem import LocalProblem, Problem

_NUDGE = 0.02


def filters_for(
    problem: Problem,
    neighbourhood: Neighbourhood,
    options: Estimator,
    data: dict[str, np.ndarray],
    delayed: list[EarlierValues],
) -> list[KalmanFilter]:
    """`data` are the slots of the Signals and Params that are to be estimated."""
    named = options._disturbances if isinstance(options._disturbances, list) else []
    owners = {name: _estimating(neighbourhood.members, name, slots[0]) for name, slots in data.items()}
    _correct_sizes(problem, neighbourhood, options)
    filters = []
    every_view = _views(problem, neighbourhood)
    for local, member, views in zip(problem.subsystems, neighbourhood.members, every_view, strict=True):
        if not views:
            raise DmpcError(
                f"The estimator of '{local.name}' finds no solution of its equations over the first sample. "
                "Check its initial values."
            )
        own = problem.parameters[member.observer.bound_tape.parameters]
        data_now = np.concatenate([own, member.constants])
        assessor = Assessor(member, data_now, views, local.period, problem.horizon, _is_idle(problem, local, member))
        handles = [assessor.offsets[name] for name in named if name in assessor.offsets]
        for name in (name for name, owner in owners.items() if owner is member):
            place = member.observer.bound_tape.parameters.tolist().index(data[name][0])
            handles.append(Handle(name, member.model.data.start + place, 1.0, abs(own[place]) or np.inf, own[place]))
        filters.append(KalmanFilter(member, assessor.uncertainty(options, handles)))
    _check_names(options, filters)
    check_recycles(filters, every_view, [local.period for local in problem.subsystems])
    return [_as_chosen(local, one, options, delayed) for local, one in zip(problem.subsystems, filters, strict=True)]


def _as_chosen(
    local: LocalProblem, plain: KalmanFilter, options: Estimator, delayed: list[EarlierValues]
) -> KalmanFilter:
    """The checks take a Kalman filter with no dead times. This is the estimator that runs."""
    member = plain.member
    uncertainty = with_earlier_values(member, plain.uncertainty, delayed)
    if options._method == "kalman":
        return KalmanFilter(member, uncertainty)
    limits = functools.partial(_limits, local, member, uncertainty, options._bounds)
    return MovingHorizon(member, uncertainty, options._window, limits)


def _is_idle(problem: Problem, local: LocalProblem, member: Neighbour) -> np.ndarray:
    observer = member.observer
    is_discrete = np.isin(observer.states, observer.of_kind("discrete"))
    return is_discrete & Relevance(problem).idle(local.index) if is_discrete.any() else is_discrete


def _estimating(members: list[Neighbour], name: str, slot: int) -> Neighbour:
    """The first subsystem with a sensor, of those whose equations use a parameter."""
    users = [member for member in members if slot in member.observer.bound_tape.parameters]
    if not users:
        raise DmpcError(f"No equation or measurement uses '{name}', so it cannot be estimated. Leave it out.")
    return max(users, key=lambda member: bool(member.observer.sensors))


def _correct_sizes(problem: Problem, neighbourhood: Neighbourhood, options: Estimator) -> None:
    """Give each member the sizes that its sensors and its first sample bear out."""
    start = neighbourhood.published, list(neighbourhood.unknowns)
    givens = [_given_at(member, member.observer.guess, problem.parameters) for member in neighbourhood.members]
    for member, given, transition in zip(neighbourhood.members, givens, neighbourhood.predict(givens), strict=True):
        if transition is None:
            continue
        observer = member.observer
        model = member.model
        taken = observer.of_kind("interaction")
        values = observer.guess.copy()
        values[model.unknown] = transition.unknowns.reshape(model.points, -1)[-1]
        values[taken] = given[model.interactions].reshape(model.points, -1)[-1]
        values[observer.states] = observer.guess[observer.states]
        member.observer = with_credible_sizes(
            member, given[model.data], transition.slopes, values, problem.horizon, options
        )
        member.sizes = np.tile(member.observer.scale[model.unknown], model.points)
    neighbourhood.published, neighbourhood.unknowns = start


def _given_at(member: Neighbour, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    observer = member.observer
    return member.given(entries[observer.states], entries[observer.of_kind("input")], parameters, True)


def _views(problem: Problem, neighbourhood: Neighbourhood) -> list[list[np.ndarray]]:
    """Each subsystem's slopes at the initial values, and a little off them, where it can be solved."""
    parameters = problem.parameters
    members = neighbourhood.members
    start = neighbourhood.published, list(neighbourhood.unknowns)
    views: list[list[np.ndarray]] = [[] for _ in members]
    for nudge in (0.0, _NUDGE):
        givens = []
        for local, member in zip(problem.subsystems, members, strict=True):
            observer = member.observer
            moved = observer.guess + nudge * observer.scale * np.linspace(0.5, 1, len(observer.guess))
            moved = np.clip(moved, *_declared_limits(local, member)) if nudge else moved
            givens.append(_given_at(member, moved, parameters))
        for own, transition in zip(views, neighbourhood.predict(givens), strict=True):
            own += [] if transition is None else [transition.slopes]
    neighbourhood.published, neighbourhood.unknowns = start
    return views


def _declared_limits(local: LocalProblem, member: Neighbour) -> np.ndarray:
    """The hard bounds of each entry, as they are now."""
    decisions = member.observer.decisions
    return np.where(decisions >= 0, [local.lower[decisions], local.upper[decisions]], [[-np.inf], [np.inf]])


def _limits(
    local: LocalProblem, member: Neighbour, uncertainty: Uncertainty, chosen: dict[str, tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    observer = member.observer
    model = member.model
    none = (-np.inf, np.inf)
    declared = dict(zip(observer.names, _declared_limits(local, member).T.tolist(), strict=True)) | chosen
    estimated = [declared.get(handle.name, none) for handle in uncertainty.handles]
    at_end = [
        declared[observer.names[entry]] if observer.kinds[entry] == "algebraic" else none for entry in model.unknown
    ]
    unknowns = [none] * (len(member.guess) - len(at_end)) + at_end
    return np.reshape(estimated, (-1, 2)).T, np.reshape(unknowns, (-1, 2)).T


def _check_names(options: Estimator, filters: list[KalmanFilter]) -> None:
    estimated = [handle.name for one in filters for handle in one.uncertainty.handles]
    algebraic = [one.member.observer.names[at] for one in filters for at in one.member.observer.of_kind("algebraic")]
    for option, given, known in (
        ("process_noise", options._process_noise, estimated),
        ("initial_error", options._initial_error, estimated),
        ("bounds", options._bounds, estimated + algebraic),
    ):
        for name in sorted(given.keys() - known, key=str) if isinstance(given, Mapping) else ():
            raise DmpcError(
                f"The estimator's {option} names {name!r}, which it does not estimate. {suggestion(name, known)}"
            )
