"""One solve of the local problems of a batch.

Newton steps on the active set do it, and check the curvature as they go. A member is solved only once its
nonlinear problem, evaluated at the last point, meets the optimality conditions. The general solver, which is Ipopt
unless the user chose another, is for whenever those steps fail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc_pyomo.agent.local.batch_state import BatchState
from dmpc_pyomo.agent.local.diagnosis import explain_local_failure
from dmpc_pyomo.agent.local.linearisation import Linearisation, PriceTerms
from dmpc_pyomo.agent.local.weights import natural_weights
from dmpc_pyomo.protocol.messages import Failure, Solve
from dmpc_pyomo.solvers.active_set import solve_qps
from dmpc_pyomo.solvers.nlp.problem import Instance, Result
from dmpc_pyomo.solvers.reductions import all_of, any_of, largest

_NEWTON_STEPS = 16  # counting those that only raise the proximal multiplier
_MOST_PROXIMAL_MULTIPLIER = 1e4
_MOST_GROWTH = 4.0  # a step that is this many times the last shows divergence
_OF_TOLERANCE = 0.1  # the local error must leave room for that of the coordination
_EXACT = 1e-4  # of the tolerance: an error so small needs no small last step to confirm it
_CLEAR = 1e-6  # of its size: an interior-point solver leaves a row at least this far from a limit that is not active


class NewtonStep(NamedTuple):
    size: np.ndarray  # of each member, over its variables' sizes; infinite if it took no such step
    error_before: np.ndarray


class LocalSolve:
    """It gives the members a new iterate, and leaves its linearisation in `point`."""

    point: Linearisation
    error = 0.0  # the largest of the members that were left unfinished

    def __init__(self, members: BatchState, request: Solve, last_step: NewtonStep | None = None) -> None:
        """`last_step` is the one that led to the warm start, if there was one."""
        self._members = members
        self._structure = members.structure
        self._request = request
        self._last_step = last_step
        own = self._structure.contributions
        self._small_step = _OF_TOLERANCE * request.tolerance**0.5  # it leaves an error of about its square
        self.limits = members.limits
        if request.floor is not None or request.ceiling is not None:
            self.limits = lower, upper = members.limits[0].copy(), members.limits[1].copy()
            lower[:, own] = -np.inf if request.floor is None else request.floor
            upper[:, own] = np.inf if request.ceiling is None else request.ceiling
        self.natural_weights = natural_weights(members, request.prices, request.typical_curvature)
        self.base_weights = self.natural_weights if request.weights is None else request.weights
        self.targets = request.targets
        if any_of(np.isnan(self.targets)):
            present = np.nan_to_num(members.unpriced().values[:, own], posinf=0.0, neginf=0.0)
            self.targets = np.where(np.isnan(self.targets), present, self.targets)
        self._weigh()

    def _weigh(self) -> None:
        self.weights = self.base_weights * (self._request.stiffness * self._members.proximal_multiplier)[:, None]

    def run(self) -> dict[int, Failure]:
        """Why the live members that could not be solved were not, by position. Those stay where they were."""
        members = self._members
        structure = self._structure
        self._expand()
        # A predicted point may have passed a limit, and slopes on the wrong active set would cost a round.
        is_predicted = self._request.follows or self._request.step is not None
        if self._request.inexact_tolerance and not is_predicted and self._may_stop(self.point.error):
            return {}
        unsolved = members.is_live
        last_step = self._last_step
        if last_step is not None and not any_of(unsolved := unsolved & ~self._is_solved_after(last_step)):
            return {}
        before = members.iterate
        members.iterate = members.iterate.copy()
        is_chosen = members.is_cold & structure.has_chosen_solver
        unsolved = unsolved & ~self._newton(unsolved & ~is_chosen)
        if not any_of(unsolved):
            return {}
        members.iterate.take(before, unsolved)
        for_solver = unsolved & (is_chosen | (self._request.effort != "newton"))
        failures = {int(at): Failure("Newton's method failed", is_final=False) for at in np.flatnonzero(unsolved)}
        for position in np.flatnonzero(for_solver).tolist():
            failure = self._by_solver(position, self._request.effort == "final" or is_chosen[position])
            if failure:
                failures[position] = failure
                for_solver[position] = False
            else:
                del failures[position]
        if for_solver.any():
            self._polish(for_solver)
        return failures

    def _expand(self, chosen: np.ndarray | None = None) -> None:
        """Linearise at the iterate, for the chosen members or all."""
        members = self._members
        linearise = self._structure.linearise
        first = members.iterate.variables, members.iterate.multipliers, members.data
        terms = PriceTerms(self._request.prices, self.targets, self.weights)
        softness = members.softness
        if chosen is None or all_of(chosen):
            self.point = linearise(*first, terms, members.sizes, self.limits, softness)
            return
        variables, multipliers, data, lower, upper = (values[chosen] for values in (*first, *self.limits))
        own = PriceTerms(*(values[chosen] for values in terms)), members.sizes[chosen], (lower, upper)
        soft = None if softness is None else softness[chosen]
        self.point = self.point.with_members(chosen, linearise(variables, multipliers, data, *own, soft))

    def _may_stop(self, errors: np.ndarray) -> bool:
        """Members that seem solved already go on, since one more step may confirm it and so save a round."""
        if (
            may_stop := _OF_TOLERANCE * self._request.tolerance
            < (error := largest(errors))
            < self._request.inexact_tolerance
        ):
            self.error = max(self.error, error)
        return may_stop

    def _is_solved_after(self, step: NewtonStep) -> np.ndarray:
        """A small error is not enough where the cost is flat: the next step must be negligible too."""
        error = self.point.error
        tolerance = self._request.tolerance
        allowed = _OF_TOLERANCE * tolerance
        # The steps shrink as the errors do, which a step that is nearly small can be trusted to show.
        has_shrunk = (step.size <= tolerance**0.5) & (step.size * error <= allowed * step.error_before)
        is_last = (step.size <= self._small_step) | has_shrunk
        if all_of(is_last):
            return error <= allowed
        return np.where(is_last, error <= allowed, (error <= _EXACT * tolerance) & (step.size < np.inf))

    def _newton(self, wanted: np.ndarray) -> np.ndarray:
        """Returns the members that reached a checked minimum."""
        members = self._members
        structure = self._structure
        iterate = self._members.iterate
        own = structure.variables
        pending = wanted
        solved = np.zeros_like(wanted)
        proximal_multiplier = members.proximal_multiplier
        is_cold = any_of(members.is_cold)
        size = np.full(len(wanted), np.inf)
        for _ in range(_NEWTON_STEPS):
            if not any_of(pending):
                break
            qps = self.point.qps(iterate.multipliers, structure.on_contributions(self.weights), members.softness)
            steps = solve_qps(structure.kkt, qps, pending)
            step = steps.change[:, own]
            last = size
            size = (np.abs(step) / self.point.sizes[:, own]).max(axis=1)
            moves = pending & steps.is_solved & (size < _MOST_GROWTH * last + self._small_step)
            if all_of(moves):
                iterate.variables = iterate.variables + step
                iterate.multipliers = steps.multipliers
            else:
                iterate.variables[moves] += step[moves]
                iterate.multipliers[moves] = steps.multipliers[moves]
                rises = (
                    pending
                    & ~steps.is_convex
                    & (members.proximal_multiplier < _MOST_PROXIMAL_MULTIPLIER)
                    & self.weights.any(axis=1)
                )
                rises &= np.isfinite(self.point.error)
                members.proximal_multiplier = np.where(
                    rises, 10 * members.proximal_multiplier, members.proximal_multiplier
                )
                size = np.where(rises, np.inf, size)
                pending = moves | rises
                if not any_of(pending):
                    break
                self._weigh()
            iterate.variables = members.within_hard_bounds(iterate.variables)
            if is_cold:
                members.resize()
            taken = NewtonStep(size, self.point.error.copy())
            self._expand(pending)
            is_done = moves & self._is_solved_after(taken)
            solved = solved | is_done
            pending = pending & ~is_done
            if (
                self._request.inexact_tolerance
                and all_of(moves | ~pending)
                and self._may_stop(self.point.error[pending])
            ):
                solved = solved | pending
                pending = np.zeros_like(pending)
        if members.proximal_multiplier is not proximal_multiplier:
            members.proximal_multiplier = np.where(solved, members.proximal_multiplier, proximal_multiplier)
            self._weigh()
        return solved

    def _instance(self, position: int, start: np.ndarray) -> Instance:
        numbers = (self._members.data, self._request.prices, self.targets, self.weights)
        lower, upper = (limits[position] for limits in self.limits)
        start = np.clip(start, lower[: len(start)], upper[: len(start)])
        return Instance(start, np.concatenate([values[position] for values in numbers]), lower, upper)

    def _solve_from(self, position: int, start: np.ndarray) -> Result:
        members = self._members
        instance = self._instance(position, start)
        if members.softness is None:
            return self._structure.solver.solve(instance, members.sizes[position])
        return self._structure.elastic.solve(instance, members.sizes[position], members.softness[position])

    def _by_solver(self, position: int, is_final: bool) -> Failure | None:
        members = self._members
        iterate = self._members.iterate
        result = self._solve_from(position, iterate.variables[position])
        if not result.solved and not members.is_cold[position]:
            result = self._solve_from(position, members.guess[position])
        if result.solved:
            iterate.variables[position] = result.variables
            iterate.multipliers[position] = result.multipliers
            return None
        instance = self._instance(position, iterate.variables[position])
        reason, is_infeasible = explain_local_failure(members, position, instance, result)
        # No price makes a problem feasible, but other floors and ceilings may.
        return Failure(reason, is_infeasible, is_final or (is_infeasible and self.limits is members.limits))

    def _polish(self, wanted: np.ndarray) -> None:
        """An interior point stops a little inside weakly active bounds. Land on them, where that works."""
        iterate = self._members.iterate
        self._members.resize()
        self._expand(wanted)
        is_clear = np.minimum(-self.point.room_below, self.point.room_above) > _CLEAR * self.point.sizes
        iterate.multipliers[wanted[:, None] & is_clear] = 0.0
        interior = iterate.copy()
        rough = wanted & ~self._newton(wanted)
        if rough.any():
            iterate.take(interior, rough)
            self._expand(rough)
