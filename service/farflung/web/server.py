"""A small HTTP server, with limits on the number of connections and on how long each may be idle."""

import logging
import select
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import Histogram

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.errors import InputError
from farflung.kafka.connection import is_loopback, read_secret
from farflung.messages import limits
from farflung.messages.status import Answering
from farflung.web.routes import CLOSED, Routes
from farflung.web.settings import WebSettings

log = logging.getLogger(__name__)

_OPEN = "Anyone who can reach this address can read the points. Set --http-token-file to stop that."
# The page loads its own files and nothing else, and the browser refuses to take any text for markup or code.
_CONTENT_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_ALWAYS_SENT = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _CONTENT_POLICY,
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]") or "127.0.0.1", int(port)


class WebServer(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.routes = routes
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._lock = threading.Lock()
        self._idle: dict[socket.socket, None] = {}
        """The connections whose request or whose reading of the response is awaited, the oldest first."""
        try:
            super().__init__((host, port), _Handler)
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot listen on {host}:{port} ({error}). Pass another --http.") from error

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, name="http", daemon=True).start()
        log.info("HTTP on %s:%s.", *self.server_address[:2])
        if not self.routes.on_loopback and not self.routes.token:
            log.warning(_OPEN if self.routes.open_hosts else CLOSED)

    def process_request(self, request: Any, client_address: Any) -> None:
        """At the limit, the connection that has kept the server waiting for longest makes room for the new one."""
        with self._lock:
            if len(self._idle) >= limits.HTTP_CONNECTIONS:
                del self._idle[oldest := next(iter(self._idle))]
                with suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
            self._idle[request] = None
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._idle.pop(request, None)
        super().shutdown_request(request)

    @contextmanager
    def answering(self, connection: socket.socket) -> Iterator[None]:
        """Meanwhile it is not closed for another. The routes bound how many are answered slowly."""
        with self._lock:
            self._idle.pop(connection, None)
        try:
            yield
        finally:
            with self._lock:
                self._idle[connection] = None

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hung up is no news
            log.exception("An HTTP request failed.")


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 10

    def do_GET(self) -> None:
        self._respond(self.path)

    def do_POST(self) -> None:
        """For the page, whose pinned points are too long for an address. The body is the query."""
        length = self.headers.get("Content-Length", "")
        if self.path != "/page/selection":
            self.send_error(HTTPStatus.METHOD_NOT_ALLOWED)
        elif not (length.isdecimal() and len(length) < 12 and int(length) <= limits.HTTP_BODY_BYTES):
            self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        else:
            self._respond(f"{self.path}?{self.rfile.read(int(length)).decode('latin-1')}")

    def _is_connected(self) -> bool:
        """A caller that has hung up leaves a socket that is readable, and has nothing to read."""
        (poller := select.poll()).register(self.connection, select.POLLIN)
        try:
            return not poller.poll(0) or bool(self.connection.recv(1, socket.MSG_PEEK))
        except OSError:
            return False

    def _respond(self, target: str) -> None:
        headers = {name.lower(): value for name, value in self.headers.items()}
        with self.server.answering(self.connection):
            response = self.server.routes.get(target, headers, self._is_connected)
        self.send_response_only(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        for name, value in _ALWAYS_SENT.items():
            self.send_header(name, value)
        if response.status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """No line per request."""


def serve_http(
    settings: WebSettings, coreset_settings: CoresetSettings, service: Answering, durations: Histogram
) -> None:
    """Listen on a thread of its own, for as long as the process lives."""
    host, port = split_address(settings.http)
    token = read_secret(settings.http_token, settings.http_token_file)
    routes = Routes(
        coreset_settings, service, durations, token=token, on_loopback=is_loopback(host), open_hosts=settings.open_hosts
    )
    WebServer(host, port, routes).start()
