"""Distances, objectives and quotas again, plainly and from their definitions, with nothing of farflung's."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial.distance import cdist

import farflung as ff

METRICS = ["euclidean", "manhattan", "cosine", "haversine", "jaccard"]
OBJECTIVES = ["sum", "star", "tree", "cycle", "bipartition", "min"]
REPRESENTING = ["medoids", "center", "energy"]
PAPER_OBJECTIVES = OBJECTIVES[:5]
KINDS = ["uniform", "partition", "transversal", "laminar", "quotas", "oracle"]


def distances(metric, vectors):
    vectors = np.asarray(vectors, np.float64)
    if metric == "cosine":
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return 2 * np.arctan2(cdist(units, units), cdist(units, -units)) / np.pi
    if metric == "haversine":  # Vincenty's formula for a sphere
        lat, lon = np.radians(vectors).T
        sin, cos, turn = np.sin(lat), np.cos(lat), lon[:, None] - lon
        across = np.hypot(cos * np.sin(turn), np.outer(cos, sin) - np.outer(sin, cos) * np.cos(turn))
        return 6371.0088 * np.arctan2(across, np.outer(sin, sin) + np.outer(cos, cos) * np.cos(turn))
    if metric == "jaccard":
        return cdist(vectors != 0, vectors != 0, "jaccard")
    return cdist(vectors, vectors, {"manhattan": "cityblock"}.get(metric, metric))


def gower(values, is_category, weights=None):
    """NaN is a gap."""
    values, total, weighed = np.asarray(values, float), 0.0, 0.0
    for column, is_one, weight in zip(values.T, is_category, weights or [1] * len(is_category), strict=True):
        apart = np.abs(column[:, None] - column)
        parts = apart > 0 if is_one else apart / (np.nanmax(apart) or 1)
        total, weighed = total + weight * np.nan_to_num(parts), weighed + weight * ~np.isnan(apart)
    return total / weighed


def as_sparse(vectors, zeros=0):
    """With so many more columns of zeros. Only wide matrices are measured as sparse ones."""
    return csr_array(np.pad(vectors, [(0, 0), (0, zeros)]))


def values(objective, matrix, sets):
    """The objective of each set, which are all of one size."""
    sets = np.array(sets, int)
    k = sets.shape[1]
    if k < 2:
        return np.zeros(len(sets))
    among = matrix[sets[:, :, None], sets[:, None, :]]
    pairs = among[:, *np.triu_indices(k, 1)]
    if objective == "sum":
        return pairs.sum(axis=1)
    if objective == "min":
        return pairs.min(axis=1)
    if objective == "star":
        return among.sum(axis=2).min(axis=1)
    if objective == "tree":
        return np.array([_kruskal(one) for one in among])
    if objective == "cycle":
        tours = np.array([(0, *rest) for rest in permutations(range(1, k))])
        return among[:, tours, np.roll(tours, 1, axis=1)].sum(axis=2).min(axis=1)
    halves = np.array([np.isin(range(k), half) for half in combinations(range(k), k // 2)], float)
    return np.einsum("hi,sij,hj->sh", halves, among, 1 - halves).min(axis=1)


def value(objective, matrix, members):
    return values(objective, matrix, [members])[0]


def costs(objective, matrix, sets, weights=None):
    """As `values`, for the objectives that are minimized."""
    sets, shares = np.array(sets, int), np.ones(len(matrix)) if weights is None else np.array(weights, float)
    shares, to_points = shares / shares.sum(), matrix[sets]
    if objective == "medoids":
        return to_points.min(axis=1) @ shares
    if objective == "center":
        return to_points.min(axis=1)[:, shares > 0].max(axis=1)
    among = matrix[sets[:, :, None], sets[:, None, :]].mean(axis=(1, 2))
    return 2 * to_points.mean(axis=1) @ shares - among - shares @ matrix @ shares


def _kruskal(among):
    part, total = list(range(len(among))), 0.0
    for length, i, j in sorted((among[i, j], i, j) for i, j in combinations(range(len(among)), 2)):
        if part[i] != part[j]:
            part, total = [part[i] if label == part[j] else label for label in part], total + length
    return total


def can_be_seated(lists, cap_of):
    seats = [name for name in sorted({name for names in lists for name in names}) for _ in range(cap_of(name))]
    if not lists or not seats:
        return not lists
    graph = csr_array(np.array([[seat in names for seat in seats] for names in lists], int))
    return bool((maximum_bipartite_matching(graph, perm_type="column") >= 0).all())


@dataclass
class Rules:
    """A matroid, the categories of points 0, 1, ..., and `allows(ids, k)`, which says what the matroid should."""

    matroid: object
    categories: list
    allows: object

    def largest_sets(self, count, k):
        for size in range(min(k, count), 0, -1):
            if sets := [ids for ids in combinations(range(count), size) if self.allows(ids, k)]:
                return sets
        return [()]


def random_rules(kind, random, count):
    """Small quotas that bind. Category e is never allowed."""
    names = list("abcde")
    caps = {name: int(random.integers(1, 3)) for name in names} | {"e": 0}
    single = [[name] for name in random.choice(names, count, p=[0.4, 0.25, 0.15, 0.15, 0.05]).tolist()]

    def counts(ids):
        return Counter(single[i][0] for i in ids)

    def within_caps(ids, k):
        return all(n <= caps[name] for name, n in counts(ids).items())

    if kind == "uniform":
        return Rules(ff.Uniform(), single, lambda ids, k: True)
    if kind == "partition":
        return Rules(ff.Partition(caps=caps), single, within_caps)
    if kind == "quotas":
        least = {"c": 1, "b": int(random.integers(0, 2))}

        def can_meet_minimums(ids, k):
            return within_caps(ids, k) and sum(max(counts(ids)[name], least.get(name, 0)) for name in names) <= k

        return Rules(ff.Quotas(at_least=least, at_most=caps), single, can_meet_minimums)
    if kind == "transversal":
        several = [random.choice(names, random.integers(1, 3), replace=False).tolist() for _ in range(count)]
        caps = dict.fromkeys(names, 1) | {"a": caps["a"], "e": 0}
        seated = cache(lambda lists: can_be_seated(lists, caps.get) and not any("e" in names for names in lists))
        return Rules(
            ff.Transversal(caps=caps), several, lambda ids, k: seated(tuple(sorted(tuple(several[i]) for i in ids)))
        )
    if kind == "laminar":
        paths = [[f"{'x' if name in 'ab' else 'y'}/{name}"] for (name,) in single]
        limits = {"x": 2, "y": 3} | {path: caps[path[-1]] for path in ("x/a", "x/b", "y/c", "y/d", "y/e")}

        def within_limits(ids, k):
            return all(sum(paths[i][0].startswith(level) for i in ids) <= most for level, most in limits.items())

        return Rules(ff.Laminar(limits), paths, within_limits)
    edges = random.integers(0, 5, (count, 2)).tolist()
    is_forest = cache(lambda ids: _is_forest([edges[i] for i in ids]))
    return Rules(ff.Oracle(lambda ids: is_forest(tuple(ids))), single, lambda ids, k: is_forest(tuple(ids)))


def _is_forest(edges):
    part = list(range(5))
    for one, other in edges:
        if part[one] == part[other]:
            return False
        part = [part[one] if label == part[other] else label for label in part]
    return True


def random_vectors(metric, random, count, clumps=None, spread=0.05):
    """Points that suit the metric; with `clumps`, gathered around so many sites."""
    sites = clumps or count
    if metric == "jaccard":
        bits = (random.random((sites, 24)) < 0.4)[random.integers(0, sites, count)]
        return (bits ^ (random.random(bits.shape) < spread)).astype(float)
    points = random.uniform(-1, 1, (sites, 3))[random.integers(0, sites, count) if clumps else slice(None)]
    points = points + spread * random.uniform(-1, 1, points.shape)
    return points[:, :2] * [80, 160] if metric == "haversine" else points
