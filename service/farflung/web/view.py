"""What the page is sent. Ids and payloads go as text, since JavaScript would round long numbers."""

import json
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from farflung import __version__
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points, id_column
from farflung.core.errors import InputError
from farflung.core.objectives import OBJECTIVES
from farflung.core.search.view import CoresetView
from farflung.messages.models import ChosenPoint, Reply, Request
from farflung.messages.status import Answering
from farflung.web.picture import Picture, thinned
from farflung.web.pins import Pins

# What fits in a row of the page's table, and beside a dot.
_MAX_FIELDS = 6
_MAX_FIELD_CHARACTERS = 2000
_MAX_LABEL_CHARACTERS = 60
_MAX_OUTLIERS = 20
_MAX_LABELLED_BYTES = 4096  # parsing a longer payload for every dot would take too long


class Views:
    def __init__(self, settings: CoresetSettings, service: Answering) -> None:
        self._problem, self._service, self._outliers = settings.problem, service, settings.outliers
        self._objectives = [name for name, one in OBJECTIVES.items() if settings.sample or not one.represents]
        self._picture, self._pins = Picture(settings.problem.distance), Pins(settings.problem)

    def pulse(self) -> dict[str, Any]:
        """Cheap, so a page may ask every second."""
        problem, status = self._problem, self._service.status()
        knows_lag = status.broker_reachable and not status.not_ready
        return {
            "service": {
                "version": __version__,
                "k": problem.k,
                "metric": problem.distance.name,
                "matroid": problem.matroid.name,
                "objective": self._service.objective,
                "objectives": self._objectives,
                "outliers": self._outliers,
                "group_by": self._service.group_fields,
                "fields": list(Request.model_fields),
            },
            "time": time.time(),
            "not_ready": status.not_ready,
            "broker_reachable": status.broker_reachable,
            "waits_for_registry": status.waits_for_registry,
            "accepted": status.accepted,
            "rejected": status.rejected,
            "deleted": status.deleted,
            "outliers": status.stored_outliers,
            "rebuilds": status.rebuilds,
            "replaying": status.replaying,
            "groups": status.groups,
            "partitions": len(status.partitions),
            "lag": sum(partition.lag for partition in status.partitions.values()) if knows_lag else None,
            "wear": max((partition.wear for partition in status.partitions.values()), default=0),
            "rejects": [asdict(reject) for reject in status.recent_rejects],
        }

    def selection(self, request: Request) -> dict[str, Any] | None:
        """Costs a search and a projection; for one thread at a time. None if the service is busy."""
        view = self._view(request)
        pinned = self._pins.of(request, view)
        reply = self._service.answer(request.model_copy(update={"include": pinned.include}))
        if reply and reply.status == "error" and pinned.include != pinned.whole:  # one may just have been dropped
            reply = self._service.answer(request.model_copy(update={"include": pinned.whole}))
        if reply is None:
            return None
        chosen = {str(point.id) for point in reply.points}
        if not chosen <= {*view.with_samples.keys(), *pinned.points.keys()}:  # they arrived in between
            view = self._view(request)
        dots, outliers = thinned(Points.concat([pinned.points, view.with_samples]).latest(), chosen), view.outliers
        self._pins.note_drawn(dots)
        labelled = zip(outliers.keys()[-_MAX_OUTLIERS:], outliers.payload_column()[-_MAX_OUTLIERS:], strict=True)
        return reply.model_dump(exclude={"points"}) | {
            "time": time.time(),
            "pins": {str(point.id): point.model_dump_json(exclude_none=True) for point in pinned.whole},
            "refused": list(pinned.refused.items()),
            "rows": [_row(point) for point in reply.points],
            "quotas": [] if reply.status == "error" else self._quotas(reply),
            "outliers": [{"id": one, "label": _label_of_stored(payload)} for one, payload in labelled][::-1],
            "layout": self._picture.layout(dots),
            "dots": {
                "ids": dots.keys(),
                "labels": [_label_of_stored(payload) for payload in dots.payload_column()],
                "places": self._picture.places(dots, chosen).round(5).tolist(),
            },
        }

    def _view(self, request: Request) -> CoresetView:
        try:
            return self._service.view(Request(where=request.where))
        except InputError:  # the reply says why
            return CoresetView(Points.empty(), 0)

    def _quotas(self, reply: Reply) -> list[dict[str, Any]]:
        ids, categories = [point.id for point in reply.points], [point.categories for point in reply.points]
        answer = Points(np.empty((len(ids), 0)), id_column(ids), Categories.from_lists(categories))
        fields = ("name", "used", "cap", "minimum")
        return [dict(zip(fields, quota, strict=True)) for quota in self._problem.matroid.usage(answer)]


def _row(point: ChosenPoint) -> dict[str, Any]:
    fields = [(name, value) for name, value in _fields(point.payload).items() if value is not None][:_MAX_FIELDS]
    return point.model_dump(include={"categories", "assigned", "score", "gap", "count"}) | {
        "id": str(point.id),
        "label": _label(point.payload),
        "fields": [[_cut(name, _MAX_LABEL_CHARACTERS), _cut(value, _MAX_FIELD_CHARACTERS)] for name, value in fields],
    }


def _fields(payload: Any) -> dict[str, Any]:
    return payload if isinstance(payload, dict) else {"payload": payload}


def _label(payload: Any) -> str:
    """The payload's first text, which is most often a name or a title."""
    return _cut(next((one for one in _fields(payload).values() if isinstance(one, str)), ""), _MAX_LABEL_CHARACTERS)


def _label_of_stored(payload: bytes | None) -> str:
    return _label(json.loads(payload)) if payload and len(payload) <= _MAX_LABELLED_BYTES else ""


def _cut(value: Any, most: int) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= most else text[: most - 1] + "…"
