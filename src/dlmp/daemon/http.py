"""The daemon's HTTP server. It only reads: each route answers GET and HEAD."""

import ipaddress
import json
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, Self, TypeAlias
from urllib.parse import parse_qsl, urlsplit

from dlmp.common.errors import InputError
from dlmp.config.service import METRICS_PORT, MetricsTable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def json(cls, value: object, status: int = 200) -> Self:
        return cls(json.dumps(value).encode() + b"\n", "application/json", status)


Route: TypeAlias = Callable[[Mapping[str, str]], Response]
"""Given the query's parameters, on a thread of its own. An `InputError` becomes status 400."""


class _Server(ThreadingHTTPServer):
    routes: Mapping[str, Route]

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self._host = host.lower()

    def answers_to(self, authority: str) -> bool:
        """On loopback, not to a web site that has pointed its own name here."""
        if not ipaddress.ip_address(str(self.server_address[0])).is_loopback:
            return True
        try:
            name = urlsplit(f"//{authority}").hostname or "localhost"
            if name not in ("localhost", self._host):
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True

    def server_bind(self) -> None:
        # The base class looks its own name up, which can take seconds.
        TCPServer.server_bind(self)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no fault of ours."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        response = self._answer()
        self.send_response(response.status)
        headers = {
            "Content-Type": response.content_type,
            "Content-Length": str(len(response.body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
        }
        for name, value in {**headers, **response.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def _answer(self) -> Response:
        path, _, query = self.path.partition("?")
        routes = self.server.routes
        if not self.server.answers_to(self.headers.get("Host", "")):
            return Response.json({"error": "unknown Host: ask for localhost or 127.0.0.1"}, 403)
        if path not in routes:
            return Response.json({"error": "no such route", "routes": sorted(routes)}, 404)
        try:
            return routes[path](dict(parse_qsl(query)))
        except InputError as error:
            return Response.json({"error": str(error)}, 400)
        except Exception:
            log.exception("The route %s failed", path)
            return Response.json({"error": "the route failed: see the daemon's log"}, 500)

    def version_string(self) -> str:
        return "dlmp"

    def log_message(self, format: str, *args: Any) -> None:
        """A scrape is not news."""


@contextmanager
def served(table: MetricsTable, routes: Mapping[str, Route]) -> Iterator[str]:
    """Serve the routes, by path, and give the server's address."""
    port = METRICS_PORT if table.port is None else table.port
    try:
        try:
            server = _Server(table.host, port)
        except OSError:
            if table.port is not None:
                raise
            server = _Server(table.host, 0)
            log.warning("Port %d is taken: set [metrics] port to choose another", port)
    except (OSError, UnicodeError, TypeError) as error:
        raise InputError(
            f"[metrics]: cannot listen on {table.host!r}, port {port} ({error}): "
            "choose another host or port, or port 0 for any"
        ) from None
    server.routes = routes
    threading.Thread(target=server.serve_forever, args=(0.1,), name="dlmp-web", daemon=True).start()
    host = f"[{table.host}]" if ":" in table.host else table.host
    try:
        yield f"http://{host}:{server.server_address[1]}"
    finally:
        server.shutdown()
        server.server_close()
