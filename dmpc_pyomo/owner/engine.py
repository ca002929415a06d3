"""The engine on the whole plant as one unit: Newton's method from a warm start, or else interior-point steps."""

from __future__ import annotations

import time

import numpy as np

from dmpc_pyomo.agent.local import newton
from dmpc_pyomo.agent.local.barrier import BarrierSteps
from dmpc_pyomo.agent.local.newton import Accuracy, Ending, NewtonState
from dmpc_pyomo.agent.local.posed import Iterate, PosedProblems
from dmpc_pyomo.agent.local.sparse_nlp import SparseNlp
from dmpc_pyomo.coordination.plant_view import CoordinationRequest, PlantView
from dmpc_pyomo.coordination.price_rounds.fallback import WAS_HARD, InteriorPointFallback, looks_hard
from dmpc_pyomo.coordination.rounds import Memory, Rounds
from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.messages import Description, Mode, Reply, Request
from dmpc_pyomo.protocol.rows import CouplingRows
from dmpc_pyomo.solvers.nlp.problem import Instance, Result

_MOST_ITERATIONS = 150  # a problem that needs more is left to Ipopt
_THE_ONE = np.ones(1, dtype=bool)
_NOTHING = np.empty(0)


class _OneUnit:
    """A transport to the interior-point steps of one problem, which has no couplings."""

    def __init__(self, problems: PosedProblems, start: Iterate) -> None:
        self.batches = [[0]]
        self._problems = problems
        self._start = start

    def ask(self, requests: dict[int, Request], until: float | None = None) -> dict[int, Reply]:
        match request := requests[0]:
            case messages.Differentiate():
                return {0: self.steps.slopes(request)}
            case messages.Aim():
                return {0: self.steps.reach(request.prices)}
            case messages.Step():
                self.steps.step(request)
            case messages.StartBarrier():
                start = self._start if request.restarts else self.steps.iterate()
                self.steps: BarrierSteps = BarrierSteps(self._problems, start, request, _THE_ONE, _NOTHING[None])
        return {0: self.steps.progress()}


def solve_whole(
    nlp: SparseNlp, instance: Instance, sizes: np.ndarray, memory: Memory, tol: float
) -> tuple[Result, Memory]:
    """The result is `solved` if the engine has come to rest. Whether it has converged is for the check to say."""
    problems = PosedProblems(nlp, instance.parameters[None], (instance.lower[None], instance.upper[None]), sizes[None])
    is_cold = instance.multipliers is None
    multipliers = np.zeros(len(instance.lower)) if instance.multipliers is None else instance.multipliers
    start = newton.start_at(problems, Iterate(instance.start[None], multipliers[None]), np.ones(1))
    if not looks_hard(memory, float(start.point.error[0])):
        state = newton.solve(start, _THE_ONE, Accuracy(tol))
        if state.endings[0] == Ending.SOLVED:
            return _result(state.iterate), {}
    iterate = _by_interior_point(start, is_cold, tol)
    if iterate is None:
        return Result(instance.start, multipliers, False, "the interior-point steps stalled"), {}
    if WAS_HARD not in memory:  # otherwise Newton's method is likely to fail again
        iterate = newton.polished(newton.start_at(problems, iterate, np.ones(1)), _THE_ONE, Accuracy(tol)).iterate
    return _result(iterate), {} if is_cold else {WAS_HARD: np.array(1.0)}


def _result(iterate: Iterate) -> Result:
    return Result(iterate.variables[0], iterate.multipliers[0], True, "solved")


def _by_interior_point(start: NewtonState, is_cold: bool, tol: float) -> Iterate | None:
    unit = _OneUnit(start.problems, start.iterate)
    view = PlantView(CouplingRows([Description("plant", ())], [], 1), unit)
    view.open(None, CoordinationRequest((_NOTHING, _NOTHING), np.array([Mode.FREE]), _NOTHING, time.perf_counter()))
    view.cost_size = float(start.point.cost_size[0])
    rounds = Rounds(view, _MOST_ITERATIONS)
    rounds.record(float(start.point.cost[0]), _NOTHING, _NOTHING, 0.0, float(start.point.error[0]))
    memory = {} if is_cold else {"prices": _NOTHING, "targets": _NOTHING}
    ending = InteriorPointFallback(rounds, tol).optimise(memory)
    return unit.steps.iterate() if ending == "solved" else None
