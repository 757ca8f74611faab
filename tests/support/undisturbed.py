"""What a topic should lead to: its messages through the library, with no service, checkpoint or fault between."""

from dataclasses import replace

import farflung as ff
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.search.view import CoresetView
from farflung.core.storage.encoding import to_bytes
from tests.support.service import point, until


def summaries_of(numbers, partitions):
    """For the points of these numbers, as `Rig.publish` sends them."""
    summaries = {partition: ff.StreamCoreset(5, matroid=ff.Partition(cap=2)) for partition in range(partitions)}
    for partition, summary in summaries.items():
        own = [point(n) for n in numbers if n % partitions == partition]
        summary.update(*([one[name] for one in own] for name in ("vector", "id", "category")))
    return summaries


def assert_undisturbed(rig, instances, numbers, partitions):
    """`seen`, the answer, and the bytes of every summary on disk are those of an undisturbed run."""
    numbers = range(numbers) if isinstance(numbers, int) else numbers
    expected = summaries_of(numbers, partitions)
    states = [summary._state for summary in expected.values()]
    answer = solve(states[0].settings.problem, CoresetView.union([state.view for state in states]), Query(), None)
    for reply in [rig.query().model_dump(), *(instance.solution() for instance in instances)]:
        assert (reply["seen"], reply["lag"]) == (len(numbers), 0)
        assert [one["id"] for one in reply["points"]] == answer.ids
        assert (reply["value"], reply["upper_bound"]) == (answer.value, answer.upper_bound)
        assert all(one["payload"] == {"n": one["id"]} for one in reply["points"])

    def saved(partition):
        found = [instance.checkpoints().get(partition) for instance in instances]
        current = (one for one in found if one and one.header.settings.items() >= states[0].settings.describe().items())
        return next((one for one in current if one.header.offset == reply["offsets"][str(partition)]), None)

    for partition, summary in expected.items():
        assert _without_payloads(until(lambda partition=partition: saved(partition))) == summary.to_bytes()


def _without_payloads(stored):
    """The library takes no payloads, and keeps no times. The payloads were checked in the reply."""
    return to_bytes(
        stored.decode(None).summary.with_each_batch(lambda points: replace(points, payloads=None, times=None))
    )
