"""Glosses, `sum`, k = 25: a summary after expiry or deletes, against farflung's full search of the live points."""

from dataclasses import replace

import numpy as np

import farflung as ff
from benchmarks.baselines import Plain
from benchmarks.data import jittered, load
from benchmarks.report import table

K = 25


def lift(live, answer):
    """As filed, a quarter of the glosses has fewer than k categories, so both answers are partial."""
    plain, random, full = Plain(live), np.random.default_rng(0), live.select(K, method="full")
    chance = np.mean([plain.value("sum", plain.random_set(len(full.ids), random)) for _ in range(50)])
    return (answer.value - chance) / (full.value - chance)


def through_a_window(task, expired):
    """One point a second. The window is a quarter of the stream; this share of its oldest pane has expired."""
    quarter = len(task.vectors) // 4
    count = len(task.vectors) - round((1 - expired) * quarter / 8)
    window = ff.WindowedCoreset(K, task.metric, task.matroid, window_s=quarter)
    window.update(task.vectors[:count], categories=task.categories[:count], times=np.arange(count))
    answer = window.solve(objective="sum")
    return lift(task.rows(np.arange(count - 1 - quarter, count)), answer), answer.kept


def after_deletes(task):
    summary, count = task.summary(K), len(task.vectors)
    gone = np.random.default_rng(1).permutation(count)[: count // 10]
    summary.remove(gone)
    gone = np.append(gone, best := summary.solve().ids)
    summary.remove(best)
    return lift(task.rows(np.setdiff1d(np.arange(count), gone)), summary.solve()), len(summary), summary.wear


def with_relevance(task, scores, relevance):
    """The formula's value by one pass, over that of a full search."""
    answers = (task.select(K, scores=scores, relevance=relevance, method=method) for method in ("stream", "full"))
    ours, full = ((1 - relevance) * one.value / (K * (K - 1) / 2) + relevance * np.mean(one.scores) for one in answers)
    return ours / full


def run():
    glosses = load("glosses")
    orders = {"as filed": glosses, "shuffled": glosses.rows(np.random.default_rng(0).permutation(len(glosses.vectors)))}
    # A pane of the glosses alone is shorter than a block, and drops nothing.
    vectors, codes = jittered(10 * len(glosses.vectors), 384)
    orders["ten times as many, jittered"] = replace(glosses, vectors=vectors, categories=codes.tolist())
    row = table("Stream", "Case", "Lift", "Kept")
    for order, task in orders.items():
        for share in (0.25, 0.75):
            row(order, f"Window, {share:.0%} of its oldest pane expired", *through_a_window(task, share))
        value, kept, wear = after_deletes(task)
        row(order, f"A tenth, then the answer, deleted; wear {wear:.2f}", value, kept)

    relevances = (0.05, 0.1, 0.3, 0.5, 0.9)
    row = table("Scores", *(f"Relevance {relevance}" for relevance in relevances))
    uniform, similar = np.random.default_rng(2).random(len(glosses.vectors)), glosses.vectors @ glosses.vectors[20_000]
    for name, scores in {"Uniform from 0 to 1": uniform, "Similarity to one gloss": similar}.items():
        row(name, *(f"{with_relevance(glosses, scores, relevance):.4f}" for relevance in relevances))
