"""Answers the coordinator's requests, for like subsystems together."""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.agent.integer_plans import Proposer, confine
from dmpc_pyomo.agent.local.barrier import BarrierSteps
from dmpc_pyomo.agent.local.batch_state import BatchState, Iterate
from dmpc_pyomo.agent.local.sensitivity import Sensitivity
from dmpc_pyomo.agent.local.solve import LocalSolve
from dmpc_pyomo.agent.proposals import proposal
from dmpc_pyomo.agent.verification import verified
from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.messages import Plans, Reply, Request, Response
from dmpc_pyomo.solvers.exact_zeros import Candidate
from dmpc_pyomo.solvers.reductions import all_of


class Batch:
    def __init__(self, members: BatchState) -> None:
        self.members = members
        self._plans: dict[int, np.ndarray] = {}  # by round, the variables of the last and the best
        self._sensitivity: Sensitivity | None = None
        self._barrier: BarrierSteps | None = None
        self._candidate: Candidate | None = None  # the answer that was last checked
        self._unchecked: Iterate | None = None  # the iterate before that check, which may have made zeros exact
        self._proposer = Proposer(members)

    def answer(self, request: Request) -> Reply:
        members = self.members
        if request.header is not None:
            members.open(request.header)
            self._plans = {}
            self._sensitivity = None
            self._barrier = None
            self._proposer = Proposer(members)
        elif self._unchecked and isinstance(request, messages.Solve | messages.Differentiate):
            members.iterate = self._unchecked  # the rounds go on as if there had been no check
        if not isinstance(request, messages.Check | messages.ReadPlans):
            self._unchecked = None
        reply: Reply
        match request:
            case messages.Solve():
                reply = self._solve(request)
            case messages.StartBarrier():
                self._barrier = BarrierSteps(members, request)
                reply = self._barrier.progress()
            case messages.Step() if self._barrier:
                reply = self._barrier.step(request)
            case messages.Differentiate() if self._barrier:
                return self._barrier.slopes(request)
            case messages.Differentiate():
                self._sensitivity = Sensitivity(members, self._solved, self._responds, request)
                return self._sensitivity.qp() if request.as_qp else self._sensitivity.slopes()
            case messages.Aim() if responder := self._barrier or self._sensitivity:
                return responder.reach(request.prices)
            case messages.Check():
                self._unchecked = self._unchecked or members.iterate
                reply, self._candidate = verified(members, request)
                members.iterate = Iterate(self._candidate.variables, self._candidate.multipliers)
            case messages.Resize() if self._candidate:
                members.take_sizes(self._candidate.better_sizes(members.structure.pattern, members.sizes))
                self._sensitivity = self._barrier = None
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
            case _:
                raise ValueError(f"{type(request).__name__} came before the request that it follows")
        best = self._plans.get(request.best)
        self._plans = ({} if best is None else {request.best: best}) | {request.round: members.iterate.variables}
        return reply

    def _solve(self, request: messages.Solve) -> Response:
        members = self.members
        sensitivity = self._sensitivity
        predicted = None
        if sensitivity and request.step is not None and request.multipliers is not None:
            members.iterate = sensitivity.moved(request.step, request.multipliers)
        elif sensitivity and request.follows:
            members.iterate, predicted = sensitivity.response(request.prices, request.follows)
            if members.structure.seems_quadratic:  # only round-off is left, which a step to the targets removes
                predicted = None
        self._sensitivity = self._barrier = None
        self._solved = solved = LocalSolve(members, request, predicted)
        failures = solved.run()
        point = solved.point
        self._responds = members.is_live.copy()
        for position, failure in failures.items():
            self._responds[position] = False
            members.is_live[position] = not failure.is_final
        if not self._plans:
            members.note_sizes(point)
        return Response(
            contributions=point.values[:, members.structure.contributions],
            targets=solved.targets,
            weights=solved.base_weights,
            natural_weights=solved.natural_weights,
            proximal_multiplier=members.proximal_multiplier,
            sizes=members.nonzero_sizes,
            cost=point.cost if all_of(self._responds) else np.where(self._responds, point.cost, 0.0),
            cost_size=point.cost_size,
            error=solved.error,
            failures=failures,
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
