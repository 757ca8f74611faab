"""Each format, as an independent library writes it."""

import gzip
import io
import json
import os
import sys
import threading
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from scipy import sparse

from farflung.core.errors import InputError
from farflung.files.chunk import plain
from farflung.files.options import ReadingOptions
from farflung.files.source import PointFile

FRAME = pd.DataFrame(
    {
        "id": ["007", "8", "x"],
        "lat": [1.5, 3, -9],
        "lon": [-2, 4.25, 0],
        "category": ["NA", "FR", "NA"],
        "name": list("éèà"),
    }
)
WRITERS = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "a.tsv": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lines.json": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "array.json": lambda path: FRAME.to_json(path, orient="records"),
    "indented.json": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "wrapped.json": lambda path: FRAME.to_json(path, orient="table", index=False, indent=1),
    "columns.json": FRAME.to_json,
    "jq.json": lambda path: Path(path).write_text(
        "\n".join(json.dumps(row, indent=1) for row in FRAME.to_dict("records"))
    ),
    "a.parquet": FRAME.to_parquet,
    "a.parquet.gzip": lambda path: FRAME.to_parquet(path, compression="gzip"),
    "polars.parquet": pl.from_pandas(FRAME).write_parquet,
    "a.feather": FRAME.to_feather,
    "polars.arrow": pl.from_pandas(FRAME).write_ipc,
    "stream.arrow": pl.from_pandas(FRAME).write_ipc_stream,
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
}
COMPRESSORS = {".gz": gzip.compress, ".zst": zstandard.compress}


def assert_is_the_frame(points):
    assert (points.ids.tolist(), points.vectors.tolist()) == (["007", "8", "x"], [[1.5, -2], [3, 4.25], [-9, 0]])
    assert points.categories.lists() == [["NA"], ["FR"], ["NA"]]
    assert [json.loads(payload) for payload in points.payloads] == [{"name": name} for name in "éèà"]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_points_plain_compressed_or_piped(read, name, monkeypatch):
    WRITERS[name](name)
    content = Path(name).read_bytes()
    assert_is_the_frame(read(name))
    for suffix, compress in COMPRESSORS.items():
        assert_is_the_frame(read(name + suffix, compress(content[:40]) + compress(content[40:])))
    for piped in (content, gzip.compress(content)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
        source = PointFile(Path("-"), ReadingOptions())
        for _ in range(2):
            assert_is_the_frame(*source.batches(payloads=True))
        assert plain(source.rows_at([2])[2])["name"] == "à"


def test_a_named_pipe_is_read_once_and_its_copy_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    os.mkfifo("pipe")
    threading.Thread(target=WRITERS["a.csv"], args=["pipe"], daemon=True).start()
    source = PointFile(Path("pipe"), ReadingOptions())
    assert [len(batch) for _ in range(2) for batch in source.batches()] == [3, 3]
    del source
    assert [path.name for path in tmp_path.iterdir()] == ["pipe"]


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_a_compressed_file_that_was_cut_short_is_an_error(read, suffix):
    content = "vector,note\n" + "".join(f"{number},{'x' * 500}\n" for number in range(5000))
    with pytest.raises(InputError, match=r"Cannot read .*ended before"):
        read("a.csv" + suffix, COMPRESSORS[suffix](content.encode())[:-20])


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.json", "a.parquet", "a.feather"])
def test_a_long_file_comes_in_batches_with_rising_progress_and_its_rows_can_be_found(name, monkeypatch):
    monkeypatch.setattr("farflung.files.formats.objects.BYTES", 2**14)
    frame = pd.DataFrame({"x": np.arange(20_000) / 2, "note": [f"n{row}" for row in range(20_000)]})
    {
        "a.csv": lambda: frame.to_csv(name),
        "a.jsonl": lambda: frame.to_json(name, orient="records", lines=True),
        "a.json": lambda: frame.to_json(name, orient="records"),
        "a.parquet": lambda: frame.to_parquet(name, row_group_size=7000),
        "a.feather": lambda: frame.to_feather(name),
    }[name]()
    shares = []
    source = PointFile(Path(name), ReadingOptions(), on_progress=shares.append)
    assert [plain(row)["note"] for row in source.rows_at([19_999, 0, 7000]).values()] == ["n0", "n7000", "n19999"]
    shares.clear()
    batches = list(source.batches())
    assert len(batches) > 2
    assert (shares == sorted(shares), shares[-1]) == (True, 1)
    assert np.array_equal(np.concatenate([batch.vectors[:, 0] for batch in batches]), frame.x)
    assert np.array_equal(np.concatenate([batch.ids for batch in batches]), np.arange(20_000))


def test_a_folder_of_parquet_takes_columns_from_its_paths_and_names_the_file_of_a_bad_row(read, tmp_path):
    for path, x in [("category=NA/part-10", [3]), ("category=NA/part-2.parquet", [1, 2]), ("category=a%2Fb/0.pq", [4])]:
        (tmp_path / "d" / path).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"vector": x}), tmp_path / "d" / path)
    for clutter in ("_SUCCESS", ".part-2.parquet.crc", "README.md"):
        (tmp_path / "d" / clutter).write_text("x")
    points = read("d")
    assert (points.ids.tolist(), points.vectors.ravel().tolist()) == ([0, 1, 2, 3], [1, 2, 3, 4])
    assert points.categories.lists() == [["NA"]] * 3 + [["a/b"]]
    pq.write_table(pa.table({"vector": [5, None]}), "d/category=NA/part-3.parquet")
    with pytest.raises(InputError, match=r'd/category=NA/part-3.parquet, row 2: "vector" is empty'):
        read("d")


def test_looking_up_rows_of_parquet_decodes_neither_vectors_nor_other_row_groups():
    table = pa.table({"vector": np.arange(30).reshape(-1, 1).tolist(), "note": list(map(str, range(30)))})
    pq.write_table(table, "a.parquet", row_group_size=10)
    source, facts = PointFile(Path("a.parquet"), ReadingOptions()), pq.read_metadata("a.parquet")
    with Path("a.parquet").open("r+b") as file:
        for group, column in [(0, 0), (1, 0), (2, 0), (1, 1)]:
            file.seek(facts.row_group(group).column(column).data_page_offset)
            file.write(b"\xff" * 20)
    assert [plain(row) for row in source.rows_at([3, 25], ["vector"]).values()] == [{"note": "3"}, {"note": "25"}]
    with pytest.raises(InputError, match="not a sound Parquet file"):
        list(source.batches())


@pytest.mark.parametrize("kind", [pa.list_(pa.float16(), 2), pa.list_(pa.float64()), pa.large_list(pa.int8())])
def test_arrow_columns_become_points_with_no_python_value_for_each_row(kind, monkeypatch):
    vectors = np.arange(200).reshape(-1, 2) % 100
    columns = {
        "vector": pa.array(vectors.tolist(), pa.list_(pa.float32())).cast(kind),
        "id": np.arange(100, dtype=np.uint32),
        "score": pa.array([None, *range(99)], pa.int16()),
        "lists": [["a", "b", "a"], None] * 50,
        "texts": ["a", None] * 50,
        "coded": pa.array(["a", None] * 50).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), "a.parquet")
    sources = [PointFile(Path("a.parquet"), ReadingOptions(category=name)) for name in ("lists", "texts", "coded")]
    monkeypatch.delattr("farflung.files.chunk._arrow_values")
    monkeypatch.setattr(
        "farflung.core.data.coercion._python_values", lambda names: names if len(names) < 9 else pytest.fail("by row")
    )
    for source, names in zip(sources, (["a", "b"], ["a"], ["a"]), strict=True):
        (points,) = source.batches()
        assert np.array_equal(points.vectors, vectors)
        assert np.array_equal(points.scores, [np.nan, *range(99)], equal_nan=True)
        assert (points.ids.tolist(), points.categories.lists()) == (list(range(100)), [names, []] * 50)


def test_spark_ml_vectors_may_mix_dense_and_sparse(read):
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 0, 2]}
    thin = {"type": 0, "size": 3, "indices": [1], "values": [5.0]}
    pq.write_table(
        pa.table({"features": [dense, thin, None, thin | {"indices": [3]}, thin | {"size": 4}, dense]}), "a.pq"
    )
    points = read("a.pq", skip_bad_rows=True)
    assert (points.ids.tolist(), points.vectors.toarray().tolist()) == ([0, 1, 5], [[1, 0, 2], [0, 5, 0], [1, 0, 2]])
    pq.write_table(pq.read_table("a.pq").take([0, 5]), "b.pq")
    assert read("b.pq").vectors.tolist() == [[1, 0, 2]] * 2


def test_parquet_types_that_python_lacks(read):
    columns = {"id": [Decimal("7")], "category": [b"a"], "vector": [[1]], "at": pa.array([2**40], pa.timestamp("s"))}
    pq.write_table(pa.table(columns), "a.parquet")
    points = read("a.parquet")
    assert (points.ids.tolist(), points.categories.of(0), list(json.loads(points.payloads[0]))) == (
        ["7"],
        ["a"],
        ["at"],
    )


def test_json_keeps_the_types_of_ids_and_may_be_sparse_or_bare_vectors(read):
    rows = [
        {"id": 7, "vector": {"indices": [900], "values": [2]}, "payload": [1]},
        {"id": "x", "vector": {"indices": [], "values": []}},
    ]
    points = read("a.jsonl", "\n".join(map(json.dumps, rows)))
    assert (points.ids.tolist(), points.payloads.tolist()) == ([7, "x"], ["[1]", None])
    assert (points.vectors.indices.tolist(), points.vectors.data.tolist()) == ([900], [2])
    for content in ("[[1, 2], [3, 4]]", "[1, 2]\n[3, 4]", "[[1, 2]]\n[[3, 4]]", "\x1e[1, 2]\n\x1e[3, 4]\n"):
        assert read("a.json", content).vectors.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("wrap", [list, lambda rows: {"count": 3, "data": rows, "more": {"a": [[], {}]}}])
def test_a_json_document_reads_the_same_wherever_its_lines_break(read, wrap, monkeypatch):
    monkeypatch.setattr("farflung.files.formats.objects.BYTES", 8 * 64)
    rows = [{"id": f'{n}"]}},\\', "vector": [n, 2], "nested": [{"a": []}]} for n in range(3)]
    pieces, random = list(json.JSONEncoder().iterencode(wrap(rows))), np.random.default_rng(0)
    for share in np.linspace(0, 1, 50):
        points = read("a.json", "".join(piece + "\n" * int(random.random() < share) for piece in pieces))
        assert (points.ids.tolist(), points.vectors[:, 0].tolist()) == ([row["id"] for row in rows], [0, 1, 2])
    a_row_a_line = json.dumps(wrap(["row"])).replace('"row"', "\n" + "\n,\n".join(map(json.dumps, rows)) + "\n")
    assert len(read("a.json", a_row_a_line)) == 3


def test_a_workbooks_errors_are_no_blanks(read):
    book = openpyxl.Workbook()
    book.active["A1"] = "Cover"
    sheet = book.create_sheet("Data")
    for number, cells in enumerate([["x", "stars"], [1, 5], [2, "#DIV/0!"]], 2):
        for place, cell in enumerate(cells, 2):
            sheet.cell(number, place, cell)
    book.save("a.xlsx")
    with pytest.raises(InputError, match="row 4: \"stars\" is '#DIV/0!'"):
        read("a.xlsx", score="stars")


def test_npy_and_npz(read):
    matrix = np.asfortranarray(np.eye(3, dtype=">i2"))
    np.save("a.npy", matrix)
    np.savez("dense.npz", embeddings=matrix)
    sparse.save_npz("a.npz", sparse.csc_array(np.eye(3)))
    assert np.array_equal(read("a.npy").vectors, matrix)
    assert np.array_equal(read("a.npy.gz", gzip.compress(Path("a.npy").read_bytes())).vectors, matrix)
    assert np.array_equal(read("dense.npz").vectors, matrix)
    assert np.array_equal(read("no-extension", Path("a.npz").read_bytes()).vectors.toarray(), matrix)


def test_a_pickle_is_never_loaded(read):
    np.save("a.npy", np.array([[{}]]), allow_pickle=True)
    np.savez("a.npz", np.array([[{}]]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match=r"is not a \.npy file of numbers|is not a sparse matrix"):
            read(name)


@pytest.mark.parametrize("name", ["a.csv", "indented.json", "a.parquet", "a.feather", "a.xlsx", "a.npy", "a.npz"])
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, name):
    matrices = {
        "a.npy": lambda path: np.save(path, np.eye(2)),
        "a.npz": lambda path: sparse.save_npz(path, sparse.eye_array(2)),
    }
    (WRITERS | matrices)[name](name)
    sound, random, refused = Path(name).read_bytes(), np.random.default_rng(0), 0
    for _ in range(100):
        damaged = np.frombuffer(sound, np.uint8).copy()
        damaged[random.integers(len(sound), size=3)] = random.integers(256, size=3)
        try:
            read(name, damaged.tobytes())
        except InputError:
            refused += 1
    assert refused > 10


def test_a_workbook_may_have_a_cover_and_a_table_that_starts_anywhere(read, said):
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me first"
    for title, lat in (("North", 50), ("South", "oops")):
        sheet = book.create_sheet(title)
        for number, cells in {3: ["Sites"], 5: ["ID", "Lat", "Lon"], 6: [7, 1.5, "2"], 8: ["007", lat, 4]}.items():
            for place, cell in enumerate(cells):
                sheet.cell(number, 3 + place, cell)
    book.save("a.xlsx")
    points = read("a.xlsx")
    assert (points.ids.tolist(), points.vectors.tolist()) == ([7, "007"], [[1.5, 2], [50, 4]])
    assert (list(points.payloads), '"North"' in said[0], "--sheet" in said[0]) == ([None, None], True, True)
    with pytest.raises(InputError, match="row 8: \"Lat\" is 'oops'"):
        read("a.xlsx", sheet="south")
    with pytest.raises(InputError, match='Did you mean "South"'):
        read("a.xlsx", sheet="Suoth")
