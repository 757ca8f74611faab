"""Checkpoints as bytes, as files and as chunks."""

import os
import struct
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import farflung as ff
from farflung.core.errors import FormatError
from farflung.core.storage.encoding import to_bytes
from farflung.core.storage.pieces import digest_of
from farflung.state import snapshots
from farflung.state.checkpoint import Checkpoint, Encoded, Header, StoredCheckpoint
from farflung.state.snapshots import Assembler, Snapshot
from farflung.state.store import Store, inventory
from farflung.worker.partition.names import names_of
from tests.support.partition import stored as stored_copy

STORED = Path(__file__).parent.parent / "stored"


def checkpoint(offset, generation=0, shift=0):
    summary = ff.StreamCoreset(2)
    summary.update(np.arange(offset)[:, None] + shift)
    header = Header(topic="t", topic_id="id", partition=3, generation=generation, offset=offset, skipped=0, settings={})
    return Checkpoint(header, summary._state)


def messages(saved):
    snapshot = Snapshot.of(encoded := saved.encoded())
    return [*snapshot.chunks(encoded), snapshot.manifest(encoded)]


def save(store, partition, data):
    store.save(Encoded(checkpoint(0).with_header(partition=partition).header, data, {}))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(snapshots, "CHUNK_BYTES", 400)


def test_a_checkpoint_and_a_snapshot_of_format_1_open_whole():
    assembler, lines = Assembler(), (STORED / "state-topic-1.txt").read_text().splitlines()
    *_, from_topic = [assembler.take(key.encode(), bytes.fromhex(value)) for key, value in map(str.split, lines)]
    for stored in (from_topic, StoredCheckpoint.parse((STORED / "checkpoint-1.bin").read_bytes(), "")):
        opened = stored.decode(None)
        points = opened.summary.view.points
        assert (opened.header.partition, opened.header.offset, opened.header.settings["dim"]) == (0, 3, 2)
        assert (points.ids.tolist(), points.vectors.tolist()) == (["a", 7], [[0.1, 2], [3, 4]])
        assert (points.categories.lists(), points.payloads.tolist()) == ([["x"], ["y"]], ['{"title":"é"}', None])


def test_a_checkpoint_of_format_5_and_a_snapshot_of_format_3_open_whole():
    assembler, lines = Assembler(), (STORED / "state-topic-3.txt").read_text().splitlines()
    *_, from_topic = [assembler.take(key.encode(), bytes.fromhex(value)) for key, value in map(str.split, lines)]
    (from_file,), _ = Store(STORED / "checkpoint-5").load(0)
    for opened in (from_topic.decode(None), from_file.decode(None)):
        header, point = opened.header, opened.summary.point("a")
        assert (header.rank, header.placed, header.timeline) == ((0, 3, 2, 7), {"first": None}, ((0, 0.5, 0.5),))
        assert (point.vectors.tolist(), point.times.tolist()) == ([[1, 2]], [0.5])
        assert opened.deletes.latest(names_of(["gone"], [None]))[0].tolist() == [2]


def test_a_checkpoint_of_format_6_and_a_snapshot_of_format_4_open_whole():
    found, lines = snapshots.Snapshots(), (STORED / "state-topic-4.txt").read_text().splitlines()
    for key, value in map(str.split, lines):
        found.take(key.encode(), bytes.fromhex(value))
    (from_file,), _ = Store(STORED / "checkpoint-6", "0123abcd").load(0)
    for stored in (found.of("0123abcd").bests()[0], from_file):
        summary = stored.decode(None).summary
        points = summary.view.points
        assert (stored.header.offset, summary.seen, sum(map(len, summary.pending))) == (5, 5, 1)
        assert sorted(zip(points.ids.tolist(), points.vectors.tolist(), strict=True)) == [
            (n, [n, n * n]) for n in range(5)
        ]


def test_every_truncation_is_refused():
    data = checkpoint(5).encoded().data
    for length in range(len(data)):
        with pytest.raises(FormatError):
            StoredCheckpoint.parse(data[:length], "")


@given(st.binary(max_size=200))
def test_any_bytes_after_the_magic_are_refused(tail):
    with pytest.raises(FormatError):
        StoredCheckpoint.parse(b"FFCHECKP" + tail, "")


def test_damage_under_a_valid_checksum_is_refused_or_gives_a_usable_checkpoint():
    """The envelope is sealed again after the damage, so that it reaches the header, the outline and each piece."""
    summary = ff.StreamCoreset(2, matroid=ff.Partition(cap=1), clusters=2, block_size=4, contenders=1)
    summary.update(np.random.default_rng(0).normal(size=(14, 2)), categories=list("ab") * 7)
    encoded, random, outcomes = (
        Checkpoint(checkpoint(14).header, summary._state).encoded(),
        np.random.default_rng(0),
        Counter(),
    )
    sound = {"": encoded.data} | {digest: encode() for digest, encode in encoded.pieces.items()}
    for name, place in ((name, place) for name, data in sound.items() for place in range(12, len(data) - 4)):
        damaged = bytearray(sound[name][:-4])
        damaged[place] ^= 1 << int(random.integers(8))
        parts = sound | {name: bytes(damaged) + struct.pack("<I", zlib.crc32(damaged))}
        try:
            opened = replace(StoredCheckpoint.parse(parts[""], ""), pieces=parts).decode(None)
        except FormatError as error:
            outcomes["checksum" if "does not match" in str(error) else "piece" if name else "header"] += 1
        else:
            assert len(opened.summary.view.points) <= 14
            assert to_bytes(stored_copy(opened).decode(None).summary) == to_bytes(opened.summary)
            outcomes["opened"] += 1
    assert outcomes["checksum"] == 0
    assert min(outcomes["header"], outcomes["piece"], outcomes["opened"]) > 50


def test_a_draft_is_synced_before_it_is_renamed_and_the_folder_after(tmp_path, monkeypatch):
    steps, store, real_replace = [], Store(tmp_path), os.replace
    save(store, 3, b"old")
    monkeypatch.setattr(
        os,
        "fsync",
        lambda fd: steps.append("folder" if os.fstat(fd).st_ino == tmp_path.stat().st_ino else os.fstat(fd).st_size),
    )
    monkeypatch.setattr(os, "replace", lambda old, new: steps.append(Path(new).suffix) or real_replace(old, new))
    save(store, 3, b"newer")
    assert steps == [5, ".previous", ".checkpoint", "folder"]
    assert [file.read_bytes() for file in store.files(3)] == [b"newer", b"old"]


def started_and_saved(folder, *contents):
    """Gives the modes of the folder and of all in it, by suffix."""
    store = Store(folder)
    store.lock()
    for data in contents:
        store.save(Encoded(checkpoint(0).header, data, {digest_of(data): lambda data=data: data}))
    os.close(store._lock)
    return {(path.suffix, path.stat().st_mode & 0o777) for path in (folder, *folder.rglob("*"))}


PRIVATE_FILES = {("", 0o600), (".checkpoint", 0o600), (".previous", 0o600), (".pieces", 0o700)}


def test_a_state_folder_is_its_owners_alone_also_if_it_was_open_before(tmp_path):
    folder = tmp_path / "state"
    assert started_and_saved(folder, b"old", b"new") == PRIVATE_FILES | {("", 0o700)}
    (folder / "partition-3.draft").touch()
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o775 if path.is_dir() else 0o664)
    assert started_and_saved(folder) == PRIVATE_FILES | {("", 0o700), (".draft", 0o600)}


@pytest.mark.parametrize(("mode", "others"), [(0o755, ["notes.txt"]), (0o1777, [])])
def test_a_folder_that_serves_others_too_stays_open_but_its_checkpoints_do_not(tmp_path, mode, others):
    tmp_path.chmod(mode)
    for name in others:
        (tmp_path / name).touch()
        (tmp_path / name).chmod(0o644)
    untouched = {("", mode & 0o777), *((".txt", 0o644) for _ in others)}
    assert started_and_saved(tmp_path, b"old", b"new") == PRIVATE_FILES | untouched


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_a_volume_whose_root_belongs_to_another_user_works_and_its_checkpoints_are_private(
    tmp_path, monkeypatch, caplog
):
    """As under Kubernetes' fsGroup, where we may write only as a member of the group."""
    checkpoint(0)  # while the modules that this needs can still be read
    (tmp_path / "lost+found").mkdir(0o700)
    (tmp_path / "partition-9.previous").touch()
    (tmp_path / "partition-9.previous").chmod(0o660)
    tmp_path.chmod(0o2770)
    monkeypatch.chdir(tmp_path)
    os.seteuid(10001)
    try:
        modes = started_and_saved(Path(), b"old", b"new")
    finally:
        os.seteuid(0)
    assert modes == PRIVATE_FILES | {("", 0o770), ("", 0o700), (".previous", 0o660)}
    assert caplog.messages == ["Other users may read partition-9.previous. Make this user its owner, and restart."]


def test_a_file_of_another_partition_is_not_taken_and_inspect_shows_damage(tmp_path):
    store = Store(tmp_path)
    save(store, 3, checkpoint(5).encoded().data[:-1])
    store.save(checkpoint(5).encoded())
    store.files(3)[0].replace(store.files(4)[0])
    assert store.load(4) == ([], [f"{store.files(4)[0]}: It belongs to partition 3."])
    assert [entry["status"] for entry in inventory(tmp_path)] == ["unusable", "ok"]


@given(st.randoms(use_true_random=False))
def test_however_writers_interleave_and_fail_the_highest_complete_snapshot_wins(random):
    saved = [checkpoint(90), checkpoint(40), checkpoint(20, generation=1), checkpoint(20, generation=1, shift=1)]
    writers = [messages(one) for one in saved]
    complete = []
    for one, sent in zip(saved, writers, strict=True):
        if random.random() < 0.5:
            del sent[random.randrange(len(sent))]
        else:
            complete.append(one)
    assembler, manifests = Assembler(), any(sent[-1][0].endswith(b"manifest") for sent in writers)
    while any(writers):
        assembler.take(*random.choice([sent for sent in writers if sent]).pop(0))
    found, damaged = assembler.find(3)
    highest = [
        one.encoded().data for one in complete if one.header.rank == max(other.header.rank for other in complete)
    ]
    assert found[0].decode(None).encoded().data in highest if complete else (found, len(damaged)) == ([], manifests)


def test_chunks_without_a_manifest_are_not_even_damage():
    assembler = Assembler()
    assembler.take(*messages(checkpoint(10))[0])
    assert assembler.find(3) == ([], [])


def test_only_lower_snapshots_are_tombstoned_and_only_by_a_writer_whose_own_is_the_best():
    assembler, low, own = Assembler(), messages(checkpoint(10))[:-1], checkpoint(20)
    chain = [Snapshot.of(own.encoded())]
    for message in low + messages(own)[:-1] + messages(checkpoint(5, 1))[:-1]:
        assembler.take(*message)
    assert assembler.review(chain) == (chain, [])
    assembler.take(*messages(own)[-1])
    assert assembler.review(chain) == (chain, [key for key, _ in low])
    assembler.take(*messages(checkpoint(5, 1))[-1])
    assert assembler.review(chain) == ([], [])
