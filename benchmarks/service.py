"""The service on 25-d points, k = 25, beside a bare kafka-python loop and the library's `update`."""

import os
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
from kafka import KafkaConsumer
from pydantic_core import to_json

import farflung as ff
from benchmarks import streams
from benchmarks.data import jittered
from benchmarks.report import table, timed
from benchmarks.speed import command
from benchmarks.targets import at_least, at_most
from farflung.broker.local import any_kafka
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.search.view import CoresetView
from farflung.kafka.client import Client
from farflung.kafka.cluster import Cluster
from farflung.messages.record import Outgoing
from tests.support.https import serving
from tests.support.registry import ImitatedRegistry, array, record
from tests.support.service import Instance, Rig, overridden, until

COUNT = 1_000_000
ARROW_COUNT = 10 * COUNT
WIDE, WIDE_COUNT = 384, 160_000
MANY_PARTITIONS, TURNS = 32, 3
UNDISTURBED = ["--checkpoint-seconds", 3600, "--push-seconds", 3600]
CHECKPOINT_SECONDS, FLEET = 5, 100
INTAKES = [
    ("JSON", "bare kafka-python loop", 0.75),
    ("JSON, --client confluent", "the same loop", 3.5),
    ("Arrow batches", "`update`", 0.6),
    ("Arrow batches, --client confluent", "`update`", 0.6),
    ("JSON, checkpoints and a request a second", "neither", 0.8),
]


@dataclass
class Run:
    """One reading of a topic. A sample is the time, the points accepted, the processor's seconds in the instances and
    in the broker, and the first instance's megabytes."""

    instances: list
    samples: list = field(default_factory=list)
    latencies: list = field(default_factory=list)
    round_trips: list = field(default_factory=list)

    def gained(self):
        """Between the first sample and the last, all of which were taken at full speed."""
        return np.subtract(self.samples[-1], self.samples[0])

    @property
    def rate(self):
        return self.gained()[1] / self.gained()[0]

    @property
    def cpu_rate(self):
        return self.gained()[1] / self.gained()[2]

    def peak_megabytes(self, up_to):
        return max(sample[4] for sample in self.samples if sample[1] <= max(up_to, self.samples[0][1]))


class Bench(ExitStack):
    def __init__(self):
        super().__init__()
        self.address = self.enter_context(any_kafka(os.environ.get("FARFLUNG_TEST_BROKERS"), print))
        self.broker = [child for child in psutil.Process().children() if child.name() == "java"]
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

    def rig(self):
        rig = self.enter_context(Rig(self.address, self.folder))
        rig.callback(rig.admin.delete, rig.topics.all)
        return rig

    def json_topic(self, partitions, count, placed="modulo"):
        rig = self.rig()
        topic = rig.create(rig.topics.points, partitions).name
        with closing(
            Cluster(rig.connection.model_copy(update={"client": "confluent"})).producer(in_order=True)
        ) as producer:
            streams.publish(producer, topic, 0, count, partitions, placed)
        return topic

    def arrow_topic(self):
        rig = self.rig()
        rig.create(rig.topics.points)
        with Client(**rig.connection.client_arguments | {"client": "confluent"}) as client:
            for batch in arrow_batches():
                client.publish(*batch, format="arrow")
        return rig.topics.points

    def bare_rate(self, topic, count=COUNT):
        settings = {"auto_offset_reset": "earliest", "max_poll_records": 4096, "metrics_enabled": False}
        with closing(KafkaConsumer(topic, bootstrap_servers=self.address, **settings)) as consumer:
            until(lambda: consumer.poll(1000, max_records=1))  # like the service's, its clock starts once it reads
            read, began = 1, time.perf_counter()
            while read < count:
                read += sum(1 for records in consumer.poll(1000).values() for _ in records)
            return count / (time.perf_counter() - began)

    def launch(self, rig, topic, name, *flags, objective="sum"):
        folder = self.folder / f"{rig.connection.name}-{name}"
        usual = [*rig.flags, *streams.PROBLEM, "--objective", objective, "--points-topic", topic]
        instance = Instance(overridden(usual, flags), folder)
        self.callback(instance.kill)
        return instance

    def consume(self, topic, *flags, instances=1, ask_every=None, **options):
        """A new service reads the topic from its start. Sampling ends when an instance runs out of messages."""
        rig, done = self.rig(), threading.Event()
        run = Run([self.launch(rig, topic, n, *flags, **options) for n in range(instances)])
        processes = [psutil.Process(instance.ready().process.pid) for instance in run.instances]
        until(lambda: all(instance.metric("farflung_points_total", "accepted") for instance in run.instances))
        asker = threading.Thread(target=ask, args=(rig.connection, ask_every, done, run))
        if ask_every:
            asker.start()
        while True:
            accepted = sum(instance.metric("farflung_points_total", "accepted") for instance in run.instances)
            now, used = time.perf_counter(), (cpu_seconds(processes), cpu_seconds(self.broker))
            if not all(sum(instance.samples("farflung_lag_messages").values()) for instance in run.instances):
                break
            run.samples.append((now, accepted, *used, processes[0].memory_info().rss / 1e6))
            time.sleep(0.25)
        done.set()
        if ask_every:
            asker.join()
        for instance in run.instances:
            instance.stop()
        return run


def arrow_batches():
    step = COUNT // 10
    for first in range(0, ARROW_COUNT, step):
        vectors, codes = jittered(step, 25, first)
        yield vectors, first + np.arange(step), codes


def update_rate():
    """On the points of the Arrow topic."""
    warm, summary = (ff.StreamCoreset(25, "cosine", ff.Partition(cap=1)) for _ in range(2))
    warm.update(*next(arrow_batches()))  # loads the kernels
    return ARROW_COUNT / sum(timed(summary.update, *batch)[1] for batch in arrow_batches())


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def ask(connection, seconds, done, run):
    """Times the answers given while messages are unread. Where nothing had changed, that was only a round trip."""
    with Client(**connection.client_arguments) as client:
        seen, took = client.query(wait_s=0).seen, 0
        while not done.wait(max(0, seconds - took)):
            reply, took = timed(client.query, wait_s=0)
            if reply.lag:
                (run.latencies if reply.seen > seen else run.round_trips).append(took)
            seen = reply.seen


def intake(bench, topic):
    """Each run stands next to its baseline in time, and every figure is a median over the turns."""
    batches = bench.arrow_topic()

    def turn():
        usual, bare, fast = bench.consume(topic), bench.bare_rate(topic), bench.consume(topic, "--client", "confluent")
        arrow, update = bench.consume(batches), update_rate()
        fast_arrow = bench.consume(batches, "--client", "confluent")
        busy, quiet = bench.consume(topic, ask_every=1), bench.consume(topic, *UNDISTURBED)
        return (usual, bare), (fast, bare), (arrow, update), (fast_arrow, update), (busy, quiet.rate)

    cases = list(zip(*(turn() for _ in range(TURNS)), strict=True))
    row = table("Intake", "Points/s", "Per CPU second", "Baseline", "Its points/s", "Ratio in each turn")
    for (name, baseline, target), turns in zip(INTAKES, cases, strict=True):
        rates = [f"{one:,.0f}" for one in np.median([(run.rate, run.cpu_rate, base) for run, base in turns], axis=0)]
        ratios = [run.rate / base for run, base in turns]
        row(name, *rates[:2], baseline, rates[2], ", ".join(f"{ratio:.2f}" for ratio in ratios))
        at_least(f"Service, {name}", baseline, np.median(ratios), target)
    early, late = (np.median([run.peak_megabytes(up_to) for run, _ in cases[0]]) for up_to in (COUNT / 10, COUNT))
    table(f"Peak MB at {COUNT // 10:,} points", f"At {COUNT:,}", "Ratio")(round(early), round(late), late / early)


def pushing(bench, topic):
    for client in ("kafka-python", "confluent"):
        flags = ["--client", client, "--checkpoint-seconds", 3600, "--push-seconds"]
        turns = [
            [bench.consume(topic, *flags, every, objective="min").rate for every in (1, 3600)] for _ in range(TURNS)
        ]
        ratio = np.median([pushed / quiet for pushed, quiet in turns])
        at_least(f"Intake while pushing solutions for `min`, {client}", "intake without", ratio, 0.9)


def avro(bench):
    """The same float32 vectors as Avro and as JSON."""
    vectors = jittered(streams.AT_ONCE, WIDE, 0)[0].astype(np.float32).astype(float)
    server, rig = ImitatedRegistry(), bench.rig()
    write = server.avro(record("Point", id="long", vector=array("float"), category="string"))
    topics = []
    for name, encode, numbers in [("avro", write, vectors), ("json", to_json, vectors.round(6))]:
        topics.append(rig.create(f"{rig.topics.points}.{name}").name)
        rig.callback(rig.admin.delete, topics[-1:])
        for first in range(0, WIDE_COUNT, len(vectors)):
            rows = enumerate(numbers.tolist(), first)
            points = ({"id": n, "vector": vector, "category": f"c{n % 40}"} for n, vector in rows)
            rig.producer.write(topics[-1], (Outgoing(None, encode(point)) for point in points))
    row = table(f"Intake at {WIDE} dimensions", "Avro, points/s", "JSON, points/s", "Ratio in each turn")
    with serving(server) as url:
        for client in ("kafka-python", "confluent"):
            flags = [["--dim", WIDE, "--client", client, *more] for more in (["--schema-registry", url], [])]
            turns = [
                [bench.consume(one, *own).rate for one, own in zip(topics, flags, strict=True)] for _ in range(TURNS)
            ]
            ratios = [of_avro / of_json for of_avro, of_json in turns]
            row(
                client,
                *(f"{rate:,.0f}" for rate in np.median(turns, axis=0)),
                ", ".join(f"{one:.2f}" for one in ratios),
            )
            at_least(f"Service, Avro, {client}", f"JSON, {WIDE}-d", np.median(ratios), 1)


def latency(bench, topics):
    """Returns the checkpoints of the last topic."""
    row = table("Request during full-speed intake", "Requests", "Median, ms", "99th percentile, ms", "No search, ms")
    for partitions, topic in topics.items():
        run = bench.consume(topic, ask_every=0.1)
        median, worst = 1000 * np.percentile(run.latencies, [50, 99])
        unsearched = round(1000 * np.median(run.round_trips)) if run.round_trips else ""
        row(f"Partitions: {partitions}", len(run.latencies), round(median), round(worst), unsearched)
        if partitions == 1:
            at_most("A request, median", "ms", median, 20)
            at_most("A request, 99th percentile", "ms", worst, 300)
        else:
            at_most(f"A request with {partitions} partitions, median", "ms", median, 50)
            at_most(f"A request with {partitions} partitions, 99th percentile", "ms", worst, 1000)
    return run.instances[0].checkpoints().values()


def scaling(bench, topic):
    """Returns the points per CPU second of two instances."""
    row = table("Instances", "Points/s", "Points per CPU second", "With the broker's CPU", "Broker's share of the CPU")
    for count in (1, 2):
        run = bench.consume(topic, instances=count)
        _, points, own, broker, _ = run.gained()
        with_broker = (f"{points / (own + broker):,.0f}", broker / (own + broker)) if bench.broker else ("unknown",) * 2
        row(count, f"{run.rate:,.0f}", f"{run.cpu_rate:,.0f}", *with_broker)
    return run.cpu_rate


def placement(bench):
    """Ids without keys may be in any partition, so they need audits."""
    topics = [bench.json_topic(4, COUNT, placed) for placed in ("keyed", "anywhere")]
    row = table("4 partitions", "Keys are ids, points/s", "No keys, points/s", "Ratio in each turn")
    for client in ("kafka-python", "confluent"):
        turns = np.array([[bench.consume(one, "--client", client).rate for one in topics] for _ in range(TURNS)])
        ratios = ", ".join(f"{audited / keyed:.2f}" for keyed, audited in turns)
        row(client, *(f"{rate:,.0f}" for rate in np.median(turns, axis=0)), ratios)


def project(stored, per_core):
    """From the measured cost of one partition's summary, to a fleet with a partition and a core for each instance."""

    def read():
        return [one.decode(ff.Uniform()).summary for one in stored]

    def answer(summaries):
        view = CoresetView.union([summary.view for summary in summaries])
        return solve(summaries[0].settings.problem, view, Query(objective="sum"), time.monotonic)

    answer(read())  # loads the kernels
    summaries, reading = timed(read)
    merging, count = timed(answer, summaries)[1], len(stored)
    busy = FLEET * reading / count / CHECKPOINT_SECONDS
    row = table("Cost", f"Measured, for each of {count} partitions", f"Projected to {FLEET} instances")
    row("Intake", f"{per_core:,.0f} points per CPU second", f"{FLEET * per_core * (1 - busy):,.0f} points/s")
    row("Decoding state", f"{1000 * reading / count:.1f} ms", f"{busy:.1%} of each core")
    row("Merging and searching", f"{1000 * merging / count:.1f} ms", f"{FLEET * merging / count:.2f} s an answer")


def query_command(bench):
    rig = bench.rig()
    idle = bench.launch(rig, rig.topics.points, "idle").ready()
    streams.publish(rig.producer, rig.topics.points, 0, streams.AT_ONCE)
    rig.client.query()
    again = [timed(rig.client.query, wait_s=0)[1] for _ in range(50)]
    table("A request that needs no search, on an idle service: median, ms")(round(1000 * np.median(again)))
    seconds = [command("query", *rig.flags)[0] for _ in range(1 + TURNS)]
    at_most("`query`, from its start to the answer", "seconds", np.median(seconds[1:]), 0.3)
    idle.stop()


def hand_over(bench):
    row, rig = table("Hand-over after", "Seconds until the other instance consumes"), bench.rig()
    owner = bench.launch(rig, rig.topics.points, "first").ready()
    streams.publish(rig.producer, rig.topics.points, 0, streams.AT_ONCE)
    for fault in ("stop", "kill"):
        pair = [owner, bench.launch(rig, rig.topics.points, fault).ready()]
        time.sleep(3)  # for the rebalance
        owner, spare = sorted(pair, key=lambda instance: not instance.partitions)
        began = time.perf_counter()
        getattr(owner, fault)()
        until(lambda spare=spare: spare.partitions)
        row({"stop": "SIGTERM", "kill": "SIGKILL"}[fault], f"{time.perf_counter() - began:.1f}")
        owner = spare


def run():
    with Bench() as bench:
        one = bench.json_topic(1, COUNT)
        intake(bench, one)
        pushing(bench, one)
        avro(bench)
        stored = latency(bench, {1: one, MANY_PARTITIONS: bench.json_topic(MANY_PARTITIONS, COUNT * 3 // 5)})
        project(stored, scaling(bench, bench.json_topic(2, COUNT)))
        placement(bench)
        query_command(bench)
        hand_over(bench)
