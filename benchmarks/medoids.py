"""`medoids` on embeddings, beside FasterPAM and OneBatchPAM; at large sizes; and after one pass."""

from importlib.util import find_spec

import numpy as np

import farflung as ff
from benchmarks.data import jittered, load
from benchmarks.report import in_own_process, table, timed

K, ROWS = 100, 20_000


def farflung(vectors):
    return ff.select(vectors, K, objective="medoids").ids


def faster_pam(vectors):
    import kmedoids

    distances = vectors @ vectors.T
    distances *= -2
    distances += 2
    return kmedoids.fasterpam(np.sqrt(distances.clip(0, out=distances), out=distances), K, random_state=0).medoids


def one_batch_pam(vectors):
    from onebatch import OneBatchPAM

    return OneBatchPAM(K, random_state=0).fit(vectors).medoid_indices_


def _run(tool, name):
    vectors = load(name).vectors
    vectors = vectors[np.random.default_rng(0).permutation(len(vectors))[:ROWS]]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    tool(vectors[:500])  # loads its code
    picks, seconds = timed(tool, vectors)
    return ff.assign(vectors, vectors[picks]).distances.mean(), seconds


def beside_others():
    row = table(f"{K} of {ROWS:,} x 384", "Tool", "Cost, against FasterPAM", "Seconds", "Peak MB")
    for name in ("glosses", "emotions"):
        tools = {"FasterPAM": faster_pam, "OneBatchPAM": one_batch_pam, "farflung": farflung}
        if not find_spec("onebatch"):  # not among the extras, since it installs a package `tests` that hides ours
            del tools["OneBatchPAM"]
        results = {label: in_own_process(_run, tool, name) for label, tool in tools.items()}
        for label, ((cost, seconds), megabytes) in results.items():
            row(name, label, f"{cost / results['FasterPAM'][0][0] - 1:+.2%}", f"{seconds:.1f}", f"{megabytes:,}")


def _large(count, dim, k, objective):
    vectors = np.concatenate([jittered(count // 10, dim, seed)[0] for seed in range(10)])
    answer, seconds = timed(ff.select, vectors, k, "cosine", objective=objective)
    chance = ff.assign(vectors, vectors[:k], "cosine").distances.mean()
    return ff.assign(vectors, answer.vectors, "cosine").distances.mean() / chance, seconds, vectors.nbytes


def large():
    row = table("Picks", "Objective", "Mean distance, against random picks", "Seconds", "Peak MB", "Input MB")
    for count, dim, k, objective in [
        (1_000_000, 64, 1000, "medoids"),
        (100_000, 384, 10_000, "medoids"),
        (100_000, 384, 10_000, "energy"),
    ]:
        (share, seconds, size), megabytes = in_own_process(_large, count, dim, k, objective)
        row(f"{k:,} of {count:,} x {dim}", f"`{objective}`", share, f"{seconds:.0f}", f"{megabytes:,}", size // 10**6)


def _summarized(task, objective):
    summary = ff.StreamCoreset(25, task.metric, objective=objective)
    for start in range(0, len(task.vectors), 4096):
        summary.update(task.vectors[start : start + 4096])
    return summary


def one_pass():
    row = table("One pass, k = 25", "Lift", "Points kept", "Intake, against no sample", "Seconds for an answer")
    for task in map(load, ("glosses", "emotions", "cities")):

        def cost(picks, task=task):
            return ff.assign(task.vectors, picks, task.metric).distances.mean()

        random = np.random.default_rng(0)
        chance = np.mean([cost(random.choice(task.vectors, 25, replace=False)) for _ in range(20)])
        full = ff.select(task.vectors, 25, task.metric, objective="medoids").value
        plain, sampling = (min(timed(_summarized, task, one)[1] for _ in range(3)) for one in ("min", "medoids"))
        answer, seconds = timed((summary := _summarized(task, "medoids")).solve)
        lift = (chance - cost(answer.vectors)) / (chance - full)
        row(task.name, f"{lift:.2f}", f"{len(summary):,}", f"{plain / sampling:.2f}", f"{seconds:.1f}")


def run():
    beside_others()
    one_pass()
    large()
