"""Subsystems that predict one sample each, and publish to one another what their links carry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dmpc_pyomo.agent.estimation.sample_model import SampleModel, Transition
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel
from dmpc_pyomo.compiler.problem import Problem

_EXCHANGES = 20
_TOLERANCE = 1e-9  # of the terms of what a link carries
_LEAST_POINTS = 3  # an estimator's error of integration would pass for a disturbance


@dataclass(eq=False)
class Neighbour:
    name: str
    observer: ObserverModel
    model: SampleModel
    constants: np.ndarray
    states: np.ndarray  # positions among the problem's
    inputs: np.ndarray
    takes: np.ndarray  # positions among what is published, point by point
    gives: np.ndarray
    guess: np.ndarray  # of the model's unknowns
    sizes: np.ndarray
    # By each neighbour that publishes estimates: the positions among its own takes, and among that one's gives.
    hears: dict[int, tuple[list[int], list[int]]] = field(default_factory=dict)

    @property
    def doubt_count(self) -> int:
        return len(self.takes) if self.hears else 0

    def doubt(self, spreads: Mapping[int, np.ndarray]) -> np.ndarray:
        """A root of its interactions' covariance, from its neighbours' roots of that of their sources."""
        blocks = [np.zeros((len(self.takes), self.doubt_count))]
        for giver, (own, theirs) in self.hears.items():
            if giver in spreads:
                blocks.append(np.zeros((len(self.takes), spreads[giver].shape[1])))
                blocks[-1][own] = spreads[giver][theirs]
        return np.asarray(np.linalg.qr(np.hstack(blocks).T, mode="r")).T if self.hears else blocks[0]

    def given(self, states: np.ndarray, inputs: np.ndarray, parameters: np.ndarray, passes: bool) -> np.ndarray:
        """What its model needs, but for the interactions. `states` and `inputs` are its own."""
        model = self.model
        given = np.zeros(self.model.given_count)
        given[model.start] = states
        given[model.inputs] = inputs
        given[-1] = passes
        given[model.data] = np.concatenate([parameters[self.observer.bound_tape.parameters], self.constants])
        return given


class Neighbourhood:
    def __init__(self, problem: Problem, observers: list[ObserverModel]) -> None:
        is_continuous = any("dot" in observer.kinds for observer in observers)
        points = max(problem.points_per_sample, _LEAST_POINTS) if is_continuous else 1
        groups: dict[tuple[object, ...], list[int]] = {}
        for index, one in enumerate(observers):
            key = (
                id(one.bound_tape.tape),
                one.kinds,
                tuple(one.bound_tape.variables.tolist()),
                one.determines,
                one.previous + one.instant,
            )
            groups.setdefault(key, []).append(index)
        self.published = np.zeros(len(problem.couplings.names) * points)
        members = {}
        for group in groups.values():
            model = SampleModel([observers[index] for index in group], problem.outline.sample_time or 0.0, points)
            for constants, index in zip(model.compiled.constants, group, strict=True):
                one = observers[index]
                local = problem.subsystems[index]
                takes, gives = (
                    (links * points + np.arange(points)[:, None]).ravel() for links in (one.takes, one.gives)
                )
                taken = np.tile(one.of_kind("interaction"), points)
                self.published[takes] = one.guess[taken]
                guess, sizes = (np.tile(values[model.unknown], points) for values in (one.guess, one.scale))
                members[index] = Neighbour(
                    local.name, one, model, constants, local.states, local.inputs, takes, gives, guess, sizes
                )
        self.members = [members[index] for index in range(len(observers))]
        self.unknowns = [member.guess for member in self.members]
        givers = {
            place: (index, row)
            for index, member in members.items()
            if member.model.publishes_estimates
            for row, place in enumerate(member.gives.tolist())
        }
        for member in self.members:
            for position, place in enumerate(member.takes.tolist()):
                if place in givers:
                    own, theirs = member.hears.setdefault(givers[place][0], ([], []))
                    own.append(position)
                    theirs.append(givers[place][1])

    def predict(self, givens: list[np.ndarray]) -> list[Transition | None]:
        """Each subsystem's transition, or None if it has none. Their interactions are written into `givens`."""
        found: list[Transition | None] = [None] * len(givens)
        for exchange in range(_EXCHANGES):
            gaps = np.zeros(len(self.published))
            terms = np.abs(self.published)
            for index, (member, given) in enumerate(zip(self.members, givens, strict=True)):
                heard = self.published[member.takes]
                if not exchange or (given[member.model.interactions] != heard).any():
                    given[member.model.interactions] = heard
                    found[index] = self.predict_one(index, given)
                transition = found[index]
                if transition is not None:
                    gaps[member.gives] = transition.outputs[member.model.sources] - self.published[member.gives]
                    terms[member.gives] += transition.source_terms
            if (np.abs(gaps) <= _TOLERANCE * terms).all():
                break
            self.published = self.published + self._consistent_change(found, gaps)
        return found

    def predict_one(self, index: int, given: np.ndarray) -> Transition | None:
        member = self.members[index]
        found = member.model.solve(given, self.unknowns[index], member.sizes)
        found = found or member.model.solve(given, member.guess, member.sizes)
        if found is None:  # Newton's method comes down from a huge guess too slowly
            found = member.model.solve(given, np.clip(member.guess, -1, 1), np.minimum(member.sizes, 1))
        if found is not None:
            self.unknowns[index] = found.unknowns
        return found

    def _consistent_change(self, found: list[Transition | None], gaps: np.ndarray) -> np.ndarray:
        """Each also publishes how its sources follow its interactions, so that a recycle closes in a step."""
        rows = [np.arange(len(gaps))]
        columns = [np.arange(len(gaps))]
        values = [np.ones(len(gaps))]
        for member, transition in zip(self.members, found, strict=True):
            if transition is not None:
                slopes = transition.slopes[member.model.sources, member.model.interactions]
                source, interaction = np.nonzero(slopes)
                rows.append(member.gives[source])
                columns.append(member.takes[interaction])
                values.append(-slopes[source, interaction])
        if sum(map(len, rows)) == len(gaps):
            return gaps
        try:
            matrix = sparse.csc_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))
            change = splu(matrix).solve(gaps)
        except RuntimeError:
            return gaps
        return change if np.isfinite(change).all() else gaps
