"""What each path answers. Nothing here touches a socket."""

import hmac
import threading
from collections.abc import Callable, Collection, Mapping
from functools import cache
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import parse_qs

import numpy as np
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Histogram, generate_latest
from pydantic import ValidationError
from pydantic_core import to_json

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.errors import InputError
from farflung.kafka.connection import host_of, is_loopback
from farflung.messages import limits
from farflung.messages.conditions import wanted_groups
from farflung.messages.models import Reply, Request, explain
from farflung.messages.status import Answering
from farflung.messages.typed import LIST_FIELDS, entries
from farflung.web.cities import CITIES
from farflung.web.listings import group_listing, outlier_listing
from farflung.web.metrics import Metrics
from farflung.web.refresh import Refresher
from farflung.web.view import Views

_NO_EXTRA_EFFORT = {"request_id": None, "wait_s": 0, "search_s": 0, "exact": False}
CLOSED = (
    "Beyond loopback, the service shows its data only with a token. Start it with --http-token-file or "
    "FARFLUNG_HTTP_TOKEN, or open it to everyone by giving its host name in --http-open-hosts."
)
_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_FILES = {
    "/" if file.name == "index.html" else f"/page/{file.name}": file
    for file in Path(__file__).with_name("page").iterdir()
    if file.suffix in _TYPES
}


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str

    @classmethod
    def ok(cls, body: bytes, content_type: str) -> Self:
        return cls(HTTPStatus.OK, body, content_type)

    @classmethod
    def text(cls, status: HTTPStatus, line: str) -> Self:
        return cls(status, f"{line}\n".encode(), "text/plain; charset=utf-8")

    @classmethod
    def json(cls, value: dict[str, Any]) -> Self:
        return cls.ok(to_json(value, inf_nan_mode="null"), "application/json")

    @classmethod
    def reply(cls, status: HTTPStatus, reply: Reply) -> Self:
        return cls(status, reply.to_json(), "application/json")


def _asset(path: str) -> Response | None:
    """One of the page's files. They hold nothing of the stream, so they need no token."""
    if path == "/page/land":
        return Response.ok(_land(), "application/octet-stream")
    file = _FILES.get(path)
    return Response.ok(file.read_bytes(), _TYPES[file.suffix]) if file else None


@cache
def _land() -> bytes:
    """Each city's longitude and latitude, in hundredths of a degree, as little-endian int16."""
    from pyarrow.parquet import ParquetFile

    cities = ParquetFile(CITIES).read(["lon", "lat"], use_threads=False)
    return bytes(np.rint(100 * np.column_stack([cities["lon"], cities["lat"]])).astype("<i2").tobytes())


class Routes:
    def __init__(
        self,
        settings: CoresetSettings,
        service: Answering,
        durations: Histogram,
        *,
        token: str | None,
        on_loopback: bool,
        open_hosts: Collection[str],
    ) -> None:
        self.token, self.on_loopback, self.open_hosts = token, on_loopback, open_hosts
        self._service, self._metrics = service, Metrics(service.status, durations)
        self._views, self._refresher = Views(settings, service), Refresher[Response]()
        # Those that wait or search for long have places of their own, so that they never shut out the others.
        self._places = {is_slow: threading.Semaphore(limits.HTTP_SOLUTIONS) for is_slow in (False, True)}

    def get(self, target: str, headers: Mapping[str, str], is_wanted: Callable[[], bool]) -> Response:
        path, _, query = target.partition("?")
        # A page in a browser could reach a private port under its own name, by DNS rebinding.
        host = host_of("//" + headers.get("host", "localhost"))
        is_open = host in self.open_hosts or "*" in self.open_hosts or (self.on_loopback and is_loopback(host))
        if self.on_loopback and not is_open:
            return Response.text(
                HTTPStatus.MISDIRECTED_REQUEST,
                "This server answers only to localhost, a loopback address, or a name in --http-open-hosts.",
            )
        if response := self._without_token(path):
            return response
        if not (self.token or is_open or path == "/metrics"):
            return Response.text(HTTPStatus.FORBIDDEN, CLOSED)
        if not self._is_authorized(headers.get("authorization", "")):
            return Response.text(
                HTTPStatus.UNAUTHORIZED, "Send the service's token, as the header Authorization: Bearer TOKEN."
            )
        return self._with_token(path, query, is_wanted)

    def _without_token(self, path: str) -> Response | None:
        match path:
            case "/livez":
                return Response.text(HTTPStatus.OK, "alive")
            case "/readyz" if reason := self._service.status().not_ready:
                return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, f"not ready: {reason}")
            case "/readyz":
                return Response.text(HTTPStatus.OK, "ready")
        return _asset(path)

    def _with_token(self, path: str, query: str, is_wanted: Callable[[], bool]) -> Response:
        match path:
            case "/metrics":
                return Response.ok(generate_latest(self._metrics.registry), CONTENT_TYPE_PLAIN_0_0_4)
            case "/solution":
                return self._search(query, lambda request: self._solution(request, is_wanted))
            case "/groups":
                return self._listing(lambda: group_listing(self._service, parse_qs(query, keep_blank_values=True)))
            case "/outliers":
                return self._listing(lambda: outlier_listing(self._service, _request(query)))
            case "/page/pulse":
                return Response.json(self._views.pulse())
            case "/page/selection":
                return self._search(query, self._selection)
        return Response.text(
            HTTPStatus.NOT_FOUND, "The paths are /, /solution, /groups, /outliers, /metrics, /livez and /readyz."
        )

    def _is_authorized(self, header: str) -> bool:
        scheme, _, given = header.partition(" ")
        sent = given.encode("latin-1")  # as the header was decoded
        return not self.token or (scheme.lower() == "bearer" and hmac.compare_digest(sent, self.token.encode()))

    def _search(self, query: str, respond: Callable[[Request], Response | None]) -> Response:
        try:
            request = _request(query)
        except InputError as error:
            return Response.reply(HTTPStatus.BAD_REQUEST, Reply.error(f"Bad request: {error}"))
        if reason := self._service.status().not_ready:
            return _ask_again(f"Not ready: {reason}.", request)
        response, places = None, self._places[request.searches_long or request.wait_s > 0]
        if places.acquire(blocking=False):
            try:
                response = respond(request)
            finally:
                places.release()
        return response or _ask_again("Too many searches at once.", request)

    def _listing(self, make: Callable[[], dict[str, Any]]) -> Response:
        def respond(_: Request) -> Response:
            try:
                return Response.json(make())
            except InputError as error:
                return Response.reply(HTTPStatus.BAD_REQUEST, Reply.error(f"Bad request: {error}"))

        return self._search("", respond)

    def _solution(self, request: Request, is_wanted: Callable[[], bool]) -> Response | None:
        if (reply := self._service.answer(request, is_wanted)) is None:
            return None
        return Response.reply(HTTPStatus.BAD_REQUEST if reply.status == "error" else HTTPStatus.OK, reply)

    def _selection(self, request: Request) -> Response | None:
        request = request.model_copy(update=_NO_EXTRA_EFFORT)  # every other page would wait for it

        def draw() -> Response | None:
            selection = self._views.selection(request)
            return Response.json(selection) if selection else None

        return self._refresher.get(request, draw)


def _request(query: str) -> Request:
    given = parse_qs(query, keep_blank_values=True)
    for name, texts in given.items():
        if len(set(texts)) > 1 and name not in (*LIST_FIELDS, "where"):
            raise InputError(f'"{name[:80]}" is given {len(texts)} times, but takes one value. Leave out the others.')
    try:
        fields: dict[str, Any] = {
            name: entries(name, texts) if name in LIST_FIELDS else texts[-1] for name, texts in given.items()
        }
        fields |= {"where": wanted_groups(given["where"])} if "where" in given else {}
        request: Request = Request.model_validate(fields)
        return request
    except ValidationError as error:
        raise InputError(explain(error)) from error


def _ask_again(reason: str, request: Request) -> Response:
    return Response.reply(HTTPStatus.SERVICE_UNAVAILABLE, Reply.error(f"{reason} Ask again.", request.request_id))
