"""`farflung publish`"""

from farflung.cli.options import Configurable
from farflung.cli.reading import FileArgument, FileOptions, mention_skipped
from farflung.cli.terminal import progress_bar, say
from farflung.kafka.connection import Connection


class ClientOptions(Configurable, Connection):
    pass


def publish(file: FileArgument, reading: FileOptions, connection: ClientOptions) -> None:
    """Send a file's rows to the topic of points. Columns that are not named travel as the payload.

    Example: farflung publish cities.parquet --vector lat,lon --category country
    """
    from farflung.kafka.client import Client
    from farflung.messages.points import encode_points

    source, sent = reading.open(file), 0
    with Client(connection) as client, progress_bar("Publishing") as source.on_progress:
        try:
            for batch in source.batches(payloads=True):
                client.publish(encode_points(batch, with_ids=source.layout.id is not None))
                sent += len(batch)
        finally:
            if sent:  # also after an error, so that the user knows what a second try would repeat
                say(f"Published {sent:,} points to {connection.topics.points}.")
    mention_skipped(source)
