from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.distances import distance_for
from farflung.web.picture import MAX_DOTS, Picture, thinned


def points(vectors):
    return Points(vectors, np.arange(vectors.shape[0]), Categories.none(vectors.shape[0]))


def places(metric, vectors):
    return Picture(distance_for(metric)).places(points(vectors), {"0", "1"})


def sheet(count):
    """A square, set at an angle in 50 dimensions and far from the origin."""
    rng = np.random.default_rng(0)
    return rng.random((count, 2)) @ np.linalg.qr(rng.normal(size=(50, 2)))[0].T + 1e6


def test_points_that_lie_in_a_plane_keep_their_distances():
    assert np.corrcoef(pdist(places("euclidean", sheet(300))), pdist(sheet(300)))[0, 1] > 1 - 1e-6


def test_in_high_dimension_the_selection_stands_out():
    crowd = points(np.random.default_rng(0).normal(size=(1000, 300)))
    found = Picture(distance_for("cosine")).places(crowd, set(map(str, range(10))))
    assert pdist(found[:10]).mean() > 3 * pdist(found[10:]).mean()


def test_the_picture_holds_still_while_points_come_and_go():
    picture, everything = Picture(distance_for("euclidean")), points(sheet(900))
    frames = [picture.places(everything.between(start, start + 300), ()) for start in range(0, 600, 100)]
    assert max(np.abs(before[100:] - after[:200]).max() for before, after in pairwise(frames)) < 0.25


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine", "jaccard"])
def test_two_groups_of_sparse_points_are_drawn_apart(metric):
    rng = np.random.default_rng(1)
    columns = np.concatenate([np.sort(rng.permutation(12)[:9]) + 2**27 * (row % 2) for row in range(60)])
    across = places(metric, csr_array((np.ones(540), columns, np.arange(61) * 9), shape=(60, 2**28)))[:, 0]
    assert (np.outer(across[::2], across[1::2]) < 0).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("values", [[], [5], [5, 5, 5], [1, 2, 3], [-1e100, 0, 1e100]])
def test_few_equal_or_huge_points_all_get_a_place(values, dim):
    found = places("euclidean", np.outer(values, np.ones(dim)))
    assert (np.abs(found) <= 1).all()
    assert (found.shape, len(np.unique(found.round(6), axis=0))) == ((len(values), 2), len(set(values)))


def test_a_crowd_is_thinned_but_keeps_the_selection():
    chosen = {str(number) for number in range(0, 20_000, 1000)}
    shown = thinned(points(np.zeros((20_000, 1))), chosen).keys()
    assert chosen <= set(shown)
    assert len(shown) == MAX_DOTS
