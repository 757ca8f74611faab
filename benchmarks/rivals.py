"""Glosses, k = 25, one per category. Each runs in a process of its own, after a small run that compiles it."""

from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.baselines import Plain
from benchmarks.data import load, references
from benchmarks.report import in_own_process, table, timed

K = 25


def farflung(task, objective, method):
    return task.select(K, objective=objective, method=method).ids


def farthest_first(task, objective):
    return Plain(task).farthest_first(K, 0)


def pyversity(task, objective):
    from pyversity import diversify

    strategy = {"sum": "msd", "min": "mmr"}[objective]
    return diversify(task.vectors, np.ones(len(task.vectors)), K, strategy, diversity=1.0).indices.tolist()


def max_div(task, objective, seconds, storage="auto"):
    import max_div as rival

    labels = np.array(task.categories)
    problem = rival.MaxDivProblem.new(
        task.vectors,
        k=K,
        # It has no angular distance. On unit vectors the Euclidean one orders pairs alike.
        distance_metric=rival.DistanceMetric.l2_euclidean(),
        diversity_metric={
            "sum": rival.DiversityMetric.mean_pairwise_distance(),
            "min": rival.DiversityMetric.min_separation(),
        }[objective],
        constraints=[
            rival.Constraint(set(np.flatnonzero(labels == label).tolist()), 0, 1) for label in np.unique(labels)
        ],
    )
    budget = rival.seconds(seconds if len(labels) > 5000 else 0.5)
    builder = rival.MaxDivSolverBuilder(problem).with_distance_storage(rival.DistanceStorageType(storage))
    solver = builder.with_preset(budget).build()
    return solver.solve(verbosity=rival.Verbosity.SILENT).i_selected.tolist()


def libcoral(task, objective):
    """Euclidean, and without the quotas: given them and a coreset, it stopped on an assertion."""
    import libcoral as rival

    kind = {"sum": "remote-clique", "min": "remote-edge"}[objective]
    return rival.DiversityMaximization(K, kind, coreset_size=1024).solve(task.vectors).tolist()


RIVALS = {
    "farflung, stream": partial(farflung, method="stream"),
    "farflung, auto": partial(farflung, method="auto"),
    "max-div, 10 s of search": partial(max_div, seconds=10),
    **{f"max-div lazy, {n} s of search": partial(max_div, seconds=n, storage="lazy") for n in (15, 30, 60)},
    "libcoral": libcoral,
    "pyversity (MSD, MMR)": pyversity,
    "farthest-first": farthest_first,
}


def measure(name, objective):
    task = load("glosses")
    RIVALS[name](task.rows(np.arange(0, len(task.vectors), 9)), objective)
    return timed(RIVALS[name], task, objective)


def run():
    names = [name for name in RIVALS if find_spec("max_div") or not name.startswith("max-div")]
    if len(names) < len(RIVALS):
        print("max-div is left out, because it is not installed. It needs Python 3.12 or later.")
    row, plain = table("Objective", "Tool", "Lift", "Seconds", "Peak MB", "Kept the quotas"), Plain(load("glosses"))
    for reference in references():
        if reference.data == "glosses" and (objective := reference.objective) in ("sum", "min"):
            for name in names:
                (rows, seconds), megabytes = in_own_process(measure, name, objective)
                lift = reference.lift(plain.value(objective, rows))
                row(objective, name, lift, f"{seconds:.1f}", megabytes, "yes" if plain.feasible(rows) else "no")
