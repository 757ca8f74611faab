"""The HTTP server on loopback, in front of a stand-in for the service; and reading the page."""

from contextlib import contextmanager
from types import SimpleNamespace

from playwright.sync_api import expect

from farflung.cli.problem import ProblemOptions
from farflung.core.data.points import Points
from farflung.core.search.view import CoresetView
from farflung.messages.models import Reply
from farflung.messages.status import Status
from farflung.web.metrics import request_durations
from farflung.web.routes import Routes
from farflung.web.server import WebServer
from farflung.web.settings import WebSettings

SETTINGS = ProblemOptions(k=5).request().for_stream()
READY = Status(None, 0, 0, 0, {}, {}, 0, 0, [])


def _echo(request):
    return Reply(status="ok", k=request.k, objective=request.objective, best_on_summary=request.exact)


@contextmanager
def stand_in(status=READY, token=None, on_loopback=True, answer=_echo, open_hosts=""):
    """Gives its address. `status` may be a function."""
    service = SimpleNamespace(
        objective="min",
        status=status if callable(status) else lambda: status,
        answer=lambda request, is_wanted=None: answer(request),
        view=lambda _: CoresetView(Points.empty(), 0),
        group_fields=(),
    )
    hosts = WebSettings(http_open_hosts=open_hosts).open_hosts
    routes = Routes(SETTINGS, service, request_durations(), token=token, on_loopback=on_loopback, open_hosts=hosts)
    with WebServer("127.0.0.1", 0, routes) as server:
        server.start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def ids(page):
    """Those in the table, once it shows the answer to the latest question."""
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")
    return page.locator("tbody td.id").all_text_contents()
