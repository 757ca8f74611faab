"""Vectors and their metric, measured by row number."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import (
    Floats,
    Ints,
    Vectors,
    is_sparse,
    rows_of,
    slices,
    stored_numbers,
)
from farflung.core.distances import Distance
from farflung.core.distances.approximate import BoundsAmong, Estimates, summing_margin, tiles
from farflung.core.space.ball_tree import BallTree
from farflung.core.space.matrix import Matrix

_BAND = 48  # rows of a symmetric matrix measured at once; only the corners of the bands are measured twice
_LONGEST_REMEMBERED = 2000  # the matrix of a longer shortlist takes too much memory to keep beside the next
_ABOVE_DIAGONAL = ~np.tri(_BAND, dtype=bool)


class Space:
    """What is costly is made when first needed, and then kept: the prepared vectors, the matrix and the tree."""

    def __init__(self, distance: Distance, vectors: Vectors) -> None:
        self.distance, self.vectors = distance, vectors
        self._last_shortlist: tuple[Ints, Floats] | None = None
        """Its rows and their matrix."""

    @staticmethod
    def of_prepared(distance: Distance, prepared: Vectors) -> "Space":
        space = Space(distance, prepared)
        space.prepared = prepared
        return space

    def __len__(self) -> int:
        return int(self.vectors.shape[0])

    @cached_property
    def prepared(self) -> Vectors:
        """The vectors as the distance measures them: a copy in float64, which a traversal of millions does without."""
        return self.distance.prepare(self.vectors)

    def prepared_rows(self, rows: Ints | slice) -> Vectors:
        """These rows of `prepared`, without preparing the others."""
        if "prepared" in vars(self):
            return rows_of(self.prepared, rows)
        return self.distance.prepare(rows_of(self.vectors, rows))

    @property
    def plain(self) -> "Space":
        """The same vectors under the metric itself, where a subclass has adjusted the distances."""
        return self

    @property
    def is_adjusted(self) -> bool:
        """Whether the distances differ from the metric's, so that no kernel may work on the vectors directly."""
        return False

    @property
    def has_lines(self) -> bool:
        """Whether the distances rise with straight lines between dense vectors, as a tree needs."""
        return bool(self.distance.norm) and not is_sparse(self.vectors)

    @property
    def has_few_coordinates(self) -> bool:
        return self.has_lines and self.vectors.shape[1] <= thresholds.MAX_TREE_COORDINATES

    @property
    def steps_per_pair(self) -> int:
        """About the work of one distance. Bits and sparse rows are measured at far less than their length."""
        return int(self.prepared.shape[1]) if self.distance.norm and not is_sparse(self.prepared) else 1

    def take(self, rows: Ints) -> Self:
        """These rows, with what has been prepared or measured of them."""
        taken = self._of_rows(rows)
        if "prepared" in vars(self):
            taken.prepared = self.prepared[rows]
        if self.has_matrix:
            taken.matrix = self.among(rows)
        return taken

    def _of_rows(self, rows: Ints) -> Self:
        return type(self)(self.distance, self.vectors[rows])

    def subset(self, rows: Ints) -> Self:
        """As `take`, for rows in ascending order, with no copy if they are all the rows."""
        return self if len(rows) == len(self) else self.take(rows)

    def shortlisted(self, rows: Ints) -> Self:
        """As `take`, where the matrix is needed. Shortlists overlap, so the last one's pairs are not measured again.

        That makes a search 1.2 times as quick for long vectors, and 1.4 times for a metric in Python.
        """
        taken, plain = self.take(rows), self.plain
        if not plain.has_matrix and len(rows) <= _LONGEST_REMEMBERED:
            if plain._last_shortlist:
                taken.plain.matrix = taken.plain._matrix_reusing(rows, *plain._last_shortlist)
            plain._last_shortlist = rows, taken.plain.matrix
        return taken

    @property
    def has_matrix(self) -> bool:
        """Whether `matrix` has been made, so that distances are looked up and not measured."""
        return "matrix" in vars(self)

    def are_few_for(self, members: float) -> bool:
        """Whether measuring them all against so many is quicker than ruling some out first."""
        if self.has_matrix:
            return True
        return self.distance.norm is not None and members * stored_numbers(self.vectors) <= thresholds.FEW_NUMBERS

    def between(self, members: Ints, rows: Ints | slice | None = None) -> Floats:
        if not self.has_matrix:
            return self._measure_between(members, rows)
        return self.matrix[members] if rows is None else np.ascontiguousarray(self.matrix[members][:, rows])

    def to_all(self, member: int) -> Floats:
        """One row of `between`, which must not be written to."""
        return np.asarray(self.matrix[member] if self.has_matrix else self.between(np.array([member]))[0])

    def among(self, members: Ints) -> Floats:
        """The symmetric matrix of their distances."""
        return self.matrix[members[:, None], members] if self.has_matrix else self._measure_among(members)

    def _measure_between(self, members: Ints, rows: Ints | slice | None) -> Floats:
        if isinstance(rows, np.ndarray):
            return self.distance.between(self.prepared_rows(members), self.prepared_rows(rows))
        return self.distance.between(self.prepared[members], rows_of(self.prepared, rows or slice(None)))

    def _measure_among(self, members: Ints) -> Floats:
        return self._matrix_of(self.prepared_rows(members))

    def _matrix_of(self, prepared: Vectors) -> Floats:
        """The distances among these prepared vectors. Little more than half of them are measured."""
        count = prepared.shape[0]
        matrix = np.empty((count, count))
        for start in range(0, count, _BAND):
            band = slice(start, start + _BAND)
            matrix[band, start:] = self.distance.between(rows_of(prepared, band), rows_of(prepared, slice(start, None)))
            matrix[band.stop :, band] = matrix[band, band.stop :].T
            corner = matrix[band, band]
            corner = np.where(_ABOVE_DIAGONAL[: len(corner), : len(corner)], corner, 0)
            matrix[band, band] = corner + corner.T
        return matrix

    def _matrix_reusing(self, rows: Ints, known_rows: Ints, known: Floats) -> Floats:
        """Their matrix, if they are these `rows` of a larger set in which that of `known_rows` is `known`."""
        _, old, places = np.intersect1d(rows, known_rows, assume_unique=True, return_indices=True)
        if not len(old):
            return self.matrix
        place_of = np.full(len(self), -1)
        place_of[old] = places
        matrix, new = known.take(place_of, axis=0).take(place_of, axis=1), np.flatnonzero(place_of < 0)
        if len(new):
            measured = np.empty((len(new), len(self)))
            measured[:, old], measured[:, new] = self.between(new, old), self.among(new)
            matrix[new], matrix[:, new] = measured, measured.T
        return matrix

    def gaps_to(self, members: Ints, rows: Ints | None = None) -> Floats:
        """Each point's distance to the nearest of them."""
        return self.nearest_members(members, rows)[1]

    def nearest_members(self, members: Ints, rows: Ints | None = None) -> tuple[Ints, Floats]:
        """For each point, the first of its nearest members, and the unadjusted distance to it."""
        if self.plain.are_few_for(len(members)):
            distances = self.plain.between(members, rows)
            return distances.argmin(axis=0), distances.min(axis=0)
        return self.distance.nearest(self.prepared[members], self.prepared if rows is None else self.prepared[rows])

    @property
    def extreme(self) -> Ints:
        """One row at the edge of the data: the farthest from the first."""
        return np.asarray(self.plain.between(np.zeros(1, np.int64))[0].argmax(keepdims=True))

    @cached_property
    def from_extreme(self) -> Floats:
        return self.plain.between(self.extreme).ravel()

    @cached_property
    def tree(self) -> BallTree | None:
        """None unless the distances rise with straight lines between dense vectors."""
        norm = self.distance.norm
        return (
            BallTree.over(self.prepared, euclidean=norm == 2)
            if norm and isinstance(self.prepared, np.ndarray)
            else None
        )

    @cached_property
    def screenable(self) -> Matrix | None:
        """The vectors as a `Sieve` takes them. None if it would not be quicker than measuring."""
        matrix = Matrix.of(self.distance, self.vectors) if self.distance.norm == 2 else None
        return matrix if matrix and matrix.has_long_chords else None

    @cached_property
    def matrix(self) -> Floats:
        """All distances. Only for a few thousand candidates."""
        return self._matrix_of(self.prepared)

    def upper_bounds(self, combine: Callable[[Floats], Floats], members: Ints) -> Floats:
        """For each row, a bound on `combine` of its distances to the members. That must rise with each of them."""
        count = len(members)
        if not self.has_quick_bounds(count):
            return np.concatenate([combine(self.between(members, run)) for run in slices(len(self), count)])
        bounds = [combine(self.bounds_between(members, run)) for run in tiles(len(self), count)]
        return np.concatenate(bounds, dtype=np.float64) * summing_margin(count)

    def has_quick_bounds(self, members: float) -> bool:
        """Whether `bounds_between` can be called, and saves time against so many members."""
        return not self.plain.are_few_for(members) and self.plain._bounds_among is not None

    def bounds_between(self, members: Ints, run: slice) -> Estimates:
        """Upper bounds on `between`."""
        assert self._bounds_among is not None
        return self._bounds_among(members, run)

    def bounds_to_all(self, member: int) -> Estimates:
        return np.asarray(self.bounds_between(np.array([member]), slice(None))[0])

    @cached_property
    def _bounds_among(self) -> BoundsAmong | None:
        return self.distance.bounds_among(self.vectors)
