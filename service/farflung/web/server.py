"""A small HTTP server, with limits on the number of connections and on how long each may be idle."""

import logging
import socket
import sys
import threading
from contextlib import suppress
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
_BUSY = b"HTTP/1.0 503 Service Unavailable\r\nRetry-After: 1\r\n\r\nToo many connections. Try again.\n"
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
        self._connections = threading.BoundedSemaphore(limits.HTTP_CONNECTIONS)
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
        if self._connections.acquire(blocking=False):
            super().process_request(request, client_address)
            return
        with suppress(OSError):
            request.sendall(_BUSY)
        self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._connections.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hung up is no news
            log.exception("An HTTP request failed.")


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 10

    def do_GET(self) -> None:
        response = self.server.routes.get(self.path, {name.lower(): value for name, value in self.headers.items()})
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
