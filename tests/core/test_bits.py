from pathlib import Path

import numpy as np
import pytest
from rdkit import DataStructs
from rdkit.SimDivFilters import rdSimDivPickers
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

import farflung as ff
from tests.support.stored import contents

ONES = np.random.default_rng(0).random((1500, 203)) < 0.08
BITS = ff.Bits(np.packbits(ONES, axis=1), 203)


def of_rdkit(rows):
    vectors = [DataStructs.ExplicitBitVect(rows.shape[1]) for _ in rows]
    for vector, row in zip(vectors, rows, strict=True):
        vector.SetBitsFromList(np.flatnonzero(row).tolist())
    return vectors


@pytest.mark.parametrize("method", ["auto", "stream", "sequential", "full", "greedy"])
@pytest.mark.parametrize("metric", ["jaccard", "hamming"])
def test_every_form_of_the_same_bits_gives_the_same_answer(metric, method):
    answer = ff.select(BITS, 8, metric, method=method, objective="sum", avoid=BITS[:2])
    expected = pdist(ONES[answer.ids], metric).sum() * (203 if metric == "hamming" else 1)
    assert answer.value == pytest.approx(expected)
    for form in (ONES, ONES.astype(np.float32), of_rdkit(ONES)):
        other = ff.select(form, 8, metric, method=method, objective="sum", avoid=form[:2])
        assert other.ids == answer.ids
        assert np.array_equal(other.vectors, ONES[answer.ids])
        assert isinstance(other.vectors, np.ndarray) == isinstance(form, np.ndarray)


def test_the_picks_are_those_of_rdkit_until_two_gaps_tie():
    vectors = of_rdkit(np.random.default_rng(1).random((600, 4096)) < 0.3)
    theirs = list(rdSimDivPickers.MaxMinPicker().LazyBitVectorPick(vectors, 600, 40, firstPicks=[0]))
    assert ff.select(vectors, 40, "jaccard", objective="min", method="greedy").ids == theirs


@pytest.mark.parametrize("run", [0, 127, 128, 16_511, 16_512, 2_113_663, 2_113_664])
def test_every_length_of_run_in_rdkits_stored_form(run):
    rows = np.zeros((2, 2 * run + 9), bool)
    rows[0, [run, 2 * run + 1]] = True
    assert np.array_equal(ff.Bits.of_rdkit(of_rdkit(rows)), rows)


@pytest.mark.parametrize("metric", ["jaccard", "hamming"])
def test_a_summary_keeps_bits_packed_whatever_comes(metric):
    summary = ff.StreamCoreset(5, metric)
    for batch in (BITS[:500], ONES[500:1000], of_rdkit(ONES[1000:])):
        summary.update(batch)
    data = summary.to_bytes()
    assert len(data) < 203 * len(summary) + 2000
    reopened = ff.StreamCoreset.from_bytes(data)
    assert (reopened.to_bytes(), reopened.solve().ids) == (data, summary.solve().ids)
    reopened.update(csr_array(ONES[:50].astype(float)), ids=range(2000, 2050))
    answer = ff.StreamCoreset.from_bytes(reopened.to_bytes()).solve(objective="sum")
    expected = pdist(ONES[np.array(answer.ids) % 2000], metric).sum() * (203 if metric == "hamming" else 1)
    assert answer.value == pytest.approx(expected)


def test_a_stored_summary_of_bits_opens():
    data = (Path(__file__).parent.parent / "stored/summary-3.bin").read_bytes()
    summary = ff.StreamCoreset.from_bytes(data)
    answer = summary.solve(k=2)
    assert (summary.seen, answer.value) == (200, 8)
    assert contents(summary.to_bytes()) == contents(data)
    assert np.packbits(answer.vectors.astype(bool), axis=1).tolist() == [[number, 0] for number in answer.ids]


def test_other_metrics_take_bits_as_numbers():
    assert ff.select(BITS, 5, "euclidean").ids == ff.select(ONES.astype(np.float32), 5).ids


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: ff.Bits([[0.5]]), "bytes"),
        (lambda: ff.Bits([b"ab", b"c"]), "bytes"),
        (lambda: ff.Bits([b"\x01"], dim=4), "beyond the first 4"),
        (lambda: ff.Bits([b"ab"], dim=40), "dim"),
        (lambda: ff.select([[0, 200], [1, 0]], 2, "hamming"), "Bits"),
        (lambda: ff.select(BITS, 2, "jaccard", avoid=ff.Bits([b"ab"])), "avoid"),
        (lambda: ff.assign(BITS, ff.Bits([b"ab"]), "jaccard"), "203.*16"),
    ],
)
def test_refusals(use, words):
    with pytest.raises(ff.InputError, match=words):
        use()
