"""`farflung query`"""

from pydantic import Field

from farflung.cli.publish import ClientOptions
from farflung.cli.report import AsJson, report
from farflung.messages import limits
from farflung.messages.models import Request, SearchFields


class QueryOptions(SearchFields):
    k: int | None = Field(None, ge=1, description="How many points; by default, the service's k.")
    wait: float = Field(30, ge=0, le=limits.WAIT_SECONDS, description="Seconds to wait for all published so far.")
    search_seconds: float = Field(0, ge=0, le=limits.SEARCH_SECONDS, description="Search for this much longer.")


def query(asked: QueryOptions, connection: ClientOptions, as_json: AsJson = False) -> None:
    """Ask a running service for its current selection.

    Example: farflung query --k 10 --objective min
    """
    from farflung.kafka.client import Client

    shared = asked.model_dump(include={"k", *SearchFields.model_fields})
    with Client(connection) as client:
        reply = client.query(Request(**shared, wait_s=asked.wait, search_s=asked.search_seconds))
    report(reply, as_json=as_json)
