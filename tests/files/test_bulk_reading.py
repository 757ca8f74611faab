"""Blocks and the reading threads change the speed, and nothing else."""

import csv
import threading
from itertools import count
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from farflung.files.ahead import read_ahead
from farflung.files.chunk import ROWS, Chunk, plain
from farflung.files.columns.vectors import read_vectors
from farflung.files.options import ReadingOptions
from farflung.files.source import PointFile

CELLS = st.text('1a ,;"\n\r\té', max_size=4).map(str.strip)


@given(st.lists(st.lists(CELLS, max_size=2), min_size=1, max_size=8), st.sampled_from(",\t¦"), st.integers(1, 30))
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_cells_come_back_wherever_the_blocks_end(monkeypatch, rows, delimiter, block):
    monkeypatch.setattr("farflung.files.formats.delimited.BYTES", 2 * block)
    with Path("a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(["xab", *([n, *row] for n, row in enumerate(rows))])
    options = ReadingOptions(delimiter=delimiter, vector="x", quotes="double", header_row=1, encoding="utf-8")
    found = PointFile(Path("a.csv"), options).rows_at(range(len(rows)))
    assert [list(plain(row).values()) for row in found.values()] == [
        [str(n), *row, "", ""][:3] for n, row in enumerate(rows)
    ]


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
