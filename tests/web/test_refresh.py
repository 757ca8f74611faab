"""The pages' share of the time, on a clock that only the test moves."""

import threading
from collections import Counter

import pytest

from farflung.messages.cache import AnswerCache
from farflung.messages.models import Request
from farflung.web.refresh import SHARE, Refresher
from tests.support.clocks import ManualClock


@pytest.mark.parametrize("cost", [0.01, 0.3])
@pytest.mark.parametrize("questions", [1, 3, 8])
def test_however_many_pages_are_open_they_keep_to_their_share_and_each_is_refreshed(questions, cost):
    clock, runs = ManualClock(), Counter()
    refresher, requests = Refresher(clock), [Request(k=1 + n) for n in range(questions)]

    def work(k):
        clock.time += cost
        runs[k] += 1
        return k

    while clock.time < 1000:
        for request in requests * 2:
            assert refresher.get(request, lambda k=request.k: work(k)) == request.k
        clock.time += 2
    assert (runs.total() - 2 * questions) * cost <= SHARE * clock.time
    assert min(runs.values()) >= max(max(runs.values()) - 1, 30)


def test_a_first_run_that_had_to_compile_does_not_hold_back_the_next():
    clock = ManualClock()
    refresher = Refresher(clock)
    assert refresher.get(Request(), lambda: clock.sleep(60) or "a") == "a"
    clock.sleep(2)
    assert [refresher.get(Request(), lambda result=result: result) for result in "bc"] == ["b", "b"]


def test_the_last_result_stands_in_while_the_service_is_busy_or_another_page_has_the_turn():
    clock, working, release = ManualClock(), threading.Event(), threading.Event()
    refresher, request = Refresher(clock), Request()
    assert refresher.get(request, lambda: None) is None
    refresher.get(request, lambda: "old")
    clock.sleep(100)
    assert refresher.get(request, lambda: None) == "old"
    other = threading.Thread(target=refresher.get, args=(Request(k=1), lambda: working.set() or release.wait(30)))
    other.start()
    working.wait(30)
    during = refresher.get(request, lambda: "new")
    release.set()
    other.join()
    assert (during, refresher.get(request, lambda: "new")) == ("old", "new")


def test_the_cache_ignores_how_a_reply_is_delivered_and_forgets_the_least_recently_used():
    cache = AnswerCache()
    for k in range(1, 100):
        cache.put(Request(k=k), k)
        assert cache.get(Request(k=1, request_id=k, wait_s=k, reply_to="other")) == 1
    assert sorted(cache.values()) == [1, *range(69, 100)]
