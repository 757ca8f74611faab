"""Where each kept point goes in the page's picture."""

from collections.abc import Collection
from typing import Literal
from zlib import crc32

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors, dense
from farflung.core.data.points import Points
from farflung.core.distances import Distance

Layout = Literal["map", "plane", "projection"]

MAX_DOTS = 4000  # more would overlap, and slow the page
_MIN_LANDMARKS, _MAX_LANDMARKS = 4, 100  # a plane needs a few; each more costs a distance to every dot


class Picture:
    """Remembers its last projection, so that the next one can be aligned with it."""

    def __init__(self, distance: Distance) -> None:
        self._distance = distance
        self._last: dict[str, Floats] = {}

    def layout(self, points: Points) -> Layout:
        if self._distance.name == "haversine":
            return "map"
        return "plane" if points.dim == 2 and self._distance.name in ("euclidean", "manhattan") else "projection"

    def places(self, points: Points, chosen: Collection[str]) -> Floats:
        """An x and a y for each point: on a map, longitude and latitude; else within -1 and 1, on one scale."""
        if not len(points):
            return np.empty((0, 2))
        if (layout := self.layout(points)) == "projection":
            return _within_one(self._projected(points, chosen))
        places = np.asarray(dense(points.vectors), np.float64)
        return places[:, ::-1] if layout == "map" else _within_one(places)

    def _projected(self, points: Points, chosen: Collection[str]) -> Floats:
        """The plane is fitted to the chosen. In one fitted to all, unusual points would meet in the middle."""
        keys, space = points.keys(), self._distance.prepare(points.vectors)
        landmarks = _chosen_first(keys, chosen)[: np.clip(len(chosen), _MIN_LANDMARKS, _MAX_LANDMARKS)]
        return self._aligned_with_last(keys, _landmark_mds(self._distance, space, landmarks))

    def _aligned_with_last(self, keys: list[str], places: Floats) -> Floats:
        """A projection is fixed only up to turns and flips. Take the one nearest the last (orthogonal Procrustes)."""
        if shared := [row for row, key in enumerate(keys) if key in self._last]:
            left, _, right = np.linalg.svd(places[shared].T @ np.array([self._last[keys[row]] for row in shared]))
            places = places @ left @ right
        self._last = dict(zip(keys, places, strict=True))
        return places


def thinned(points: Points, chosen: Collection[str]) -> Points:
    """No more than a picture can show, and among them the chosen."""
    if len(points) <= MAX_DOTS:
        return points
    return points.take(_chosen_first(points.keys(), chosen)[:MAX_DOTS])


def _chosen_first(keys: list[str], chosen: Collection[str]) -> Ints:
    """The rest are shuffled by id, so that a sample of them changes no more than the points do."""
    return np.lexsort(([crc32(key.encode(errors="replace")) for key in keys], [key not in chosen for key in keys]))


def _landmark_mds(distance: Distance, space: Vectors, landmarks: Ints) -> Floats:
    """Classical scaling of the landmarks, and each point placed by its distances to them (de Silva and Tenenbaum).

    It serves any metric. Under the Euclidean one, it projects onto the landmarks' two principal axes.
    """
    gaps = distance.between(space[landmarks], space).T
    products = -0.5 * (gaps / (gaps.max() or 1)) ** 2
    products -= products[landmarks].mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    strengths, axes = np.linalg.eigh(products[landmarks])
    places = np.zeros((len(products), 2))
    for column, strength in enumerate(strengths[:-3:-1]):
        if strength > 1e-12:  # points on a line have no second axis
            places[:, column] = products @ axes[:, -1 - column] / np.sqrt(strength)
    return places


def _within_one(places: Floats) -> Floats:
    centered: Floats = places - (places.min(axis=0) + places.max(axis=0)) / 2
    return centered / (np.abs(centered).max() or 1)
