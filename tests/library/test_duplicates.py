import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import farflung as ff
from farflung.core.space.screen.sieve import Sieve


def clumps(count, dim, seed=0):
    random = np.random.default_rng(seed)
    centers = np.random.default_rng(dim).normal(size=(count // 3, dim))
    return centers[random.integers(len(centers), size=count)] + random.uniform(0, 0.5, (count, 1)) * random.normal(
        size=(count, dim)
    )


def plain_loop(lengths, limit, order=None):
    kept, originals = [], np.full(len(lengths), -1)
    for row in range(len(lengths)) if order is None else order:
        if kept and lengths[row, kept].min() < limit:
            originals[row] = kept[lengths[row, kept].argmin()]
        else:
            kept.append(row)
    return originals


CASES = {
    "long": (lambda seed: clumps(1500, 96, seed).astype("f4"), {"similarity": 0.9}, "cosine", 0.1),
    "short": (lambda seed: clumps(1500, 2, seed), {"min_distance": 0.1}, "euclidean", 0.1),
    "ten numbers": (lambda seed: clumps(1500, 10, seed), {"min_distance": 1.5}, "euclidean", 1.5),
    "manhattan": (lambda seed: clumps(1500, 30, seed), {"min_distance": 9, "metric": "manhattan"}, "cityblock", 9),
    "bits": (
        lambda seed: clumps(1500, 256, seed) > 1.4,
        {"similarity": 0.6, "metric": "jaccard"},
        "jaccard",
        0.4 + 1e-9,
    ),
    "hamming": (lambda seed: clumps(1500, 64, seed) > 0, {"min_distance": 6, "metric": "hamming"}, "cityblock", 6),
    "sparse": (lambda seed: csr_array(np.maximum(clumps(900, 200, seed) - 1, 0)), {"similarity": 0.8}, "cosine", 0.2),
    "a function": (
        lambda seed: clumps(90, 3, seed),
        {"min_distance": 0.5, "metric": lambda a, b: abs(a - b).max()},
        "chebyshev",
        0.5,
    ),
}


def by_scipy(one, other, metric):
    return cdist(*(x.toarray() if hasattr(x, "toarray") else x for x in (one, other)), metric)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("is_scored", [False, True])
def test_the_first_or_best_of_each_kind_is_kept_and_each_other_names_its_nearest(case, is_scored):
    make, options, metric, limit = CASES[case]
    lengths = by_scipy(x := make(0), x, metric)
    scores = np.random.default_rng(0).integers(9, size=len(lengths)) if is_scored else None
    expected = plain_loop(lengths, limit, np.argsort(-scores, kind="stable") if is_scored else None)
    assert 0.1 < (expected >= 0).mean() < 0.9
    for threads in (1, 3):
        found = ff.deduplicate(x, scores=scores, threads=threads, **options)
        assert found.duplicate_of.tolist() == expected.tolist()
    assert found.kept.tolist() == np.flatnonzero(expected < 0).tolist()
    measured = 1 - found.similarities if "similarity" in options else found.distances
    assert measured[found.dropped] == pytest.approx(lengths[found.dropped, expected[found.dropped]], abs=1e-9)
    assert np.isnan(found.distances[found.kept]).all()


@pytest.mark.parametrize("case", CASES)
def test_against_drops_what_repeats_the_other_set_and_nothing_else(case):
    make, options, metric, limit = CASES[case]
    lengths = by_scipy(x := make(0), other := make(1), metric)
    found = ff.deduplicate(x, against=other, **options)
    assert found.duplicate_of.tolist() == np.where(lengths.min(axis=1) < limit, lengths.argmin(axis=1), -1).tolist()


def test_no_pair_of_real_embeddings_is_missed(data):
    x = np.stack(pd.read_parquet(data / "glosses.parquet").vector[:20_000]).astype("f8")
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    kept = np.ones(len(x), bool)
    for start in range(0, len(x), 1000):
        for row, earlier in np.argwhere(np.tril(x[start : start + 1000] @ x[: start + 1000].T >= 0.85, start - 1)):
            kept[start + row] &= not kept[earlier]
    assert ff.deduplicate(x, 0.85).kept.tolist() == np.flatnonzero(kept).tolist()


def test_a_pair_at_the_similarity_is_a_duplicate_and_one_at_min_distance_is_not():
    x = np.random.default_rng(0).normal(size=(400, 50)).astype("f4")
    assert ff.deduplicate(np.vstack([x, 3 * x]), 1).kept.tolist() == list(range(400))
    assert ff.deduplicate([[1, 0], [3, 4]], 0.6).kept.tolist() == [0]
    assert ff.deduplicate(ff.Bits([b"\xff\xc0", b"\xfe\x00"]), 0.7).kept.tolist() == [0]
    assert ff.deduplicate([[0.2], [0.3], [0.39]], min_distance=0.1).kept.tolist() == [0, 1]
    assert ff.deduplicate([[1], [1.001], [1]], min_distance=0).duplicate_of.tolist() == [-1, -1, 0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_copies_and_clumps_meet_only_what_was_kept(noise, monkeypatch):
    random, pairs, lower_gaps = np.random.default_rng(0), [], Sieve.lower_gaps

    def counted(self, batch, places, targets, *more):
        pairs.append(len(places) * len(targets.rows))
        lower_gaps(self, batch, places, targets, *more)

    monkeypatch.setattr(Sieve, "lower_gaps", counted)
    x = random.normal(size=(5, 32)).repeat(10_000, axis=0) + noise * random.normal(size=(50_000, 32))
    assert ff.deduplicate(x, 0.9).kept.tolist() == list(range(0, 50_000, 10_000))
    assert 0 < sum(pairs) <= 5 * len(x)
    pairs.clear()
    copies = x[:1].repeat(20_000, axis=0)
    assert not len(ff.deduplicate(copies, 0.9, against=copies).kept)
    assert sum(pairs) < 100 * len(copies)


def test_a_frame_gives_its_rows_back_and_neither_its_ids_nor_a_column_named_score_decide():
    frame = pd.DataFrame({"id": [7, 7, 8], "vector": [[1, 0], [0, 1], [9, 1]], "score": [1, 2, 3]}, index=list("abc"))
    with pytest.warns(ff.InputWarning, match="Columns"):
        assert list(ff.deduplicate(frame, 0.9).rows().index) == ["a", "b"]
    assert list(ff.deduplicate(frame, 0.9, columns="vector", scores="score").rows().index) == ["b", "c"]
    assert ff.deduplicate(frame, 0.9, columns="vector", against=frame[2:]).duplicate_of.tolist() == [0, -1, 0]


def test_progress_rises_to_the_whole():
    for against in (None, clumps(900, 20, 1)):
        reports = []
        ff.deduplicate(clumps(2000, 20), 0.9, against=against, progress=lambda *one, to=reports: to.append(one))
        assert sorted(reports) == reports
        assert reports[-1][0] == reports[-1][1] > 0


def test_nothing_has_no_duplicates():
    assert not len(ff.deduplicate(np.empty((0, 20)), 0.9).kept)
    assert ff.deduplicate(np.eye(20), 0.9, against=np.empty((0, 20))).kept.tolist() == list(range(20))


def test_an_array_of_0_and_1_is_not_taken_for_bits_in_silence():
    with pytest.warns(ff.InputWarning, match='metric="jaccard"'):
        ff.deduplicate(np.eye(64), 0.9)


@pytest.mark.parametrize(
    ("vectors", "options", "words"),
    [
        (np.eye(2), {}, "Give either a similarity"),
        (np.eye(2), {"similarity": 90}, "between 0 and 1"),
        (np.eye(2), {"similarity": 0.9, "metric": "manhattan"}, "Give min_distance="),
        ([[1, 0], [0, 0]], {"similarity": 0.9}, "row 1: the vector is zero"),
        (np.eye(2), {"similarity": 0.9, "against": np.eye(3)}, "those of against have 3"),
        (np.eye(2), {"similarity": 0.9, "against": np.eye(2), "scores": [1, 2]}, "scores has no meaning"),
        (pd.DataFrame({"votes": [1, 5], "body": ["a", "b"]}), {"similarity": 0.9}, "directions of votes"),
    ],
)
def test_what_cannot_be_meant_is_refused(vectors, options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.deduplicate(vectors, **options)
