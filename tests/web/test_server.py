"""The HTTP server on loopback, in front of a stand-in for the service."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest

from farflung.messages import limits
from farflung.messages.models import Reply
from tests.support.service import http_get, until
from tests.support.web import READY


def test_request_fields_come_as_query_parameters(serve):
    address = serve()
    status, body = http_get(address, "/solution?k=3&objective=min&exact=true")
    assert (status, json.loads(body)) == (200, {"status": "ok", "k": 3, "objective": "min", "best_on_summary": True})
    for query in ("k=0", "k=", "gamma=nan", "kk=1"):
        status, body = http_get(address, f"/solution?{query}")
        assert (status, json.loads(body)["status"]) == (400, "error")
    assert http_get(address, "/other")[0] == 404


def test_until_it_is_ready_it_is_only_alive(serve):
    address = serve(replace(READY, not_ready="restoring"))
    assert [http_get(address, path)[0] for path in ("/livez", "/readyz", "/solution", "/metrics")] == [
        200,
        503,
        503,
        200,
    ]


def test_a_token_guards_all_but_the_probes_and_the_pages_files(serve):
    address = serve(token="s3crét")
    paths = ("/livez", "/readyz", "/", "/page/main.js", "/solution", "/metrics", "/page/pulse", "/page/selection")
    for header in ({}, {"Authorization": "Bearer s3cr"}, {"Authorization": "Bearer é"}):
        assert [http_get(address, path, header)[0] for path in paths] == [200] * 4 + [401] * 4
    assert {http_get(address, path, {"Authorization": "Bearer s3crét".encode()})[0] for path in paths} == {200}


def test_a_token_guards_the_lists_too(serve):
    address = serve(token="t")
    assert [http_get(address, path)[0] for path in ("/groups", "/outliers")] == [401, 401]


def test_only_the_pages_own_files_are_served(serve):
    address = serve()
    assert {http_get(address, path)[0] for path in ("/page/", "/page/../routes.py", "/page/none.js")} == {404}


def test_many_pages_share_one_search_and_cannot_lengthen_it(serve, monkeypatch):
    monkeypatch.setattr("farflung.web.refresh._FRESH_SECONDS", 600)
    asked = []
    address = serve(answer=lambda request: asked.append(request) or Reply(status="ok"))
    with ThreadPoolExecutor(8) as pages:
        statuses = set(pages.map(lambda n: http_get(address, f"/page/selection?search_s={n}&exact=1")[0], range(8)))
    assert (statuses, [(request.search_s, request.exact) for request in asked]) == ({200}, [(0, False)])


def test_on_loopback_a_foreign_host_header_is_refused(serve):
    address = serve()
    hosts = ["localhost:1", "[::1]:1", "127.0.0.1", "evil.example", "localhost.evil.example", "[bad"]
    assert [http_get(address, "/solution", {"Host": host})[0] for host in hosts] == [200] * 3 + [421] * 3


def test_on_loopback_a_proxy_may_pass_on_a_host_that_is_listed(serve):
    address = serve(open_hosts="proxy.example")
    hosts = ["proxy.example", "localhost", "evil.example"]
    assert [http_get(address, "/solution", {"Host": host})[0] for host in hosts] == [200, 200, 421]


def test_beyond_loopback_without_a_token_only_the_probes_the_metrics_and_the_pages_files_are_served(serve, caplog):
    address = serve(on_loopback=False)
    paths = (
        "/livez",
        "/readyz",
        "/metrics",
        "/",
        "/solution",
        "/groups",
        "/outliers",
        "/page/pulse",
        "/page/selection",
    )
    for host in ("localhost", "farflung.internal", ""):
        assert [http_get(address, path, {"Host": host})[0] for path in paths] == [200] * 4 + [403] * 5
    assert "--http-token-file" in http_get(address, "/solution")[1]
    assert "only with a token" in caplog.text


def test_beyond_loopback_a_token_is_needed_under_any_host_even_an_open_one(serve, caplog):
    address, host = serve(on_loopback=False, token="t", open_hosts="open.example"), {"Host": "farflung.internal"}
    assert http_get(address, "/solution", host | {"Authorization": "Bearer t"})[0] == 200
    assert {http_get(address, "/solution", header)[0] for header in (host, {"Host": "open.example"})} == {401}
    assert "token" not in caplog.text


@pytest.mark.parametrize(("open_hosts", "foreign"), [("LocalHost, ::1", 403), ("*", 200)])
def test_beyond_loopback_the_open_hosts_need_no_token_and_the_log_warns(serve, caplog, open_hosts, foreign):
    address = serve(on_loopback=False, open_hosts=open_hosts)
    hosts = ["localhost:1", "[::1]:1", "evil.example", "localhost.evil.example"]
    assert [http_get(address, "/solution", {"Host": host})[0] for host in hosts] == [200, 200, foreign, foreign]
    assert http_get(address, "/metrics", {"Host": "farflung:9464"})[0] == 200
    assert "Anyone who can reach" in caplog.text


def test_slow_searches_never_shut_out_the_probes(serve):
    release, searching = threading.Event(), []
    address = serve(answer=lambda request: searching.append(request) or (release.wait(30) and None))
    with ThreadPoolExecutor(limits.HTTP_SOLUTIONS) as callers:
        for _ in range(limits.HTTP_SOLUTIONS):
            callers.submit(http_get, address, "/solution")
        until(lambda: len(searching) == limits.HTTP_SOLUTIONS)
        statuses = [http_get(address, path)[0] for path in ("/solution", "/livez")]
        release.set()
    assert (statuses, len(searching)) == ([503, 200], limits.HTTP_SOLUTIONS)


def connected(address):
    return socket.create_connection(("127.0.0.1", int(address.split(":")[1])), 5)


def test_idle_connections_make_room_for_the_probes_and_the_metrics(serve):
    address = serve()
    with ExitStack() as stack:
        idle = [stack.enter_context(connected(address)) for _ in range(limits.HTTP_CONNECTIONS + 10)]
        assert [http_get(address, path)[0] for path in ("/livez", "/readyz", "/metrics", "/solution")] == [200] * 4
        assert idle[0].recv(1) == b""
