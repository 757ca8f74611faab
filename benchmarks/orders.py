"""Lift when the same points come in other orders, over 8 merged summaries, or ten times each."""

import numpy as np

import farflung as ff
from benchmarks.data import load, references
from benchmarks.report import table


def summaries(task, k):
    count = len(task.vectors)
    shuffled = np.random.default_rng(0).permutation(count)
    labels = [names[0] if isinstance(names, list) else names for names in task.categories]
    for order in (
        shuffled,
        np.arange(count)[::-1],
        np.argsort(labels, kind="stable"),
        np.argsort(task.vectors[:, 0], kind="stable"),
    ):
        yield task.rows(order).summary(k)

    merged = ff.StreamCoreset(k, task.metric, task.matroid)
    for rows in np.array_split(np.arange(count), 8):
        merged.merge(task.rows(rows).summary(k, first_id=rows[0]))
    yield merged

    for copies in (np.repeat(np.arange(count), 10), np.tile(np.arange(count), 10)):
        summary = ff.StreamCoreset(k, task.metric, task.matroid)
        for part in map(task.rows, np.array_split(copies, 20)):
            summary.update(part.vectors, categories=part.categories)
        yield summary


def run():
    orders = "Shuffled", "Reversed", "By category", "By first coordinate", "8 merged", "10 in a row", "10 passes"
    row, built = table("Data", "Objective", *orders, "Most kept"), {}
    for reference in references():
        key = reference.data, reference.k
        if key not in built:
            built = {key: list(summaries(load(reference.data), reference.k))}
        lifts = [reference.lift(summary.solve(objective=reference.objective).value) for summary in built[key]]
        row(reference.data, reference.objective, *lifts, max(map(len, built[key])))
