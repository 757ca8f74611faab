"""Reading a file for a particular problem."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from farflung.core.errors import InputError
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.files.source import Check, PointFile


def checker(problem: Problem, source: PointFile) -> Check:
    def check(points: Points) -> dict[int, str]:
        if source.layout.category is None and problem.matroid.faults(points.categories):
            raise InputError(f"{source.path}: the quotas need categories. Name their column with --category.")
        problem.distance.check_dim(points.dim)
        return problem.faults(points)

    return check


def read_for(problem: Problem, source: PointFile) -> Iterator[Points]:
    batches = source.batches(checker(problem, source))
    if problem.distance.streams:
        yield from batches
    else:
        whole = Points.concat(batches)
        yield replace(whole, vectors=problem.distance.adopt(whole.vectors))


def proportional_caps(source: PointFile, k: int) -> dict[str, int]:
    """Each category's share of k, rounded up: none is shut out, and together they allow k."""
    counts: Counter[str] = Counter()
    for batch in source.batches():
        counts.update(map(batch.categories.names.__getitem__, batch.categories.codes.tolist()))
    total = counts.total()
    return {name: -(-k * count // total) for name, count in counts.items()}
