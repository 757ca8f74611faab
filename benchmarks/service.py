"""The service, with default settings, beside a bare kafka-python loop over the same 2 million 25-d JSON messages."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil
from kafka import KafkaConsumer

from benchmarks import streams
from benchmarks.report import table
from farflung.kafka.provision import any_kafka
from tests.support.service import Instance, Rig, until

COUNT = 2_000_000


def bare_rate(rig):
    settings = {"auto_offset_reset": "earliest", "max_poll_records": 4096, "metrics_enabled": False}
    with closing(KafkaConsumer(rig.topics.points, bootstrap_servers=rig.connection.brokers, **settings)) as consumer:
        read, began = 0, time.perf_counter()
        while read < COUNT:
            read += sum(1 for records in consumer.poll(1000).values() for _ in records)
        return COUNT / (time.perf_counter() - began)


def consume_all(service):
    """The rate, and the peak megabytes up to a tenth of the points and up to all of them."""
    process, began, samples = psutil.Process(service.process.pid), time.perf_counter(), [(0, 0)]
    while samples[-1][0] < COUNT and time.perf_counter() < began + 1800:
        time.sleep(0.25)
        samples.append((service.metric("farflung_points_total", "accepted"), process.memory_info().rss / 1e6))
    early = max(megabytes for count, megabytes in samples if count <= COUNT / 10)
    return COUNT / (time.perf_counter() - began), early, max(megabytes for _, megabytes in samples)


def run():
    with any_kafka(None, print) as address, tempfile.TemporaryDirectory() as folder, Rig(address, Path(folder)) as rig:

        def serve(name):
            instance = Instance([*rig.flags, *streams.PROBLEM], rig.folder / name)
            rig.callback(instance.kill)
            return instance.ready()

        rig.create(rig.topics.points)
        streams.publish(rig.writer, rig.topics.points, 0, COUNT)
        bare, owner = bare_rate(rig), serve("first")
        rate, early, late = consume_all(owner)
        row = table("Bare loop, points/s", "Service, points/s", "Ratio", "Peak MB at 200,000", "At 2,000,000", "Ratio")
        row(f"{bare:,.0f}", f"{rate:,.0f}", rate / bare, round(early), round(late), late / early)

        row = table("Hand-over after", "Seconds until the other instance consumes")
        for fault in ("stop", "kill"):
            pair = [owner, serve(fault)]
            time.sleep(3)  # for the rebalance
            owner, spare = sorted(pair, key=lambda instance: not instance.partitions)
            began = time.perf_counter()
            getattr(owner, fault)()
            until(lambda spare=spare: spare.partitions)
            row({"stop": "SIGTERM", "kill": "SIGKILL"}[fault], f"{time.perf_counter() - began:.1f}")
            owner = spare
