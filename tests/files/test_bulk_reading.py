"""Arrow and the reading threads change the speed, and nothing else."""

import threading
from io import StringIO
from itertools import count

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farflung.files.ahead import read_ahead
from farflung.files.chunk import ROWS, Chunk
from farflung.files.columns.vectors import read_vectors
from farflung.files.formats.delimited import _Splitter, _to_columns
from farflung.files.formats.regular import regular_columns
from farflung.files.options import ReadingOptions
from farflung.files.source import PointFile

CELLS = st.sampled_from(
    [
        "1",
        "",
        " ",
        "a b",
        "NA",
        "é\xa0",
        "\t2",
        '"a,b"',
        '"a""b"',
        '""',
        'a"b',
        '"a"b',
        ' "a"',
        '"a" ',
        '"',
        "\0",
        "\ufeff1",
    ]
)
LINES = st.tuples(st.lists(CELLS, min_size=1, max_size=3).map(",".join), st.sampled_from(["\n", "\r\n", "\r"]))


@given(st.lists(LINES.map("".join), min_size=1, max_size=2), st.sampled_from([None, "none"]))
@settings(max_examples=400)
def test_lines_that_arrow_takes_have_the_cells_that_the_csv_module_finds(lines, quotes):
    lines = list(StringIO("".join(lines), newline=""))
    if columns := regular_columns("".join(lines), ",", 2, has_quotes=not quotes):
        numbers, rows = zip(*_Splitter(lines, StringIO(), ",", quotes, print).rows(), strict=True)
        assert (numbers, _to_columns(list(rows))) == (tuple(range(1, 1 + len(lines))), columns)


def test_ordinary_lines_are_taken():
    columns = regular_columns('007;"a;""b"""\r\nNA; 2', ";", 2, has_quotes=True)
    assert [column.to_pylist() for column in columns] == [["007", "NA"], ['a;"b"', "2"]]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_rows_keep_their_numbers_through_regular_and_irregular_runs(tmp_path, end):
    lines = ["id,x,y", *(f"{n},{n},1" for n in range(4 * ROWS))]
    lines[2 * ROWS + 9] += end
    lines[-5] = "bad,oops,1"
    (tmp_path / "rows.csv").write_text(end.join([*lines, "Total,1,2"]), newline="")
    file = PointFile(tmp_path / "rows.csv", ReadingOptions(skip_bad_rows=True))
    xs = [x for points in file.batches(lambda points: {}) for x in points.vectors[:, 0].tolist()]
    assert xs == [n for n in range(4 * ROWS) if n != 4 * ROWS - 5]
    assert (file.census.skipped, f"row {len(lines) - 3:,}:" in file.census.first_skipped) == (2, True)


def test_a_comment_far_down_is_no_row_even_with_as_many_commas_as_one(tmp_path):
    lines = ["# x,y", *(f"{n},1" for n in range(3 * ROWS))]
    lines.insert(2 * ROWS, "# 5,6")
    (tmp_path / "rows.csv").write_text("\n".join(lines))
    file = PointFile(tmp_path / "rows.csv", ReadingOptions())
    assert [x for points in file.batches() for x in points.vectors[:, 0].tolist()] == list(range(3 * ROWS))


@pytest.mark.parametrize(
    "odd", ["[0.1, -2e-3]", "[1 2]", "[1,2,]", "[1,]", "[]", "[", "[1,2,3]", "[+1,.5]", "[1,nan]", "[é]"]
)
def test_vectors_as_text_are_the_same_in_bulk_and_one_by_one(odd):
    def read(column):
        faults = {}
        return repr(read_vectors(Chunk({"v": column}, 0, range(2), 1), "v", 2, faults).tolist()), faults

    assert read(pa.array(["[1.5,2]", odd])) == read(["[1.5,2]", odd])


def test_an_error_comes_after_what_was_read_before_it():
    def failing():
        yield from (0, 1)
        raise OSError

    items = read_ahead(failing())
    assert (next(items), next(items)) == (0, 1)
    with pytest.raises(OSError):  # noqa: PT011
        next(items)


def test_a_reading_that_is_given_up_leaves_no_thread():
    before, items = set(threading.enumerate()), read_ahead(n for n in count())
    assert next(items) == 0
    items.close()
    assert set(threading.enumerate()) <= before
