"""What `select` does with no more flags than a new user would give."""

import csv
from pathlib import Path

import pytest

from farflung.files.formats.formulas import guarded
from farflung.messages.conditions import wanted_groups


def test_places_either_side_of_the_date_line_are_near(select):
    Path("a.csv").write_text("id,lon,lat\nwest,179.9,-16.8\neast,-179.9,-16.8\nsouth,175,-37\n")
    assert select("a.csv --k 2 --json").ids == ["east", "south"]
    assert select("a.csv --k 2 --json --metric euclidean").ids == ["east", "west"]


def test_files_that_are_each_numbered_from_1_lose_no_row_unasked(select):
    Path("a.csv").write_text("id,x\n1,0\n2,100\n")
    Path("b.csv").write_text("id,x\n1,4\n2,5\n")
    refused = select("a.csv b.csv --k 2")
    assert (refused.status, "--id none" in refused.err, "--id id" in refused.err) == (2, True, True)
    assert select("a.csv b.csv --k 2 --id none --json").reply["value"] == 100
    assert select("a.csv b.csv --k 50% --id id --assign near.csv --json").reply["k"] == 1
    assert len(Path("near.csv").read_text().splitlines()) == 1 + 2


def test_caps_on_lists_ban_at_0_and_leave_other_categories_free(select):
    Path("a.csv").write_text("id,x,tags\na,0,adult|news\nb,1,news\nc,5,news|arts\nd,9,news\n")
    assert select("a.csv --k 3 --category tags --caps adult=0 --json").ids == ["b", "c", "d"]
    assert select("a.csv --k 4 --category tags --caps arts=1 --json").ids == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    "flags", ["--category a --category b", "--caps p=1 --caps=q=1", "--k 1", "--output a.json --output b.json"]
)
def test_no_repeated_flag_is_dropped(select, flags):
    Path("a.csv").write_text("x,a,b\n0,p,q\n1,p,q\n")
    refused = select(f"a.csv --k 2 {flags}")
    assert (refused.status, f"{flags.split()[0]} is given 2 times" in refused.err) == (2, True)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "json", "jsonl", "parquet", "arrow"])
def test_saved_rows_read_back_with_the_same_ids_and_values(select, suffix):
    cells = ["+41 44", "@anna", "1.10", "=1+1", "''=A1", "'tis", "-x"]
    rows = [f"{cell},{place},{cell},1.{place}0" for place, cell in enumerate(cells)]
    Path("a.csv").write_text("\n".join(["id,x,@note,version", *rows]))
    first = select(f"a.csv --k 7 --vector x --output out.{suffix} --json").reply["points"]
    assert [point["id"] for point in first] == [*cells[:4], "'=A1", *cells[5:]]
    again = select(f"out.{suffix} --k 7 --vector x --json").reply["points"]
    assert [(one["id"], one["payload"]) for one in again] == [(one["id"], one["payload"]) for one in first]
    if suffix == "csv":
        assert not [
            cell for row in csv.reader(Path("out.csv").read_text().splitlines()) for cell in row if cell[0] in "=+-@"
        ]


def test_a_formula_is_guarded_behind_any_kind_of_space():
    cells = [f"{space}=A1" for space in map(chr, range(0x10000)) if space.isspace()]
    assert list(map(guarded, cells)) == [f"'{cell}" for cell in cells]


def test_a_score_that_leaves_the_vector_is_named(select):
    Path("a.csv").write_text("id,x,score\na,0,5\nb,1,50\n")
    assert '"score" is taken for the score, and left out' in select("a.csv --k 2").err


def test_the_service_reads_a_filter_as_the_command_does(select):
    Path("a.csv").write_text('id,x,country\na,0,"Korea, South"\nb,1,Korea\nc,2,eu\n')
    for condition, ids, values in (('country="Korea, South"', ["a"], ["Korea, South"]), ("country==eu", ["c"], ["eu"])):
        assert select("a.csv --k 1 --json --where", condition).ids == ids
        assert wanted_groups([condition]) == {"country": values}
