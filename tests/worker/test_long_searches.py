"""Requests that search for long, beside ordinary ones."""

import socket

import numpy as np
import psutil

from tests.support.service import until

PROBLEM = ["--k", 40, "--dim", 30]
"""Too hard for a search to end early with a proof."""


def filled(rig, *flags):
    service = rig.serve(*flags, problem=PROBLEM)
    rig.client.publish(np.random.default_rng(0).normal(size=(3000, 30)), np.arange(3000))
    assert service.solution()["seen"] == 3000
    return service


def is_busy(service):
    return psutil.Process(service.process.pid).cpu_percent(0.5) > 15


def test_long_searches_leave_room_for_ordinary_ones_and_end_when_their_callers_hang_up(rig):
    service = filled(rig)
    host, port = service.http.split(":")
    callers = [socket.create_connection((host, int(port)), 5) for _ in range(2)]
    for k, caller in enumerate(callers, 38):
        caller.sendall(f"GET /solution?search_s=60&k={k} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode())
    until(lambda: is_busy(service))
    assert service.get("/solution?k=7")[0] == 200
    for caller in callers:
        caller.close()
    assert service.get("/solution?search_s=0.1")[0] == 200  # which needs one of the two places that they held


def test_a_long_search_on_kafka_holds_up_no_later_request(rig):
    service = filled(rig)
    rig.send(rig.topics.control, {"request_id": "long", "search_s": 60}, {"request_id": "short", "k": 3})
    assert [reply["request_id"] for reply in rig.replies(1)] == ["short"]
    assert service.stop() == 0


def test_a_search_is_cut_to_the_services_limit_and_the_reply_says_so(rig):
    service = filled(rig, "--max-search-seconds", 0.2)
    for reply in (service.solution("search_s=60"), rig.query(search_s=60).model_dump()):
        assert (reply["status"], "cut to the service's --max-search-seconds" in reply["message"]) == ("ok", True)
