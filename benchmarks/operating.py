"""What a service costs to keep running: checkpoints, streams of changes, a large k, and memory over a long time."""

import json
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil

import farflung as ff
from benchmarks.data import jittered, load
from benchmarks.report import table, timed
from benchmarks.service import FLEET, TURNS, Bench
from benchmarks.targets import at_most
from farflung.messages.record import Outgoing
from tests.support.service import until

TRICKLE, CHANGES, LONG_RUN, AT_ONCE = 20, 1_000_000, 20_000_000, 100_000


@contextmanager
def written_to_state_topic(rig):
    """Gives a list, which afterwards holds the size of each message."""
    topic, sizes = rig.admin.describe(rig.topics.state), []
    positions = rig.admin.ends(topic)
    yield sizes
    ends = rig.admin.ends(topic)
    with closing(rig.cluster.consumer(topic.name)) as consumer:
        consumer.assign(positions)
        while any(positions[partition] < end for partition, end in ends.items()):
            positions |= (polled := consumer.poll(0.1)).positions
            sizes += [len(one.key) + len(one.value or b"") for found in polled.records.values() for one in found]


def until_saved(rig, instance):
    rig.query(wait_s=300)
    until(lambda: not any(instance.samples("farflung_checkpoint_lag_messages").values()))
    time.sleep(3)  # that metric is of the disk, and the state topic is written next


def checkpoints(bench):
    glosses = np.random.default_rng(0).permutation(load("glosses").vectors)
    row = table("k", "Dimensions", "Its points, MB", "Whole checkpoint, MB", f"Written for {TRICKLE} more points, MB")
    for k, vectors in [(25, jittered(50_000, 1536)[0]), (1000, glosses), (2000, glosses)]:
        rig, vectors, count = bench.rig(), vectors.astype(np.float32), len(vectors) - TRICKLE
        problem = ["--k", k, "--dim", vectors.shape[1], "--metric", "cosine"]
        instance = rig.serve("--checkpoint-seconds", 5, problem=problem, name=rig.connection.name)
        rig.client.publish(vectors[:count], np.arange(count), format="arrow")
        until_saved(rig, instance)
        with written_to_state_topic(rig) as sizes:
            for n in range(count, len(vectors)):
                rig.client.publish(vectors[n : n + 1], [n], format="arrow")
                time.sleep(1)
            until_saved(rig, instance)
        instance.stop()
        stored = instance.checkpoints()[0]
        whole = len(stored.body) + sum(len(stored.pieces[digest]) for digest in stored.piece_digests)
        held = len(stored.decode(None).summary.held_keys) * vectors[0].nbytes
        row(k, vectors.shape[1], *(f"{size / 1e6:.2f}" for size in (held, whole, sum(sizes))))
        at_most(f"A checkpoint at k = {k}", "its points' vectors", whole / held, 1.1)
        at_most(f"Written for {TRICKLE} points at k = {k}", "MB", sum(sizes) / 1e6, 3)


class Messages:
    """Points of 25 dimensions, each under a key that is its id."""

    def __init__(self):
        vectors, codes = jittered(500_009, 25)
        rows = zip(vectors.astype(float).round(3).tolist(), codes.tolist(), strict=True)
        self._values = [json.dumps({"vector": vector, "category": code}).encode() for vector, code in rows]

    def of(self, number, key=None):
        return Outgoing(b"key-%d" % (number if key is None else key), self._values[number % len(self._values)])


def changes(bench, messages):
    """A tenth of the messages name a random earlier id."""
    random, new = np.random.default_rng(0), np.arange(CHANGES)
    is_change, earlier = random.random(CHANGES) < 0.1, (random.random(CHANGES) * new).astype(int)
    ids, (vectors, codes) = np.where(is_change, earlier, new), jittered(CHANGES, 25)

    def topic_of(message):
        rig = bench.rig()
        rig.producer.write(name := rig.create(rig.topics.points).name, map(message, range(CHANGES)))
        return name

    topics = [
        topic_of(messages.of),
        topic_of(lambda n: messages.of(n, ids[n])),
        topic_of(lambda n: Outgoing(b"key-%d" % ids[n], None) if is_change[n] else messages.of(n)),
    ]

    def library(ids, *, removes=False):
        summary = ff.StreamCoreset(25, "cosine", ff.Partition(cap=1))
        for rows in np.split(new, CHANGES // 10_000):
            stays = rows[~is_change[rows]] if removes else rows
            summary.update(vectors[stays], ids[stays], codes[stays])
            summary.remove(np.setdiff1d(ids[rows], ids[stays]))

    def service(client):
        """Seconds of the processor for each message. `cpu_rate` counts only points."""
        rates = [bench.consume(topic, "--client", client).cpu_rate for topic in topics]
        return np.array([1, 1, 1 - is_change.mean()]) / rates

    library(ids, removes=True)  # loads the kernels
    row = table("Cost beside new points alone", "A tenth updates", "A tenth deletes")
    for name, costs in {
        "The library": lambda: [timed(library, new)[1], timed(library, ids)[1], timed(library, ids, removes=True)[1]],
        "The service": lambda: service("kafka-python"),
        "The service, --client confluent": lambda: service("confluent"),
    }.items():
        turns = np.array([costs() for _ in range(TURNS)])
        row(name, *(ratios := np.median(turns[:, 1:] / turns[:, :1], axis=0).round(2).tolist()))
        at_most(f"{name}, with changes", "new points alone", max(ratios), 2)


def large_k():
    vectors = np.random.default_rng(0).permutation(load("glosses").vectors)
    row = table("k", "Objective", "A summary's `solve`, s", "`select`, s", "Ratio of their values")
    for k in (1000, 2000):
        (summary := ff.StreamCoreset(k, "cosine")).update(vectors)
        for objective in ("min", "sum"):
            summary.solve(objective=objective)  # loads the kernels
            answer, solving = timed(ff.StreamCoreset.from_bytes(summary.to_bytes()).solve, objective=objective)
            best, selecting = timed(ff.select, vectors, k, "cosine", objective=objective, threads=1)
            row(k, objective, f"{solving:.2f}", f"{selecting:.2f}", f"{answer.value / best.value:.3f}")
            at_most(f"`solve` at k = {k}, {objective}", "`select`", solving / selecting, 2)


def long_run(bench, messages):
    """As fast as one producer can send."""
    rig, megabytes = bench.rig(), []
    instance = bench.launch(rig, topic := rig.create(rig.topics.points).name, "long", "--client", "confluent").ready()

    def send(start, stop):
        for first in range(start, stop, AT_ONCE):
            rig.producer.write(topic, map(messages.of, range(first, first + AT_ONCE)))
            until(lambda first=first: instance.metric("farflung_points_total", "accepted") >= first)
            megabytes.append(psutil.Process(instance.process.pid).memory_info().rss / 1e6)

    send(0, LONG_RUN // 2)
    with written_to_state_topic(rig) as sizes:
        seconds = timed(send, LONG_RUN // 2, LONG_RUN)[1]
    instance.stop()
    peaks = [round(part.max()) for part in np.split(np.array(megabytes), 5)]
    table("Messages, millions", *(n * LONG_RUN // 5_000_000 for n in range(1, 6)))("Peak memory, MB", *peaks)
    at_most("Memory in the last fifth of a long run", "the second", peaks[-1] / peaks[1], 1.05)
    rate, row = sum(sizes) / 1e6 / seconds, table("State topic", "Measured", f"Projected to {FLEET} instances")
    row("Written", f"{rate:.3f} MB/s, at {LONG_RUN / 2 / seconds:,.0f} points/s", f"{FLEET * rate:.1f} MB/s")
    row("Read", "the same, by every instance", f"{FLEET * FLEET * rate:,.0f} MB/s")


def run():
    large_k()
    with Bench() as bench:
        checkpoints(bench)
        changes(bench, messages := Messages())
        long_run(bench, messages)
