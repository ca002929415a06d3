"""No coordination: each subsystem acts alone on what it assumes of the others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmpc_pyomo.coordination.plant_view import PlantView, RoundReplies
from dmpc_pyomo.coordination.rounds import CoordinationResult, Memory, Rounds
from dmpc_pyomo.coordination.strategy import BuiltIn
from dmpc_pyomo.protocol.messages import ReadPresent, Solve

_RELUCTANCE = 1e3  # times the natural weight, on an interaction that has to differ from what was assumed


@dataclass(frozen=True, kw_only=True)
class Decentralized(BuiltIn):
    """No coordination, as a baseline. It has no options and no prices.

    Each subsystem assumes that its interactions keep their present values, or do as their `uncoordinated` option says.
    Each resource is split evenly among its users.

    Raises:
        DmpcError: It is given an option.

    Example:
        ```python
        dmpc.simulate(flowsheet, 2, dmpc.Decentralized())
        ```
    """

    name = "decentralized"

    def _coordinate(self, plant: PlantView, memory: Memory) -> CoordinationResult:
        rows = plant.rows
        row = plant.rows.row
        zeros = np.zeros(len(row))
        prices = np.zeros(len(rows.labels))
        present = plant.ask(ReadPresent()).contributions
        assumed = np.where(np.isnan(rows.nominal), -rows.total(present * ~rows.is_target), rows.nominal)
        floor, ceiling = even_shares(plant, present)
        floor[rows.is_target] = ceiling[rows.is_target] = assumed[row[rows.is_target]]
        rounds = Rounds(plant, 2)
        answer = ask_with_interactions_held(plant, Solve(zeros, present, floor=floor, ceiling=ceiling), rounds)
        rounds.record(answer.cost, answer.contributions, prices, 0.0, 0.0)
        return replace(rounds.converged(), memory={})


def ask_with_interactions_held(plant: PlantView, request: Solve, rounds: Rounds) -> RoundReplies:
    """The request's floor and ceiling pin the interactions. A subsystem that cannot meet its own limits with
    them is asked again, and then assumes the nearest interactions with which it can."""
    assert request.floor is not None and request.ceiling is not None
    rows = plant.rows
    answer = plant.ask(replace(request, stiffness=0.0, effort="solver"))
    if not answer.failed:
        return answer
    rounds.record(answer.cost, answer.contributions, np.zeros(len(rows.labels)), np.inf, 0.0)
    rounds.next_step("relax")
    gives = rows.is_target & np.isin(rows.owner, answer.failed)
    relaxed = replace(
        request,
        targets=np.where(gives, request.floor, 0.0),
        stiffness=1.0,
        weights=np.where(gives, _RELUCTANCE * answer.weights, 0.0),
        floor=np.where(gives, -np.inf, request.floor),
        ceiling=np.where(gives, np.inf, request.ceiling),
    )
    return plant.ask(relaxed)


def even_shares(plant: PlantView, contributions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's floor and ceiling, from what the frozen ones leave of a resource. Links get none."""
    rows = plant.rows
    taken = rows.total(np.where(plant.is_frozen, contributions, 0.0))
    users = np.maximum(rows.total(~plant.is_frozen), 1)
    floor = np.where(rows.is_link, -np.inf, (plant.lower - taken) / users)
    ceiling = np.where(rows.is_link, np.inf, (plant.upper - taken) / users)
    return floor[rows.row], ceiling[rows.row]
