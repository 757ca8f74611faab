import threading

import pytest

from farflung.timing import Clock, Throttle
from farflung.worker.runtime import RequestPriority
from tests.support.clocks import ManualClock


class Simulated(ManualClock):
    def __init__(self):
        super().__init__()
        self.priority = RequestPriority(self)

    def pause_after(self, seconds_of_work):
        began = self.time = self.time + seconds_of_work
        self.priority.give_way()
        return self.time - began


def test_intake_pauses_only_while_a_request_is_being_answered():
    intake = Simulated()
    assert intake.pause_after(1) == 0
    with pytest.raises(KeyError), intake.priority.answering():  # noqa: PT012
        assert intake.pause_after(3600) == pytest.approx(0.25)
        raise KeyError
    assert intake.pause_after(1) == 0


def test_an_endless_request_leaves_intake_half_of_the_time():
    intake = Simulated()
    with intake.priority.answering():
        paused = sum(intake.pause_after(0.01) for _ in range(10_000))
    assert paused / intake.time == pytest.approx(0.5, abs=0.01)


def test_the_end_of_the_last_request_wakes_intake(monkeypatch):
    monkeypatch.setattr("farflung.worker.runtime._MAX_PAUSE_SECONDS", 3600)
    priority = RequestPriority(Clock())
    intake = threading.Thread(target=priority.give_way, daemon=True)
    with priority.answering():
        with priority.answering():
            intake.start()
        intake.join(0.05)
        assert intake.is_alive()
    intake.join(60)
    assert not intake.is_alive()


def test_one_very_slow_run_holds_a_throttled_activity_back_no_longer_than_its_limit():
    clock = ManualClock()
    throttle, delays = Throttle(clock, 0.1, max_delay=60), []
    for seconds in (1, 100, 1):
        with throttle.running():
            clock.time += seconds
        delays.append(throttle.delay)
        clock.time += throttle.delay
    assert delays == pytest.approx([9, 60, 9])
