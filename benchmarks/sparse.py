"""The shape of the paper's Songs: 240,000 synthetic bags of words over 5,000 terms, 16 genres, k = 22."""

import numpy as np
from scipy import sparse

import farflung as ff
from benchmarks.report import in_own_process, table, timed
from benchmarks.targets import at_most

SONGS, TERMS, WORDS, AT_ONCE, LANDMARKS = 240_000, 5_000, 120, 10_000, 114


def bags():
    random, frequencies = np.random.default_rng(0), 1 / np.arange(5, TERMS + 5)
    parts = []
    for _ in range(SONGS // AT_ONCE):
        words = random.choice(TERMS, AT_ONCE * WORDS, p=frequencies / frequencies.sum()).astype(np.int32)
        songs = np.arange(AT_ONCE, dtype=np.int32).repeat(WORDS)
        parts.append(sparse.csr_array((np.ones(len(words), np.float32), (songs, words)), shape=(AT_ONCE, TERMS)))
    return sparse.vstack(parts, format="csr"), random.integers(0, 16, SONGS)


def measure(method):
    vectors, genres = bags()
    problem = {"objective": "sum", "matroid": ff.Partition(cap=2), "method": method}
    ff.select(vectors[:10_000], 22, "cosine", categories=genres[:10_000], **problem)  # loads the kernels
    answer, seconds = timed(ff.select, vectors, 22, "cosine", categories=genres, **problem)
    landmarks = vectors[:LANDMARKS].T.toarray()
    return answer.value, seconds, timed(lambda: (vectors @ landmarks).argmax(axis=1))[1], vectors.nnz / SONGS


def run():
    row = table(
        "Method",
        "Words a bag",
        "`sum`",
        "Seconds",
        "Over SciPy's product with 114 rows",
        "Peak MB, with the input",
        "Share of the dense matrix",
    )
    for method in ("stream", "sequential", "full"):
        (value, seconds, product, words), megabytes = in_own_process(measure, method)
        row(
            method,
            round(words),
            value,
            f"{seconds:.1f}",
            f"{seconds / product:.1f}",
            megabytes,
            megabytes / (SONGS * TERMS * 4 / 1e6),
        )
        if method == "stream":
            at_most("The paper's Songs, sparse", "seconds", seconds, 5.2)
