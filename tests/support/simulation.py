"""Processes and their threads as greenlets on a simulated clock, so that a seed decides every interleaving."""

import threading
from dataclasses import dataclass
from random import Random

from greenlet import GreenletExit, getcurrent, greenlet

from farflung.timing import Clock

_EPOCH = 1_700_000_000


@dataclass(eq=False)
class Process:
    is_frozen: bool = False
    is_dead: bool = False


@dataclass(eq=False, slots=True)
class _Thread:
    process: Process
    greenlet: greenlet
    wakes_at: float
    event: threading.Event


class Scheduler(Clock):
    """A thread runs until it waits. Then any that is ready goes next; if none is, time jumps ahead."""

    def __init__(self, seed):
        self.random, self.time, self.running = Random(seed), 0.0, None
        self._hub, self._threads, self._never = getcurrent(), [], threading.Event()

    def now(self):
        return _EPOCH + self.time

    def monotonic(self):
        return self.time

    def wait(self, event, seconds):
        thread = self.running
        if thread.process.is_dead:
            raise GreenletExit
        thread.wakes_at, thread.event = self.time + seconds, event
        self._hub.switch()
        return event.is_set()

    def delay(self, seconds):
        self.wait(self._never, seconds)

    def start(self, process, work):
        self._threads.append(_Thread(process, greenlet(work, self._hub), self.time, self._never))

    def kill(self, process):
        """Its threads end where they stand: whatever their clean-up tries to send fails too."""
        process.is_dead = True
        for thread in [one for one in self._threads if one.process is process]:
            self.running = thread
            thread.greenlet.throw()
            self._threads.remove(thread)

    def run(self, seconds, until=lambda: False):
        """Returns whether `until` came true in time."""
        deadline = self.time + seconds
        while not until():
            awake = [one for one in self._threads if not one.process.is_frozen]
            if ready := [one for one in awake if one.wakes_at <= self.time or one.event.is_set()]:
                self.running = thread = self.random.choice(ready)
                thread.greenlet.switch()
                if thread.greenlet.dead:
                    self._threads.remove(thread)
            else:
                self.time = min([deadline, *(one.wakes_at for one in awake)])
                if self.time == deadline:
                    return False
        return True
