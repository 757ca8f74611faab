from farflung.timing import Clock


class ManualClock(Clock):
    """For one thread: only the test, or a wait that nothing ends, moves it."""

    def __init__(self):
        self.time = 0.0

    def now(self):
        return self.time

    monotonic = now

    def wait(self, event, seconds):
        self.time += 0 if event.is_set() else seconds
        return event.is_set()
