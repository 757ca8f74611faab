"""A long life in minutes: drifting topics with updates, deletes, junk and retention, and an instance that is killed.

The real service runs on the tests' in-memory broker, at 10,000 messages a second of a clock that skips idle time. Its
answer for k = 25 is compared with a fresh `select` over the live points, both with outliers=0.02.
"""

import gc
import logging
import os
import tempfile
import time
from base64 import b64encode
from bisect import bisect_left
from collections import deque
from contextlib import suppress
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import psutil
from greenlet import GreenletExit
from scipy.spatial.distance import pdist

import farflung as ff
from benchmarks.report import table
from farflung.kafka.admin import NewTopic
from farflung.kafka.connection import Connection
from farflung.messages.fields import Fields
from farflung.messages.models import Request
from farflung.messages.record import Incoming
from farflung.worker.service import Service
from farflung.worker.settings import WorkerSettings
from tests.support.memory import MemoryBroker, MemoryCluster
from tests.support.simulation import Process, Scheduler

KILLS, PER_KILL, RATE = int(os.environ.get("FARFLUNG_BENCH_KILLS", 100)), 200_000, 10_000
K, DIM, OUTLIERS, JUNK = 25, 25, 0.02, 0.005
LIVE, RETAINED, SEGMENT = 60_000, 150_000, 50_000
TOPICS_AT_ONCE, POINTS_PER_TOPIC = 12, 30_000
CONNECTION = Connection()
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "months.png"


class BusyClock(Scheduler):
    """Work takes as long as it really does, so that healing is held to its share of the time."""

    def __init__(self):
        super().__init__(0)
        self._read_at = time.process_time()

    def monotonic(self):
        before, self._read_at = self._read_at, time.process_time()
        self.time += self._read_at - before
        return self.time

    def wait(self, event, seconds):
        self.monotonic()
        return super().wait(event, seconds)

    def run(self, seconds, until=lambda: False):
        deadline, self._read_at = self.time + seconds, time.process_time()
        return super().run(seconds, lambda: self.time >= deadline or until())


class Stream:
    """Each second: new points, a tenth as many updates, the deletes of the oldest points, and those of an answer."""

    def __init__(self, log):
        self.log, self.random, self.live, self.ages, self.count = log, np.random.default_rng(0), {}, deque(), 0

    def second(self, now, used):
        new = list(range(self.count, self.count + (RATE - len(used)) * 10 // 21))
        self.count += len(new)
        self.ages.extend(new)
        updated = [one for one in self.random.choice(self.ages, len(new) // 10).tolist() if one in self.live]
        for point, vector in zip(ids := new + updated, self._vectors(len(ids)), strict=True):
            self.live[point] = vector
            self._append(point, b'{"id":%d,"vector":"%b"}' % (point, b64encode(vector.tobytes())), now)
        for point in [*used, *(self.ages.popleft() for _ in range(len(self.ages) - LIVE))]:
            self.live.pop(point, None)
            self._append(point, None, now)

    def retain(self):
        self.log.start = max(0, (self.log.end - RETAINED) // SEGMENT * SEGMENT)
        del self.log.records[: bisect_left(self.log.records, self.log.start, key=lambda record: record.offset)]

    def _vectors(self, count):
        """Junk has a first coordinate of exactly 0."""
        topics = self.count // POINTS_PER_TOPIC + np.arange(TOPICS_AT_ONCE)
        centers = np.array([np.random.default_rng(topic).normal(size=DIM) for topic in topics])
        vectors = centers[self.random.integers(0, len(topics), count)] + 0.5 * self.random.normal(size=(count, DIM))
        is_junk = self.random.random(count) < JUNK
        vectors[is_junk] = 4 * self.random.normal(size=(is_junk.sum(), DIM)) * (np.arange(DIM) > 0)
        return vectors.astype("<f4")

    def _append(self, point, value, now):
        self.log.records.append(Incoming(self.log.end, b"%d" % point, value, int(1000 * now), leader_epoch=0))
        self.log.end += 1


class Instance(MemoryCluster):
    def __init__(self, broker, folder):
        super().__init__(broker, CONNECTION)
        self.process, coreset = Process(), ff.StreamCoreset(K, outliers=OUTLIERS)._state.settings
        settings = WorkerSettings(dim=DIM, state_dir=folder, push_seconds=86_400, instance_id="only")
        self.service = Service(coreset, Fields(), settings, self, float, lambda _, work: self._start(work))
        self._start(self.service.run)

    def reply(self):
        return self.service._answerer.reply(Request(objective="sum"))

    def kill(self):
        self.clock.kill(self.process)
        os.close(self.service._store._lock)

    def _start(self, work):
        def thread():
            with suppress(GreenletExit):
                work()

        self.clock.start(self.process, thread)


def measure(stream, reply):
    """The lift, and how many picks are junk. Every pick must be live."""
    picks, vectors = np.array([stream.live[point.id] for point in reply.points]), np.array(list(stream.live.values()))
    if not np.isclose(pdist(picks).sum(), reply.value):
        raise SystemExit("The answer holds an old version of a point.")
    chance = pdist(vectors[vectors[:, 0] != 0][:: len(vectors) // 500]).mean() * K * (K - 1) / 2
    best = ff.select(vectors, K, objective="sum", outliers=OUTLIERS).value
    return (reply.value - chance) / (best - chance), (picks[:, 0] == 0).sum()


def lives():
    clock = BusyClock()
    broker = MemoryBroker(clock)
    broker.create(CONNECTION.topics.points, NewTopic(1))
    stream, used = Stream(broker.logs[CONNECTION.topics.points][0]), []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(KILLS):
            instance, end = Instance(broker, Path(folder)), stream.log.end + PER_KILL
            runtime = instance.service._runtime
            while stream.log.end < end:
                stream.second(clock.now(), used)
                clock.run(1)
                clock.run(60, until=lambda runtime=runtime: runtime.view.reaches({0: stream.log.end}))
                reply = instance.reply()
                used = [point.id for point in reply.points]
                stream.retain()
            lift, junk = measure(stream, reply)
            instance.kill()
            for name in (CONNECTION.topics.state, CONNECTION.topics.solutions):
                broker.logs[name][0].compact()
            heals = runtime.view.rebuilds
            del instance, runtime
            gc.unfreeze()
            gc.collect()
            yield stream.log.end, lift, junk, psutil.Process().memory_info().rss / 1e6, heals


def run():
    logging.disable(logging.INFO)
    messages, lifts, junk, megabytes, heals = np.array(list(lives())).T
    row = table("Messages", "Heals", "Mean lift", "Least lift", "Most junk picks", "Memory, MB")
    for part in np.array_split(np.arange(KILLS), min(4, KILLS)):
        counts = f"{messages[part[-1]]:,.0f}", int(heals[part].sum())
        row(*counts, lifts[part].mean(), lifts[part].min(), int(junk[part].max()), round(megabytes[part].max()))
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
    for axis, values, label in zip(axes, (lifts, megabytes), ("Lift", "Memory, MB"), strict=True):
        axis.plot(messages / 1e6, values)
        axis.set(ylabel=label, ylim=(0, 1.15 * values.max()))
    axes[-1].set_xlabel("Millions of messages, with a kill at each point of the curve")
    figure.savefig(PICTURE, dpi=85)
