"""A checkpoint costs what has changed, and old summaries leave memory at once."""

import gc

import numpy as np
import pytest
import scipy.sparse

import farflung as ff
from farflung.core.data.points import Points
from farflung.core.space.base import Space
from farflung.core.storage.encoding import to_bytes
from farflung.core.storage.pieces import Joiner, Splitter, digest_of, digests_in

KINDS = {
    "plain": lambda: ff.StreamCoreset(5, matroid=ff.Partition(cap=2), block_size=64),
    "outliers": lambda: ff.StreamCoreset(5, outliers=0.02, block_size=64),
    "sample": lambda: ff.StreamCoreset(5, objective="medoids", block_size=64),
}


class Shelf:
    """The pieces that a writer has stored, and a reader that follows it."""

    def __init__(self):
        self._splitter, self._joiner, self._pieces = Splitter(), Joiner(None, None), {}

    def save(self, summary):
        """Returns the number of new bytes."""
        self._outline, pieces = self._splitter.split(summary._state)
        new = {digest: encode() for digest, encode in pieces.items() if digest not in self._pieces}
        self._pieces = {digest: (self._pieces | new)[digest] for digest in digests_in(self._outline)}
        return len(str(self._outline)) + sum(map(len, new.values()))

    @property
    def size(self):
        return sum(map(len, self._pieces.values()))

    def read(self):
        """By the reader that has seen the earlier ones, and by a new one."""
        return [to_bytes(joiner.join(self._outline, self._pieces)) for joiner in (self._joiner, Joiner(None, None))]


def change(summary, random, layout=np.asarray):
    count = int(random.integers(1, 150))
    ids = random.integers(0, 2000, count)
    summary.update(layout(random.normal(size=(count, 6))), ids, ids % 7, scores=random.random(count))
    summary.remove(random.integers(0, 2000, 5))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", KINDS)
def test_after_any_changes_the_pieces_give_back_the_same_summary(kind, layout, monkeypatch):
    monkeypatch.setattr("farflung.core.storage.paging.PAGE_BYTES", 2000)
    summary, shelf, random = KINDS[kind](), Shelf(), np.random.default_rng(0)
    for _ in range(25):
        change(summary, random, layout)
        shelf.save(summary)
        assert list(map(digest_of, shelf.read())) == [digest_of(to_bytes(summary._state))] * 2


@pytest.mark.parametrize(("k", "dim"), [(25, 1536), (300, 384)])
def test_a_checkpoint_is_as_large_as_its_points_and_twenty_more_write_little(k, dim):
    vectors = np.random.default_rng(0).normal(size=(5020, dim)).astype(np.float32)
    summary, shelf = ff.StreamCoreset(k, "cosine"), Shelf()
    summary.update(vectors[:5000])
    assert shelf.save(summary) > 5e6
    assert sum((summary.update(vector[None]), shelf.save(summary))[1] for vector in vectors[5000:]) < 3e6
    assert shelf.size < 1.1 * len(summary._state.held_keys) * vectors[0].nbytes


@pytest.mark.parametrize("kind", KINDS)
def test_no_points_wait_for_the_garbage_collector(kind):
    summary, shelf, random = KINDS[kind](), Shelf(), np.random.default_rng(0)

    def use():
        change(summary, random)
        for objective in ("min", "sum", "tree"):
            summary.solve(objective=objective)
        shelf.save(summary)
        shelf.read()
        ff.select(random.normal(size=(3000, 40)), 5)

    use()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for _ in range(3):
            use()
        gc.collect()
        assert not sum(isinstance(one, Points | Space) for one in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
