"""The core's answers as replies."""

from typing import Any

from pydantic_core import from_json

from farflung.core.search.answer import Answer
from farflung.messages.models import ChosenPoint, Reply


def reply_with(answer: Answer, **context: Any) -> Reply:
    """`context` holds the fields that an answer does not know, such as `request_id` and `lag`."""
    points = [
        ChosenPoint(id=point_id, categories=categories)
        for point_id, categories in zip(answer.ids, answer.categories, strict=True)
    ]
    for row, point in enumerate(points):
        if answer.assigned is not None:
            point.assigned = answer.assigned[row]
        if answer.scores[row] is not None:
            point.score = answer.scores[row]
        if answer.payloads[row] is not None:
            point.payload = from_json(answer.payloads[row])
    shared = ("status", "objective", "k", "value", "value_exact", "best_on_summary", "upper_bound", "seen", "kept")
    fields: dict[str, Any] = {name: getattr(answer, name) for name in shared} | {"points": points} | context
    if answer.near_copies:
        fields["near_copies"] = answer.near_copies
    if message := " ".join(filter(None, [answer.message, fields.pop("message", None)])):
        fields["message"] = message
    return Reply(**fields)
