"""Angles between unit vectors: the cosine distance, and kilometres on the Earth."""

import math

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import in_place_kernel, summing_kernel
from farflung.core.data.arrays import (
    Dense,
    Floats,
    Vectors,
    csr,
    dense,
    dense_if_short,
    is_sparse,
    mean_of,
    unpacked,
)
from farflung.core.distances.chordal import Chordal, Float32s

EARTH_RADIUS_KM = 6371.0088

# acos(1 - t) / sqrt(t) is smooth for t from 0 to 1. This polynomial, highest power first, is within 1e-6 of it.
_TERMS = tuple(
    map(np.float32, [0.002207656, -0.0023662657, 0.0053142854, 0.006896729, 0.026690008, 0.11784004, 1.4142137])
)
# Likewise (asin(x) / x - 1) / z, for z = x^2 up to 1/4, within 3e-16: Taylor's series, shortened by Chebyshev's method.
_ARCSINE_TERMS = (
    *(0.028285381520428275, -0.010908304349000404, 0.016129764409156828, 0.0077714397645414456),
    *(0.011882032645784928, 0.013928781847841392, 0.017355334434132383, 0.022372043664706378),
    *(0.030381947490254527, 0.04464285710146497, 0.07500000000021978, 0.16666666666666646),
)


class Spherical(Chordal):
    """angle = 2 asin(chord / 2), which unlike the arccosine of a product keeps its digits near 0."""

    spherical = True

    def from_squared_chords(self, squares: Floats) -> Floats:
        squares = np.ascontiguousarray(squares, np.float64)
        _angles(squares.reshape(-1), self.largest / math.pi)
        return squares

    def to_straight(self, distances: Floats) -> Floats:
        chords = 2 * np.sin(np.clip(distances / self.largest, 0, 1) * (math.pi / 2))
        return np.where(np.isfinite(distances), chords, distances)

    def from_straight(self, lengths: Floats) -> Floats:
        return np.where(np.isfinite(lengths), self.from_squared_chords(lengths * lengths), lengths)

    def upper_bounds(self, squares: Float32s) -> Float32s:
        _angle_bounds(squares.reshape(-1), np.float32((1 + 1e-5) * self.largest / math.pi))
        return squares

    def between(self, few: Vectors, many: Vectors) -> Floats:
        distances = super().between(few, many)
        # The arcsine loses digits near 1, so nearly opposite vectors are measured from the antipode.
        nearly_opposite = self.largest * (1 - 1e-5)
        if distances.size and distances.max() > nearly_opposite:
            rows = np.flatnonzero(distances.max(axis=1) > nearly_opposite)
            from_antipode = self.largest - super().between(-unpacked(few[rows]), many)
            distances[rows] = np.where(distances[rows] > nearly_opposite, from_antipode, distances[rows])
        return distances


class Cosine(Spherical):
    """The angle divided by pi, as in the paper. 1 - cos is not a metric."""

    name = "cosine"
    largest = 1.0
    needs_direction = True

    def similarities(self, distances: Floats) -> Floats:
        return np.asarray(np.cos(np.pi * distances))

    def at_similarity(self, similarity: float) -> float:
        return math.acos(similarity) / math.pi

    def doubt_about(self, min_distance: float) -> str | None:
        if not 0.5 < (gap := min_distance) <= 1:
            return None
        return (
            f"Under cosine, min_distance is an angle over pi, and {gap:g} allows a similarity of at most "
            f"{np.cos(np.pi * gap):.2f}. For a similarity of at most {gap:g}, give {np.arccos(gap) / np.pi:.3f}."
        )

    def centroid(self, prepared: Vectors) -> Dense | None:
        mean = mean_of(prepared)
        return mean if mean is not None and mean.any() else None

    def nearly_prepared(self, vectors: Vectors) -> tuple[Vectors, bool]:
        return vectors, True

    def prepare(self, vectors: Vectors) -> Vectors:
        if is_sparse(vectors := dense_if_short(vectors)):
            rows = csr((vectors.data.astype(np.float64), vectors.indices, vectors.indptr), vectors.shape)
            _normalize_runs(rows.data, rows.indptr.astype(np.int64))
            return rows
        units = np.array(vectors, np.float64, order="C")
        _normalize_runs(units.reshape(-1), np.arange(len(units) + 1) * units.shape[1])
        return units


class Haversine(Spherical):
    """Kilometres between (latitude, longitude) pairs in degrees."""

    name = "haversine"
    dim = 2
    largest = math.pi * EARTH_RADIUS_KM

    def faults(self, vectors: Vectors) -> dict[int, str]:
        degrees = dense(vectors)
        return {
            row: f"{name} {degrees[row, column]:g} is not between -{limit} and {limit}. "
            "Give (latitude, longitude), in degrees."
            for column, name, limit in ((1, "longitude", 360), (0, "latitude", 90))
            for row in np.flatnonzero(np.abs(degrees[:, column]) > limit).tolist()
        } | super().faults(vectors)

    def nearly_prepared(self, vectors: Vectors) -> tuple[Vectors, bool]:
        return self.prepare(vectors), False

    def prepare(self, vectors: Vectors) -> Vectors:
        latitude, longitude = np.radians(np.array(dense(vectors).reshape(-1, 2).T, np.float64, order="C"))
        ring = np.cos(latitude)
        return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


@in_place_kernel
def _angles(squares: Floats, scale: float) -> None:
    """From squared chords to angles times `scale`, in place, to the last digit or two, and in SIMD lanes.

    The angle is 2 asin(chord / 2), or pi / 2 - asin(cosine), or pi less the angle to the antipode: whichever needs the
    arcsine of a number up to 1/2.
    """
    for place in range(len(squares)):
        square = squares[place]
        cosine, to_nearer_pole = 1 - 0.5 * square, max(0.0, 0.25 * min(square, 4 - square))
        is_wide = to_nearer_pole > 0.25
        z = cosine * cosine if is_wide else to_nearer_pole
        root = np.sqrt(to_nearer_pole)
        x, upper, lower = cosine if is_wide else root, _ARCSINE_TERMS[0], _ARCSINE_TERMS[1]
        for term in range(2, len(_ARCSINE_TERMS), 2):  # two chains, which the processor runs side by side
            upper, lower = upper * (z * z) + _ARCSINE_TERMS[term], lower * (z * z) + _ARCSINE_TERMS[term + 1]
        arcsine = x + x * z * (upper * z + lower)
        from_pole = 2 * arcsine if square <= 2 else math.pi - 2 * arcsine
        squares[place] = scale * (math.pi / 2 - arcsine if is_wide else from_pole)


@summing_kernel
def _angle_bounds(squares: Float32s, scale: np.float32) -> None:
    """From squared chords to angles times `scale`, in place. Unlike the arcsine, a polynomial runs in SIMD lanes."""
    two, half, pi = np.float32(2), np.float32(0.5), np.float32(math.pi)
    for place in range(len(squares)):
        square = squares[place]
        t = max(np.float32(0), min(half * square, two - half * square))
        series = np.float32(0)
        for term in _TERMS:
            series = series * t + term
        angle = np.sqrt(t) * series
        squares[place] = scale * (angle if square <= two else pi - angle)


@summing_kernel
def _normalize_runs(values: Floats, starts: NDArray[np.int64]) -> None:
    for row in range(len(starts) - 1):
        run = values[starts[row] : starts[row + 1]]
        for _ in range(3):
            square = 0.0
            for c in range(len(run)):
                square += run[c] * run[c]
            tiny = square < 1e-200  # its squares underflow: magnify it and measure again
            scale = 1e120 if tiny else 1 / math.sqrt(square)
            for c in range(len(run)):
                run[c] *= scale
            if not tiny:
                break
