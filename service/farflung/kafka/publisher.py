"""Sends points and tombstones to the topic of points."""

import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import get_args

import numpy as np

from farflung.core.data.points import Id, Points
from farflung.core.errors import one_of
from farflung.kafka.admin import Admin
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.kafka.producer import Producer, partition_of
from farflung.kafka.retry import Retry
from farflung.messages.points.encoder import encode_batches, encode_points
from farflung.messages.record import Format, Outgoing

_POSITIONAL_ID = re.compile(rb"(\d{1,9}):\d+(:\d+)?")
_WAIT_SECONDS = 15  # for the cluster to notice that a broker is gone


class Publisher:
    """Each call returns when the broker has all of it."""

    def __init__(self, admin: Admin, producer: Producer, topic: str) -> None:
        self._admin, self._producer, self._topic = admin, producer, topic

    def publish(self, points: Points, *, with_ids: bool, format: Format = "json") -> None:
        partitions = self._partitions()
        if one_of("format", format, get_args(Format)) != "arrow":
            messages = encode_points(points, with_ids=with_ids, base64=format == "base64")
        else:
            shares = _by_partition(points, partitions) if with_ids and partitions > 1 else {None: points}
            messages = chain(*(encode_batches(share, with_ids=with_ids, partition=at) for at, share in shares.items()))
        self._producer.write(self._topic, messages)

    def delete(self, ids: Iterable[Id]) -> None:
        partitions, keys = self._partitions(), [str(one).encode() for one in ids]
        # A point that came without id and key lies in the partition that its id names, not where the id hashes to.
        positional = [(key, int(found[1])) for key in keys if (found := _POSITIONAL_ID.fullmatch(key))]
        tombstones = [Outgoing(key, None) for key in keys] + [
            Outgoing(key, None, partition=at)
            for key, at in positional
            if at < partitions and at != partition_of(key, partitions)
        ]
        self._producer.write(self._topic, tombstones)

    def _partitions(self) -> int:
        deadline = time.monotonic() + _WAIT_SECONDS
        return Retry().call(lambda: self._admin.existing(self._topic), deadline).partitions


@contextmanager
def open_publisher(connection: Connection) -> Iterator[Publisher]:
    with closing(Admin(connection)) as admin, closing(Cluster(connection).producer(in_order=True)) as producer:
        yield Publisher(admin, producer, connection.topics.points)


def _by_partition(points: Points, partitions: int) -> dict[int | None, Points]:
    """A row goes where a message with its id as the key would, so that updates and deletes find it."""
    rows = defaultdict(list)
    for row, key in enumerate(points.keys()):
        rows[partition_of(key.encode(), partitions)].append(row)
    return {partition: points.take(np.array(found)) for partition, found in rows.items()}
