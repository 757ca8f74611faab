"""10,000 groups of Zipf sizes at k = 10, on jittered glosses: beside a lone summary, and beside a full search."""

import time
from base64 import b64encode

import numpy as np

import farflung as ff
from benchmarks.data import jittered, load
from benchmarks.report import table, timed
from benchmarks.service import FLEET, UNDISTURBED, Bench
from farflung.messages.record import Outgoing
from tests.support.service import until

K, GROUPS, COUNT = 10, 10_000, 1_000_000
FILTERS = {
    "The largest group": [0],
    "The 30th": [29],
    "The 3,000th": [2999],
    "Every tenth": range(0, GROUPS, 10),
    "All": None,
}
RATE, CHECKPOINT_SECONDS = 1000, 5


def zipf(count, seed=0):
    weights = 1 / np.arange(1, GROUPS + 1)
    return np.random.default_rng(seed).choice(GROUPS, count, p=weights / weights.sum())


def lift(vectors, metric, objective, answer):
    random = np.random.default_rng(0)
    few = [vectors[random.choice(len(vectors), K, replace=False)] for _ in range(30)]
    chance = np.mean([ff.select(one, K, metric, objective=objective, method="greedy").value for one in few])
    return (answer.value - chance) / (ff.select(vectors, K, metric, objective=objective, method="full").value - chance)


def library():
    cities = np.random.default_rng(0).permutation(load("cities").vectors)
    sets = {"25 dimensions": (jittered(COUNT, 25)[0], "cosine"), "384": (jittered(COUNT // 2, 384)[0], "cosine")}
    for name, (vectors, metric) in (sets | {"Cities": (cities, "haversine")}).items():
        keys, lone, groups = zipf(len(vectors)), ff.StreamCoreset(K, metric), ff.GroupedCoreset(K, metric)
        for count in (3 * K, 9000):  # loads the kernels of small searches and of large ones
            ff.select(vectors[:count], K, metric, objective="sum", method="stream")
        ratio = timed(lone.update, vectors)[1] / timed(groups.update, vectors, groups={"g": keys})[1]
        largest = max(one["kept"] for one in groups.groups())
        print(
            f"\n{name}, {len(vectors):,} points: {ratio:.3f} of a lone summary's rate; a group keeps up to {largest}."
        )
        row = table("Filter", "Points", "Kept", "Milliseconds", "Lift, sum", "Lift, min")
        for label, wanted in FILTERS.items():
            where, rows = wanted and {"g": wanted}, vectors[np.isin(keys, wanted)] if wanted else vectors
            answer, seconds = timed(groups.solve, where=where)
            lifts = [
                lift(rows, metric, one, groups.solve(objective=one, where=where))
                for one in ("sum", "min") * (len(rows) > K)
            ]
            row(label, f"{len(rows):,}", f"{answer.kept:,}", round(1000 * seconds), *lifts)


def messages(first, count):
    vectors, keys = jittered(count, 25, first)[0].astype("<f4"), zipf(count, first).tolist()
    for point, (vector, key) in enumerate(zip(vectors, keys, strict=True), first):
        value = b'{"id":%d,"category":"c%d","g":"tenant-%d","vector":"%b"}' % (
            point,
            point % 40,
            key,
            b64encode(vector.tobytes()),
        )
        yield Outgoing(b"%d" % point, value)


def state_traffic(bench, flags, filled):
    """Megabytes a second on the state topic, while points come slowly to a service that has read many."""
    rig = bench.rig()
    instance = bench.launch(rig, filled, 0, *flags).ready()
    until(lambda: instance.solution()["lag"] == 0, 600)
    time.sleep(3 * CHECKPOINT_SECONDS)
    since, began = time.time(), time.perf_counter()
    for second in range(4 * CHECKPOINT_SECONDS):
        rig.producer.write(filled, messages(int(since) % 1000 * COUNT + COUNT + second * RATE, RATE))
        time.sleep(max(0, began + second + 1 - time.perf_counter()))
    instance.kill()
    written = sum(len(one.value or b"") for one in rig.read(rig.topics.state)[0] if one.timestamp >= 1000 * since)
    on_disk = sum(file.stat().st_size for file in instance.folder.rglob("*") if file.is_file())
    return on_disk / 1e6, written / 1e6 / (4 * CHECKPOINT_SECONDS)


def service():
    kinds = {"Lone": ["--k", K], "Groups": ["--k", K, "--group-by", "g"]}
    with Bench() as bench:
        rig = bench.rig()
        rig.producer.write(topic := rig.create(rig.topics.points).name, messages(0, COUNT))
        row = table("Client", "Lone, messages a second", "Groups", "Ratio")
        for client in ("kafka-python", "confluent"):
            lone, groups = (
                bench.consume(topic, *flags, *UNDISTURBED, "--client", client).rate for flags in kinds.values()
            )
            row(client, f"{lone:,.0f}", f"{groups:,.0f}", groups / lone)
        row = table(
            f"At {RATE:,} points a second", "State folder, MB", "State topic, MB/s", f"Read by each of {FLEET}, MB/s"
        )
        for name, flags in kinds.items():
            size, rate = state_traffic(bench, [*flags, "--push-seconds", 3600, "--client", "confluent"], topic)
            row(name, round(size), rate, round(FLEET * rate))


def run():
    library()
    service()
