"""Mixed tables beside the `gower` package, and quotas on several columns beside max-div and after one pass."""

from importlib.util import find_spec

import numpy as np

import farflung as ff
from benchmarks.data import load
from benchmarks.report import table, timed


def mixed_frame(count):
    """Twelve columns of numbers, and eight of categories."""
    import pandas as pd

    random = np.random.default_rng(0)
    numbers = {f"n{at}": random.lognormal(size=count) for at in range(12)}
    return pd.DataFrame(numbers | {f"c{at}": random.choice(list("abcdefgh")[: 2 + at], count) for at in range(8)})


def gower():
    import gower as rival

    small, large, row = mixed_frame(5000), mixed_frame(100_000), table("Gower, 20 columns", "Seconds")
    ff.select(small, 100, "gower")  # loads the kernels
    matrix, seconds = timed(rival.gower_matrix, small.astype(object), cat_features=np.arange(20) >= 12)
    row("The `gower` package: the matrix of 5,000 rows", f"{seconds:.1f}")
    row("farflung: 100 of 5,000 rows", f"{timed(ff.select, small, 100, 'gower')[1]:.1f}")
    row("farflung: 100 of 100,000 rows", f"{timed(ff.select, large, 100, 'gower')[1]:.1f}")
    difference = np.abs(ff.assign(small, small[:50], "gower").distances - matrix[:50].min(axis=0)).max()
    print(f"\nThe distances differ by at most {difference:.0e}; the package computes in float32.")


def one_pass():
    task, random = load("glosses"), np.random.default_rng(0)
    outlets = random.zipf(1.5, len(task.vectors)) % 40
    columns = {"outlet": outlets, "topic": np.array([name.partition(".")[0] for name in task.categories])}
    quotas = {"outlet": ff.Partition(cap=2), "topic": ff.Partition(cap=7)}
    row = table("Glosses, k = 25, two columns", "Lift of one pass", "Points kept", "Seconds: pass, full search")
    for objective in ("min", "sum"):
        options = {"categories": columns, "quotas": quotas, "objective": objective}
        ff.select(task.vectors, 25, "cosine", method="stream", **options)
        (stream, quick), (full, slow) = (
            timed(ff.select, task.vectors, 25, "cosine", method=method, **options) for method in ("stream", "full")
        )
        sets = (random.choice(task.vectors, 25, replace=False) for _ in range(50))
        chance = np.mean([ff.select(one, 25, "cosine", objective=objective).value for one in sets])
        row(
            f"`{objective}`",
            (stream.value - chance) / (full.value - chance),
            f"{stream.kept:,}",
            f"{quick:.1f}, {slow:.1f}",
        )


def max_div():
    """On its own benchmark problems with overlapping groups, with ten times farflung's time."""
    import max_div as rival
    from max_div.benchmark_problems import BenchmarkProblemFactory
    from scipy.spatial.distance import pdist

    def theirs(problem, seconds):
        solver = rival.MaxDivSolverBuilder(problem).with_preset(rival.seconds(seconds)).build()
        return solver.solve(verbosity=rival.Verbosity.SILENT).i_selected

    row = table("Problem", "Points, k", "farflung's `min`, against max-div's", "Seconds, each", "Quotas kept")
    for name, count in [(name, count) for name in ("C3", "C4") for count in (300, 1000, 3000)]:
        problem = BenchmarkProblemFactory.construct_problem(name, count, rival.DiversityMetric.min_separation())
        groups = dict(enumerate(problem.constraints))
        labels = {"group": [[at for at, one in groups.items() if point in one.int_set] for point in range(count)]}
        limits = ({at: getattr(one, side) for at, one in groups.items()} for side in ("min_count", "max_count"))
        options = {"categories": labels, "quotas": {"group": ff.Quotas(*limits)}}
        ff.select(problem.vectors, problem.k, **options), theirs(problem, 0.1)  # both load their kernels
        answer, seconds = timed(ff.select, problem.vectors, problem.k, **options)
        picks, slower = timed(theirs, problem, 10 * seconds)
        kept = [
            all(one.min_count <= len(one.int_set & set(rows)) <= one.max_count for one in groups.values())
            for rows in (answer.ids, picks.tolist())
        ]
        share = answer.value / pdist(problem.vectors[picks]).min()
        row(name, f"{count:,}, {problem.k}", share, f"{seconds:.1f}, {slower:.1f}", ", ".join(map(str, kept)))


def run():
    one_pass()
    for name, part in (("gower", gower), ("max_div", max_div)):
        part() if find_spec(name) else print(f"\n{name} is left out, because it is not installed.")
