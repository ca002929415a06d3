"""The part of dmpc check that connects to a live plant."""

from __future__ import annotations

import math

from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo._text import counted
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.serve import paced
from dmpc_pyomo.compiler.dae.input_constraints import input_limits
from dmpc_pyomo.compiler.dae.observer_model import declared_observers
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.compiler.rewrites.integers import integer_inputs
from dmpc_pyomo.live.config import Config
from dmpc_pyomo.live.connections.connection import ConnectionLost, TagFault, described
from dmpc_pyomo.live.fitter import bounds_and_rates
from dmpc_pyomo.live.gateway import Gateway
from dmpc_pyomo.live.judge import Range
from dmpc_pyomo.live.survey import blind_spots, copies, misfits
from dmpc_pyomo.live.tags import TagNames, Tags
from dmpc_pyomo.live.time_of_day import seconds_in_a_unit


def check_tags(formulation: Formulation, config: Config) -> None:
    """Connect, and raise a DmpcError that lists every tag that is at fault. It writes nothing."""
    flowsheet = formulation.model_index.flowsheet
    config = paced(config, flowsheet)
    seconds_in_a_unit(flowsheet, config)
    names = TagNames.of(formulation, declared_observers(formulation))
    tags = Tags(config, names)
    gateway = Gateway(config, tags, names.plausible)
    try:
        gateway.connection.open()
        faults = gateway.survey()
        doubts = copies(tags) + _against_limits(gateway, formulation)
    except ConnectionLost as lost:
        raise DmpcError(f"The tags cannot be checked, since {lost}.") from None
    finally:
        gateway.connection.close()
    screen.say(f"Checked {counted(len(tags.uses()), 'tag')} at {config.url}.")
    if tags.untagged_signals:
        screen.warn(f"With no tag, the signal {listing(tags.untagged_signals)} stays as declared.")
    if config.is_mqtt:
        screen.say("Whether a topic may be written shows only when it is written.")
    for doubt in doubts:
        if doubt.is_lasting:
            faults.append(doubt)
        else:
            screen.warn(described(doubt))
    if faults:
        raise DmpcError(f"{counted(len(faults), 'fault')} in '{config.path}':\n" + "\n".join(map(described, faults)))


def _against_limits(gateway: Gateway, formulation: Formulation) -> list[TagFault]:
    problem = formulation.problem
    safety = Safety(problem, input_limits(formulation))
    bounds, rates = bounds_and_rates(safety, problem.input_names, formulation.read_parameters())
    return misfits(gateway, bounds, rates, integer_inputs(problem)) + blind_spots(gateway, _bounds(problem.outline))


def _bounds(outline: Outline) -> dict[str, Range]:
    return {
        one.name: (-math.inf if one.lower is None else one.lower, math.inf if one.upper is None else one.upper)
        for one in outline.quantities
    }
