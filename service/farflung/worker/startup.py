"""What is checked, loaded and made before the service's threads start."""

import gc
import hashlib
import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.groups import Groups
from farflung.core.coreset.settings import CoresetSettings, first_difference
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import MAX_PANES, Window
from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS
from farflung.core.errors import InputError, whole_number
from farflung.core.storage import encoding
from farflung.core.storage.extras import Extras
from farflung.core.warm_up import warm_up, warm_up_representing
from farflung.kafka.admin import Admin, NewTopic, Topic
from farflung.kafka.errors import InvalidRecordError
from farflung.kafka.producer import Producer
from farflung.messages import hashing, limits
from farflung.messages.fields import Fields
from farflung.messages.record import Outgoing
from farflung.messages.scales import are_unlike, described, listed, scales_in
from farflung.messages.topics import Topics
from farflung.timing import SYSTEM_CLOCK, Throttle
from farflung.worker.partition.backfill import Backfill

log = logging.getLogger(__name__)

_TIME_SHARE_OF_GARBAGE = 0.01

_MIN_EXTRA_BYTES = 256  # room for an id and a few categories
_ROOM_FOR_HEADERS = {"max.message.bytes": str(2 * limits.MESSAGE_BYTES)}
_WORST_TOMBSTONE_SECONDS = 5  # with less, the markers of transactions would look like lost tombstones at any time
_COMPACTED = {"cleanup.policy": "compact"}
# Only closed segments are compacted, so they are kept small.
_COMPACTED_SOON = {
    "segment.bytes": str(64 * 2**20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.1",
    "delete.retention.ms": "3600000",
}


def ordered_for(settings: CoresetSettings, fields: Fields) -> Fields:
    """Under haversine, names that tell the axes decide their order."""
    if settings.problem.distance.name != "haversine":
        return fields
    if (ordered := fields.with_latitude_first()) != fields:
        log.info("Haversine takes the latitude first, so the vector is read as --vector %s.", ordered.vector)
    return ordered


def dimension(settings: CoresetSettings, fields: Fields, given: int | None) -> int:
    if settings.problem.distance.needs_table:
        if not (fields.ranges and fields.vector):
            raise InputError(
                "gower scales each column by its range, and a stream's ranges are not known in advance. Name the "
                "fields with --vector, and give each number and date a range, as in --ranges age=0..100."
            )
        log.info("gower compares %s.", described(fields.scales()))
        return 2 * len(fields.vector_fields)
    if fields.ranges or fields.column_weights:
        raise InputError("--ranges and --column-weights are for gower. Leave them out, or pass --metric gower.")
    named = len(fields.vector_fields) if len(fields.vector_fields) > 1 else None
    dim = given or named or settings.problem.distance.dim
    if dim is None:
        raise InputError("serve needs --dim, the length of the vectors, so that no stray first message decides it.")
    if named not in (None, dim):
        raise InputError(f"--vector names {named} fields, but --dim is {dim}.")
    settings.problem.distance.check_dim(dim)
    return whole_number("--dim", dim, 1, MAX_SPARSE_DIMENSIONS)


def blank(settings: CoresetSettings, fields: Fields, window: float | None) -> Coreset:
    """What each partition starts as."""
    pane: Any = Groups(Summary.blank(settings), fields.group_fields) if fields.group_fields else Summary.blank(settings)
    coreset: Coreset = Window(pane, window) if window else pane
    return coreset


def extra_bytes_per_point(settings: CoresetSettings, dim: int, megabytes: int, *, windowed: bool) -> int:
    """What the budget of a summary leaves each point beyond a dense vector, for its id, categories and payload.

    Each of the service's limits is safe alone, but together they could multiply into any size.
    """
    # A net's surplus is left out, so that what a message may carry does not depend on whether the stream needs one.
    max_held = (settings.max_held - settings.net_surplus) * (MAX_PANES if windowed else 1)
    if settings.problem.k > limits.K:
        raise InputError(f"--k is {settings.problem.k:,}; the service takes at most {limits.K:,}.")
    if not settings.problem.distance.streams:
        raise InputError(f"The service cannot use --metric {settings.problem.distance.name}. Choose one for vectors.")
    vector_bytes = 8 * dim if dim <= limits.DENSE_DIMENSIONS else 0  # longer vectors are sparse, and count as extra
    extra = megabytes * 2**20 // max_held - vector_bytes
    if extra < _MIN_EXTRA_BYTES:
        needed = -(-max_held * (vector_bytes + _MIN_EXTRA_BYTES) // 2**20)
        raise InputError(
            f"A summary may hold {max_held:,} points of {dim:,} dimensions, which needs {needed:,} MiB, but "
            f"--summary-mb is {megabytes:,}. Raise it, or lower --k or --clusters."
        )
    return extra


def load_backfill(file: Path | None, settings: CoresetSettings, fields: Fields, dim: int) -> Backfill:
    """Without a file, an empty one."""
    if file is None:
        return Backfill(Summary.blank(settings))
    try:
        extras, data = Extras.split(file.read_bytes())
        summary = encoding.from_bytes(data, matroid=settings.problem.matroid)
    except (OSError, InputError) as error:
        raise InputError(f"--start-from {file}: {error} Give a file that `farflung spark --save` wrote.") from error
    theirs = summary.settings.describe() | {"dim": summary.dim or dim}
    if difference := first_difference(settings.describe() | {"dim": dim}, theirs):
        raise InputError(f"--start-from {file} has {difference}. Start with that setting, or make the file anew.")
    if set(extras.columns) == set(fields.vector_fields) and list(extras.columns) != list(fields.vector_fields):
        raise InputError(
            f"--start-from {file} has its columns in another order. Pass --vector {','.join(extras.columns)}."
        )
    if (scales := scales_in(extras)) and are_unlike(scales, fields.scales()):
        raise InputError(
            f"--start-from {file} measures {listed(scales)}, but the service {listed(fields.scales())}. Give "
            "both the same --ranges and --column-weights."
        )
    if summary.numbered:
        raise InputError(f"--start-from {file} has positions for ids, which no message can name. Make it with --id.")
    return Backfill(summary, hashlib.sha256(data).hexdigest()[:16])


def load_kernels(settings: CoresetSettings, dim: int) -> None:
    log.info("Loading kernels. The first start on a machine compiles them, which takes half a minute.")
    warm_up(settings.problem.distance, sparse=dim > limits.DENSE_DIMENSIONS)
    if settings.sample:
        warm_up_representing(settings.problem.distance)
    hashing.warm_up()


def start_collecting_garbage() -> None:
    """Once the kernels are loaded."""
    gc.freeze()  # the garbage collector need not walk numba's objects again
    gc.set_threshold(50_000)  # polls make objects by the million, but few cycles
    threading.Thread(target=_collect_garbage, name="garbage", daemon=True).start()


def _collect_garbage() -> None:
    """Python counts objects and not bytes, but one cycle, such as a client's error with its frames, can hold a poll."""
    throttle = Throttle(SYSTEM_CLOCK, _TIME_SHARE_OF_GARBAGE)
    while True:
        time.sleep(max(1, throttle.delay))
        with throttle.running():
            gc.collect()


def ensure_topics(admin: Admin, topics: Topics, partitions: int, replicas: int | None) -> tuple[Topic, Topic, Topic]:
    """Make those that are missing. Returns the three that the service reads: points, control and state."""
    points = admin.ensure(topics.points, NewTopic(partitions, replicas=replicas))
    others = {
        topics.replies: NewTopic(1),
        topics.rejects: NewTopic(1, tuning=_ROOM_FOR_HEADERS),
        topics.solutions: NewTopic(1, _COMPACTED, _COMPACTED_SOON),
        topics.control: NewTopic(points.partitions),
        topics.state: NewTopic(points.partitions, _COMPACTED, _COMPACTED_SOON),
    }
    found = {name: admin.ensure(name, replace(new, replicas=replicas)) for name, new in others.items()}
    single = [topic.name for topic in (points, *found.values()) if topic.replicas == 1]
    if single and admin.broker_count() > 1:
        log.warning(
            "One broker's failure would stop the service, and may lose messages: there is only one replica of %s. "
            "Add replicas, and pass --replication-factor for new topics.",
            ", ".join(single),
        )
    return points, found[topics.control], found[topics.state]


def ensure_compacted(admin: Admin, producer: Callable[[], Producer], name: str) -> None:
    """Under any other policy, retention would remove the checkpoint of a quiet partition."""
    if not (settings := admin.settings(name)):
        # Kafka does not tell, but only a compacted topic refuses a message without a key.
        with suppress(InvalidRecordError), closing(producer()) as probe:
            probe.write(name, [Outgoing(None, b"")])
            settings = {"cleanup.policy": "delete"}
    if (policy := settings.get("cleanup.policy", "compact")) == "compact":
        return
    if not admin.try_to_set(name, _COMPACTED):
        raise InputError(
            f"The topic {name} has cleanup.policy={policy}, so retention would remove its checkpoints, and Kafka "
            "does not let the service change that. Set its cleanup.policy to compact."
        )
    admin.try_to_set(name, _COMPACTED_SOON)
    log.info("Changed the cleanup.policy of %s from %s to compact, so that its checkpoints stay.", name, policy)


def retention_of(admin: Admin, points: Topic, window: float | None) -> dict[str, Any]:
    """How long the topic keeps tombstones and messages, as `Recovery` takes it."""
    settings = admin.settings(points.name)
    policy, is_guess = settings.get("cleanup.policy", "compact"), "delete.retention.ms" not in settings
    tombstones = _WORST_TOMBSTONE_SECONDS if is_guess else int(settings["delete.retention.ms"]) / 1000
    may_lose_one = "compact" in policy and not (window and window <= tombstones)
    if may_lose_one and is_guess:
        log.warning(
            "Kafka does not tell how long %s keeps tombstones, so any missing offset that waited for %g s counts as a "
            "lost one. Grant DescribeConfigs on the topic.",
            *(points.name, tombstones),
        )
    kept = int(settings.get("retention.ms", -1)) if settings.get("retention.bytes") == "-1" else -1
    return {
        "tombstone_seconds": tombstones if may_lose_one else None,
        "retention_seconds": kept / 1000 if kept > 0 else None,
        "is_guess": is_guess,
    }
