"""The operator's page and /metrics, served by Tornado. Nothing here can change anything."""

from __future__ import annotations

import functools
import ipaddress
import json
import re
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from plotly.offline import get_plotlyjs
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from tornado import httpserver, netutil, web

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.live.connections.event_loop import EventLoop
from dmpc_pyomo.live.page import trends, views
from dmpc_pyomo.live.page.metrics import BoardCollector
from dmpc_pyomo.live.status import StatusBoard

_POLICY = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:"
_MOST_REQUEST_BYTES = 1 << 16
_IDLE_SECONDS = 60


def page_address(given: str) -> tuple[str, int]:
    """The host and the port in PORT or HOST:PORT."""
    host, _, port = given.rpartition(":")
    if not (port.isdecimal() and int(port) < 1 << 16):
        raise DmpcError(f"--page takes a port such as 8080, or HOST:PORT, not '{given}'.")
    return host.strip("[]") or "127.0.0.1", int(port)


class _Handler(web.RequestHandler):
    SUPPORTED_METHODS = ("GET", "HEAD")

    def initialize(self, kind: str, content: Callable[[_Handler], str | bytes]) -> None:
        self._kind = kind
        self._content = content

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")
        self.write(self._content(self))

    head = get


class Page:
    """Use it in a `with`. Raises DmpcError if the port cannot be had."""

    def __init__(self, board: StatusBoard, host: str, port: int) -> None:
        try:
            sockets = netutil.bind_sockets(port, host)
        except OSError as error:
            raise DmpcError(f"Cannot serve the page on {host}, port {port}: {error.strerror}.") from None
        bound = [one.getsockname() for one in sockets]
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{bound[0][1]}/"
        # Through a name that it makes resolve to the loopback address, any web site could read a page for loopback.
        is_private = all(ipaddress.ip_address(one[0]).is_loopback for one in bound)
        hosts = rf"(localhost|127\.0\.0\.1|\[::1\]|{re.escape(host.lower())})" if is_private else ".*"
        application = web.Application(log_function=lambda handler: None)
        application.add_handlers(hosts, _routes(board))

        async def listen() -> httpserver.HTTPServer:
            limits = {"max_body_size": _MOST_REQUEST_BYTES, "idle_connection_timeout": _IDLE_SECONDS}
            server = httpserver.HTTPServer(application, **limits)
            server.add_sockets(sockets)
            return server

        board.is_watched = True
        self._loop = EventLoop("page")
        self._server = self._loop.run(listen())

    def __enter__(self) -> Page:
        return self

    def __exit__(self, *exception: object) -> None:
        async def stop() -> None:
            self._server.stop()
            await self._server.close_all_connections()

        self._loop.run(stop())
        self._loop.close()


def _routes(board: StatusBoard) -> list[Any]:
    registry = CollectorRegistry()
    registry.register(BoardCollector(board))
    ProcessCollector(registry=registry)
    plotly = functools.cache(lambda: get_plotlyjs().encode())

    def asset(name: str) -> Callable[[_Handler], bytes]:
        content = files(__package__).joinpath(name).read_bytes()
        return lambda request: content

    def charts(request: _Handler) -> str:
        return json.dumps(trends.trends(board, request.get_query_argument("subsystem", None, strip=False)))

    routes: dict[str, tuple[str, Callable[[_Handler], str | bytes]]] = {
        "/": ("text/html", asset("page.html")),
        "/page.css": ("text/css", asset("page.css")),
        "/page.js": ("text/javascript", asset("page.js")),
        "/plotly.js": ("text/javascript", lambda request: plotly()),
        "/state.json": ("application/json", lambda request: json.dumps(views.overview(board))),
        "/trends.json": ("application/json", charts),
        "/metrics": ("text/plain; version=0.0.4", lambda request: generate_latest(registry)),
    }
    return [(re.escape(path), _Handler, {"kind": kind, "content": one}) for path, (kind, one) in routes.items()]
