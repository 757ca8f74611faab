"""The service on long vectors, in each format as `publish` writes it, beside a bare kafka-python loop."""

import numpy as np

from benchmarks.data import jittered
from benchmarks.report import table
from benchmarks.service import TURNS, Bench
from benchmarks.targets import at_least
from farflung.kafka.client import Client

DIMENSIONS, AT_ONCE = (384, 1536), 5000
NUMBERS = {"json": 6 * 10**7, "base64": 10**8, "arrow": 3 * 10**8}  # in a topic, which then lasts some seconds
TARGETS = {"kafka-python": 0.75, "confluent": 3}


def fill(rig, dim, format):
    """Returns the number of points."""
    rig.create(rig.topics.points)
    firsts = range(0, NUMBERS[format] // dim, AT_ONCE)
    with Client(**rig.connection.client_arguments | {"client": "confluent"}) as client:
        for first in firsts:
            vectors, codes = jittered(AT_ONCE, dim, first)
            client.publish(vectors, first + np.arange(AT_ONCE), codes, format=format)
    return len(firsts) * AT_ONCE


def measure(bench, row, dim, format):
    rig = bench.rig()
    count, topic = fill(rig, dim, format), rig.topics.points

    def turn():
        rates = [bench.consume(topic, "--dim", dim, "--client", client).rate for client in TARGETS]
        return *rates, np.nan if format == "arrow" else bench.bare_rate(topic, count)

    turns = np.array([turn() for _ in range(TURNS)])
    ratios = np.median(turns[:, :2] / turns[:, 2:], axis=0)
    cells = [*(f"{rate:,.0f}" for rate in np.median(turns, axis=0)), *(f"{ratio:.2f}" for ratio in ratios)]
    row(dim, format, *(cell.replace("nan", "") for cell in cells))
    if (dim, format) == (384, "json"):
        for (client, target), ratio in zip(TARGETS.items(), ratios, strict=True):
            at_least(f"Service, JSON, {dim}-d, {client}", "bare kafka-python loop", ratio, target)


def run():
    rates = (f"{client}, points/s" for client in TARGETS)
    row = table("Dimensions", "Format", *rates, "Bare loop", *(f"{client}, over it" for client in TARGETS))
    for dim in DIMENSIONS:
        with Bench() as bench:
            for format in NUMBERS:
                measure(bench, row, dim, format)
