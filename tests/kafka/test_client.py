"""The Python client and the commands that use it, against a running service."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from farflung.core.errors import InputError
from farflung.kafka.admin import Admin
from farflung.kafka.client import Client
from farflung.kafka.errors import UnavailableError
from farflung.messages.record import Outgoing
from tests.support.service import environment, farflung


def ids_of(reply):
    return {point.id for point in reply.points}


@pytest.mark.parametrize("library", ["kafka-python", "confluent"])
def test_updates_and_deletes_find_their_points_across_formats(service, library):
    ids, line = np.arange(30), np.column_stack([np.arange(30), np.zeros(30)])
    with Client(brokers=service.connection.brokers, name=service.connection.name, client=library) as client:
        client.publish(line + 1000, ids, format="json")
        client.publish(line - 1000, ids, format="base64")
        client.publish(line, ids, ["a"] * 30, scores=ids / 2, payloads=[{"n": n} for n in range(30)], format="arrow")
        reply = client.query(k=2)
        assert (reply.value, reply.kept) == (29, 30)
        last = max(reply.points, key=lambda point: point.id)
        assert (last.id, last.categories, last.score, last.payload) == (29, ["a"], 14.5, {"n": 29})
        client.delete(range(3, 30))
        assert ids_of(client.query(k=2, exclude=np.array([0]))) == {1, 2}


def test_a_request_does_not_take_an_earlier_reply_that_has_its_id(service):
    service.query(k=1)
    so_far = len(service.replies(1))
    service.send(service.topics.control, {"request_id": "again", "k": 1})
    service.replies(so_far + 1)
    assert service.query(request_id="again", k=2).k == 2


def test_a_bad_row_reaches_the_rejects_topic_alone(service):
    service.client.publish([[0, 0], [1, 1]], payloads=[None, "x" * 500_000], format="arrow")
    (point,) = service.query().points
    (reject,) = service.read(service.topics.rejects)[0]
    headers = {name: value.decode() for name, value in reject.headers}
    assert point.id == f"{headers['farflung.partition']}:{headers['farflung.offset']}:0"
    assert (headers["farflung.row"], json.loads(reject.value)["vector"]) == ("1", [1, 1])


def test_points_that_came_without_ids_are_deleted_by_the_ids_in_replies(service):
    service.producer.write(
        service.topics.points, [Outgoing(None, b'{"vector": [%d, 0]}' % n, None, n) for n in range(3)]
    )
    service.client.delete(ids_of(service.query()))
    assert service.query().points == []


def test_mistakes_are_named_before_anything_is_sent(service):
    client, seen = service.client, service.query().seen
    for says, mistake in {
        '"broker" is not a setting': lambda: Client(broker="x"),
        "row 1: the vector holds NaN": lambda: client.publish([[0, 0], [np.nan, 0]]),
        "one entry for each": lambda: client.publish([[0, 0]], payloads=[1, 2]),
        "format must be one of": lambda: client.publish([[0, 0]], format="avro"),
        "a collection of ids": lambda: client.delete("a1"),
        '"kk" is not a known field': lambda: client.query(kk=1),
    }.items():
        with pytest.raises(InputError, match=says):
            mistake()
    assert service.query().seen == seen


def test_publish_writes_arrow_and_query_narrows_the_window(service, tmp_path):
    (tmp_path / "new.csv").write_text("id,x,y\na,0,0\nb,1,0\n")
    published = farflung("publish", tmp_path / "new.csv", "--vector", "x,y", "--format", "arrow", *service.flags)
    assert published.returncode == 0, published.stderr
    old = Outgoing(b"old", b'{"vector": [9, 9]}', timestamp=int(1000 * (time.time() - 1800)))
    service.producer.write(service.topics.points, [old])
    assert ids_of(service.query()) == {"a", "b", "old"}
    reply = json.loads(farflung("query", "--window", "20m", "--json", *service.flags).stdout)
    assert {point["id"] for point in reply["points"]} == {"a", "b"}


def test_publish_warns_of_rows_that_quotas_would_reject(service, tmp_path):
    (tmp_path / "new.csv").write_text("id,x,y,outlet\na,0,0,Post\nb,1,0,\n")
    flags = ["publish", tmp_path / "new.csv", "--vector", "x,y", *service.flags]
    assert '"outlet" is empty in 1 of the rows' in farflung(*flags, "--category", "outlet").stderr
    assert "Warning" not in farflung(*flags).stderr


def test_follow_starts_at_the_latest_answer_and_goes_on_until_interrupted(service):
    service.client.publish([[0, 0]], ["first"])
    next(reply for reply in service.client.follow() if ids_of(reply) == {"first"})
    command = [sys.executable, "-m", "farflung", "query", "--follow", "--json", *service.flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as process:
        try:
            shown = ({point["id"] for point in json.loads(line)["points"]} for line in process.stdout)
            assert next(shown) == {"first"}
            service.client.publish([[1, 0]], ["second"])
            assert next(shown) == {"first", "second"}
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert "takes no --k" in farflung("query", "--follow", "--k", 2).stderr


@pytest.mark.parametrize("command", ["--help", "query"])
def test_help_and_query_load_none_of_the_numerical_libraries(service, command):
    done = farflung(command, *service.flags * (command == "query"), env={"PYTHONPROFILEIMPORTTIME": "1"}, input="")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, loaded & {"typer", "numba", "numpy", "pyarrow", "scipy"}) == (0, {"typer"})


def test_publish_and_query_wait_for_a_new_leader_but_not_for_ever(service, monkeypatch):
    describe, outages = Admin.describe, []

    def failing(admin, name):
        if outages:
            raise outages.pop()
        return describe(admin, name)

    monkeypatch.setattr(Admin, "describe", failing)
    monkeypatch.setattr("farflung.kafka.client._READ_ON_SECONDS", 0)  # so that every request looks its topic up
    outages.append(UnavailableError("No leader."))
    service.client.publish([[0, 0], [1, 1]], ["a", "b"])
    outages.append(UnavailableError("No leader."))
    assert ids_of(service.client.query(k=2)) == {"a", "b"}

    monkeypatch.setattr("farflung.kafka.client._GRACE_SECONDS", 0)
    outages += [UnavailableError("No leader.")] * 2
    with pytest.raises(UnavailableError, match="No leader"):
        service.client.query(wait_s=0)
    monkeypatch.undo()
