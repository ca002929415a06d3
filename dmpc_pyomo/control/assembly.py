"""Puts a control loop together from its parts, for the owner of a whole plant or for an agent."""

from __future__ import annotations

import secrets
from typing import Any

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo._collector import collector_paused
from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.estimator import Estimator, estimator_for
from dmpc_pyomo.agent.estimation.output_feedback import OutputFeedback
from dmpc_pyomo.agent.safety.filter import Safety
from dmpc_pyomo.agent.safety.integer import IntegerSafety
from dmpc_pyomo.compiler.dae.input_constraints import InputLimits, input_limits
from dmpc_pyomo.compiler.dae.receding import check_closed_loop
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.grid.signal_trajectories import continuations
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.compiler.rewrites.integers import integer_inputs
from dmpc_pyomo.control.decider import OwnDecider
from dmpc_pyomo.control.loop import ControlLoop, Feedback
from dmpc_pyomo.control.network_decider import NetworkDecider
from dmpc_pyomo.control.remote_coordinator import RemoteCoordinator
from dmpc_pyomo.control.state_feedback import StateFeedback
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.language.flowsheet import Flowsheet
from dmpc_pyomo.language.uncertain import uncertain_in
from dmpc_pyomo.network.agent.client import AgentClient, AgentEnd, Duty
from dmpc_pyomo.network.agent.introduction import introduction
from dmpc_pyomo.network.agent.share_safety import ShareSafety
from dmpc_pyomo.planning.kinks.planner import KinkPlanner
from dmpc_pyomo.planning.planner import Planner, owner_view, resting_plan
from dmpc_pyomo.planning.registry import strategy_for
from dmpc_pyomo.planning.request import SolverOptions

_IN_ONE_CONTROLLER = "Run the whole plant in one Controller, with workers if it is large."


@collector_paused()
def controller_loop(
    flowsheet: Any,
    strategy: str | Strategy,
    *,
    follow_changes: bool,
    estimator: str | Estimator | None = None,
    rates: str = "joint",
    start: float = 0.0,
    **solving: Any,
) -> ControlLoop:
    """The arguments are those of `Controller`."""
    is_separate = one_of("choice of rates", rates, ("joint", "separate")) == "separate"
    formulation = Formulation(flowsheet)
    problem = formulation.problem
    limits, feedback = _closing_the_loop(formulation, estimator, start)
    safety = IntegerSafety(problem, limits) if limits.is_integer.any() else Safety(problem, limits)
    planner = KinkPlanner(problem, strategy_for(strategy), SolverOptions(**solving))
    decider = OwnDecider(planner, safety, formulation.penalties, is_separate)
    return ControlLoop(formulation, feedback, decider, follow_changes, start)


@collector_paused()
def agent_loop(
    flowsheet: Any,
    name: str,
    port: AgentEnd,
    *,
    follow_changes: bool,
    subsystems: Any = None,
    estimator: str | Estimator | None = None,
    start: float = 0.0,
    duty: Duty = Duty.MOVES,
    **solving: Any,
) -> ControlLoop:
    """The arguments are those of `Agent`. It starts to join the coordinator at the far end of the `port`."""
    part = _agents_part(flowsheet, subsystems)
    problem = part.problem
    limits, feedback = _closing_the_loop(part, estimator, start)
    safety = ShareSafety(part, limits)
    strategy = Price()  # for its own subsystems, when it must plan alone
    view = owner_view(problem, strategy, SolverOptions(**solving))
    join = introduction(part, view.rows.descriptions, view.transport.batches, resting_plan(problem).contributions)
    client = AgentClient(part, safety, join, problem.parameters, port, secrets.token_hex(8), duty)
    planner = Planner(view, strategy, RemoteCoordinator(view, client))
    return ControlLoop(part, feedback, NetworkDecider(name, part, planner, safety, client), follow_changes, start)


def runs_users_code(strategy: str | Strategy) -> bool:
    """In a simulation or a service, nothing else could change the flowsheet between two samples."""
    return not type(strategy_for(strategy)).__module__.startswith("dmpc_pyomo.")


def _closing_the_loop(
    formulation: Formulation, estimator: str | Estimator | None, start: float
) -> tuple[InputLimits, Feedback]:
    """Both add parameters to the problem, so they come before anything is compiled from it."""
    if not formulation.model_index.dynamic:
        name = formulation.problem.outline.name
        raise DmpcError(f"'{name}' has no time, so there is nothing to control. Use dmpc.solve.")
    continuations(formulation.model_index, start)  # refuses a wrong start before any worker or connection exists
    check_closed_loop(formulation, "k")
    limits = input_limits(formulation)
    if estimator is None and not any(unit.measurements for unit in formulation.model_index.units):
        return limits, StateFeedback(formulation)
    return limits, OutputFeedback(formulation, estimator_for(estimator))


def _agents_part(flowsheet: Any, subsystems: Any) -> OwnersPart:
    uncertain = uncertain_in(flowsheet) if isinstance(flowsheet, Flowsheet) else []
    if uncertain:
        raise DmpcError(
            f"An Agent cannot have an Uncertain, such as '{uncertain[0].name}', since all the owners would have to "
            f"share its branches. {_IN_ONE_CONTROLLER}"
        )
    part = OwnersPart(flowsheet, subsystems)
    integers = integer_inputs(part.problem)
    if integers:
        raise DmpcError(
            f"An Agent cannot have on/off or staged inputs, such as {listing(integers)}. {_IN_ONE_CONTROLLER}"
        )
    return part
