"""One contract for every distance."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, chebyshev

import farflung as ff
from farflung.core.distances import DISTANCES, distance_for
from farflung.messages.scales import Scale, encoded
from tests.support import brute

EVERY = [*brute.METRICS, "hamming", "gower", "precomputed", "callable"]


def vectors_for(name, count):
    return brute.random_vectors(name.replace("hamming", "jaccard"), np.random.default_rng(1), count)


def case(name, count=70):
    """The distance, prepared points, and the matrix that SciPy or a textbook formula gives."""
    vectors = vectors_for(name, count)
    if name == "hamming":
        return distance_for(name), distance_for(name).prepare(vectors), cdist(vectors, vectors, "cityblock")
    if name == "gower":
        vectors = np.column_stack([vectors[:, :2], vectors[:, 2] > 0])
        scales = [*(Scale("", "number", (one.min(), one.max())) for one in vectors.T[:2]), Scale("", "category")]
        return distance_for("gower without gaps"), encoded(scales, vectors), brute.gower(vectors, [False, False, True])
    if name in brute.METRICS:
        return distance_for(name), distance_for(name).prepare(vectors), brute.distances(name, vectors)
    expected = cdist(vectors, vectors, "chebyshev")
    distance = distance_for(chebyshev if name == "callable" else name)
    return distance, distance.prepare(distance.adopt(vectors if name == "callable" else expected)), expected


def ceilings_of(distance, landmarks, vectors):
    approximation = distance.approximation(landmarks)
    return approximation.upper_bounds(approximation.estimate(vectors)[0])


@pytest.mark.parametrize("length", [1, 1e-160, 1e-200, 1e90])
def test_rough_angles_are_never_too_small_anywhere_on_the_circle(length):
    angles = np.concatenate([np.linspace(0, np.pi, 20_001), np.logspace(-9, 0), np.pi - np.logspace(-9, 0)])
    vectors = length * np.column_stack([np.cos(angles), np.sin(angles)])
    assert (ceilings_of(distance_for("cosine"), np.array([[1.0, 0]]), vectors)[0] >= angles / np.pi).all()


def test_angles_keep_their_digits_anywhere_on_the_circle():
    squares = np.concatenate([np.linspace(0, 4, 20_001), np.logspace(-300, 0), 4 - np.logspace(-15, 0)])
    expected = 2 * np.arctan2(np.sqrt(squares), np.sqrt(4 - squares)) / np.pi
    np.testing.assert_allclose(distance_for("cosine").from_squared_chords(squares), expected, rtol=1e-15)


@pytest.mark.parametrize(("name", "theirs"), [("euclidean", "euclidean"), ("manhattan", "cityblock")])
def test_sparse_rows_agree_with_scipy_also_when_empty_or_nearly_equal(name, theirs):
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, 40)) * (random.random((30, 40)) < 0.3)
    rows[0], rows[1:8, 20:] = 0, 0
    rows = np.concatenate([rows, rows[:8] * (1 + 1e-9)])
    found = distance_for(name).between(sparse.csr_array(rows[:8]), sparse.csr_array(rows))
    np.testing.assert_allclose(found, cdist(rows[:8], rows, theirs), rtol=1e-12)


def test_the_contract_covers_the_table():
    assert set(DISTANCES) <= set(EVERY)


@pytest.mark.parametrize("name", EVERY)
class TestContract:
    def test_agrees_with_scipy(self, name):
        distance, space, expected = case(name)
        np.testing.assert_allclose(distance.between(space, space), expected, rtol=1e-11, atol=1e-11)

    def test_is_a_metric(self, name):
        distance, space, _ = case(name)
        d = distance.between(space, space)
        assert not d.diagonal().any()
        np.testing.assert_allclose(d, d.T, rtol=1e-14)
        assert (d[:, None, :] <= (d[:, :, None] + d[None, :, :]) * (1 + 1e-12)).all()
        assert d.max() <= distance.largest

    def test_a_pair_has_one_value_wherever_it_stands(self, name):
        distance, space, _ = case(name)
        whole = distance.between(space, space)
        for rows, columns in [(slice(3, 4), slice(1, 70)), (slice(5, 18), slice(67, 70)), (slice(69, 70), slice(0, 1))]:
            assert np.array_equal(distance.between(space[rows], space[columns]), whole[rows, columns])

    def test_nearest_is_the_first_of_the_nearest(self, name):
        distance, space, _ = case(name)
        centers = space[np.array([4, 9, 9, 30, 4, 51])]
        owners, gaps = distance.nearest(centers, space)
        exact = distance.between(centers, space)
        assert np.array_equal(owners, exact.argmin(axis=0))
        np.testing.assert_allclose(gaps, exact.min(axis=0), rtol=1e-12)

    def test_upper_bounds_are_never_too_low(self, name):
        distance, space, expected = case(name)
        vectors = space if name in ("precomputed", "gower") else vectors_for(name, 70)
        upper_bounds = ceilings_of(distance, space[:9], vectors)
        assert (upper_bounds >= distance.between(space[:9], space)).all()
        np.testing.assert_allclose(upper_bounds, expected[:9], atol=0.01 * expected.max())

    def test_negative_type_is_claimed_only_where_it_holds(self, name):
        distance, _, expected = case(name)
        centering = np.eye(len(expected)) - 1 / len(expected)
        holds = np.linalg.eigvalsh(centering @ expected @ centering).max() < 1e-9 * expected.max()
        assert holds == distance.negative_type


@pytest.mark.parametrize("name", ["euclidean", "manhattan", "cosine", "jaccard"])
def test_sparse_vectors_give_the_dense_distances(name):
    vectors = sparse.random_array((40, 300), density=0.05, format="csr", rng=2)
    distance = distance_for(name)
    space = distance.prepare(vectors)
    assert sparse.issparse(space)
    np.testing.assert_allclose(distance.between(space, space), brute.distances(name, vectors.toarray()), atol=1e-12)


def test_close_sparse_vectors_with_a_huge_shared_coordinate_keep_their_distance():
    space = sparse.csr_array(np.array([[1e9, 0, 3], [1e9, 4, 0]]))
    assert distance_for("euclidean").between(space, space).tolist() == [[0, 5], [5, 0]]


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-30), (0, 1e30), (1e6, 1e-3)])
def test_screening_is_right_far_from_the_origin_and_beyond_float32(offset, scale):
    vectors = offset + scale * np.random.default_rng(3).normal(size=(300, 20))
    vectors[0] += 1e7 * scale  # an outlier drags the mean away, and with it the precision of the product
    distance, expected = distance_for("euclidean"), cdist(vectors[:30], vectors)
    owners, gaps = distance.nearest(vectors[:30], vectors)
    assert np.array_equal(owners, expected.argmin(axis=0))
    np.testing.assert_allclose(gaps, expected.min(axis=0), rtol=1e-12)
    assert (ceilings_of(distance, vectors[:30], vectors) >= expected * (1 - 1e-15)).all()


@pytest.mark.parametrize("angle", [1e-9, 1e-4, np.pi - 1e-4, np.pi - 1e-9])
@pytest.mark.parametrize("length", [1, 1e-200, 1e90])
def test_cosine_keeps_its_digits_near_both_ends(angle, length):
    vectors = length * np.array([[1, 0], [np.cos(angle), np.sin(angle)]])
    assert ff.select(vectors, 2, "cosine").value == pytest.approx(angle / np.pi, rel=1e-11)


def test_similarity_of_nine_tenths_is_the_distance_in_the_docs():
    assert ff.select([[1, 0], [0.9, 0.19**0.5]], 2, "cosine").value == pytest.approx(0.144, abs=5e-4)
