"""`farflung publish`"""

from contextlib import ExitStack

from pydantic import BaseModel, Field

from farflung.cli.configuration import ClientOptions
from farflung.cli.reading import FileArgument, FileOptions, account_for
from farflung.cli.terminal import progress_bar, say
from farflung.core.errors import InputError
from farflung.messages.record import Format


class SendOptions(BaseModel):
    format: Format = Field("json", description="base64 rounds vectors to float32; arrow sends many rows a message.")


def publish(
    file: FileArgument,
    reading: FileOptions,
    connection: ClientOptions,
    sending: SendOptions = SendOptions(),  # noqa: B008
) -> None:
    """Columns that are not named travel as the payload.

    Example: farflung publish cities.parquet --vector lat,lon --category country
    """
    from farflung.kafka.publisher import open_publisher

    if reading.metric == "gower":
        raise InputError("A service under gower reads each row's own fields. Send the rows as JSON with any producer.")
    with progress_bar("Publishing") as on_progress, ExitStack() as stack:
        source, sent, uncategorized = reading.open(file, on_progress), 0, 0
        publisher = stack.enter_context(open_publisher(connection))
        try:
            for batch in source.batches(payloads=True):
                publisher.publish(batch, with_ids=source.layout.id is not None, format=sending.format)
                sent += len(batch)
                uncategorized += int((batch.categories.counts == 0).sum())
        finally:
            if sent:  # also after an error, so that the user knows what a second try would repeat
                say(f"Published {sent:,} {'point' if sent == 1 else 'points'} to {connection.topics.points}.")
    account_for(source)
    if uncategorized and (column := source.layout.category):
        say(
            f'Warning: "{column}" is empty in {uncategorized:,} of the rows. A service with quotas rejects such points.'
        )
    if sent and source.layout.is_geographic:
        say("The vectors are latitude and longitude, for a service with --metric haversine.")
    if source.census.nothing_matches:
        say(f"Warning: {source.census.nothing_matches} Nothing was published.")
