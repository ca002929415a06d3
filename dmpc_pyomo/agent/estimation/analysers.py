"""An analyser's result corrects the state as it was when the sample was drawn, and through that the present one.

So the estimates of a delayed state's earlier values are kept beside it, and move one place back as each sample passes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo.agent.estimation.kalman import KalmanFilter
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour
from dmpc_pyomo.agent.estimation.uncertainty import Handle, Uncertainty
from dmpc_pyomo.compiler.dae.analysers import EarlierValues


def _kept(member: Neighbour, delayed: list[EarlierValues]) -> list[tuple[EarlierValues, int]]:
    """The earlier values that a member keeps, with how far back each is."""
    read = set(member.observer.bound_tape.parameters.tolist())
    return [(one, back) for one in delayed for back in range(1, len(one.estimates)) if one.estimates[back] in read]


def with_earlier_values(member: Neighbour, uncertainty: Uncertainty, delayed: list[EarlierValues]) -> Uncertainty:
    """Add them to what the member estimates."""
    handles = list(uncertainty.handles)
    names = [handle.name for handle in handles]
    data = member.observer.bound_tape.parameters.tolist()
    newer = []
    origins = list(range(len(handles)))
    for earlier, back in _kept(member, delayed):
        state = names.index(earlier.state)
        newer.append(state if back == 1 else len(handles) - 1)
        origins.append(state)
        place = member.model.data.start + data.index(earlier.estimates[back])
        handles.append(Handle(f"{earlier.state}.earlier[{back}]", place, start=handles[state].start))
    none = np.zeros(len(newer))
    places = np.array([handle.place for handle in handles[len(names) :]], dtype=np.intp)
    return replace(
        uncertainty,
        handles=handles,
        sizes=uncertainty.sizes[origins],
        initial_error=uncertainty.initial_error[origins],
        process_noise=np.append(uncertainty.process_noise, none),
        noise_places=np.append(uncertainty.noise_places, places),
        noise_factors=np.append(uncertainty.noise_factors, none),
        newer=tuple(newer),
    )


def reading_the_past(delayed: list[EarlierValues], parameters: np.ndarray) -> np.ndarray:
    """A sample's parameters, as an estimator's model takes them."""
    own = parameters.copy() if delayed else parameters
    for earlier in delayed:
        own[earlier.switch] = 1.0
        own[earlier.remembered[0]] = parameters[earlier.estimates[0]]
    return own


def with_remembered_values(
    stored: dict[str, np.ndarray], own: KalmanFilter, delayed: list[EarlierValues], parameters: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The first releases estimated no earlier values. Their filters go on from those that the controller remembered."""
    count = len(stored["mean"])
    if count == len(own.mean):
        return stored
    origins = own.uncertainty.origins
    mean = stored["mean"][origins]
    if parameters is not None:
        mean[count:] = [parameters[earlier.remembered[back]] for earlier, back in _kept(own.member, delayed)]
    root = np.zeros_like(own.root)
    root[:, :count] = stored["root"][origins]
    return {"mean": mean, "root": root}
