"""The past of a controller that is switched on at a running plant: all has been at rest as it is now."""

from __future__ import annotations

import logging

import numpy as np

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.feed import fill_history
from dmpc_pyomo.agent.rest import Unknown, come_to_rest
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.tapes.tape import evaluate
from dmpc_pyomo.control.state_feedback import StateFeedback
from dmpc_pyomo.owner.free_response import held_plant

_log = logging.getLogger("dmpc_pyomo")
_OTHER_GUESS = 0.01  # of a source's size, which is little enough to stay in the equations' domain
_SAME_REST = 1e-6  # of an unknown's size


def assume_rest(
    formulation: Formulation,
    feedback: StateFeedback | OutputFeedback,
    readings: np.ndarray,
    is_applied: np.ndarray,
    parameters: np.ndarray,
) -> None:
    """Fill the delays and the states that are not measured. `parameters` have the present inputs and signals."""
    slots = formulation.problem.slots
    fill_history(parameters, slots, np.append(slots.last_inputs[is_applied], slots.signals[:, 0]))
    unknowns, goals = feedback.unknown_at_rest(readings, parameters)
    delayed_links = [(quantity, slot) for quantity, _, slot in formulation.table.recent if quantity.kind != "state"]
    if unknowns or delayed_links:
        sources = _remote_sources(formulation)
        try:
            at_rest, variables = come_to_rest(formulation, parameters, unknowns + sources, goals)
            if sources and _depends_on_guess(formulation, at_rest, unknowns, sources, goals):
                _log.warning(
                    "This agent's own rest does not tell what the other owners send it. Its hidden states start from "
                    "the declared values of its links, so the first moves may be a bump if the plant is not at those."
                )
        except DmpcError as error:
            _log.warning(
                "No state of rest was found at the applied inputs, since %s. What is not measured starts as declared, "
                "so the first moves may be a bump.",
                str(error).rstrip("."),
            )
        else:
            parameters[:] = at_rest
            feedback.start_from(parameters)
            for link, slot in delayed_links:
                parameters[slot] = variables[link.name]
    for quantity, _, slot in formulation.table.recent:
        if quantity.kind == "state":
            parameters[slot] = parameters[formulation.table.of(quantity)]
    fill_history(parameters, slots, np.append(slots.states, slots.recent))


def held_contributions(formulation: Formulation, parameters: np.ndarray, declared: np.ndarray) -> np.ndarray:
    """What the subsystems send and use if no input moves. Where the model cannot tell, they are as `declared`."""
    subsystems = [local.declared for local in formulation.problem.subsystems]
    guesses = [local.guess for local in subsystems]
    everyone = np.ones(len(subsystems), dtype=bool)
    courses = held_plant(formulation).respond(parameters, guesses, declared, everyone)[0]
    held = declared.copy()
    for local, course in zip(subsystems, courses, strict=True):
        outputs = evaluate([local.bound_tape], course[None], parameters, only="contributions")
        held[local.contributions] = outputs["contributions"][0]
    return np.where(np.isfinite(held), held, declared)


def _depends_on_guess(
    formulation: Formulation,
    at_rest: np.ndarray,
    unknowns: list[Unknown],
    sources: list[Unknown],
    goals: np.ndarray | None,
) -> bool:
    """Whether the unknowns rest elsewhere if the search starts from other values of the sources."""
    start = at_rest.copy()
    for source in sources:
        start[source.slots] += _OTHER_GUESS * source.size
    other = come_to_rest(formulation, start, unknowns + sources, goals)[0]
    return any(np.abs(other - at_rest)[one.slots].max() > _SAME_REST * one.size for one in unknowns)


def _remote_sources(formulation: Formulation) -> list[Unknown]:
    """An agent has yet to hear what the other owners send. Its own plant's rest tells that, where it matters."""
    if not isinstance(formulation, OwnersPart):
        return []
    targets = {coupling.name: coupling.target for coupling in formulation.couplings if coupling.target}
    return [
        Unknown(np.array(slots), formulation.guesses[targets[link]].scale)
        for link, slots in formulation.source_slots.items()
    ]
