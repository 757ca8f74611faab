"""`--weight`, and `farflung evaluate`."""

import json
from pathlib import Path

import pandas as pd
import pytest

import farflung as ff
from farflung.cli import make_app

TOWNS = "id,x,people,zone\na,0,1,n\nb,1,1,n\nc,2,10,n\nd,9,3,s\ne,10,1,s\n"


def test_a_column_weighs_the_rows_of_a_file_a_frame_and_each_group(select):
    Path("towns.csv").write_text(TOWNS)
    reply = select("towns.csv --k 2 --objective medoids --weight people --json").reply
    assert [(point["id"], point["count"]) for point in reply["points"]] == [("c", 12), ("d", 4)]
    assert reply["value"] == reply["lower_bound"] == 0.25
    answer = ff.select(pd.read_csv("towns.csv"), 2, objective="medoids", weights="people")
    assert (answer.ids, answer.counts, answer.rows().people.tolist()) == (["c", "d"], [12, 4], [10, 3])
    groups = select("towns.csv --k 1 --objective medoids --weight people --group-by zone --json").reply["groups"]
    assert [(one["id"], one["count"]) for group in groups for one in group["points"]] == [("c", 12), ("d", 4)]


@pytest.mark.parametrize("cell", ["", "-2", "many", "inf"])
def test_a_weight_that_is_no_number_from_0_up_names_its_row(select, cell):
    Path("towns.csv").write_text(TOWNS.replace("9,3", f"9,{cell}"))
    assert select("towns.csv --k 2 --objective medoids --weight people").status != 0
    reply = select("towns.csv --k 2 --objective medoids --weight people --skip-bad-rows --json").reply
    assert [point["count"] for point in reply["points"]] == [12, 1]


def test_evaluate_scores_what_select_wrote_in_the_same_units(select, capsys):
    Path("towns.csv").write_text(TOWNS)
    flags = ["--weight", "people", "--standardize", "--json"]
    reply = select("towns.csv --k 2 --objective center --output picks.csv", *flags).reply
    make_app()(["evaluate", "towns.csv", "--picks", "picks.csv", *flags], standalone_mode=False)
    found = json.loads(capsys.readouterr().out)
    assert (found["values"]["center"], found["counts"]) == (pytest.approx(reply["value"]), [12, 4])
