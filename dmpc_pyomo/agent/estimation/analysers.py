"""An analyser's result corrects the state as it was when the sample was drawn, and through that the present one.

So the estimates of a state's earlier values are kept beside it, and move one place back as each sample passes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour
from dmpc_pyomo.agent.estimation.uncertainty import Handle, Uncertainty
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel

_MOST_EARLIER = 500  # values in one subsystem. Their covariance is dense.


def with_earlier_values(member: Neighbour, uncertainty: Uncertainty) -> Uncertainty:
    """Add to what is estimated the earlier values of the states that the member's sensors read late."""
    chains: dict[str, tuple[int, ...]] = {}
    for late in member.observer.late_readings:
        chains[late.state] = max(late.earlier, chains.get(late.state, ()), key=len)
    if sum(map(len, chains.values())) > _MOST_EARLIER:
        raise DmpcError(
            f"The dead times of the sensors of '{member.name}' add up to more than {_MOST_EARLIER} samples. Lengthen "
            "the sample_time."
        )
    handles = list(uncertainty.handles)
    names = [handle.name for handle in handles]
    data = member.observer.bound_tape.parameters.tolist()
    newer = []
    origins = list(range(len(handles)))
    for name, slots in chains.items():
        state = names.index(name)
        newer += [state, *range(len(handles), len(handles) + len(slots))][: len(slots)]
        origins += [state] * len(slots)
        for back, slot in enumerate(slots, 1):
            place = member.model.data.start + data.index(slot)
            handles.append(Handle(f"{name}.earlier[{back}]", place, start=handles[state].start))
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


def reading_the_past(observers: list[ObserverModel], parameters: np.ndarray) -> np.ndarray:
    """A sample's parameters, with the analysers' own."""
    late_readings = [late for observer in observers for late in observer.late_readings]
    own = parameters.copy() if late_readings else parameters
    for late in late_readings:
        own[late.switch] = 1.0
        own[late.bend] = sum(weight * parameters[slot] for weight, slot in late.bend_terms)
    return own
