"""Other people's Kafka software gets answers from the service."""

import asyncio
import json
import subprocess
from pathlib import Path

import pytest
from faststream import Context
from faststream.kafka import KafkaBroker

from farflung.broker.java import fetch_with_maven, find_java
from farflung.messages.record import Outgoing
from tests.support.programs import needs
from tests.support.service import until

REQUEST = {"k": 2, "wait_s": 50}


@pytest.fixture
def line(service):
    service.client.publish([[0, 0], [1, 0], [5, 0]], ids=["left", "middle", "right"])
    return service


def chosen(reply):
    return {point["id"] for point in reply["points"]}


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_springs_replying_template_on_a_partition_of_its_own(line, tmp_path):
    needs("mvn")
    needs("javac")
    assert fetch_with_maven([("org.springframework.kafka", "spring-kafka", "3.3.10")], tmp_path / "jars") is None
    topic = line.create(f"{line.topics.replies}.spring", 16).name
    java = [
        find_java(),
        "-XX:TieredStopAtLevel=1",
        "-cp",
        tmp_path / "jars" / "*",
        Path(__file__).with_name("Ask.java"),
    ]
    reply = output_of(*java, line.connection.brokers, line.topics.control, topic, 11, json.dumps(REQUEST))
    assert chosen(json.loads(reply)) == {"left", "right"}


def test_faststream_gets_answers_and_errors_under_its_correlation_ids(line):
    topic = line.create(f"{line.topics.replies}.faststream").name

    async def converse():
        broker, received = KafkaBroker(line.connection.brokers, logger=None), asyncio.Queue()

        @broker.subscriber(topic, auto_offset_reset="earliest")
        async def hear(reply: dict, correlation_id: str = Context("message.correlation_id")):
            await received.put((correlation_id, reply))

        async with broker:
            await broker.start()
            await broker.publish({"id": "far", "vector": [9, 0]}, line.topics.points, key=b"far")
            for name, request in {"good": REQUEST, "bad": {"k": "two"}}.items():
                await broker.publish(request, line.topics.control, reply_to=topic, correlation_id=name)
            return dict([await asyncio.wait_for(received.get(), 60) for _ in range(2)])

    replies = asyncio.run(converse())
    assert (chosen(replies["good"]), replies["bad"]["status"]) == ({"left", "far"}, "error")


def test_kcat_deletes_a_point_asks_and_reads_the_answer(line):
    kcat = [needs("kcat"), "-b", line.connection.brokers, "-X", "partitioner=murmur2_random"]
    topic = line.create(f"{line.topics.replies}.kcat").name
    output_of(*kcat, "-P", "-t", line.topics.points, "-K:", "-Z", input="right:\n")
    output_of(*kcat, "-P", "-t", line.topics.control, "-H", f"reply_to={topic}", input=json.dumps(REQUEST))
    assert chosen(json.loads(output_of(*kcat, "-C", "-t", topic, "-o", "beginning", "-c", 1))) == {"left", "middle"}


def test_headers_are_held_to_the_rules_of_reply_to(service):
    topics = service.topics
    bad = {
        "may not name": [("kafka_replyTopic", topics.points.encode())],
        "may not name " + topics.replies: [("reply_to", topics.replies.encode() + b" \xff")],
        "does not exist": [("reply_to", topics.replies.encode() + b".gone")],
        "does not have": [("kafka_replyTopic", topics.replies.encode()), ("kafka_replyPartition", b"\0\0\0\1")],
    }
    requests = [Outgoing(None, b"{}", [*headers, ("correlation_id", why.encode())]) for why, headers in bad.items()]
    service.producer.write(topics.control, requests)

    def errors():
        replies = {dict(one.headers).get("correlation_id"): one.value for one in service.read(topics.replies)[0]}
        found = {why.decode(): json.loads(reply)["message"] for why, reply in replies.items() if why}
        return found if found.keys() == bad.keys() else None

    assert [why for why, message in until(errors).items() if why not in message] == []
