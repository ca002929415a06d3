"""Answers a remote coordinator's requests, and keeps back what is private."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.codec import Malformed
from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.messages import Failure, Transport, WarmStartHeader


class Responder:
    """It serves one step. The warm start is the agent's own `header`, since the two may have missed samples."""

    def __init__(
        self, problem: Problem, transport: Transport, header: WarmStartHeader, fallback_contributions: np.ndarray
    ) -> None:
        self._problem = problem
        self._transport = transport
        self._header = header
        self._fallback_contributions = fallback_contributions
        self.has_opened = self.has_sent_qps = False
        self.failures: dict[int, Failure] = {}  # by subsystem, with the reasons that were kept back
        self.contributions: dict[int, np.ndarray] = {}  # by round

    def answer(self, requests: wire.Requests) -> wire.Replies:
        """Raises Malformed for requests that do not fit the subsystems, or that come out of order."""
        batches = self._transport.batches
        if not requests or not requests.keys() <= set(range(len(batches))):
            raise Malformed("it asks for a batch that this agent does not have")
        for batch, request in requests.items():
            self._check(request, batches[batch])
        own = self._opened(requests)
        try:
            replies: dict[int, Any] = self._transport.ask(own)
        except Exception as error:  # whatever a request does, the agent must still make its move
            raise Malformed(f"its request cannot be answered ({error!r})") from error
        for batch, reply in replies.items():
            self.has_sent_qps |= isinstance(reply, messages.SensitivityQp)
            if isinstance(reply, messages.Response | messages.Progress | messages.Checked):
                places = [self._problem.subsystems[index].contributions for index in batches[batch]]
                known = self.contributions.setdefault(requests[batch].round, self._fallback_contributions.copy())
                known[np.array(places)] = reply.contributions
            if isinstance(reply, messages.Response) and reply.failures:
                self.failures |= {batches[batch][at]: failure for at, failure in reply.failures.items()}
                told = {at: replace(failure, reason="") for at, failure in reply.failures.items()}
                replies[batch] = replace(reply, failures=told)
        return replies

    def _check(self, request: messages.Request, members: Sequence[int]) -> None:
        """Compiled code reads these arrays, and trusts their shapes."""
        layout = self._problem.subsystems[members[0]].layout
        rows = sum(map(len, (layout.variables, layout.inequalities, layout.contributions, layout.equalities)))
        widths = {"step": len(layout.variables), "multipliers": rows}
        for name, values in vars(request).items():
            shape = len(members), widths.get(name, len(layout.contributions))
            if isinstance(values, np.ndarray) and (values.shape != shape or values.dtype != float):
                raise Malformed(f"its {name} have the wrong shape")

    def _opened(self, requests: wire.Requests) -> dict[int, messages.Request]:
        batches = self._transport.batches
        headers = [request.header for request in requests.values() if request.header is not None]
        if not headers and self.has_opened:
            return dict(requests)
        if len(headers) != len(batches):
            raise Malformed("its rounds start with no opening")
        own = self._header
        given = headers[0]
        if self.has_opened:  # the sample is solved again, from the same warm start
            own = WarmStartHeader(np.zeros_like(own.accepted), 0, 0.0)
        self.has_opened = True
        self.contributions = {}
        extrapolation = min(own.extrapolation, given.extrapolation)
        return {
            batch: replace(
                request, header=WarmStartHeader(own.accepted[batches[batch]], own.shifts, extrapolation, given.penalty)
            )
            for batch, request in requests.items()
        }
