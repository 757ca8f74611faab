"""Several instances under one name."""

import signal
from contextlib import closing

from farflung.kafka.cluster import Cluster
from farflung.kafka.consumer import Group
from farflung.messages import limits
from tests.support.service import on_both_clients, until
from tests.support.undisturbed import assert_undisturbed


def settled(instances, partitions):
    """Wait until the partitions are shared out evenly, each to one instance."""

    def shared_out():
        owned = [instance.partitions for instance in instances]
        counts = list(map(len, owned))
        return sorted(p for some in owned for p in some) == list(range(partitions)) and max(counts) - min(counts) <= 1

    until(shared_out)
    return instances


def three(rig):
    rig.create(rig.topics.points, 3)
    return settled([instance.ready() for instance in [rig.launch(name=name) for name in "abc"]], 3)


@on_both_clients
def test_one_of_three_is_killed(rig):
    a, b, c = three(rig)
    rig.publish(9000, partitions=3)
    until(lambda: b.metric("farflung_points_total", "accepted"))
    b.kill()
    rig.publish(6000, 9000, partitions=3)
    assert_undisturbed(rig, settled([a, c], 3), 15_000, 3)


@on_both_clients
def test_one_of_three_is_frozen_past_the_timeout_and_resumed(rig):
    a, b, c = three(rig)
    rig.publish(9000, partitions=3)
    until(lambda: b.metric("farflung_points_total", "accepted"))
    b.process.send_signal(signal.SIGSTOP)
    rig.publish(6000, 9000, partitions=3)
    assert settled([a, c], 3)[0].solution()["seen"] == 15_000
    b.process.send_signal(signal.SIGCONT)
    rig.publish(3000, 15_000, partitions=3)
    assert_undisturbed(rig, settled([a, b, c], 3), 18_000, 3)


@on_both_clients
def test_a_third_joins_in_mid_stream_and_each_request_is_answered_once(rig):
    rig.create(rig.topics.points, 3)
    a, b = settled([rig.serve(name="a"), rig.serve(name="b")], 3)
    c, rounds = rig.launch(name="c"), 0
    while rounds < 10 or (len(c.partitions) != 1 and rounds < 600):
        rig.publish(150, 150 * rounds, partitions=3)
        rig.send(rig.topics.control, {"request_id": rounds, "wait_s": 30 * (rounds % 2), "k": 1})
        rounds += 1
    replies = rig.replies(rounds)
    assert_undisturbed(rig, settled([a, b, c], 3), 150 * rounds, 3)
    assert sorted(reply["request_id"] for reply in rig.replies(rounds + 1)[:-1]) == list(range(rounds))
    assert all(reply["seen"] >= 150 * (reply["request_id"] + 1) for reply in replies if reply["request_id"] % 2)


def test_a_spare_stands_by_answers_with_honest_lag_and_takes_over(rig):
    slow = ["--checkpoint-seconds", 3600]
    pair = settled([rig.serve(*slow, name="a"), rig.serve(*slow, name="b")], 1)
    owner, spare = sorted(pair, key=lambda instance: not instance.partitions)
    rig.publish(3000)
    assert owner.solution()["seen"] == 3000
    behind = spare.solution("wait_s=0.2")
    assert (behind["seen"], behind["lag"]) == (0, 3000)
    assert owner.stop() == 0
    until(lambda: spare.partitions)
    assert (spare.solution()["seen"], spare.metric("farflung_points_total", "accepted")) == (3000, 0)


def test_a_request_that_does_not_wait_counts_every_earlier_point_as_seen_or_as_lag(rig):
    rig.serve()
    for published in range(500, 5001, 500):
        rig.publish(500, first=published - 500)
        reply = rig.query(wait_s=0)
        assert reply.seen + reply.lag == published


@on_both_clients
def test_partitions_may_be_added(rig):
    service = rig.serve()
    rig.admin._client.create_partitions({rig.topics.points: 3})
    until(lambda: rig.admin.describe(rig.topics.points).partitions == 3)
    rig.publish(7000, partitions=3)
    assert_undisturbed(rig, [service], 7000, 3)
    assert "now has 3 partitions" in service.log


def test_a_rejoin_that_outlasts_a_poll_still_ends_in_an_assignment(rig):
    rig.create(rig.topics.points)
    with closing(Cluster(rig.connection).consumer(rig.topics.points, Group(rig.topics.points_group, 10))) as consumer:
        until(lambda: consumer.poll(0.5).assignment == {0})
        rig.admin._client.create_partitions({rig.topics.points: 2})
        until(lambda: consumer.poll(0).assignment == frozenset())
        until(lambda: consumer._consumer._coordinator._join_task.is_done)
        until(lambda: consumer.poll(0.5).assignment == {0, 1}, 20)


@on_both_clients
def test_a_static_member_comes_back_without_a_rebalance(rig):
    rig.create(rig.topics.points, 2)

    def member(name):
        return rig.serve("--instance-id", name, "--session-seconds", 120, name=name)

    a, b = settled([member("a"), member("b")], 2)
    rebalances, owned = a.log.count("Consuming"), b.partitions
    b.kill()
    rig.publish(5000, partitions=2)
    b = member("b")
    assert (b.partitions, a.log.count("Consuming")) == (owned, rebalances)
    assert_undisturbed(rig, [a, b], 5000, 2)


def test_waiting_requests_are_bounded_and_survive_their_instance(rig):
    slow = ["--checkpoint-seconds", 3600]
    rig.create(rig.topics.control)
    (rig.folder / "gate.py").write_text(
        "import os, time\ndef held(ids):\n    while 'HOLD' in os.environ and 0 in ids:\n"
        "        time.sleep(1)\n    return True\n"
    )
    problem = ["--k", 2, "--dim", 4, "--matroid", "gate:held"]
    stuck = rig.serve(*slow, problem=problem, env={"PYTHONPATH": str(rig.folder), "HOLD": "1"})
    rig.publish(5000, 1)
    until(lambda: stuck.metric("farflung_points_total", "accepted") == 5000)
    rig.publish(1)
    rig.publish(3000, 5001)
    count = limits.WAITING_REQUESTS + 3
    rig.send(rig.topics.control, *({"request_id": n, "wait_s": 200} for n in range(count)))
    assert all("waiting already" in reply["message"] for reply in rig.replies(3))
    assert stuck.stop() == 0
    rig.serve(problem=problem, env={"PYTHONPATH": str(rig.folder)})
    replies = rig.replies(count)
    assert sorted(reply["request_id"] for reply in replies) == list(range(count))
    assert {reply["seen"] for reply in replies[3:]} == {8001}


@on_both_clients
def test_an_instance_that_is_fenced_once_goes_on_but_yields_to_a_twin(rig):
    elder = rig.serve("--instance-id", "same", name="elder")
    rig.publish(3000)
    assert rig.query().seen == 3000
    for topic, group in [(rig.topics.points, rig.topics.points_group), (rig.topics.control, rig.topics.control_group)]:
        # As a join of its own does, which a broker that had frozen handles late.
        with closing(Cluster(rig.connection).consumer(topic, Group(group, 4, "same"))) as ghost:
            until(lambda ghost=ghost: ghost.poll(0.2).assignment)
    until(lambda: elder.log.count("Joining again") == 2)
    rig.publish(3000, 3000)
    assert_undisturbed(rig, [elder], 6000, 1)

    twin = rig.serve("--instance-id", "same", name="twin")
    assert elder.process.wait(60) == 1
    assert elder.log.splitlines()[-1].endswith("Another instance has this --instance-id. Give each its own.")
    rig.publish(3000, 6000)
    assert_undisturbed(rig, [twin], 9000, 1)
