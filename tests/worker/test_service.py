"""One service on a real broker, as its users meet it."""

import json
import time

import numpy as np
import pytest

from farflung.messages import limits
from farflung.messages.record import Outgoing
from tests.support.service import farflung, point, until
from tests.support.undisturbed import assert_undisturbed

CITIES = ["--k", "3", "--metric", "haversine", "--cap", "1"]


def test_it_makes_its_topics_answers_reports_and_stops_cleanly(rig):
    service = rig.serve("--partitions", 3, "--checkpoint-seconds", 3600)
    assert all(map(rig.admin.describe, rig.topics.all))
    empty = rig.query()
    assert (empty.status, empty.points, empty.message) == ("partial", [], "No points have been seen yet.")

    rig.publish(7000, partitions=3)
    reply = rig.query(k=3, objective="tree", request_id=17)
    assert (reply.request_id, reply.status, len(reply.points), reply.seen) == (17, "ok", 3, 7000)
    assert reply.offsets == {"0": 2334, "1": 2333, "2": 2333}
    assert service.samples("farflung_points_total")["accepted"] == 7000
    assert service.metric("farflung_checkpoint_lag_messages", "0") == 2334
    assert 0 < service.metric("farflung_centers", "1") <= 64 < service.metric("farflung_delegates", "1")
    assert service.metric("farflung_radius", "2") > 0
    assert service.metric("farflung_request_duration_seconds_count") == 2
    until(
        lambda: (
            0
            < service.metric("farflung_solution_value", "min")
            < service.metric("farflung_solution_upper_bound", "min")
        )
    )

    assert service.stop() == 0
    assert len(service.log.splitlines()) < 15
    inventory = json.loads(farflung("inspect", service.folder, "--json").stdout)["checkpoints"]
    assert [(entry["partition"], entry["offset"], entry["seen"]) for entry in inventory] == [
        (0, 2334, 2334), (1, 2333, 2333), (2, 2333, 2333)
    ]  # fmt: skip
    again = rig.serve()
    assert_undisturbed(rig, [again], 7000, 3)
    assert again.metric("farflung_points_total", "accepted") == 0
    assert again.metric("farflung_checkpoint_last_success_timestamp_seconds") > time.time() - 60


def test_bad_points_go_to_the_rejects_topic_and_stop_nothing(rig):
    service = rig.serve(problem=CITIES)
    bad = {
        b'{"vector": [1, 2': "not JSON",
        b'{"vector": [1, 2, 3], "category": "a"}': "has 3 numbers",
        b'{"vector": [NaN, 2], "category": "a"}': "NaN",
        b'{"vector": [91, 2], "category": "a"}': "latitude 91",
        b'{"vector": [1, 2]}': "no category",
        b'{"vector": [1, 2], "categories": ["a", "b"]}': "2 categories",
        b"\xff\x00\n": "not JSON",
    }
    rig.send(rig.topics.points, {"vector": [0, 0], "category": "a"}, *bad, {"vector": [0, 90], "category": "b"})
    reply = rig.query()
    assert (reply.status, reply.seen, [point.id for point in reply.points]) == ("partial", 2, ["0:0", "0:8"])
    assert reply.value == pytest.approx(10007.557)
    rejects = rig.read(rig.topics.rejects)[0]
    assert [record.value for record in rejects] == list(bad)
    for offset, (record, reason) in enumerate(zip(rejects, bad.values(), strict=True), 1):
        headers = {name: value.decode() for name, value in record.headers}
        assert reason in headers.pop("farflung.reason")
        assert headers == {
            "farflung.topic": rig.topics.points,
            "farflung.partition": "0",
            "farflung.offset": str(offset),
        }
    assert service.metric("farflung_points_total", "rejected") == len(bad)
    assert service.log.count("Rejected") == 3  # only the first few kinds are logged


def test_a_reject_too_large_for_its_topic_is_cut_and_says_so(rig):
    rig.create(rig.topics.rejects, max_message_bytes=100_000)
    rig.serve()
    rig.send(rig.topics.points, b"x" * 500_000, *[b"y" * 40_000] * 8)
    assert rig.query().lag == 0
    rejects = {dict(record.headers)["farflung.offset"]: record for record in rig.read(rig.topics.rejects)[0]}
    assert dict(rejects[b"0"].headers)["farflung.truncated"] == b"500000"
    assert [rejects[str(offset).encode()].value for offset in range(1, 9)] == [b"y" * 40_000] * 8


def test_a_tombstone_withdraws_a_point_from_answers_and_checkpoints_for_good(rig):
    service = rig.serve("--instance-id", "only")
    rig.publish(5000)
    withdrawn = [one.id for one in rig.query().points] + [0]  # the first point is a center
    rig.producer.write(rig.topics.points, [Outgoing(str(point_id).encode(), None) for point_id in withdrawn])
    after = rig.query()
    assert (after.status, after.seen) == ("ok", 5000)
    assert not {point.id for point in after.points} & set(withdrawn)
    assert service.metric("farflung_points_total", "deleted") == len(withdrawn)
    until(lambda: service.metric("farflung_checkpoint_lag_messages", "0") == 0)
    stored = service.checkpoints()[0]
    saved = b"".join(stored.pieces[digest] for digest in stored.piece_digests)
    is_saved = [
        np.array(point(n)["vector"]).tobytes() in saved for n in [*withdrawn, *(one.id for one in after.points)]
    ]
    assert is_saved == [False] * len(withdrawn) + [True] * len(after.points)
    service.kill()
    rig.serve("--instance-id", "only")
    assert rig.query().points == after.points


def test_bad_requests_get_error_replies(rig):
    rig.serve()
    bad = {
        b"{": "not JSON",
        b'{"request_id": "b", "k": "3"}': '"k"',
        b'{"request_id": "c", "k": 6}': "at most 5",
        b'{"request_id": "d", "objective": "max"}': "one of sum",
        b'{"request_id": "e", "kk": 1}': '"kk" is not a known field',
        b'{"request_id": "f", "search_s": 1e9}': "less than or equal to 60",
        b'{"request_id": "g", "reply_to": "payments"}': "may not name payments",
        json.dumps({"request_id": "h", "reply_to": rig.topics.replies + ".gone"}).encode(): "does not exist",
    }
    rig.send(rig.topics.control, *bad, {})
    *errors, last = rig.replies(len(bad) + 1)
    assert [reply["request_id"] for reply in errors] == [None, *"bcdefgh"]
    for reply, reason in zip(errors, bad.values(), strict=True):
        assert reply["status"] == "error"
        assert reason in reply["message"]
    assert last["status"] == "partial"


def test_reply_to_follows_the_allow_list_but_never_reaches_the_services_own_topics(rig):
    mine = rig.create(f"{rig.connection.name}.mine").name
    rig.serve("--reply-topics", "*")
    rig.publish(10)
    assert rig.query(reply_to=mine).seen == 10
    own = [f"{rig.connection.name}.{kind}" for kind in ("points", "control", "rejects", "state", "solutions")]
    rig.send(rig.topics.control, *({"reply_to": topic} for topic in own))
    assert all("may not name" in reply["message"] for reply in rig.replies(5))


def test_a_token_from_a_file_guards_the_answers_and_is_not_logged(rig):
    (rig.folder / "token").write_text("hunter2\n")
    service = rig.serve("--http-token-file", rig.folder / "token")
    assert [service.get("/solution", header)[0] for header in ({}, {"Authorization": "Bearer hunter2"})] == [401, 200]
    assert "hunter2" not in service.log


def test_requests_too_old_for_anyone_to_be_waiting_are_skipped(rig):
    rig.create(rig.topics.control)
    for request_id, age, wait_s in [("old", 200, 0), ("patient", 200, 100), ("fresh", 100, 0)]:
        value = json.dumps({"request_id": request_id, "wait_s": wait_s}).encode()
        rig.producer.write(rig.topics.control, [Outgoing(None, value, timestamp=int(1000 * (time.time() - age)))])
    rig.serve()
    assert [reply["request_id"] for reply in rig.replies(2)] == ["patient", "fresh"]


def test_a_reply_too_large_for_the_broker_comes_without_payloads(rig):
    service = rig.serve("--summary-mb", 4096)
    rig.send(rig.topics.points, *({"vector": [n, 0, 0, 0], "category": n, "payload": "x" * 400_000} for n in range(5)))
    reply = rig.query()
    assert (reply.status, [point.payload for point in reply.points]) == ("ok", [None] * 5)
    assert "too large" in reply.message
    assert len(service.solution()["points"][0]["payload"]) == 400_000


def test_the_deepest_payload_that_is_accepted_comes_back(rig):
    rig.serve()
    payload = json.loads("[" * 199 + "]" * 199)
    rig.send(rig.topics.points, {"vector": [1, 2, 3, 4], "category": "a", "payload": payload})
    assert rig.query().points[0].payload == payload


def test_floods_of_requests_and_bad_messages_do_not_starve_consuming(rig):
    service = rig.serve()
    rig.send(rig.topics.control, *({"request_id": n, "gamma": n / 1e6} for n in range(400)))
    rig.send(rig.topics.points, *[b"junk"] * 20_000)
    rig.publish(5000)
    until(lambda: service.metric("farflung_points_total", "accepted") == 5000)
    assert sorted(reply["request_id"] for reply in rig.replies(400)) == list(range(400))


def test_the_limits_in_the_docs_are_within_reach_singly(rig):
    rig.serve(problem=["--k", "5", "--dim", "4096", "--matroid", "transversal"])
    categories = [[f"{n}-{m}" for m in range(limits.CATEGORIES_PER_POINT)] for n in range(100)]
    vectors = np.random.default_rng(0).random((100, 4096)).tolist()
    points = [{"vector": v, "categories": c, "payload": "x" * 2**16} for v, c in zip(vectors, categories, strict=True)]
    rig.send(rig.topics.points, *points)
    reply = rig.query()
    assert (reply.status, reply.seen, len(reply.points[0].payload)) == ("ok", 100, 2**16)


def test_it_serves_k_of_1000(rig):
    rig.serve(problem=["--k", "1000", "--dim", "4"])
    rig.publish(2500)
    assert len({point.id for point in rig.query().points}) == 1000


def test_an_existing_topic_is_read_by_the_fields_that_are_named(rig):
    topic = rig.create(f"{rig.connection.name}-sites").name
    rig.serve("--points-topic", topic, "--vector", "lat,lon", "--id", "code", "--category", "land", problem=CITIES)
    sites = [{"code": 7, "lat": 0, "lon": 0, "land": "a"}, {"lat": 0, "lon": 180, "land": "b"}]
    rig.producer.write(topic, [Outgoing(b"key", json.dumps(site).encode()) for site in sites])
    assert [(point.id, point.categories) for point in rig.query(k=2).points] == [(7, ["a"]), ("key", ["b"])]


def test_an_oracle_is_loaded_by_name_and_survives_a_restart(rig, tmp_path):
    (tmp_path / "rules.py").write_text("def one_odd(ids):\n    return sum(n % 2 for n in ids) <= 1\n")
    options = {
        "problem": ["--k", "4", "--dim", "4", "--matroid", "rules:one_odd"],
        "env": {"PYTHONPATH": str(tmp_path)},
    }
    service = rig.serve(**options)
    rig.publish(2500)
    before = rig.query()
    assert sum(point.id % 2 for point in before.points) <= 1
    assert service.stop() == 0
    rig.serve(**options)
    assert rig.query().points == before.points
