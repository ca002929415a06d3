"""Answers the coordinator's requests, for like subsystems together."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.integer_plans import Proposer, confine
from dmpc_pyomo.agent.local.barrier import BarrierSteps
from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.agent.local.newton import NewtonStep
from dmpc_pyomo.agent.local.posed import Iterate
from dmpc_pyomo.agent.local.sensitivity import KeptSlopes, Sensitivity
from dmpc_pyomo.agent.local.solve import posed, solve_locally
from dmpc_pyomo.agent.local.weights import natural_weights
from dmpc_pyomo.agent.proposals import proposal
from dmpc_pyomo.agent.verification import verified
from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.messages import Plans, Reply, Request, Response
from dmpc_pyomo.solvers.exact_zeros import Candidate


class Batch:
    """It keeps, from one request of a solve to the next, what the later ones refer to."""

    def __init__(self, members: BatchState) -> None:
        self.members = members
        self._candidate: Candidate | None = None  # the answer that was last checked
        self._unchecked: Iterate | None = None  # the iterate before that check, which may have made zeros exact
        self._begin()

    def _begin(self) -> None:
        self._plans: dict[int, np.ndarray] = {}  # by round, the variables of the last and the best
        self._sensitivity: Sensitivity | None = None
        self._kept: KeptSlopes | None = None
        self._barrier: BarrierSteps | None = None
        self._proposer = Proposer(self.members)

    def answer(self, request: Request) -> Reply:
        members = self.members
        if request.header is not None:
            members.open(request.header)
            self._begin()
        elif self._unchecked and isinstance(request, messages.Solve | messages.Differentiate):
            members.iterate = self._unchecked  # the rounds go on as if there had been no check
        if not isinstance(request, messages.Check | messages.ReadPlans):
            self._unchecked = None
        reply = self._move(request)
        if reply is None:
            return self._tell(request)
        best = self._plans.get(request.best)
        self._plans = {} if best is None else {request.best: best}
        self._plans[request.round] = members.iterate.variables
        return reply

    def _move(self, request: Request) -> Reply | None:
        """The reply to a request that leads to a new plan, or None for any other."""
        members = self.members
        match request:
            case messages.Solve():
                return self._solve(request)
            case messages.StartBarrier():
                self._kept = self._sensitivity = None
                members.start_barrier(request.restarts)
                sizes = members.contribution_sizes
                self._barrier = BarrierSteps(members.problems_now(), members.iterate, request, members.is_live, sizes)
            case messages.Step() if self._barrier:
                self._barrier.step(request)
            case messages.Check():
                self._unchecked = self._unchecked or members.iterate
                reply, self._candidate = verified(members, request)
                members.iterate = Iterate(self._candidate.variables, self._candidate.multipliers)
                return reply
            case _:
                return None
        members.iterate = self._barrier.iterate()
        return self._barrier.progress()

    def _tell(self, request: Request) -> Reply:
        members = self.members
        responder = self._barrier or self._sensitivity
        match request:
            case messages.Differentiate() if self._barrier:
                return self._barrier.slopes(request)
            case messages.Differentiate():
                self._sensitivity = Sensitivity(self._solved, self._responds, request, self._kept)
                return self._sensitivity.qp() if request.as_qp else self._sensitivity.slopes()
            case messages.Aim() if responder:
                return responder.reach(request.prices)
            case messages.Resize() if self._candidate:
                members.take_sizes(self._candidate.better_sizes(members.structure.pattern, members.sizes))
                self._sensitivity = self._barrier = self._kept = None
                return messages.Resized()
            case messages.PlanIntegers():
                return self._proposer.propose(request)
            case messages.Confine():
                return confine(members, request)
            case messages.ReadPresent():
                return self._present()
            case messages.Propose():
                return messages.Proposals({index: proposal(own) for index, own in request.problems.items()})
            case messages.ReadPlans():
                return Plans(self._plans.get(request.round, members.iterate.variables).take(members.structure.plan, 1))
        raise ValueError(f"{type(request).__name__} came before the request that it follows")

    def _start_of(self, request: messages.Solve) -> tuple[Iterate, NewtonStep | None]:
        """Where the request says to start, and the Newton step of the whole plant that leads there."""
        sensitivity = self._sensitivity
        if sensitivity and request.step is not None and request.multipliers is not None:
            return sensitivity.moved(request.step, request.multipliers), None
        if not (sensitivity and request.follows):
            return self.members.iterate, None
        iterate, step = sensitivity.response(request.prices, request.follows)
        # In a quadratic problem only round-off is left, which a step to the targets removes.
        return iterate, None if self.members.structure.seems_quadratic else step

    def _solve(self, request: messages.Solve) -> Response:
        members = self.members
        members.iterate, last_step = self._start_of(request)
        natural = natural_weights(members, request.prices, request.typical_curvature)
        weights = natural if request.weights is None else request.weights
        problems = posed(members, request, weights)
        result = solve_locally(members, problems, request, last_step)
        state = result.state
        self._solved = state._replace(last_step=state.last_step._replace(factors=None))  # which are large
        if self._sensitivity:
            was_fast = last_step is not None and last_step.was_fast(state.point.error)
            self._kept = self._sensitivity.kept if was_fast else None
        members.iterate = state.iterate
        members.sizes = state.problems.sizes
        members.proximal_multiplier = state.proximal_multiplier
        self._sensitivity = self._barrier = None

        self._responds = members.is_live.copy()
        for position, failure in result.failures.items():
            self._responds[position] = False
            members.is_live[position] = not failure.is_final
        if not self._plans:
            members.note_sizes(state.point)
        assert problems.terms is not None
        return Response(
            contributions=state.point.values[:, members.structure.contributions],
            targets=problems.terms.targets,
            weights=weights,
            natural_weights=natural,
            proximal_multiplier=members.proximal_multiplier,
            sizes=members.nonzero_sizes,
            cost=np.where(self._responds, state.point.cost, 0.0),
            cost_size=state.point.cost_size,
            error=result.unfinished_error,
            failures=result.failures,
        )

    def _present(self) -> Response:
        """The contributions if every variable stayed where it is now."""
        members = self.members
        structure = self.members.structure
        values = members.last_solution[:, structure.after_one_sample]
        kinds = np.array(structure.layout.kinds)
        values[:, kinds == "state"] = members.sample.states[members.states]
        values[:, kinds == "input"] = members.sample.last_inputs[members.inputs]
        contributions = members.unpriced(values[:, structure.variable_runs.name]).values[:, structure.contributions]
        ones = np.ones_like(contributions)
        zeros = np.zeros(len(values))
        return Response(contributions, contributions, ones, ones, zeros + 1, ones, zeros, zeros)
