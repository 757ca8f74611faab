"""A changing world through a real broker: deletes, updates, windows, backfill, steering and pushed answers."""

import json
import time
from urllib.parse import urlencode

import numpy as np
import pytest

import farflung as ff
from farflung.messages.record import Outgoing
from tests.support.partition import without_times
from tests.support.service import farflung, until

STATIC = ["--instance-id", "only"]


def ids_in(reply):
    return [point["id"] for point in reply["points"]]


def churn(count, now):
    """Adds, updates and deletes, some of them late and some expired: (id, message or None, seconds)."""
    random = np.random.default_rng(0)
    for n, age in enumerate(random.choice([60, 1000, 2000, 9000], count, p=[0.7, 0.2, 0.05, 0.05])):
        point_id = int(random.integers(8000))
        point = {"id": point_id, "vector": random.normal(size=4).tolist(), "category": "abcd"[n % 4], "score": n % 9}
        yield point_id, None if random.random() < 0.1 else point, int(now - age)


def send(rig, changes):
    messages = (
        Outgoing(str(point_id).encode(), point and json.dumps(point).encode(), timestamp=int(1000 * seconds))
        for point_id, point, seconds in changes
    )
    rig.producer.write(rig.topics.points, messages)


@pytest.mark.parametrize("window", [[], ["--window", "1h"]], ids=["endless", "window"])
def test_sigkill_in_mid_stream_with_deletes_and_updates(rig, window):
    now, each = time.time(), 3000
    changes = list(churn(3 * each, now))
    for first in range(0, len(changes), each):
        service = rig.serve(*window, "--no-heal", "--checkpoint-seconds", 0.05, *STATIC)
        send(rig, changes[first : first + each])
        until(lambda service=service: service.metric("farflung_points_total", "deleted"))
        service.kill()
    service = rig.serve(*window, "--no-heal", *STATIC)

    quotas = ff.Partition(cap=2)
    expected = ff.WindowedCoreset(5, matroid=quotas, window_s=3600) if window else ff.StreamCoreset(5, matroid=quotas)
    for point_id, point, seconds in changes:
        if point:
            columns = ([point[name]] for name in ("vector", "id", "category", "score"))
            expected.update(*columns, **({"times": seconds, "now": now} if window else {}))
        else:
            expected.remove([point_id])
    for asked in [{}, {"relevance": 0.5}, *([{"window_s": 500}] if window else [])]:
        reply, answer = service.solution(urlencode({"wait_s": 50} | asked)), expected.solve(**asked)
        assert (ids_in(reply), reply["value"], reply["upper_bound"]) == (answer.ids, answer.value, answer.upper_bound)
        assert (reply["seen"], reply["kept"]) == (expected.seen, answer.kept)
    assert service.metric("farflung_wear_ratio", "0") == expected.wear > 0
    if not window:
        until(lambda: without_times(service.checkpoints()[0].decode(None).summary) == expected.to_bytes())


def test_points_expire_on_a_quiet_stream_and_the_solutions_topic_follows(rig):
    service = rig.serve("--window", "1h", "--push-seconds", 0.1, problem=["--k", 2, "--dim", 1])
    now = time.time()
    ages = {"fresh": 0, "late": 600, "fading": 3600 - 8, "expired": 4000, "from the future": -1000}
    send(rig, [(name, {"vector": [n]}, now - age) for n, (name, age) in enumerate(ages.items())])
    assert sorted(ids_in(service.solution())) == ["fading", "fresh"]
    assert ids_in(service.solution("window_s=300")) == ["fresh"]
    assert "the window is 3600 seconds" in service.solution("window_s=3601")["message"]
    assert [record.key for record in rig.read(rig.topics.rejects)[0]] == [b"from the future"]

    def pushed():
        records = rig.read(rig.topics.solutions)[0]
        assert {record.key for record in records} <= {b"default"}
        return [sorted(ids_in(json.loads(record.value))) for record in records]

    until(lambda: pushed()[-2:] == [["fading", "fresh"], ["fresh", "late"]])


def test_requests_steer_on_the_control_topic_over_http_and_from_the_command_line(rig):
    service = rig.serve(problem=["--k", 3, "--dim", 1])
    rig.send(rig.topics.points, *({"id": n, "vector": [n], "score": n % 2} for n in range(21)))
    whole = {"id": "new", "vector": [9.5], "payload": {"title": "pinned"}}
    asked = {"objective": "min", "include": [whole], "exclude": [0, "1"], "avoid": [[25]], "min_distance": 7}
    flags = ["--include", json.dumps(whole), "--exclude", "0,1", "--avoid", 25, "--min-distance", 7]
    rig.send(rig.topics.control, asked | {"wait_s": 30})
    replies = [
        *rig.replies(1),
        service.solution(urlencode(asked | {"include": json.dumps(whole), "avoid": "25", "wait_s": 30}, doseq=True)),
        json.loads(farflung("query", "--json", "--objective", "min", *flags, *rig.flags).stdout),
    ]
    for reply in replies:
        assert ids_in(reply) == [2, 17, "new"]
        assert reply["points"][2]["payload"] == whole["payload"]
    assert [point["score"] for point in service.solution("relevance=1")["points"]] == [1, 1, 1]
    assert "not held" in service.solution("include=99")["message"]
    assert "--window" in service.solution("window_s=5")["message"]
    until(lambda: service.metric("farflung_solution_value", "min") == 10)


def test_a_rebuild_is_not_worn_by_the_deletes_that_it_replays(rig):
    service = rig.serve("--no-heal")
    rig.publish(6000)
    rig.producer.write(rig.topics.points, [Outgoing(str(n).encode(), None) for n in range(3000)])
    rig.publish(1, 7)
    worn = service.solution()
    assert service.metric("farflung_wear_ratio", "0") > 0.3
    assert service.stop() == 0
    rebuilt = rig.serve("--rebuild")
    stored = until(lambda: (found := rebuilt.checkpoints()[0]).header.rebuilt and found)
    summary = stored.decode(None).summary
    assert (summary.seen, stored.header.offset) == (6001, 9001)
    assert summary.wear < 0.01  # 7 came back, which is an update
    assert {key for key in summary.held_keys if int(key) < 3000} == {"7"}
    assert rebuilt.solution()["value"] >= worn["value"]


def test_a_backfill_counts_once_and_deletes_and_updates_reach_it(rig):
    history, file = ff.StreamCoreset(2), rig.folder / "history.ff"
    history.update([[-100], [-50], [0], [50], [100]], ids=list("abcde"))
    file.write_bytes(history.to_bytes())
    flags, problem = ["--start-from", file, "--partitions", 2], ["--k", 2, "--dim", 1]
    assert "has k = 2, not 3" in rig.launch(*flags, problem=["--k", 3, "--dim", 1]).refusal()
    instances = [rig.launch(*flags, problem=problem, name=name) for name in "ab"]
    assert [ids_in(instance.ready().solution()) for instance in instances] == [["a", "e"]] * 2
    changes = [Outgoing(b"a", None, partition=0), Outgoing(b"e", b'{"vector": [1]}', partition=1)]
    rig.producer.write(rig.topics.points, [*changes, Outgoing(b"f", b'{"vector": [60]}', partition=0)])
    for instance in instances:
        reply = instance.solution()
        assert (ids_in(reply), reply["seen"], reply["kept"]) == (["b", "f"], 7, 5)
    assert [instance.stop() for instance in instances] == [0, 0]
    assert "start_from" in rig.launch(problem=problem, name="a").refusal()
    assert ids_in(rig.serve(*flags, problem=problem, name="empty-disk").solution()) == ["b", "f"]
