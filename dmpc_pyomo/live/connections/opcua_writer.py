"""Writes to an OPC UA server, sent so that one slow device does not hold up the others."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from typing import Any

from asyncua import ua

from dmpc_pyomo.live.config import Config, Point
from dmpc_pyomo.live.connections.connection import Outcome, Receipt
from dmpc_pyomo.live.connections.opcua_session import OpcUaSession
from dmpc_pyomo.live.connections.opcua_values import described, receipt_of

_PATIENCE = 0.2  # of the period: what a sample has left after its solve
# With these a server turns a whole request down before it looks at any node.
_TURNED_DOWN = ("BadUserAccessDenied", "BadServiceUnsupported", "BadTooManyOperations", "BadSession")
_NOT_SENT = Receipt(Outcome.REFUSED, "it was not sent, since the writes before it got no answer")


class OpcUaWriter:
    """A server answers a request when its slowest device has. So the points of a request that timed out are then
    sent one to a request, last, and each goes back among the others once it has been answered in time.
    """

    def __init__(self, config: Config) -> None:
        self._timeout = config.timeout
        self._patience = min(config.timeout, _PATIENCE * config.period) if config.period else config.timeout
        self._slow: set[Point] = set()
        self._requests: set[asyncio.Task[dict[Point, Receipt]]] = set()  # asyncio itself keeps no task alive

    async def send(self, session: OpcUaSession, wishes: Mapping[Point, Any]) -> dict[Point, Receipt]:
        receipts = dict.fromkeys(wishes, _NOT_SENT)
        slow = [point for point in wishes if point in self._slow]
        for chunk in session.chunks([point for point in wishes if point not in self._slow]):
            receipts |= await self._request(session, {point: wishes[point] for point in chunk})
            if chunk[0] in self._slow:  # the rest would come too late
                return receipts
        if slow:
            requests = {asyncio.create_task(self._request(session, {point: wishes[point]})) for point in slow}
            self._requests = {one for one in self._requests if not one.done()} | requests
            receipts |= dict.fromkeys(slow, _unanswered(self._patience))
            answered, _ = await asyncio.wait(requests, timeout=self._patience)
            for request in answered:
                receipts |= request.result()
        return receipts

    async def _request(self, session: OpcUaSession, wishes: Mapping[Point, Any]) -> dict[Point, Receipt]:
        try:
            receipts = dict(zip(wishes, map(receipt_of, await session.write(list(wishes.values()))), strict=True))
        except (TimeoutError, ua.uaerrors.BadTimeout):
            self._slow.update(wishes)
            return dict.fromkeys(wishes, _unanswered(self._timeout))
        except Exception as error:  # asyncua raises many kinds, plain Exception among them
            why = described(error)
            outcome = Outcome.REFUSED if why.startswith(_TURNED_DOWN) else Outcome.UNKNOWN
            receipts = dict.fromkeys(wishes, Receipt(outcome, why))
        self._slow.difference_update(wishes)
        return receipts


def _unanswered(seconds: float) -> Receipt:
    return Receipt(Outcome.UNKNOWN, f"no answer came within {seconds:.3g} s")
