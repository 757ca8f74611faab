"""The lists that HTTP offers beside answers: the groups, and the latest outliers."""

import heapq
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json

from farflung.core.data.group_keys import Where, group_of
from farflung.core.errors import InputError
from farflung.messages.conditions import wanted_groups
from farflung.messages.models import Request
from farflung.messages.status import Answering

MAX_LISTED = 1000


class _GroupPage(BaseModel):
    model_config = ConfigDict(extra="forbid")

    limit: int = Field(100, ge=1, le=MAX_LISTED)
    after: str = ""
    search: str = ""


def group_listing(service: Answering, parameters: dict[str, list[str]]) -> dict[str, Any]:
    """One page, in the order of the keys. Paging by key skips no group, however many come and go meanwhile."""
    if not service.group_fields:
        raise InputError("/groups needs a service that was started with --group-by.")
    where = Where.of(wanted_groups(parameters.pop("where", ())), service.group_fields, "They come from --group-by.")
    try:
        page = _GroupPage.model_validate({name: texts[-1] for name, texts in parameters.items()})
    except ValidationError as error:
        raise InputError(f"/groups takes where, search, after, and a limit from 1 to {MAX_LISTED:,}.") from error
    counts, words = service.groups(), page.search.casefold().split()
    keys = where.among(counts) if where else list(counts)
    if words:
        keys = [key for key in keys if all(map(" ".join(group_of(key).values()).casefold().__contains__, words))]
    first = heapq.nsmallest(page.limit + 1, (key for key in keys if key > page.after))
    return {
        "fields": service.group_fields,
        "total": len(keys),
        "groups": [
            {"group": group_of(key), "seen": counts[key].seen, "kept": counts[key].kept} for key in first[: page.limit]
        ],
        "next": first[-2] if len(first) > page.limit else None,
    }


def outlier_listing(service: Answering, request: Request) -> dict[str, Any]:
    """Partition by partition, the newest first."""
    points = service.view(request).outliers
    rows = zip(points.ids.tolist(), points.categories.lists(), points.payload_column(), strict=True)
    listed = [{"id": one, "categories": names, "payload": payload} for one, names, payload in rows][::-1][:MAX_LISTED]
    return {"outliers": [one | {"payload": one["payload"] and from_json(one["payload"])} for one in listed]}
