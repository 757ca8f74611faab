"""Five million points, three instances and 50 random kills, against an undisturbed run over the same topic."""

import random
import shutil
import tempfile
import time
from pathlib import Path

from benchmarks import streams
from benchmarks.report import table
from farflung.broker.local import any_kafka
from farflung.core.storage.encoding import to_bytes
from tests.support.service import Instance, Rig, overridden, until

COUNT, KILLS, PARTITIONS = 5_000_000, 50, 6


def outcome(rig, instances):
    """The final answer, and the bytes of each partition's summary."""
    until(lambda: instances[0].ready().solution("wait_s=30")["lag"] == 0, 1800)
    reply = rig.query().model_dump(exclude={"request_id"})
    for instance in instances:
        instance.ready().stop()
    found = [stored for instance in instances for stored in instance.checkpoints().values()]
    return reply, {
        one.header.partition: to_bytes(one.decode(None).summary)
        for one in sorted(found, key=lambda one: one.header.rank)
    }


def launch(rig, name, topic, *flags):
    flags = ["--points-topic", topic, "--instance-id", name, "--checkpoint-seconds", 1, *flags]
    instance = Instance(overridden([*rig.flags, *streams.PROBLEM], flags), rig.folder / name)
    rig.callback(instance.kill)
    return instance


def as_undisturbed(rig, topic, reply, summaries):
    """Whether the answer, and whether the bytes, are those of one new instance that reads the whole topic."""
    with Rig(rig.connection.brokers, rig.folder) as calm:
        calm_reply, calm_summaries = outcome(calm, [launch(calm, "calm", topic)])
    return reply == calm_reply, summaries == calm_summaries and len(summaries) == PARTITIONS


def conclude(columns, published, seen, same, began):
    """Print the run's own columns beside the comparison, and fail on any difference."""
    row = table(*columns, "`seen`", "Same answer", "Same bytes", "Minutes")
    row(*columns.values(), f"{seen:,}", *same, f"{(time.perf_counter() - began) / 60:.1f}")
    if not all(same) or seen != published:
        raise SystemExit("The disturbed run differs from the undisturbed one.")


def run():
    chance, began = random.Random(0), time.perf_counter()
    with any_kafka(None, print) as address, tempfile.TemporaryDirectory() as folder:
        with Rig(address, Path(folder)) as rig:
            topic = rig.create(rig.topics.points, PARTITIONS).name
            instances, wiped = {name: launch(rig, name, topic) for name in "abc"}, 0
            for kill in range(KILLS):
                victim = instances[name := chance.choice("abc")].ready()
                share, batches = COUNT // KILLS, chance.randrange(1, COUNT // KILLS // streams.AT_ONCE)
                streams.publish(rig.producer, topic, kill * share, batches * streams.AT_ONCE, PARTITIONS)
                victim.kill()
                if chance.random() < 0.2:
                    shutil.rmtree(victim.folder)
                    wiped += 1
                instances[name] = launch(rig, name, topic)
                streams.publish(
                    rig.producer,
                    topic,
                    kill * share + batches * streams.AT_ONCE,
                    share - batches * streams.AT_ONCE,
                    PARTITIONS,
                )
            reply, summaries = outcome(rig, list(instances.values()))
        same = as_undisturbed(rig, topic, reply, summaries)
    conclude({"Kills": KILLS, "With the disk wiped": wiped}, COUNT, reply["seen"], same, began)
