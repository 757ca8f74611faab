"""`farflung query`"""

import json
import sys
from contextlib import suppress

from pydantic import Field

from farflung.cli.configuration import ClientOptions
from farflung.cli.report import AsJson, report
from farflung.cli.terminal import interrupt_on_termination, printable, say
from farflung.core.errors import InputError
from farflung.messages import limits
from farflung.messages.conditions import wanted_groups
from farflung.messages.models import SearchFields
from farflung.messages.typed import seconds


class QueryOptions(SearchFields):
    k: int | None = Field(None, ge=1, description="How many points; by default, the service's k.")
    window: str | None = Field(None, description="Only points of the last 10m, say; at most the service's --window.")
    where: list[str] = Field(
        [], description="Only these groups: region=eu, or language=de,fr. Repeat it for more fields."
    )
    wait: float = Field(30, ge=0, le=limits.WAIT_SECONDS, description="Seconds to wait for all published so far.")
    search_seconds: float = Field(0, ge=0, le=limits.SEARCH_SECONDS, description="Search for this much longer.")
    follow: bool = Field(
        False,
        description="Show the default answer, or each of --where's groups', as it changes, until Ctrl-C.",
    )


def query(asked: QueryOptions, connection: ClientOptions, as_json: AsJson = False) -> None:
    """Example: farflung query --k 10 --objective sum"""
    from farflung.kafka.client import Client

    where = wanted_groups(asked.where) or None
    if asked.follow:
        if name := min(asked.model_fields_set - {"follow", "where"}, default=None):
            raise InputError(f"--follow shows the default answer, so it takes no --{name.replace('_', '-')}.")
        interrupt_on_termination()
        with suppress(KeyboardInterrupt), Client(**connection.client_arguments) as client:
            say(f"Following {connection.topics.solutions}. Ctrl-C stops.")
            for reply in client.follow(where):
                if reply.group and not as_json:
                    print(f"\n{printable(json.dumps(reply.group, ensure_ascii=False))}")
                if reply.value is None and not as_json:
                    print(reply.message)
                else:
                    report(reply, as_json=as_json)
                sys.stdout.flush()
        return
    shared = asked.model_dump(include={"k", *SearchFields.model_fields})
    window_s = None if asked.window is None else seconds(asked.window)
    with Client(**connection.client_arguments) as client:
        reply = client.query(**shared, where=where, window_s=window_s, wait_s=asked.wait, search_s=asked.search_seconds)
    report(reply, as_json=as_json)
