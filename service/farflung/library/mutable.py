"""What the library's coresets share: each holds an immutable coreset, and replaces it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

from farflung.core.coreset.base import Coreset, superseded
from farflung.core.coreset.blocks import Delete
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.coercion import as_ids
from farflung.core.data.columns import is_table
from farflung.core.data.points import Id, Points, in_every_spelling
from farflung.core.distances import Metric, distance_for
from farflung.core.engine.answer import Answer
from farflung.core.engine.plan import check_memory
from farflung.core.engine.query import Query
from farflung.core.engine.request import SUMMARY_OPTIONS, RequestResolver
from farflung.core.engine.solve import solve
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids import Matroid
from farflung.core.search.view import CoresetView
from farflung.core.storage import encoding
from farflung.core.storage.extras import Extras
from farflung.library.batch import Batch
from farflung.library.selection import with_plain_vectors
from farflung.library.table import NamedVectors, for_quotas
from farflung.library.warnings import errors_with_keywords, warn
from farflung.memory import memory_limit
from farflung.messages.scales import are_unlike, listed, scales_in

State = TypeVar("State", bound=Coreset)

_FAR_ID = 2**62  # no count of points comes near it


class MutableCoreset(ABC, Generic[State]):
    _state: State
    _extras = Extras()
    _may_change_metric = False
    """None was named, and no point has come yet."""
    _awaited: set[str] | None = None
    """In the replay of a heal: the ids that the worn summary holds, and that have not come again."""

    def remove(self, ids: Any) -> None:
        """Delete points: they are in no later answer, and nothing of them is kept. Unknown ids are passed over.

        Points that were dropped in their favour cannot come back, so many deletions wear a summary out. See `heal`.
        """
        self._state = self._state.changed([Delete(in_every_spelling(as_ids(ids)))])

    def heal(self, batches: Iterable[Any]) -> None:
        """Undo wear, by reading the live points again. Leave out those that were removed, or they come back.

        Args:
            batches: for each call of `update`, its arguments: a tuple, a mapping of keywords, or a frame. With ids.
        """
        replay = copy(self)
        replay._state, replay._awaited = self._blank(self._state.settings), set(self._state.held().keys())
        for batch in [batches] if is_table(batches) else batches:
            named = batch if isinstance(batch, Mapping) else {}
            replay.update(*(batch if isinstance(batch, tuple) else () if named else (batch,)), **named)
        if replay._awaited:
            warn(
                f"The batches lack {len(replay._awaited):,} points that the summary holds, such as "
                f"{min(replay._awaited)!r}. Those stay. If other live points are missing too, it is still worn."
            )
            self._state = self._state.healed(replay._state, lambda points: points, is_whole=False)
        else:
            self._state = superseded(self._state, replay._state)
        self._extras = replay._extras

    @abstractmethod
    def update(self, *arguments: Any, **keywords: Any) -> None: ...

    def merge(self, other: Self) -> None:
        """Take in another with equal settings, of a stream with other ids. The result is no larger than one."""
        if not isinstance(other, MutableCoreset) or type(other._state) is not type(self._state):
            raise InputError(f"Only another {type(self).__name__} can be merged; got {type(other).__name__}.")
        ours, theirs = self._extras, other._extras
        if ours.columns and theirs.columns and ours.columns != theirs.columns and self._metric != "haversine":
            raise InputError(
                f"One summary has the columns {', '.join(ours.columns[:9])}, and the other "
                f"{', '.join(theirs.columns[:9])}. Give both the same, in the same order."
            )
        self._check_scales(theirs)
        self._state = self._suited_to(other._metric).merged(
            other._suited_to(self._metric) if self.seen else other._state
        )
        columns, scales = ours.columns or theirs.columns, ours.scales or theirs.scales
        self._extras = replace(ours, columns=columns, scales=scales, next_id=max(ours.next_id, theirs.next_id))
        self._may_change_metric &= not self.seen

    def to_bytes(self) -> bytes:
        """The whole summary, for `from_bytes`."""
        next_id = self._extras.next_id
        is_implied = next_id <= self.seen or next_id <= _above(self._state.held())
        return replace(self._extras, next_id=0 if is_implied else next_id).around(self._encode())

    @classmethod
    def from_bytes(cls, data: bytes, *, metric: Metric | None = None, matroid: Matroid | None = None) -> Self:
        """Functions are never stored: pass a metric function or an `Oracle` again, if the summary had one."""
        extras, data = Extras.split(data)
        return cls._holding(cls._decode(data, metric, matroid), extras)

    @property
    def k(self) -> int:
        return self._state.settings.problem.k

    @property
    def seen(self) -> int:
        """How many points were ever added."""
        return self._state.seen

    @property
    def wear(self) -> float:
        """From 0 to 1: the share of its delegates, contenders and net that deletes and updates have taken away."""
        return self._state.wear

    @property
    def outliers(self) -> list[Id]:
        """With that setting: the ids of the latest points that were left out as outliers, the newest last."""
        return [one for view in self._state.views() for one in view.outliers.ids.tolist()]

    def __len__(self) -> int:
        """How many live points are kept: delegates, contenders, the net, the sample and the unfinished block."""
        return sum(len(view.with_samples) for view in self._state.views())

    @classmethod
    def _holding(cls, state: State, extras: Extras) -> Self:
        coreset = cls.__new__(cls)
        coreset._state, coreset._extras = state, replace(extras, next_id=max(extras.next_id, _above(state.held())))
        return coreset

    def _settings(
        self, k: int, metric: Metric | None, matroid: Matroid | None, objective: str | None, options: Mapping[str, Any]
    ) -> CoresetSettings:
        check_keywords(options, [*SUMMARY_OPTIONS, "quotas"])
        request = RequestResolver.of(k, metric, matroid, {**options, "objective": objective})
        self._extras, self._may_change_metric = Extras(request.query.objective), metric is None
        return request.for_stream()

    @property
    def _metric(self) -> Metric:
        distance = self._state.settings.problem.distance
        metric: Metric = getattr(distance, "measure", distance.name)
        return metric

    @property
    def _vectors(self) -> NamedVectors:
        if not self._extras.scales:
            return NamedVectors(self._extras.columns, self._metric, {})
        from farflung.files.columns.mixed import MixedColumns

        return NamedVectors(self._extras.columns, self._metric, {}, MixedColumns.of(scales_in(self._extras)))

    def _suited_to(self, metric: Metric) -> State:
        if not self._may_change_metric or metric == self._metric:
            return self._state
        settings = self._state.settings
        return self._blank(replace(settings, problem=replace(settings.problem, distance=distance_for(metric))))

    @contextmanager
    def _adding(self, batch: Batch) -> Iterator[tuple[State, Points, bool]]:
        """The state to add to, the points, and whether their ids are made up. All else changes only on success."""
        extras = self._extras
        columns = getattr(self._state.settings.problem.matroid, "columns", ())
        with errors_with_keywords():
            batch = replace(batch, categories=for_quotas(batch.categories, columns, batch.vectors))
            table = batch.table(None if self._may_change_metric else self._metric, self._vectors)
            state = self._suited_to(table.metric) if table.length else self._state
            first = max(self.seen, extras.next_id)
            points = batch.points(table, state.settings.problem, first)
        self._check_scales(theirs := table.file.parser.extras if table.file else Extras())
        is_numbered = bool(len(points)) and not table.has_ids
        if is_numbered and self._awaited is not None:
            raise InputError("heal needs the points' ids. Give each batch as (vectors, ids), or as a frame with ids.")
        if is_numbered and first > self.seen:
            warn(f"These points have no ids, and earlier ones had. They are numbered from {first:,}, to replace none.")
        yield state, points, is_numbered
        if len(points):
            if not (state.seen or extras.columns):
                extras = replace(extras, columns=tuple(table.names), scales=theirs.scales)
            self._extras = replace(extras, next_id=max(extras.next_id, _above(points)))
            self._may_change_metric = False
        if self._awaited:
            self._awaited.difference_update(points.keys())

    def _check_scales(self, extras: Extras) -> None:
        if are_unlike(ours := scales_in(self._extras), theirs := scales_in(extras)):
            raise InputError(
                f"The summary measures {listed(ours)}, but the new points have {listed(theirs)}. Give all points the "
                "same ranges and column_weights."
            )

    def _solve(self, view: CoresetView, k: int | None, objective: str | None, options: Mapping[str, Any]) -> Answer:
        if "query" in options:
            raise InputError("A summary has dropped points that a query might prefer. Pass query to select instead.")
        with errors_with_keywords():
            vectors = self._vectors.in_order(options)
        query = Query.of(
            k, {**options, **vectors, "objective": self._extras.objective if objective is None else objective}
        )
        check_memory(query.k or self.k, lambda: len(view.points), memory_limit)
        return with_plain_vectors(solve(self._state.settings.problem, view, query, time.monotonic))

    def _encode(self) -> bytes:
        return encoding.to_bytes(self._state)

    @abstractmethod
    def _blank(self, settings: CoresetSettings) -> State:
        """One like its own, with these settings and no points."""

    @staticmethod
    @abstractmethod
    def _decode(data: bytes, metric: Metric | None, matroid: Matroid | None) -> State: ...


def _above(points: Points) -> int:
    """The least number above every id that a count of points could reach."""
    if points.ids.dtype != object:
        return int(points.ids.max(initial=-1, where=points.ids < _FAR_ID)) + 1
    numbers = (int(key) for key in filter(str.isdecimal, points.keys()) if len(key) < 20)
    return max((number for number in numbers if number < _FAR_ID), default=-1) + 1
