"""The real data sets, through a real topic and through `select`."""

import csv
import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks import changes
from benchmarks.data import load
from tests.support import brute
from tests.support.service import farflung

TASKS = {
    "glosses": (["--metric", "cosine", "--dim", "384"], ["--category", "category"], "partition"),
    "emotions": (["--metric", "cosine", "--dim", "384"], ["--category", "categories"], "transversal"),
    "cities": (["--metric", "haversine"], ["--vector", "lat,lon", "--category", "country"], "partition"),
}


def checked_lift(data, name, reply):
    """The reply's lift, once its feasibility and its value have been confirmed from the file."""
    ids = [point["id"] for point in reply["points"]]
    rows = pq.read_table(data / f"{name}.parquet", filters=[("id", "in", ids)]).to_pylist()
    assert len(rows) == len(ids) == reply["k"]
    categories = [row[TASKS[name][1][-1]] for row in rows]
    assert brute.can_be_seated([names if name == "emotions" else [names] for names in categories], lambda _: 1)
    matrix = brute.distances(
        TASKS[name][0][1], np.array([row.get("vector") or [row["lat"], row["lon"]] for row in rows])
    )
    assert reply["value"] == pytest.approx(brute.value(reply["objective"], matrix, range(len(rows))), rel=1e-9)
    assert reply["value"] <= reply["upper_bound"]
    (row,) = (row for row in references(data, name) if row["objective"] == reply["objective"])
    return lift(row, reply["value"])


def lift(row, value):
    return (value - float(row["random"])) / (float(row["full_data"]) - float(row["random"]))


def references(data, name):
    return [row for row in csv.DictReader((data / "references.csv").read_text().splitlines()) if row["data"] == name]


@pytest.mark.parametrize(("name", "form"), [("glosses", "base64"), ("emotions", "json"), ("cities", "arrow")])
def test_through_a_topic_of_three_partitions(rig, data, name, form):
    problem, columns, matroid = TASKS[name]
    rig.serve(
        "--partitions", 3, "--checkpoint-seconds", 5, problem=["--k", 25, "--matroid", matroid, "--cap", 1, *problem]
    )
    published = farflung("publish", data / f"{name}.parquet", *columns, "--format", form, *rig.flags)
    assert published.returncode == 0, published.stderr
    reply = json.loads(farflung("query", "--json", "--wait", 200, *rig.flags).stdout)
    assert (reply["seen"], reply["lag"]) == (pq.ParquetFile(data / f"{name}.parquet").metadata.num_rows, 0)
    assert min(reply["offsets"].values()) > sum(reply["offsets"].values()) / 4
    assert checked_lift(data, name, reply) >= 0.98


@pytest.mark.parametrize(("name", "method"), [*((name, "stream") for name in TASKS), ("glosses", "sequential")])
def test_select_reaches_a_full_search(data, name, method):
    problem, columns, _ = TASKS[name]
    flags = ["--k", 25, "--cap", 1, "--method", method, "--json"]
    reply = json.loads(
        farflung("select", data / f"{name}.parquet", *problem, *columns, "--objective", "sum", *flags).stdout
    )
    assert checked_lift(data, name, reply) >= 0.99
    assert reply["value"] >= 0.95 * reply["upper_bound"]


@pytest.mark.parametrize("name", TASKS)
def test_one_pass_reaches_every_reference(data, name):
    for row in references(data, name):
        summary = load(name).shared_summary(int(row["k"]))
        value = summary.solve(objective=row["objective"]).value
        assert lift(row, value) >= {"sum": 0.99, "min": 1.05}.get(row["objective"], 0.98), row
        assert len(summary) <= 5000


def test_deleting_a_tenth_and_then_the_answer_leaves_as_good_a_one(data):
    assert changes.after_deletes(load("glosses"))[0] >= 0.97
