"""Answers that a worker sends before it is asked, because a message costs more than they do.

They halve the messages of a usual sample, and change no result: one is used only for the very request it answers.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.protocol.messages import Check, Differentiate, ReadPlans, Reply, Request, Response, Solve

Foreseen = dict[int, list[tuple[Request, Reply]]]  # by batch


def usual_damping(requests: dict[int, Request], so_far: float) -> float:
    """The least that has been asked for with slopes outside the interior-point rounds, or else 0."""
    request = next(iter(requests.values()), None)
    if not isinstance(request, Differentiate) or request.barrier or request.as_qp:
        return so_far
    return min(request.damping, so_far or np.inf)


def likely_next(requests: dict[int, Request], replies: dict[int, Reply], damping: float) -> dict[int, list[Request]]:
    """A round that was left unfinished is followed by a request for slopes, and any other may be the last."""
    is_unfinished = any(isinstance(reply, Response) and reply.error for reply in replies.values())
    likely: dict[int, list[Request]] = {}
    for batch, request in requests.items():
        if not isinstance(request, Solve):
            continue
        if is_unfinished:
            likely[batch] = [Differentiate(request.prices, damping)] if damping else []
            continue
        likely[batch] = [ReadPlans(round=request.round)]
        if request.follows or request.step is not None:  # after a Newton step
            unknown = np.zeros_like(request.prices)
            check = Check(request.prices, unknown, unknown, request.tolerance, round=request.round, best=request.best)
            likely[batch].insert(0, check)
    return likely


def foreseen_reply(request: Request, foreseen: list[tuple[Request, Reply]]) -> Reply | None:
    return next((reply for expected, reply in foreseen if _is_same(request, expected)), None)


def _is_same(request: Request, expected: Request) -> bool:
    if request.header is not None:
        return False
    match request, expected:
        case Differentiate(), Differentiate():
            settings = [(one.damping, one.barrier, one.as_qp) for one in (request, expected)]
            return settings[0] == settings[1] and np.array_equal(request.prices, expected.prices)
        case Check(), Check():
            is_first = not (request.magnitudes.any() or request.price_magnitudes.any())
            return (
                is_first and request.tolerance == expected.tolerance and np.array_equal(request.prices, expected.prices)
            )
        case ReadPlans(), ReadPlans():
            return request.round == expected.round
    return False
