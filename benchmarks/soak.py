"""Five million points, three instances and 50 random kills, against an undisturbed run over the same topic."""

import random
import shutil
import tempfile
import time
from pathlib import Path

from benchmarks import streams
from benchmarks.report import table
from farflung.kafka.provision import any_kafka
from tests.support.service import Instance, Rig, until

COUNT, KILLS, PARTITIONS = 5_000_000, 50, 6


def outcome(rig, instances):
    """The final answer, and the bytes of each partition's summary."""
    until(lambda: instances[0].ready().solution("wait_s=30")["lag"] == 0, 1800)
    reply = rig.query().model_dump(exclude={"request_id"})
    for instance in instances:
        instance.ready().stop()
    found = [stored for instance in instances for stored in instance.checkpoints().values()]
    return reply, {one.header.partition: bytes(one.body) for one in sorted(found, key=lambda one: one.header.rank)}


def launch(rig, name, topic):
    flags = ["--points-topic", topic, "--instance-id", name, "--checkpoint-seconds", 1]
    instance = Instance([*rig.flags, *streams.PROBLEM, *flags], rig.folder / name)
    rig.callback(instance.kill)
    return instance


def run():
    chance, began = random.Random(0), time.perf_counter()
    with any_kafka(None, print) as address, tempfile.TemporaryDirectory() as folder:
        with Rig(address, Path(folder)) as rig:
            topic = rig.create(rig.topics.points, PARTITIONS).name
            instances, wiped = {name: launch(rig, name, topic) for name in "abc"}, 0
            for kill in range(KILLS):
                victim = instances[name := chance.choice("abc")].ready()
                share, batches = COUNT // KILLS, chance.randrange(1, COUNT // KILLS // streams.AT_ONCE)
                streams.publish(rig.writer, topic, kill * share, batches * streams.AT_ONCE, PARTITIONS)
                victim.kill()
                if chance.random() < 0.2:
                    shutil.rmtree(victim.folder)
                    wiped += 1
                instances[name] = launch(rig, name, topic)
                streams.publish(
                    rig.writer,
                    topic,
                    kill * share + batches * streams.AT_ONCE,
                    share - batches * streams.AT_ONCE,
                    PARTITIONS,
                )
            reply, summaries = outcome(rig, list(instances.values()))
        with Rig(address, Path(folder)) as calm:
            calm_reply, calm_summaries = outcome(calm, [launch(calm, "calm", topic)])
    same = reply == calm_reply, summaries == calm_summaries and len(summaries) == PARTITIONS
    row = table("Kills", "With the disk wiped", "`seen`", "Same answer", "Same bytes", "Minutes")
    row(KILLS, wiped, f"{reply['seen']:,}", *same, f"{(time.perf_counter() - began) / 60:.1f}")
    if not all(same) or reply["seen"] != COUNT:
        raise SystemExit("The disturbed run differs from the undisturbed one.")
