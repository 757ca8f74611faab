"""Removing near-duplicates: what a threshold means, which rows go first, and what was found."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors, dense, descending
from farflung.core.data.bits import is_binary
from farflung.core.data.points import Points
from farflung.core.distances import Distance
from farflung.core.engine.query import Query
from farflung.core.errors import InputError, real_number
from farflung.core.parallel import Workers
from farflung.core.space import Space
from farflung.core.space.repeats import repeats_among, repeats_of

_ROUNDING = 1e-12  # of a similarity, so that a pair exactly at the threshold counts, and 1 finds copies
_LEAST_LIMIT = 1e-150  # copies are always duplicates, and its square is not 0
_MIN_COLUMNS_GUESSED = 16
_ROWS_LOOKED_AT, _MIN_BITS = 100, 32  # to tell fingerprints


@dataclass(frozen=True, eq=False)
class Duplicates:
    """What `deduplicate` returns.

    >>> found = ff.deduplicate([[0], [9], [0.5]], min_distance=1)
    >>> found, found.distances.tolist()
    (<Duplicates: 2 of 3 rows kept>, [nan, nan, 0.5])
    """

    kept: Ints
    """The positions of the rows that stay, in rising order."""
    duplicate_of: Ints
    """For each row, the position of the kept row that it repeats, or of the row of `against`; -1 if it stays."""
    distances: Floats
    """For each row, the distance to that row; NaN if it stays. Under cosine it is the angle divided by pi."""
    similarities: Floats | None
    """The same as cosine or Tanimoto similarities. None under other metrics."""
    _rows: Any = field(default=None, repr=False)

    @property
    def dropped(self) -> Ints:
        """The positions of the other rows."""
        return np.flatnonzero(self.duplicate_of >= 0)

    def rows(self) -> Any:
        """The kept rows of the frame that `deduplicate` was given, as a frame of that kind."""
        if self._rows is None:
            raise InputError("Only a frame has rows. For an array, take vectors[found.kept].")
        return self._rows(self.kept)

    def __repr__(self) -> str:
        return f"<Duplicates: {len(self.kept):,} of {len(self.duplicate_of):,} rows kept>"


@dataclass(frozen=True)
class Threshold:
    """Two rows are duplicates from this similarity up, or else below this distance."""

    value: float
    is_similarity: bool

    @classmethod
    def of(cls, similarity: float | None, min_distance: float | None) -> Self:
        if (similarity is None) == (min_distance is None):
            raise InputError("Give either a similarity, such as 0.9, or a min_distance in the metric's own unit.")
        if min_distance is None:
            return cls(real_number("similarity", similarity, 0, 1), is_similarity=True)
        return cls(real_number("min_distance", min_distance, 0), is_similarity=False)

    def metric_for(self, usual: str, guessed_columns: Sequence[str]) -> str:
        """Where the user names none. Nearly all rows of a few columns, such as votes and age, point the same way."""
        if not (self.is_similarity and usual == "euclidean"):
            return usual
        if 0 < len(guessed_columns) < _MIN_COLUMNS_GUESSED:
            raise InputError(
                f"A similarity would compare only the directions of {', '.join(guessed_columns)}. For texts, name "
                "their column with --text. For close numbers, give --min-distance. To insist, pass --metric cosine."
            )
        return "cosine"

    def check(self, distance: Distance) -> None:
        if self.is_similarity and distance.at_similarity(self.value) is None:
            raise InputError(
                f"A similarity is that of cosine, or of jaccard for bits, but the metric is {distance.name}. "
                "Give --min-distance instead."
            )

    def limit(self, distance: Distance, vectors: Vectors) -> float:
        """Duplicates are nearer than this."""
        if self.is_similarity:
            return float(distance.at_similarity(self.value - _ROUNDING) or 0)
        lenient = Query(min_distance=self.value).allowing_for(distance.rounding(vectors))
        return max(lenient.min_distance, _LEAST_LIMIT)


def deduplicate(
    distance: Distance, points: Points, threshold: Threshold, workers: Workers, against: Vectors | None = None
) -> Duplicates:
    """The best by their scores are kept, and among equals the first. With `against`, rows meet only those vectors."""
    threshold.check(distance)
    space, limit = Space(distance, points.vectors), threshold.limit(distance, points.vectors)
    if against is None:
        owners, gaps = repeats_among(space, descending(points.score_column(-math.inf)), limit, workers)
    else:
        owners, gaps = repeats_of(Space(distance, points.laid_out_alike(against)), space, limit, workers)
    gaps[owners < 0] = np.nan
    similarities = None if distance.at_similarity(1) is None else distance.similarities(gaps)
    return Duplicates(np.flatnonzero(owners < 0), owners, gaps, similarities)


def doubts(distance: Distance, threshold: Threshold, vectors: Vectors, *, is_metric_named: bool) -> Iterator[str]:
    if not threshold.is_similarity and (doubt := distance.doubt_about(threshold.value)):
        yield f"Warning: {doubt}"
    are_long = isinstance(vectors, np.ndarray) and len(vectors) and vectors.shape[1] >= _MIN_BITS
    if distance.needs_direction and not is_metric_named and are_long and is_binary(dense(vectors)[:_ROWS_LOOKED_AT]):
        yield "Warning: the vectors hold only 0 and 1, and are compared by cosine. For Tanimoto, pass --metric jaccard."
