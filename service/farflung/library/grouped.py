"""`GroupedCoreset`, for many selections from one stream."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from farflung.core.coreset.groups import Groups
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window, group_counts
from farflung.core.data.group_keys import Where, group_of
from farflung.core.distances import Metric
from farflung.core.engine.answer import Answer, for_filter
from farflung.core.errors import FormatError, InputError
from farflung.core.matroids import Matroid
from farflung.core.search.view import CoresetView
from farflung.core.storage import pieces
from farflung.library.batch import Batch
from farflung.library.coreset import as_time, with_timed
from farflung.library.mutable import MutableCoreset
from farflung.messages.conditions import wanted_groups


class GroupedCoreset(MutableCoreset[Groups | Window[Groups]]):
    """Like `StreamCoreset`, with a summary for each combination of some fields, so that it can answer any filter.

    Args:
        k: the most points that an answer can have.
        metric: the distance, as for `StreamCoreset`, whose other settings it takes too.
        matroid: the quotas; by default there are none.
        window_s: keep only the points of the last so many seconds, as `WindowedCoreset` does.
        objective: as for `StreamCoreset`.

    >>> groups = ff.GroupedCoreset(k=2)
    >>> groups.update([[0], [1], [5], [9]], ids=["a", "b", "c", "d"], groups={"region": ["eu", "eu", "eu", "us"]})
    >>> groups.solve(where={"region": "eu"}).ids, groups.solve().ids
    (['a', 'c'], ['a', 'd'])
    """

    def __init__(
        self,
        k: int,
        metric: Metric | None = None,
        matroid: Matroid | None = None,
        *,
        window_s: float | None = None,
        objective: str | None = None,
        **options: Any,
    ) -> None:
        blank = Groups(Summary.blank(self._settings(k, metric, matroid, objective, options)), ())
        if not blank.settings.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points at once, so it cannot be split into groups.")
        self._state = blank if window_s is None else Window(blank, window_s)

    def update(
        self,
        vectors: Any,
        ids: Any = None,
        categories: Any = None,
        scores: Any = None,
        *,
        groups: Any,
        times: Any = None,
        now: Any = None,
        weights: Any = None,
        **reading: Any,
    ) -> None:
        """Add points, as `StreamCoreset.update` does. A point with a known id may move to another group.

        Args:
            groups: by field, a value for each point or one for all; a table of such columns; or the names of a
                frame's columns. Values are compared as text. The first call sets the fields.
            times: with `window_s`, as for `WindowedCoreset.update`; so is `now`.
        """
        if isinstance(self._state, Window) != (times is not None) or (times is None and now is not None):
            raise InputError("times and now go with window_s. Give window_s and times, or none of them.")
        batch = Batch(
            vectors, ids, categories, scores, reading, times, {} if groups is None else groups, weights=weights
        )
        with self._adding(batch) as (state, points, is_numbered):
            fields = tuple(group_of(points.group_keys()[0])) if len(points) else self.fields
            if self.fields not in ((), fields):
                raise InputError(f"groups has {', '.join(fields)}, but the points before had {', '.join(self.fields)}.")

            def named(blank: Groups) -> Groups:
                overall = replace(blank.overall, numbered=True) if is_numbered else blank.overall
                return replace(blank, overall=overall, fields=fields)

            if isinstance(state, Window):
                self._state = with_timed(replace(state, blank=named(state.blank)), points, now)
            elif len(points):
                self._state = named(state).extended(points)

    def advance(self, now: Any) -> None:
        """With `window_s`: move the window on, and let go of the panes that have expired."""
        self._state = self._window("advance").at(as_time(now))

    def solve(
        self,
        k: int | None = None,
        objective: str | None = None,
        *,
        where: Mapping[str, Any] | str | None = None,
        now: Any = None,
        window_s: float | None = None,
        **options: Any,
    ) -> Answer:
        """As `StreamCoreset.solve`, and with `window_s` as `WindowedCoreset.solve`.

        Args:
            where: for any of the fields, a value or a list of values; or a text such as "region=eu,us". Without
                it, the answer is over all the points.
        """
        state = self._state if now is None and window_s is None else self._window("now or window_s")
        where = wanted_groups([where]) if isinstance(where, str) else where
        fields = self.fields or (list(where) if isinstance(where, Mapping) else [])
        wanted = Where.of(where, fields, "Pass it among the groups of update, as --group-by does for the service.")
        view = CoresetView.union(state.views(None if now is None else as_time(now), window_s, wanted))
        answer = self._solve(view.of_own_topic() if wanted else replace(view, seen=state.seen), k, objective, options)
        return for_filter(answer) if wanted else answer

    @property
    def fields(self) -> tuple[str, ...]:
        return (self._state.blank if isinstance(self._state, Window) else self._state).fields

    def groups(self) -> list[dict[str, Any]]:
        """Each `group`, as `where` takes it, with how many points it has `seen` and how many it has `kept`."""
        counts = sorted(group_counts([self._state], None).items())
        return [{"group": dict(group_of(key)), "seen": own.seen, "kept": own.kept} for key, own in counts]

    def merge(self, other: Self) -> None:
        if isinstance(other, GroupedCoreset) and type(other._state) is not type(self._state):
            raise InputError("Only one of these summaries has window_s, so they cannot be merged.")
        super().merge(other)

    def __len__(self) -> int:
        """How many points its groups keep."""
        return sum(own.kept for own in group_counts([self._state], None).values())

    def __repr__(self) -> str:
        return f"<GroupedCoreset k={self.k} by {', '.join(self.fields) or 'no field yet'} seen={self.seen}>"

    def _window(self, what: str) -> Window[Groups]:
        if not isinstance(self._state, Window):
            raise InputError(f"{what} needs a GroupedCoreset that was made with window_s.")
        return self._state

    def _encode(self) -> bytes:
        return pieces.to_bytes(self._state)

    def _blank(self, settings: CoresetSettings) -> Groups | Window[Groups]:
        blank, state = Groups(Summary.blank(settings), self.fields), self._state
        return Window(blank, state.seconds).at(state.now) if isinstance(state, Window) else blank

    @staticmethod
    def _decode(data: bytes, metric: Metric | None, matroid: Matroid | None) -> Groups | Window[Groups]:
        state = pieces.from_bytes(data, metric, matroid)
        if isinstance(state, Groups) or (isinstance(state, Window) and isinstance(state.blank, Groups)):
            return state
        raise FormatError("These bytes hold a summary without groups.")
