"""What `select` shows, writes and draws."""

import csv
import datetime
import io
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.image import imread
from scipy import sparse

from farflung.files.columns.layout import Layout
from farflung.files.saving.plot import View

CSV = "sku,x,y,kind,note,zip\n007,-1.5,0,NA,left,01234\n8,0,0,b,middle,2\n9,4,0.25,b,right,3\n"
BASE = "a.csv --id sku --vector x,y --category kind --k 2"
TEXT = {"dtype": {"sku": str, "zip": str}, "keep_default_na": False}
READERS = {
    "o.csv": lambda name: pd.read_csv(name, **TEXT),
    "o.CSV.gz": lambda name: pd.read_csv(name, **TEXT),
    "o.tsv.zst": lambda name: pd.read_csv(name, sep="\t", **TEXT),
    "o.json": lambda name: pd.read_json(name, dtype=False),
    "o.jsonl": lambda name: pd.read_json(name, dtype=False, lines=True),
    "o.parquet": pd.read_parquet,
    "o.arrow": pd.read_feather,
    "o.xlsx": lambda name: pd.read_excel(name, dtype=object, keep_default_na=False),
}
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1", " =A1", "{=A1}", "http://example.com"]


@pytest.fixture(autouse=True)
def _rows(tmp_path):
    (tmp_path / "a.csv").write_text(CSV)


def test_the_table_shows_the_rows_own_columns(select):
    lines = [line.split() for line in select(BASE).out.splitlines()]
    assert lines[0] == ["sku", "kind", "note", "zip", "x", "y"]
    assert lines[2:4] == [["007", "NA", "left", "01234", "-1.5", "0"], ["9", "b", "right", "3", "4", "0.25"]]


def test_coordinates_may_be_nested(select):
    Path("a.json").write_text('[{"at": {"x": 1, "y": 2}}]')
    assert select("a.json --k 1 --vector at.x,at.y --output o.npy").out.splitlines()[2].split()[-2:] == ["1", "2"]
    assert np.load("o.npy").tolist() == [[1, 2]]


def test_an_answer_of_no_rows_can_be_written_and_drawn(select):
    assert [select(BASE, "--cap", 0, "--output", name).status for name in (*READERS, "o.npy", "o.npz")] == [0] * 10
    assert (select(BASE, "--cap", 0, "--plot", "o.svg").status, Path("o.csv").read_text()) == (
        0,
        "sku,x,y,kind,note,zip\n",
    )


def test_of_rows_that_share_an_id_the_payload_is_that_of_the_one_chosen(select):
    Path("a.csv").write_text("id,vector,note\na,0,old\nb,5,b\na,1,new\na,x,bad\n")
    done = select("a.csv --k 2 --id id --json --skip-bad-rows")
    assert {point["id"]: point["payload"]["note"] for point in done.reply["points"]} == {"a": "new", "b": "b"}
    assert "Skipped 1 bad row. The first: a.csv, row 5" in done.err


def test_a_file_of_bad_rows_only_is_an_error(select):
    done = select("a.csv --k 2 --vector note --skip-bad-rows")
    assert (done.status, done.out, "no row that can be used" in done.err) == (2, "", True)


@pytest.mark.parametrize("name", READERS)
def test_output_holds_the_chosen_rows_whole_and_can_be_read_again(select, name):
    first = select(BASE, "--json", "--output", name).reply
    assert READERS[name](name).to_dict("split", index=False) == {
        "columns": ["sku", "x", "y", "kind", "note", "zip"],
        "data": [["007", -1.5, 0, "NA", "left", "01234"], ["9", 4, 0.25, "b", "right", "3"]],
    }
    assert select(BASE.replace("a.csv", name), "--json").reply["points"] == first["points"]


def test_parquet_keeps_its_types_and_its_vectors_survive_every_format(select):
    columns = {
        "vector": pa.array([[0, 1], [1, 1], [5, 0.5]], pa.list_(pa.float32(), 2)),
        "categories": [["a", "b"], [], ["c"]],
        "at": pa.array([1, 2, 3], pa.timestamp("ns", "UTC")),
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
        "more": [{"n": 2**60}, None, {"n": None}],
        "kind": pa.array(["x", "y", "z"]).dictionary_encode(),
        "weight": [float("nan"), 1, -float("inf")],
    }
    pq.write_table(pa.table(columns), "a.parquet")
    for name in READERS:
        assert select("a.parquet --k 2 --output", name).status == 0
        again = select(name, "--k", 2, "--json").reply
        assert (again["value"], again["points"][0]["categories"]) == (pytest.approx(25.25**0.5), ["a", "b"])
    written, source = pq.read_table("o.parquet"), pq.read_table("a.parquet").take([0, 2])
    assert (written.schema, written.select(range(5))) == (source.schema, source.select(range(5)))


def test_matrices_are_written_in_their_own_units_and_tables_of_them_say_which_rows(select):
    matrix = np.array([[0.1, 300], [0.2, 200], [0.7, 0]])
    np.save("a.npy", matrix)
    for name in ("o.npy", "o.npz", "o.csv"):
        assert select("a.npy --k 2 --standardize --output", name).status == 0
    assert np.load("o.npy").tolist() == sparse.load_npz("o.npz").toarray().tolist() == matrix[[0, 2]].tolist()
    assert Path("o.csv").read_text() == 'id,vector\n0,"[0.1,300.0]"\n2,"[0.7,0.0]"\n'
    assert select("o.npz --k 2 --output sparse.csv").status == 0
    assert select("sparse.csv --k 2 --json").reply["value"] == pytest.approx(np.hypot(0.6, 300))


def test_cells_that_a_spreadsheet_would_run_stay_text(select):
    pq.write_table(pa.table({"vector": -np.arange(8.0), "=head": FORMULAS}), "a.parquet")
    for name in ("o.csv", "o.xlsx"):
        assert select("a.parquet --k 8 --output", name).status == 0
    numbers, texts = zip(*csv.reader(io.StringIO(Path("o.csv").read_text())), strict=True)
    assert (numbers[2], texts) == ("-1.0", tuple(f"'{text}" for text in ["=head", *FORMULAS[:6]]) + tuple(FORMULAS[6:]))
    cells = openpyxl.load_workbook("o.xlsx").active["B"]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [
        (text, "s", None) for text in ["=head", *FORMULAS]
    ]


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--output a.csv", "is the input"),
        ("--output soft.csv", "is the input"),
        ("--output hard.csv", "is the input"),
        ("--output nowhere/o.csv", "folder is missing"),
        ("--output folder.csv", "not a file"),
        ("--output o.doc", "must end in one of .csv"),
        ("--plot o.csv", "must end in one of .png"),
        ("--standardize --metric haversine", "Leave out one"),
    ],
)
def test_what_cannot_work_is_refused_before_the_search_and_the_input_is_kept(select, flags, says):
    Path("soft.csv").symlink_to("a.csv")
    Path("hard.csv").hardlink_to("a.csv")
    Path("folder.csv").mkdir()
    done = select(f"{BASE} {flags}")
    assert (done.status, done.out, says in done.err, Path("a.csv").read_text()) == (2, "", True, CSV)


def test_output_may_not_be_the_file_behind_standard_input_nor_lie_in_the_inputs_folder(select, monkeypatch):
    with Path("a.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "is the input" in select("- --k 2 --output a.csv").err
    assert "input's folder" in select(". --k 2 --output o.parquet").err


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(select, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    Path("o.xlsx").write_text("old")
    Path("long.csv").write_text("vector,note\n1," + "x" * 40_000)
    assert "does not fit a sheet" in select("long.csv --k 1 --output o.xlsx").err
    monkeypatch.setattr(os, "fsync", full_disk)
    done = select(BASE, "--output", "o.xlsx")
    assert (done.status, "o.xlsx was not written: No space" in done.err) == (1, True)
    assert (Path("o.xlsx").read_text(), len(list(Path().iterdir()))) == ("old", 3)


def test_standardize_lets_a_column_of_small_numbers_count(select):
    Path("a.csv").write_text("id,price,rating\na,1000,1\nb,1900,5\nc,2000,1\nd,1500,1\n")
    assert (select("a.csv --k 2 --json").ids, select("a.csv --k 2 --json --standardize").ids) == (
        ["a", "c"],
        ["a", "b"],
    )


def test_vectors_to_avoid_and_points_to_include_are_in_the_files_own_units(select):
    Path("a.csv").write_text("id,price,rating\na,1000,1\nb,1900,5\nc,2000,1\nd,1500,1\n")
    assert select("a.csv --k 3 --json --standardize --avoid 1900,5 --min-distance 0.01").ids == ["a", "c", "d"]
    twin = '{"id": "new", "vector": [1000, 1], "payload": 3}'
    reply = select("a.csv --k 2 --json --standardize --output o.csv --include", twin).reply
    assert reply["value"] == pytest.approx(select("a.csv --k 2 --json --standardize").reply["value"])
    assert [point.get("payload") for point in reply["points"]] == [None, 3]
    assert pd.read_csv("o.csv").values.tolist() == [["b", 1900, 5], ["new", 1000, 1]]
    assert "as 2 numbers" in select("a.csv --k 2 --standardize --avoid 1,2,3").err


def test_scores_steer_the_choice_and_are_shown(select):
    Path("a.csv").write_text("id,vector,stars\na,0,1\nb,1,4.5\nc,2,5\nd,9,\n")
    lines = select("a.csv --k 2 --score stars --relevance 1").out.splitlines()
    assert (lines[0].split(), sorted(line.split() for line in lines[2:4])) == (
        ["id", "stars", "vector"],
        [["b", "4.5", "1"], ["c", "5", "2"]],
    )


def test_a_piped_file_gets_a_progress_bar_on_a_terminal_and_pandas_is_not_imported():
    ours, theirs = pty.openpty()
    script = (
        "import atexit, sys, farflung.cli; atexit.register(lambda: print('pandas' in sys.modules)); farflung.cli.main()"
    )
    command = [sys.executable, "-c", script, "select", "-", *BASE.split()[1:]]
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=theirs, env=env) as process:
        os.close(theirs)
        process.stdin.write(CSV.encode())
        process.stdin.close()
        shown = b""
        with suppress(OSError), open(ours, "rb", 0) as terminal:  # noqa: PTH123
            while more := terminal.read(4096):
                shown += more
        printed = process.stdout.read()
    assert (b"Reading" in shown, b"100%" in shown, b"right" in printed, printed.split()[-1]) == (
        True,
        True,
        True,
        b"False",
    )


def test_the_plot_draws_the_chosen_over_the_data_and_labels_stay_text(select):
    Path("a.csv").write_text(
        "name,x,y\n$\\oops$ 東,0,0\n<b>\x07,9,9\n" + "".join(f"n,{n},{n % 3 + 3}\n" for n in range(2, 8))
    )
    assert [select("a.csv --k 2 --plot", name).status for name in ("o.png", "o.svg")] == [0, 0]
    red, _, blue, _ = np.moveaxis(imread("o.png"), 2, 0)
    rows, columns = np.nonzero(red - blue > 0.5)
    assert (np.ptp(rows) > 0.7 * red.shape[0], np.ptp(columns) > 0.7 * red.shape[1]) == (True, True)
    assert (blue - red > 0.03).sum() > 100
    assert "<b>" not in Path("o.svg").read_text()


@pytest.mark.parametrize(
    ("matrix", "flags"),
    [(np.eye(1), ""), (1 - np.eye(4), "--metric precomputed"), (np.ones((3, 5)), "--standardize")],
)
def test_any_problem_can_be_plotted(select, matrix, flags):
    np.save("a.npy", matrix)
    assert select(f"a.npy --k 2 --plot o.pdf {flags}").status == 0
    assert Path("o.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_long_vectors_are_drawn_on_their_principal_plane(kind):
    data = np.random.default_rng(0).normal(7, [1, 9, 1, 4, 1], (200, 5))
    view = View.of(kind(data[3:]), kind(data[:3]), Layout(None, None, None, ()), "euclidean", None)
    left, strengths, _ = np.linalg.svd(data - data.mean(axis=0), full_matrices=False)
    assert np.allclose(abs(np.vstack([view.chosen, view.data])), abs(left * strengths)[:, :2])


def test_the_table_says_when_points_of_a_sum_nearly_coincide(select):
    Path("a.csv").write_text("x,y\n0,0\n0,0.01\n5,1\n9,0\n9,0\n")
    assert "4 of these points coincide" in (table := select("a.csv --k 4 --objective sum").out)
    assert "min_distance" in table
    assert "--objective min" in table
    assert select("a.csv --k 4 --objective sum --json").reply["near_copies"] == 4
    assert "coincide" not in select("a.csv --k 2 --objective sum").out + select("a.csv --k 4").out
