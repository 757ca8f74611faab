"""Which columns are taken, and what becomes of bad rows."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions
from farflung.files.source import PointFile

CSV = 'id,lat,lon,category,name\n007,1.5,-2,NA,Windhoek\n8,3,4.25,FR,"a, b"\n'


@pytest.mark.parametrize(
    ("content", "options", "choice"),
    [
        ("ID,Embedding,n\n1,[1 2],3", {}, "id = ID; vector = Embedding"),
        ("Longitude,size,Latitude\n1,2,3", {}, "vector = Latitude, Longitude"),
        ("n,ada\n1,[1 2]", {}, "vector = ada"),
        (",id,user_id,rowId,zip,a,b,note\n0,1,2,3,0123,4,5,x", {}, "id = id; vector = a, b"),
        ("Unnamed: 0,index,a,score,category\n0,0,4,5,6", {}, "vector = a; category = category; score = score"),
        (",id,a,b\n0,1,2,3", {"vector": "*"}, "id = id; vector = a, b"),
        ("EMB_0,emb_1,emb_id,x\n0,1,2,3", {"vector": "emb_*"}, "vector = EMB_0, emb_1"),
        ("a,b,c,d,e,f,g\n1,1,1,1,1,1,1", {"vector": "g,[a-f]"}, "vector = g, a, b, c, ..., f (7 columns)"),
        ('"x, m",score\n1,2', {"vector": "x, m", "id": "SCORE"}, "id = score; vector = x, m; score = score"),
        ("x,score\n1,2", {"vector": "x,score"}, "vector = x, score"),
    ],
)
def test_obvious_columns_are_found_and_shown_and_no_id_is_a_coordinate(read, said, content, options, choice):
    read("a.csv", content, **options)
    assert said[-1] == f"Columns: {choice}."


def test_dotted_paths_lead_into_nested_values(read):
    pq.write_table(pa.Table.from_pylist([{"doc": {"key": "a", "at": {"v": [1, 2]}, "tags": ["x"]}}]), "a.parquet")
    Path("a.jsonl").write_text('{"doc": {"key": "a", "at": {"v": [1, 2]}, "tags": ["x"]}}')
    for name in ("a.parquet", "a.jsonl"):
        (points,) = PointFile(
            Path(name), ReadingOptions(id="doc.key", vector="doc.at.v", category="doc.tags")
        ).batches()
        assert (points.ids.tolist(), points.vectors.tolist(), points.categories.of(0)) == (["a"], [[1, 2]], ["x"])


def test_an_empty_score_is_none_and_only_a_named_one_can_make_a_row_bad(read):
    content = "vector,score\n1,0.5\n2,\n3,2\n4,n/a\n5,inf\n6,1\n"
    assert np.array_equal(read("a.csv", content).scores, [0.5, np.nan, 2, np.nan, np.nan, 1], equal_nan=True)
    assert read("a.csv", content, score="score", skip_bad_rows=True).ids.tolist() == [0, 1, 2, 5]
    with pytest.raises(InputError, match="row 5: \"score\" is 'n/a'"):
        read("a.csv", content, score="score")
    results = read("a.csv", "vector,score\n1,2-1\n")
    assert (results.scores, results.payloads[0]) == (None, '{"score":"2-1"}')


@pytest.mark.parametrize(
    ("name", "content", "options", "says"),
    [
        ("a.csv", CSV + "9,x,1,DE,n\n", {}, r"a.csv, row 4: \"lat\" is 'x', which is not a number.*--skip-bad-rows"),
        ("a.csv", "Title\n\n" + CSV + "9,1\n", {}, r'row 6: "lon" is empty'),
        ("a.csv", CSV + "9,1,NaN\n", {}, r'row 4: "lon" holds nan'),
        ("a.csv", CSV + '9,"1,5",1\n9,2.5,1\n', {}, r"row 4: \"lat\" is '1,5', but the numbers have a decimal point"),
        ("a.csv", CSV + "9,1,2,DE,a,b\n", {}, "row 4: it has 6 cells under 5 headings"),
        ("a.csv", CSV + ",1,2,DE,a\n", {}, 'row 4: "id" is empty'),
        ("a.csv", CSV + '9,1,2,DE,"open\n', {}, "row 4: .*Check its quotes"),
        ("a.csv", CSV + "Total,4.5,2.25,,\n", {}, "row 4: it looks like a row of totals"),
        ("a.csv", CSV, {"category": "categroy"}, 'Did you mean "category"'),
        ("a.csv", CSV, {"vector": "LATT,lon"}, 'no column "LATT" for --vector. Did you mean "lat"'),
        ("a.csv", CSV, {"vector": "emb_*"}, r'no column "emb_\*"'),
        ("a.csv", CSV, {"vector": "name"}, "not a vector. .* --text"),
        ("a.csv", CSV, {"vector": "lat", "text": "name"}, "Leave out one"),
        ("a.csv", CSV, {"dim": 3}, "2 numbers, but --dim is 3"),
        ("a.csv", CSV, {"encoding": "hex"}, "--encoding hex is unknown"),
        ("a.csv", "x,price\n1,$5\n", {}, r"row 2: \"price\" is '\$5'"),
        ("a.csv", "x,x\n1,2\n", {}, '2 columns are headed "x"'),
        ("a.csv", "x,y\na,b\n", {}, "with --vector, or .* --text. It has x, y"),
        ("a.csv", "x,y\n[1 2],[3 4]\n", {}, "with --vector"),
        ("a.csv", "vector\n[1 2]\n[1 2\n", {}, "row 3: .*no closing bracket"),
        ("a.csv", "vector\n[1]\n[1 2]\n[1 2]\n", {}, 'row 2: "vector" has 1 numbers, but the other rows have 2'),
        ("a.csv", "id,vector\n", {}, "has no rows"),
        ("a.csv", "", {}, "has no rows"),
        ("a.jsonl", '{"vector": [1, 2]}\n\n{"vector": [1]}', {}, 'row 3: "vector" has 1 numbers'),
        ("a.jsonl", '{"vector": [1, 2]}\n{"vector": [1, null]}', {}, 'row 2: "vector" has an entry that is empty'),
        ("a.jsonl", '{"vector": [1, 2]}\n{"vec', {}, "row 2: it is not JSON"),
        ("a.jsonl", '{"vector": [1], "category": {"a": 1}}', {}, 'row 1: "category" .* must be a name'),
        ("a.jsonl", "7", {}, "row 1: it is not a JSON object"),
        ("a.json", '[\n{"vector": [1]},\n{"vector": oops}]', {}, "row 2, on line 3: it is not JSON"),
        ("a.json", '[{"vector": [1]}', {}, "ends too soon"),
        ("a.json", "[]", {}, "has no rows"),
        ("a.parquet", "PAR1", {}, "not a sound Parquet file"),
        ("a.arrow", "ARROW1", {}, "not a sound Arrow file"),
        ("a.xlsx", "PK\3\4", {}, "not a workbook"),
        ("a.npz", "x", {}, "not a sparse matrix"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0", {}, "neither text in utf-8 nor of a known format"),
        ("missing.csv", None, {}, "No such file"),
        (".", None, {}, "a folder with no Parquet files"),
    ],
)
def test_an_error_names_the_place_and_the_cause(read, name, content, options, says):
    with pytest.raises(InputError, match=says):
        read(name, content, **options)


def test_skipped_rows_are_counted_and_keep_the_positions_of_the_others():
    Path("a.csv").write_text('lat,lon,note\n1,1,a\nx,2,b\n3,3,"never closed\n4,4,c\n5,5,"two\nlines"\n')
    source = PointFile(Path("a.csv"), ReadingOptions(skip_bad_rows=True))
    assert (Points.concat(source.batches(payloads=True)).ids.tolist(), source.census.skipped) == ([0, 3, 4], 2)
    assert source.census.first_skipped.startswith('a.csv, row 3: "lat"')


def test_standardized_columns_have_mean_0_and_deviation_1_however_large_they_are(read):
    table = np.random.default_rng(0).normal([1e12, 0, 5], [3, 1e-4, 0], (20_000, 3))
    np.save("a.npy", table)
    centered = table - table[0]
    expected = (centered - centered.mean(axis=0)) / (centered.std(axis=0) + np.array([0, 0, 1]))
    assert np.allclose(read("a.npy", standardize=True).vectors, expected, atol=1e-4)
