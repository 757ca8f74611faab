"""A frame takes the way of a file, and whatever has names is matched by them."""

import unicodedata
import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.spatial.distance import pdist

import farflung as ff

pytestmark = pytest.mark.filterwarnings("ignore::farflung.InputWarning")

SHOPS = {
    "sku": ["a", "b", "c", "d", "e"],
    "zone": ["n", "n", "s", "s", "w"],
    "x": [0.0, 900.0, 10.0, 400.0, 450.0],
    "y": [2.0, 9.0, 8.0, 3.0, 0.5],
    "stars": [1.0, 2.0, 3.0, 4.0, 5.0],
}
FIJI = {"name": ["west", "east", "south"], "longitude": [179.9, -179.9, 175.0], "latitude": [-16.8, -16.8, -37.0]}


def dataset(columns):
    from datasets import Dataset

    return Dataset.from_dict(columns)


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table, dataset], ids=["pandas", "polars", "arrow", "datasets"])
def frame(request):
    return request.param


def column(rows, name):
    return rows[name].to_pylist() if isinstance(rows, pa.Table) else list(rows[name])


def test_named_columns_give_the_answer_of_the_same_arrays_and_rows_of_the_same_kind(frame):
    shops, rules = frame(SHOPS), {"matroid": ff.Partition(cap=1), "relevance": 0.5}
    vectors = np.column_stack([SHOPS["x"], SHOPS["y"]])
    scaled = (vectors - vectors.mean(axis=0)) / vectors.std(axis=0)
    expected = ff.select(scaled, 3, ids=SHOPS["sku"], categories=SHOPS["zone"], scores=SHOPS["stars"], **rules)

    names = {"columns": ["x", "y"], "ids": "sku", "categories": "zone", "scores": "stars"}
    answer = ff.select(shops, 3, standardize=True, **names, **rules)
    assert (answer.ids, answer.value) == (expected.ids, pytest.approx(expected.value))
    assert type(answer.rows()) is type(shops)
    assert column(answer.rows(), "sku") == answer.ids


def test_places_are_measured_on_the_globe_whatever_the_order_of_their_columns(frame):
    for names in (["longitude", "latitude"], ["latitude", "longitude"], list(FIJI)):
        places = frame({name: FIJI[name] for name in names})
        answer = ff.select(places, 2)
        assert (sorted(answer.ids), answer.value) == ([1, 2], pytest.approx(2302, abs=2))
        assert ff.select(places, 3).value == pytest.approx(21.3, abs=0.1)
        assert ff.select(places, 2, "euclidean").value > 359

        summary = ff.StreamCoreset(k=3)
        summary.update(places)
        assert summary.solve().value == pytest.approx(21.3, abs=0.1)


def test_a_frame_of_numbers_alone_is_used_whole(frame):
    numbers = {"id": [1, 2, 3], "score": [0.0, 4.0, 9.0], "x": [1.0, 1.0, 2.0]}
    assert ff.select(frame(numbers), 3).value == pytest.approx(pdist(np.transpose([*numbers.values()])).min())


def test_a_date_is_no_coordinate_and_a_warning_says_so(frame):
    days = frame({"at": [datetime(2020 + year, 1, 1) for year in range(3)], "x": [0.0, 9.0, 4.0]})
    with pytest.warns(ff.InputWarning, match="vector = x") as said:
        assert ff.select(days, 2).value == 9
    assert {one.filename for one in said} == {__file__}


def test_other_frames_are_matched_by_the_names_of_their_columns(frame):
    points, swapped = frame({"a": [0.0, 10.0, 0.0], "b": [0.0, 0.0, 10.0]}), frame({"b": [0.0], "a": [10.0]})
    assert ff.select(points, 1, avoid=swapped).ids == [2]
    assert ff.select(points, 1, query=swapped, relevance=1).ids == [1]
    assert ff.assign(swapped, points).nearest.tolist() == [1]

    summary = ff.StreamCoreset(k=4)
    summary.update(points)
    summary = ff.StreamCoreset.from_bytes(summary.to_bytes())
    summary.update(swapped)
    assert sorted(summary.solve().vectors.tolist()) == [[0, 0], [0, 10], [10, 0], [10, 0]]
    with pytest.raises(ff.InputError, match='no column "a"'):
        ff.select(points, 1, avoid=frame({"b": [0.0], "c": [1.0]}))


def test_a_null_is_refused_and_never_read_as_a_number(frame):
    with pytest.raises(ff.InputError):
        ff.select(frame({"x": [0, None, 5], "y": [1, 2, 3]}), 2)


def test_a_masked_number_is_refused():
    with pytest.raises(ff.InputError):
        ff.select(np.ma.masked_greater([[0.0], [1.0], [999.0]], 100), 2)


def test_a_guessed_id_must_not_repeat(frame):
    rows = frame({"id": ["a", "b", "a"], "x": [0.0, 5.0, 6.0]})
    with pytest.raises(ff.InputError, match=r'ids="none".*ids="id"'):
        ff.select(rows, 2)
    assert ff.select(rows, 2, ids="none").value == 6
    assert column(ff.select(rows, 1.0, ids="id").rows(), "x") == [5, 6]


def test_a_series_follows_the_index_of_the_frame():
    points = pd.DataFrame({"x": [0.0, 1.0, 2.0]}, index=["p", "q", "r"])
    scores = pd.Series({"r": 9.0, "q": 0.0, "p": 1.0})
    assert list(ff.select(points, 1, scores=scores, relevance=1).rows().index) == ["r"]
    with pytest.raises(ff.InputError, match="index of scores"):
        ff.select(points, 1, scores=scores.rename({"r": "z"}), relevance=1)


def test_a_matrix_of_distances_is_matched_by_its_labels():
    matrix = pd.DataFrame([[0, 1, 7], [1, 0, 6], [7, 6, 0]], index=list("abc"), columns=list("abc"))
    assert ff.select(matrix[["c", "a", "b"]], 2, "precomputed").value == 7


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_category_is_one_in_every_unicode_form(form):
    composed, decomposed = (unicodedata.normalize(one, "Zürich") for one in ("NFC", "NFD"))
    caps = ff.Partition(caps={unicodedata.normalize(form, "Zürich"): 1})
    assert ff.select([[0], [9], [1]], 2, categories=[composed, decomposed, "Bern"], matroid=caps).ids == [1, 2]


def test_clean_arrays_and_named_columns_give_no_warning():
    with warnings.catch_warnings(action="error"):
        assert ff.select([[0], [1], [5]], 2).value == 5
        assert ff.select(pd.DataFrame(SHOPS), 2, columns=["y"], ids="sku").value == 8.5


def test_a_notebook_shows_ids_as_text():
    shown = ff.select([[0], [1]], 2, ids=["<b>", "c"])._repr_html_()
    assert "<td>&lt;b&gt;</td>" in shown
