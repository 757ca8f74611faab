"""Groups in the service: messages, limits, checkpoints in pieces, and a real broker."""

import json
from itertools import islice
from pathlib import Path
from random import Random
from urllib.parse import urlencode

import numpy as np
import pytest

import farflung as ff
from farflung.core.coreset.groups import Groups
from farflung.core.storage.pieces import Joiner, Splitter, to_bytes
from farflung.state.checkpoint import Checkpoint
from farflung.state.snapshots import Assembler, Snapshot
from farflung.state.store import Store, inventory
from farflung.worker.partition import key_index
from farflung.worker.partition.admission import GroupLimits
from tests.support.partition import ROOMY, Partition
from tests.support.service import farflung, until

BLANK = Groups(ROOMY, ("g",))
HEADER = Partition().checkpoint.header


def grouped(**options):
    return Partition(BLANK, group_by="g", **options)


def groups_in(partition):
    points = partition.checkpoint.summary.held()
    return {point: json.loads(key)["g"] for point, key in zip(points.keys(), points.group_keys(), strict=True)}


@pytest.mark.parametrize("bulk", [True, False])
def test_a_group_is_read_wherever_a_message_has_it_and_a_message_without_one_is_rejected(bulk):
    point = {"vector": [1, 2]}
    forms = [{"g": "a"}, {"g": 7}, {"g": 7.0}, {"g": True}, {"groups": {"g": "b"}}, {"payload": {"g": "c"}}]
    values = [point | form for form in forms] + [{"op": "c", "after": point | {"g": "d"}}]
    values += [point | form for form in ({}, {"g": None}, {"g": ""}, {"g": [1]}, {"g": "x" * 2000})]
    partition = grouped(bulk=bulk).send(*((b"%d" % n, value) for n, value in enumerate(values)))
    assert list(groups_in(partition).values()) == ["a", "7", "7", "true", "b", "c", "d"]
    assert ['"g"' in reason for reason in partition.rejects] == [True] * 5


def test_a_point_past_max_groups_is_rejected_until_a_group_has_emptied():
    partition = grouped(limits=GroupLimits(2, 100))
    partition.send(
        *((point.encode(), {"vector": [1, 2], "g": group}) for point, group in ("1a", "2b", "3c", "4a", "2c"))
    )
    assert groups_in(partition) == {"1": "a", "4": "a"}
    assert ["--max-groups" in reason for reason in partition.rejects] == [True, True]
    assert groups_in(partition.send((b"3", {"vector": [1, 2], "g": "c"})))["3"] == "c"


def test_a_large_group_that_holds_nothing_stays_listed_but_gives_up_its_place():
    tiny = Groups(ff.StreamCoreset(2, clusters=1, block_size=4, contenders=0)._state, ("g",))
    partition = Partition(tiny, group_by="g", limits=GroupLimits(1, 100))
    partition.send(*((b"%d" % n, {"vector": [n, 0], "g": "a"}) for n in range(40))).send(
        *((b"%d" % n, None) for n in range(40))
    )
    assert [own[:2] for own in partition.checkpoint.summary.counts.values()] == [(40, 0)]
    assert groups_in(partition.send((b"x", {"vector": [1, 2], "g": "b"}))) == {"x": "b"}


def test_a_flood_of_groups_stays_within_the_budget():
    partition = grouped(limits=GroupLimits(10**6, 1))
    for first in range(0, 3000, 1000):
        partition.send(
            *((b"%d" % n, {"vector": [1, 2], "g": n, "payload": "x" * 600}) for n in range(first, first + 1000))
        )
    assert 500 < len(groups_in(partition)) == 3000 - len(partition.rejects) < 2**20 / 600
    assert "--summary-mb" in partition.rejects[0]


def test_tombstones_find_keys_that_were_set_aside_in_layers(monkeypatch):
    monkeypatch.setattr(key_index, "_MAX_RECENT", 3)
    partition, random, live = grouped(), Random(0), {}
    for _ in range(60):
        point, key = str(random.randrange(30)), f"key-{random.randrange(12)}"
        if random.random() < 0.15:
            partition.send((key.encode(), None))
            live = {one: own for one, own in live.items() if own != key}
        else:
            live[point] = random.choice([key, key, point])
            partition.send((live[point].encode(), {"id": point, "vector": [1, 2], "g": "a"}))
        assert groups_in(partition).keys() == live.keys()
    assert partition.checkpoint.older_keys


@pytest.mark.parametrize("window", [{}, {"window_s": 8000}])
def test_a_checkpoint_writes_only_what_changed_to_disk_and_to_the_topic(tmp_path, window):
    groups, random = ff.GroupedCoreset(2, block_size=256, clusters=8, contenders=1, **window), np.random.default_rng(0)
    store, splitter, assembler, joiner, chain, sizes = (
        Store(tmp_path),
        Splitter(),
        Assembler(),
        Joiner(None, None),
        [],
        [],
    )
    for offset, ids in enumerate([np.arange(8000), np.array([8000]), np.array([5]), np.array([8001])], 1):
        groups.update(
            random.normal(size=(len(ids), 32)), ids, groups={"g": ids % 500}, **({"times": ids} if window else {})
        )
        encoded = Checkpoint(HEADER.model_copy(update={"offset": offset}), groups._state).encoded(splitter)
        before = set(tmp_path.glob("*/*"))
        store.save(encoded)
        chain.append(snapshot := Snapshot.of(encoded, chain[-1] if chain else None))
        messages = [*snapshot.chunks(encoded), snapshot.manifest(encoded)]
        *_, from_topic = [assembler.take(*message) for message in messages]
        chain, outranked = assembler.review(chain)
        for key in outranked:
            assembler.take(key, None)
        on_disk = sum(file.stat().st_size for file in set(tmp_path.glob("*/*")) - before)
        sizes.append(max(on_disk, sum(len(value) for _, value in messages)))
        for one in (from_topic.decode(None, joiner), store.load(0)[0][0].decode(None)):
            assert to_bytes(one.summary) == groups.to_bytes()
    assert max(sizes[1:]) < sizes[0] / 15
    assert {file.name for file in tmp_path.glob("*/*")} == {
        name for one in store.load(0)[0] for name in one.piece_digests
    }
    next(tmp_path.glob(f"*/{from_topic.piece_digests[-1]}")).write_bytes(b"torn")
    assert "damaged" in inventory(tmp_path)[0]["problem"]


def test_two_writers_never_remove_the_last_whole_snapshot_however_late_their_tombstones_come():
    states, groups = [], ff.GroupedCoreset(2, block_size=2)
    for offset in range(1, 9):
        groups.update([[offset]], groups={"g": offset % 3})
        states.append(Checkpoint(HEADER.model_copy(update={"offset": offset}), groups._state).encoded())

    def writer(reader, random):
        chain = []
        for encoded in states:
            chain, outranked = reader.review(chain) if chain else ([], [])
            yield from ((key, None) for key in outranked)
            if random.random() < 0.7 and reader.is_new(encoded.header):
                snapshot = Snapshot.of(encoded, chain[-1] if chain else None)
                yield from (*snapshot.chunks(encoded), snapshot.manifest(encoded))
                chain = [*chain, snapshot]

    for seed in range(150):
        random, log, readers, read = Random(seed), [], [Assembler(), Assembler()], [0, 0]
        writers, was_whole = {at: writer(reader, random) for at, reader in enumerate(readers)}, False
        while writers:
            at = random.choice(list(writers))
            for _ in range(random.randrange(1, 14)):
                if random.random() < 0.8:
                    for message in log[read[at] :]:
                        readers[at].take(*message)
                    read[at] = len(log)
                if not (message := next(writers[at], None)):
                    del writers[at]
                    break
                log.append(message)
            compacted, last = Assembler(), {key: place for place, (key, _) in enumerate(log)}
            is_whole = any([compacted.take(*log[place]) for place in sorted(last.values())])  # noqa: C419
            assert is_whole or not was_whole, seed
            was_whole = is_whole


def test_a_checkpoint_of_format_4_and_a_snapshot_of_format_2_open_whole():
    folder, assembler = Path(__file__).parent.parent / "stored", Assembler()
    lines = (folder / "state-topic-2.txt").read_text().splitlines()
    *_, from_topic = [assembler.take(key.encode(), bytes.fromhex(value)) for key, value in map(str.split, lines)]
    for one in (from_topic, *Store(folder / "checkpoint-4").load(0)[0]):
        opened = one.decode(None)
        assert (opened.header.rank, opened.header.rebuilt, opened.older_keys[0].names) == (
            (0, 43, 2, 0),
            9,
            {"41": "k"},
        )
        assert (opened.summary.seen, opened.summary.point("42").group_keys()) == (43, ['{"g":"é"}'])


def test_a_service_answers_filters_and_keeps_each_group_on_the_solutions_topic(rig):
    flags, problem = ["--group-by", "region,category", "--partitions", 2, "--push-seconds", 0.1], ["--k", 2, "--dim", 1]
    service = rig.serve(*flags, problem=problem)
    for first, form in zip((0, 6, 12), ("json", "base64", "arrow"), strict=True):
        ids = np.arange(first, first + 6)
        groups = {"region": np.where(ids % 2, "eu", "<b>us"), "category": ids % 3}
        rig.client.publish(ids[:, None], ids, groups=groups, format=form)

    def picks(**where):
        return sorted(point.id for point in rig.query(where=where).points)

    def pushed():
        last = {record.key.decode(): record.value for record in rig.read(rig.topics.solutions)[0]}
        return {
            key: value and sorted(point["id"] for point in json.loads(value)["points"]) for key, value in last.items()
        }

    assert (picks(), picks(region="eu"), picks(region="eu", category=[0, 2])) == ([0, 17], [1, 17], [3, 17])
    assert (rig.query(where={"region": "mars"}).status, "--group-by" in rig.query(where={"x": 1}).message) == (
        "partial",
        True,
    )
    shown = json.loads(
        farflung("query", "--json", "--where", "region=eu", "--where", "category=0,1", *rig.flags).stdout
    )
    assert (shown["seen"], shown["value"], service.solution("where=category=2")["value"]) == (6, 14, 15)
    page = json.loads(service.get("/groups?limit=4")[1])
    rest = json.loads(service.get("/groups?" + urlencode({"after": page["next"]}))[1])
    assert ([one["seen"] for one in page["groups"] + rest["groups"]], rest["next"]) == ([3] * 6, None)
    assert (service.metric("farflung_groups"), "us" in service.get("/metrics")[1].split('"')) == (6, False)
    key = '{"category":"0","region":"eu"}'
    until(lambda: len(pushed()) == 7 and pushed()[key] == [3, 15])
    assert {reply.group["category"] for reply in islice(rig.client.follow({"region": "eu"}), 3)} == {"0", "1", "2"}
    with pytest.raises(ff.InputError, match="--group-by"):
        next(rig.client.follow({"x": 1}))

    assert service.stop() == 0
    rig.client.delete([3, 9])
    rig.client.publish([[99]], [15], groups={"region": "eu", "category": 1})
    rig.serve(*flags, problem=problem, name="empty-disk")
    until(lambda: pushed()[key] is None and pushed()['{"category":"1","region":"eu"}'] == [1, 15])
