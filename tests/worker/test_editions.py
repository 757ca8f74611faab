"""A change of settings as a rolling restart, the way back, and backups."""

import json
import shutil
import time

import pytest

from farflung.messages.record import Outgoing
from farflung.state.store import editions_in
from tests.support.service import PROBLEM, Instance, farflung, overridden, point, until
from tests.support.undisturbed import assert_undisturbed


def files_in(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def stopped_after(rig, count, *flags):
    service = rig.serve(*flags)
    rig.publish(count)
    assert rig.query().seen == count
    assert service.stop() == 0
    return service


def hurried(rig, constants, *flags, name="state"):
    """An instance whose succession of editions has these times."""
    script = (
        "import runpy; from farflung.worker.threads import succession as it; "
        f"vars(it).update({constants | {'_LOOK_SECONDS': 0.1}}); runpy.run_module('farflung', run_name='__main__')"
    )
    flags = overridden([*rig.flags, *PROBLEM, "--checkpoint-seconds", 0.3], flags)
    service = Instance(flags, rig.folder / name, launcher=("-c", script))
    rig.callback(service.kill)
    return service.ready()


def last_pushed(rig):
    """How many points the latest solution has, and of how many."""
    replies = [json.loads(record.value) for record in rig.read(rig.topics.solutions)[0]]
    return replies and (len(replies[-1]["points"]), replies[-1]["seen"])


def test_during_a_rolling_change_of_k_every_ready_instance_answers_for_the_whole_topic(rig):
    instances = {name: rig.serve("--k", 4, "--partitions", 2, name=name) for name in "ab"}
    rig.publish(count := 4000, partitions=2)
    for name in "ab":
        assert instances[name].solution()["seen"] == count
        assert instances[name].stop() == 0
        instances[name] = rig.serve(name=name)
        at_once = instances[name].solution("")
        assert (at_once["seen"], len(at_once["points"])) == (count, 5)
        rig.publish(500, count, partitions=2)
        count += 500
        assert [instance.solution()["seen"] for instance in instances.values()] == [count] * 2
        assert rig.query().seen == count
    assert "has k = 4, not 5" in instances["a"].log
    assert_undisturbed(rig, instances.values(), count, 2)
    until(lambda: last_pushed(rig)[0] == 5)


@pytest.mark.parametrize("has_lost_points", [False, True], ids=["from the topic", "from the old summary"])
@pytest.mark.parametrize(
    "kind",
    [["--group-by", "shop"], ["--window", "1h"], ["--group-by", "shop", "--window", "1h"]],
    ids=["groups", "window", "both"],
)
def test_a_change_of_k_keeps_groups_and_times_and_lets_no_deleted_point_back(rig, kind, has_lost_points):
    old, now = rig.serve(*kind, "--k", 4), time.time()
    for n in range(6):  # those from 3 on are half an hour old
        message = json.dumps(point(n) | {"shop": n % 2, "category": str(n)}).encode()
        record = Outgoing(b"%d" % n, message, timestamp=int(1000 * (now - 1800 * (n >= 3))))
        rig.producer.write(rig.topics.points, [record])
    assert rig.query().seen == 6
    assert old.stop() == 0
    if has_lost_points:
        rig.trim({0: 6})
    rig.producer.write(rig.topics.points, [Outgoing(b"0", None)])
    rig.serve(*kind)

    def ids(**request):
        return sorted(one.id for one in rig.query(**request).points)

    assert ids() == [1, 2, 3, 4, 5]
    assert "--group-by" not in kind or ids(where={"shop": 0}) == [2, 4]
    assert "--window" not in kind or ids(window_s=600) == [1, 2]


def test_the_old_edition_takes_the_solutions_back_when_the_new_one_stands_still(rig):
    hurried(rig, {"_SECONDS_TO_LEAD": 3}, "--k", 4, name="old")
    rig.publish(100)
    until(lambda: last_pushed(rig) == (4, 100))
    new = rig.serve(name="new")
    until(lambda: last_pushed(rig) == (5, 100))
    new.kill()
    rig.publish(900, 100)
    until(lambda: last_pushed(rig)[0] == 4)


def test_a_slip_in_k_is_taken_back_by_a_restart_although_the_topic_has_lost_its_points(rig):
    before = files_in(stopped_after(rig, 5000).folder)
    rig.trim({0: 5000})
    slip = rig.serve("--k", 2)
    assert (rig.query().seen, len(rig.query().points)) == (5000, 2)
    rig.publish(1000, 5000)
    assert rig.query().seen == 6000
    assert slip.stop() == 0
    assert before.items() <= files_in(slip.folder).items()
    assert len(editions_in(slip.folder)) == 2

    back = rig.serve()
    assert "restored offset 5000" in back.log
    assert_undisturbed(rig, [back], 6000, 1)


def test_settings_under_which_every_message_is_rejected_never_become_ready(rig):
    stopped_after(rig, 100)
    slip = rig.launch("--dim", 3)
    assert "every message" in slip.refusal()
    assert "Ready." not in slip.log
    assert_undisturbed(rig, [rig.serve()], 100, 1)


def test_a_change_stops_where_neither_the_topic_nor_the_old_summary_can_supply_the_points(rig):
    stopped_after(rig, 100)
    rig.trim({0: 60})
    refusal = rig.launch("--metric", "cosine").refusal()
    assert ("retention removed 60" in refusal, "metric" in refusal) == (True, True)
    assert_undisturbed(rig, [rig.serve()], 100, 1)


def test_a_backup_of_a_running_service_restores_it_after_the_loss_of_its_disks_and_its_state_topic(rig):
    service, backup = rig.serve("--partitions", 2), rig.folder / "backup"
    command = ["backup", backup, *rig.flags]
    rig.publish(5000, partitions=2)
    assert rig.query().seen == 5000

    def saved_partitions():
        keys = (record.key.split(b"/") for records in rig.read(rig.topics.state).values() for record in records)
        return {key[1] for key in keys if key[2:3] == [b"2500"] and key[-1] == b"manifest"}

    until(lambda: len(saved_partitions()) == 2)
    assert "Saved 2 checkpoints" in farflung(*command).stderr
    assert not any(one.stat().st_mode & 0o077 for one in (backup, *backup.rglob("*")))
    assert "not an empty folder" in farflung(*command).stderr
    rig.publish(1000, 5000, partitions=2)
    assert service.stop() == 0

    rig.trim({0: 2500, 1: 2500})
    rig.admin.delete([rig.topics.state])
    until(lambda: not rig.admin.describe(rig.topics.state))
    shutil.copytree(backup, rig.folder / "restored")
    restored = rig.serve(name="restored")
    assert_undisturbed(rig, [restored], 6000, 2)
    assert restored.stop() == 0
    assert rig.serve(name="empty-disk").solution()["seen"] == 6000


def test_an_edition_that_nobody_keeps_up_is_removed_from_the_disk_and_the_state_topic(rig):
    stopped_after(rig, 100, "--k", 4)
    old_keys = {record.key for record in rig.read(rig.topics.state)[0]}
    service = hurried(rig, {"SECONDS_TO_REMOVE": 1})
    assert "" in editions_in(service.folder)
    rig.publish(100, 100)
    until(lambda: "Removed the checkpoints" in service.log)
    assert "" not in editions_in(service.folder)
    latest = {record.key: record.value for record in rig.read(rig.topics.state)[0]}
    assert {latest[key] for key in old_keys} == {None}
    assert_undisturbed(rig, [service], 200, 1)
