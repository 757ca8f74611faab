"""The arrays and columns that the library takes."""

import copy
from decimal import Decimal
from importlib.resources import files

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import farflung as ff
from farflung.core.data.categories import Categories
from farflung.core.data.coercion import as_categories, as_ids
from farflung.core.data.points import Points, objects, shared_ids

ROWS = [[0, 1], [9, 0], [4, 4], [8, 7], [1, 2]]
IDS = ["007", "b", "c", "d", "e"]
NAMES = ["x", "NA", "x", "NA", "z"]


def frozen(array):
    array.flags.writeable = False
    return array


def chunked(values, kind=None):
    whole = pa.array([values[0], *values], kind)
    return pa.chunked_array([whole[1:3], whole[3:]])


VECTORS = {
    **{np.dtype(kind).str: frozen(np.array(ROWS, kind)) for kind in ("f2", "f4", ">f8", "g", "i1", "u2", ">i4", "u8")},
    "fortran": np.asfortranarray(np.array(ROWS, float)),
    "strided": np.repeat(np.array(ROWS, np.float32), 2, axis=1)[:, ::2],
    "backwards": np.array(ROWS[::-1], float)[::-1],
    "masked": np.ma.array(ROWS),
    "tuples": tuple(map(tuple, ROWS)),
    "decimals": [list(map(Decimal, row)) for row in ROWS],
    **{kind: getattr(sparse, kind)(np.array(ROWS)) for kind in ("csr_matrix", "csc_array", "coo_array", "lil_matrix")},
    "pandas frame": pd.DataFrame(ROWS, index=[5, 4, 3, 2, 1]),
    "pandas nullable": pd.DataFrame(ROWS).astype({0: "Int64", 1: "Float32"}),
    "pandas arrays": pd.Series(list(np.array(ROWS)), index=IDS),
    "pandas arrow": pd.Series(ROWS, dtype=pd.ArrowDtype(pa.list_(pa.int8()))),
    "polars frame": pl.DataFrame(ROWS, orient="row"),
    "polars list": pl.Series(ROWS),
    "polars array": pl.Series(ROWS, dtype=pl.Array(pl.Float32, 2)),
    "arrow list": chunked(ROWS),
    "arrow fixed": pa.array([[5, 5], *ROWS], pa.list_(pa.float32(), 2))[1:],
    "arrow tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(ROWS)),
    "arrow table": pa.table(dict(zip("xy", np.transpose(ROWS), strict=True))),
}
COLUMNS = {
    "numpy": np.array,
    "numpy objects": lambda values: np.array(values, object),
    "pandas": lambda values: pd.Series(values, index=range(len(values), 0, -1)),
    "pandas index": pd.Index,
    "pandas nullable": lambda values: pd.Series(values).convert_dtypes(),
    "pandas categorical": lambda values: pd.Series(values, dtype="category"),
    "pandas arrow": lambda values: pd.Series(values).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.Series,
    "polars categorical": lambda values: pl.Series(values).cast(pl.String).cast(pl.Categorical),
    "arrow": chunked,
    "arrow dictionary": lambda values: chunked(values).dictionary_encode(),
}


def plain(vectors):
    return repr((vectors.toarray() if sparse.issparse(vectors) else np.asarray(vectors)).tolist())


@pytest.mark.parametrize("kind", VECTORS)
def test_vectors_of_any_type_give_the_same_answer_and_are_left_unchanged(kind):
    before = copy.deepcopy(VECTORS[kind])
    summary = ff.StreamCoreset(3, block_size=2)
    summary.update(VECTORS[kind])
    for answer in (summary.solve(objective="sum"), ff.select(VECTORS[kind], 3, objective="sum")):
        assert (sorted(answer.ids), answer.value) == ([0, 1, 3], pytest.approx(82**0.5 + 10 + 50**0.5))
    assert plain(VECTORS[kind]) == plain(before)


@pytest.mark.parametrize("kind", COLUMNS)
def test_ids_and_categories_may_be_any_librarys_column(kind):
    column = COLUMNS[kind]
    answer = ff.select(ROWS, 2, ids=column(IDS), categories=column(NAMES), matroid=ff.Partition(cap=1))
    assert (answer.ids, answer.categories) == (["007", "d"], [["x"], ["NA"]])
    assert list(map(str, as_ids(column([2**62 + 1, -3, 4])))) == [str(2**62 + 1), "-3", "4"]


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_missing_category_is_none_in_every_library(kind):
    assert as_categories(COLUMNS[kind](["a", None, "", "b", "a"])).lists() == [["a"], [], [], ["b"], ["a"]]
    assert as_categories(COLUMNS[kind]([7, None, 8])).lists() == [["7"], [], ["8"]]


@pytest.mark.parametrize(
    "numbers", [[3, 1, 3, 3], [-128, 127] * 200, [2**63 - 1, -(2**63)], [2**64 - 1, 2**64 - 2], []]
)
def test_whole_numbers_of_any_range_are_named_by_their_digits(numbers):
    narrowest = np.int8 if max(numbers, default=0) < 128 else None
    for column in (numbers, np.array(numbers, narrowest)):
        assert as_categories(column).lists() == [[str(number)] for number in numbers]
    assert as_categories([7, "7", None]).lists() == [["7"], ["7"], []]


@given(
    st.lists(st.none() | st.lists(st.sampled_from(["a", "b", "c", "", None]), max_size=4), min_size=1),
    st.sampled_from([1, 20]),
)
def test_columns_of_lists_lose_gaps_and_repeats_and_keep_their_order(lists, repeats):
    lists = [names and names * repeats for names in lists]
    expected = [list(dict.fromkeys(filter(None, names or []))) for names in lists]
    coded = pa.list_(pa.dictionary(pa.int8(), pa.string()))
    texts = pa.list_(pa.string())
    for column in (
        [names or () for names in lists],
        pd.Series(lists),
        pl.Series(lists, dtype=pl.List(pl.String)),
        chunked(lists, texts),
        pa.array(lists, coded),
    ):
        assert as_categories(column).lists() == expected


@pytest.mark.parametrize(
    "vectors",
    [
        pd.DataFrame({"x": pd.array([1, None], "Int64"), "y": [1.5, 2]}),
        pd.Series([[1, 2], None], index=[7, 8]),
        pl.Series([[1, 2], [None, 2]]),
        pa.array([[1, 2], [3]]),
        pa.array([[1, 2], None], pa.list_(pa.int8(), 2)),
        np.ma.array([[1, 2], [3, 4]], mask=[[0, 0], [1, 0]]),
        [[1, 2], [None, 3]],
    ],
)
def test_a_gap_in_the_vectors_is_reported_by_row(vectors):
    with pytest.raises(ff.InputError, match="row 1: the vector"):
        ff.select(vectors, 1)


@pytest.mark.parametrize("ids", [pa.array([1, None]), pl.Series(["a", None]), pd.Series([1, None], dtype="Int64")])
def test_a_missing_id_is_reported_by_row(ids):
    with pytest.raises(ff.InputError, match="row 1: the id is"):
        ff.select([[0], [1]], 1, ids=ids)


def test_the_package_is_marked_as_typed_and_an_answer_shows_its_gist():
    assert (files("farflung") / "py.typed").is_file()
    shown = repr(ff.select([[0], [1], [5]], 2, ids=["a", "b", "c"]))
    assert shown == "<Answer ok: 2 of 3 points, min = 5, at most 5 possible; ids ['a', 'c']>"


INT64S = st.lists(st.integers(-5, 5) | st.sampled_from([-(2**63), 2**63 - 1, 2**40]), max_size=8)


@given(INT64S, INT64S, st.booleans())
def test_ids_are_found_whatever_their_order_range_and_spelling(held, sought, as_text):
    points = Points(np.zeros((len(held), 1)), np.array(held, np.int64), Categories.none(len(held)))
    (found,) = shared_ids([points], objects(list(map(str, sought))) if as_text else np.array(sought, np.int64))
    assert found.tolist() == [one in sought for one in held]
