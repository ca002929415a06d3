"""Which of the plant-wide model's variables are decisions, which follow from them, and who affects what."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dmpc_pyomo._matching import match
from dmpc_pyomo.owner.central import CentralProblem
from dmpc_pyomo.protocol.messages import Mode
from dmpc_pyomo.solvers.nlp.problem import Instance


class Dependence:
    """Positions count the variables and then the rows, as an Instance's bounds do.

    The `equations` give the `dependents` from the `decisions`. All else that has a bound is one of the `limits`,
    which start with the decisions' own bounds. An equation that is left over, as a terminal one is, is a limit too.
    """

    def __init__(self, central: CentralProblem, jacobian: Any, instance: Instance, modes: np.ndarray) -> None:
        subsystems = central.problem.subsystems
        count = central.variable_count
        self.owner = np.repeat(np.arange(len(subsystems)), [len(local.guess) for local in subsystems])
        self.kinds = np.array([local.layout.kinds[name] for local in subsystems for name, _ in local.layout.variables])
        pattern = sparse.csr_array(jacobian, copy=True)
        pattern.data[:] = 1.0
        is_live = modes[self.owner] != Mode.FROZEN
        is_pinned = instance.lower == instance.upper
        firmness = _firmness(central)
        equations = np.flatnonzero(is_pinned[count:] & (firmness > 0))
        unknowns = np.flatnonzero(is_live & ~np.isin(self.kinds, ("input", "slack")))
        # Where there is a choice, a plain variable that is free to move is left as the decision.
        reluctance = np.where((self.kinds == "algebraic") & ~is_pinned[:count], 100, 0)[unknowns]
        matched = _matched(sparse.csr_array(jacobian)[equations][:, unknowns], reluctance, firmness[equations])
        self.equations = equations[matched >= 0]
        self.dependents = unknowns[matched[matched >= 0]]
        self.decisions = np.setdiff1d(np.flatnonzero(is_live & ~is_pinned[:count]), self.dependents)
        is_limited = np.isfinite(instance.lower) | np.isfinite(instance.upper)
        is_limited[count + self.equations] = False
        is_limited[np.setdiff1d(np.arange(count), self.dependents)] = False
        self.limits = np.concatenate([self.decisions, np.flatnonzero(is_limited)])

        owners = self.owner[self.decisions]
        self.agents = np.unique(owners).tolist()  # the subsystems that have something to decide
        self.own = [np.flatnonzero(owners == agent) for agent in self.agents]
        uses = pattern[self.equations].tocoo()
        self._flow = sparse.csr_array((uses.data, (uses.col, self.dependents[uses.row])), (count, count))
        self._uses = sparse.vstack([sparse.eye_array(count), pattern], format="csr")[self.limits]
        is_slack = self.kinds[self.decisions] == "slack"
        reached = [self._reached(self.decisions[own]) for own in self.own]
        self.reaches = np.array(reached, dtype=bool).reshape(-1, count)  # a row an agent
        self.touches = (self._uses @ self.reaches.T.astype(float)).T > 0  # the limits of each agent
        self.is_shared = self.touches.sum(axis=0) > 1
        has_state = self._uses @ self._reached(np.flatnonzero(self.kinds == "state")).astype(float) > 0
        self.is_on_inputs = self.is_shared & ~has_state
        feeds = self._reached(np.unique(self._uses[np.flatnonzero(self.is_on_inputs)].indices), backwards=True)
        self.coupled = np.flatnonzero(feeds[self.decisions])  # the decisions in limits on several agents' inputs
        slacks = np.flatnonzero(is_slack)
        eased = self._uses[:, self.decisions[slacks]].T @ self.touches.T.astype(float) > 0
        self.slacks = [slacks[column] for column in eased.T]  # of the soft limits that each agent affects

    def _reached(self, starts: np.ndarray, backwards: bool = False) -> np.ndarray:
        count = self._flow.shape[0]
        root = sparse.csr_array((np.ones(len(starts)), (np.zeros(len(starts), dtype=int), starts)), (1, count))
        graph = sparse.vstack([self._flow.T if backwards else self._flow, root], format="csr")
        graph.resize(count + 1, count + 1)
        is_reached = np.zeros(count + 1, dtype=bool)
        is_reached[breadth_first_order(graph, count, return_predecessors=False)] = True
        return is_reached[:count]

    def neighbours(self) -> np.ndarray:
        """Whether two agents affect the same subsystem, or the same limit."""
        affects = [np.bincount(self.owner, reach) > 0 for reach in self.reaches]
        shared = np.hstack([np.array(affects).reshape(len(affects), self.owner[-1] + 1), self.touches]).astype(float)
        return (shared @ shared.T > 0) & ~np.eye(len(shared), dtype=bool)

    def groups(self) -> list[list[int]]:
        """Agents, by position, such that no two in a group are neighbours."""
        neighbours = self.neighbours()
        groups: list[list[int]] = []
        for agent in range(len(self.agents)):
            free = next((group for group in groups if not neighbours[agent, group].any()), None)
            if free is None:
                groups.append([agent])
            else:
                free.append(agent)
        return groups


def _firmness(central: CentralProblem) -> np.ndarray:
    """How surely each row is part of the model: links most, then equations that hold at many times."""
    problem = central.problem
    firmness = np.zeros(central.coupling_rows.stop, dtype=int)
    firmness[central.coupling_rows] = 4 * problem.couplings.is_link
    for local in problem.subsystems:
        names = np.array([name for name, _ in local.layout.equalities], dtype=np.intp)
        firmness[central.span("equalities", local.index)] = np.minimum(np.bincount(names)[names], 3)
    return firmness[central.variable_count :]


def _matched(jacobian: Any, reluctance: np.ndarray, firmness: np.ndarray) -> np.ndarray:
    """The unknown that each equation gives, or -1."""
    rows, columns = jacobian.shape
    if rows == columns and ((matched := match(jacobian)) >= 0).all():
        return matched
    entries = jacobian.tocoo()
    magnitudes = np.nan_to_num(np.abs(entries.data), nan=1.0, posinf=1.0)
    largest = np.full(rows, 1e-300)
    np.maximum.at(largest, entries.row, magnitudes)
    weakness = np.round(-np.log(np.maximum(magnitudes / largest[entries.row], 1e-9)))
    costs = sparse.coo_array((1 + weakness + reluctance[entries.col], (entries.row, entries.col)), jacobian.shape)
    return match(costs, firmness)
