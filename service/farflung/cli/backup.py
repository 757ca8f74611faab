"""`farflung backup`"""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from farflung.cli.configuration import ClientOptions
from farflung.cli.terminal import say
from farflung.core.errors import InputError

_POLL_SECONDS = 0.2


def backup(
    folder: Annotated[
        Path, typer.Argument(help="A new folder. To restore, give a copy of it to serve as --state-dir.")
    ],
    connection: ClientOptions,
) -> None:
    """It reads the state topic, so it has every partition, and the service may be running.

    Example: farflung backup backups/monday
    """
    from farflung.kafka.cluster import Cluster
    from farflung.state.snapshots import Snapshots
    from farflung.state.store import Store

    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder. Name a new one.")
    cluster, snapshots, name = Cluster(connection), Snapshots(), connection.topics.state
    with closing(cluster.admin()) as admin, closing(cluster.consumer(name)) as consumer:
        if not (topic := admin.describe(name)):
            raise InputError(f"There is no topic {name}. Check --name and --brokers.")
        consumer.assign(positions := admin.starts(topic))
        for _ in range(2):  # meanwhile, compaction may have removed a snapshot whose successor lay past the end
            ends = admin.ends(topic)
            while any(positions[partition] < end for partition, end in ends.items()):
                polled = consumer.poll(_POLL_SECONDS)
                positions = {**positions, **polled.positions}
                for record in (record for records in polled.records.values() for record in records):
                    snapshots.take(record.key, record.value)
    found = [(edition, stored) for edition in snapshots.editions for stored in snapshots.of(edition).bests().values()]
    if not found:
        raise InputError(f"{name} holds no whole checkpoint yet. Try again once the service has written one.")
    Store(folder).lock()
    for edition, stored in found:
        Store(folder, edition).save(stored.encoded())
    say(f"Saved {len(found):,} {'checkpoint' if len(found) == 1 else 'checkpoints'} in {folder}.")
