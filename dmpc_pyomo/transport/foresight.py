"""Answers that a worker sends before it is asked, because a message costs more than they do.

They halve the messages of a usual sample, and change no result: one is used only for the very request it answers.
"""

from __future__ import annotations

import numpy as np

from dmpc_pyomo.protocol.messages import EXACT_DAMPING, Differentiate, ReadPlans, Reply, Request, Response, Solve

Foreseen = dict[int, tuple[Request, Reply]]  # by batch


def likely_next(requests: dict[int, Request], replies: dict[int, Reply]) -> dict[int, Request]:
    """A round that was left unfinished is followed by a request for slopes, and any other may be the last."""
    is_unfinished = any(isinstance(reply, Response) and reply.error for reply in replies.values())
    return {
        batch: Differentiate(request.prices, EXACT_DAMPING) if is_unfinished else ReadPlans(round=request.round)
        for batch, request in requests.items()
        if isinstance(request, Solve)
    }


def is_foreseen(request: Request, foreseen: Request) -> bool:
    if request.opening is not None:
        return False
    if isinstance(request, Differentiate) and isinstance(foreseen, Differentiate):
        settings = [(one.damping, one.barrier, one.as_qp) for one in (request, foreseen)]
        return settings[0] == settings[1] and np.array_equal(request.prices, foreseen.prices)
    return isinstance(request, ReadPlans) and isinstance(foreseen, ReadPlans) and request.round == foreseen.round
