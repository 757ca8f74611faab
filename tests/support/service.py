"""Real services, in processes of their own, on a real broker."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from contextlib import ExitStack, closing
from functools import cache, cached_property
from pathlib import Path

import msgspec
import numpy as np
import pytest
from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from farflung.broker.local import free_port
from farflung.kafka.admin import NewTopic
from farflung.kafka.client import Client
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.messages.record import Outgoing
from farflung.state.store import Store
from tests.support.forked import Forked

PROBLEM = ["--k", "5", "--dim", "4", "--cap", "2"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(condition, seconds=60):
    """Poll until the condition gives something true, and return that."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, f"still not so after {seconds} s"
        time.sleep(min(0.4, 0.03 + waited / 5))
    return result


def environment(extra=None):
    return {name: value for name, value in os.environ.items() if not name.startswith("FARFLUNG_")} | (extra or {})


def overridden(usual, flags):
    """A test's own flags, after the usual ones that they do not replace. A command refuses a flag with two values."""
    kept, is_replaced = [], False
    for word in usual:
        is_replaced = word in flags if str(word).startswith("--") else is_replaced
        kept += [] if is_replaced else [word]
    return [*kept, *flags]


def farflung(*arguments, env=None, cwd=None, **options):
    """Forked, unless it needs more options of `subprocess.run`."""
    command, env = ["-m", "farflung", *map(str, arguments)], environment(env)
    if options:
        settings = {"capture_output": True, "text": True, "timeout": 240, "env": env, "cwd": cwd}
        return subprocess.run([sys.executable, *command], **settings, **options)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(command, env, *outputs, cwd)
        try:
            return subprocess.CompletedProcess(command, process.wait(240), *(file.read_text() for file in outputs))
        finally:
            process.kill()


def http_get(address, path, headers=None):
    try:
        with DIRECT.open(urllib.request.Request(f"http://{address}{path}", headers=headers or {}), timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def point(n):
    """The same point for the same number, whenever it is asked for."""
    return {"id": n, "vector": _thousand(n // 1000)[n % 1000], "category": "abcd"[n % 7 % 4], "payload": {"n": n}}


@cache
def _thousand(seed):
    return np.random.default_rng(seed).normal(size=(1000, 4)).tolist()


def point_messages(count, first=0, partitions=1):
    for n in range(first, first + count):
        yield Outgoing(str(n).encode(), msgspec.json.encode(point(n)), partition=n % partitions)


class Instance:
    def __init__(self, flags, folder, env=None, launcher=("-m", "farflung"), *, forked=False):
        self.folder, self.http = folder, f"127.0.0.1:{free_port()}"
        self._log = folder.parent / f"{folder.name}-{uuid.uuid4().hex[:6]}.log"
        command = [*launcher, "serve", "--state-dir", folder, "--http", self.http, *map(str, flags)]
        with self._log.open("w") as log:
            if forked:
                self.process = Forked(command, environment(env), os.devnull, self._log)
            else:
                self.process = subprocess.Popen([sys.executable, *command], stderr=log, env=environment(env))

    @property
    def log(self):
        return self._log.read_text()

    def ready(self):
        until(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, 200)
        assert self.process.poll() is None, self.log
        return self

    def get(self, path, headers=None):
        return http_get(self.http, path, headers)

    def solution(self, query="wait_s=50"):
        return json.loads(self.get(f"/solution?{query}")[1])

    def samples(self, name):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {"".join(s.labels.values()): s.value for family in families for s in family.samples if s.name == name}

    def metric(self, name, label=""):
        return self.samples(name).get(label, 0)

    @property
    def partitions(self):
        return set(map(int, self.samples("farflung_lag_messages")))

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def refusal(self):
        """The last line of a service that stops by itself over bad input."""
        assert self.process.wait(200) == 2, self.log
        assert "Traceback" not in self.log
        return self.log.splitlines()[-1]

    def checkpoints(self):
        """Those of the edition that it wrote last."""
        newest = max(self.folder.glob("*.pieces"), key=lambda file: file.stat().st_mtime, default=Path())
        store = Store(self.folder, "".join(newest.stem.split("-")[2:]))
        sound = {partition: store.load(partition)[0] for partition in store.partitions()}
        return {partition: max(found, key=lambda one: one.header.rank) for partition, found in sound.items() if found}


class Rig(ExitStack):
    """One service name on a broker, with all that a test starts under it."""

    def __init__(self, brokers, folder, client="kafka-python", open_cluster=Cluster):
        super().__init__()
        self.folder = folder
        self.connection = Connection(brokers=brokers, name=f"test-{uuid.uuid4().hex[:10]}")
        self.topics, self.cluster = self.connection.topics, open_cluster(self.connection)
        self._quickest = open_cluster(self.connection.model_copy(update={"client": "confluent"}))
        self.flags = ["--brokers", brokers, "--name", self.connection.name, "--client", client]

    def launch(self, *flags, name="state", problem=PROBLEM, **options):
        quick = ["--checkpoint-seconds", 0.3, "--session-seconds", 4]
        instance = Instance(
            overridden([*self.flags, *quick, *problem], flags), self.folder / name, forked=True, **options
        )
        self.callback(lambda: print(f"--- {name} ---\n{instance.log}"))
        self.callback(instance.kill)
        return instance

    def serve(self, *flags, **options):
        return self.launch(*flags, **options).ready()

    @cached_property
    def admin(self):
        return self.enter_context(closing(self.cluster.admin()))

    @cached_property
    def producer(self):
        return self.enter_context(closing(self._quickest.producer(in_order=True)))

    @cached_property
    def client(self):
        return self.enter_context(Client(**self.connection.client_arguments))

    def create(self, topic, partitions=1, **settings):
        return self.admin.ensure(
            topic, NewTopic(partitions, {key.replace("_", "."): str(value) for key, value in settings.items()})
        )

    def publish(self, count, first=0, partitions=1):
        self.producer.write(self.topics.points, point_messages(count, first, partitions))

    def send(self, topic, *values):
        encoded = [value if isinstance(value, bytes) else json.dumps(value).encode() for value in values]
        self.producer.write(topic, [Outgoing(None, value) for value in encoded])

    def trim(self, starts, topic=None):
        """As retention would: each of these partitions then starts at its offset."""
        topic = topic or self.topics.points
        self.admin._client.delete_records({TopicPartition(topic, one): start for one, start in starts.items()})

    def query(self, **fields):
        return self.client.query(**{"wait_s": 50} | fields)

    def read(self, name):
        """All that a topic holds now, by partition."""
        topic = self.admin.describe(name)
        positions, ends = self.admin.starts(topic), self.admin.ends(topic)
        records = {partition: [] for partition in ends}
        with closing(self.cluster.consumer(name)) as consumer:
            consumer.assign(positions)
            deadline = time.monotonic() + 120
            while any(positions[partition] < end for partition, end in ends.items()):
                assert time.monotonic() < deadline
                polled = consumer.poll(0.1)
                positions |= polled.positions
                for partition, found in polled.records.items():
                    records[partition] += found
        return records

    def replies(self, count, topic=None):
        def enough():
            records = self.read(topic or self.topics.replies)[0]
            return records if len(records) >= count else None

        return [json.loads(record.value) for record in until(enough)]


on_both_clients = pytest.mark.parametrize("client", ["kafka-python", "confluent"])
