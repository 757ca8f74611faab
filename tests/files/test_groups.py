"""`--group-by`, against a loop over pandas' groups; and what `select` tells of outliers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook
from scipy.spatial.distance import cdist

import farflung as ff

RANDOM = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {
        "x": RANDOM.normal(size=240),
        "y": RANDOM.normal(size=240),
        "shop": RANDOM.choice([9, 10], 240),
        "region": RANDOM.choice(["eu", "us"], 240, p=[0.7, 0.3]),
        "category": RANDOM.choice(["p", "q", "r"], 240),
        "score": RANDOM.random(240),
    }
)


@pytest.fixture(autouse=True)
def _file(_in_own_folder):
    ROWS.to_csv("a.csv", index=False)


def ids_of(reply):
    return [point["id"] for point in reply["points"]]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--k 3 --cap 1 --ranked", {"k": 3, "matroid": ff.Partition(cap=1), "ranked": True}),
        ("--k 10% --method greedy --objective min", {"k": 0.1, "method": "greedy", "objective": "min"}),
        ("--min-distance 1.5", {"k": None, "min_distance": 1.5}),
        ("--k 3 --method stream --outliers 0.05", {"k": 3, "method": "stream", "outliers": 0.05}),
        ("--k 3 --relevance 0.5 --avoid 0,1", {"k": 3, "relevance": 0.5, "avoid": [[0, 1]]}),
    ],
)
def test_each_group_gets_the_answer_of_select_for_its_rows(select, flags, options):
    replies = select(f"a.csv --group-by shop,region --where score>0.1 --json {flags}").reply["groups"]
    groups = ROWS[ROWS.score > 0.1].groupby(["shop", "region"])
    for reply, ((shop, region), rows) in zip(replies, groups, strict=True):
        alone = ff.select(rows[["x", "y"]], ids=rows.index, categories=rows.category, scores=rows.score, **options)
        assert reply["group"] == {"shop": str(shop), "region": region}
        assert (ids_of(reply), reply["seen"], reply.get("outliers", [])) == (alone.ids, len(rows), alone.outliers)


def test_proportional_caps_and_named_ids_are_those_of_each_group(select):
    pinned = ROWS.index[ROWS.region == "us"][0]
    flags = "--vector x,y --k 7 --caps proportional --json"
    eu, us = select(f"a.csv --group-by region --include {pinned} {flags}").reply["groups"]
    assert ids_of(eu) == ids_of(select(f"a.csv --where region=eu {flags}").reply)
    assert ids_of(us) == ids_of(select(f"a.csv --where region=us --include {pinned} {flags}").reply)


def test_one_file_holds_all_the_picks_and_each_row_is_assigned_within_its_group(select):
    replies = select("a.csv --vector x,y --group-by region --k 2 --output out.parquet --assign near.csv --json")
    picks = {reply["group"]["region"]: ids_of(reply) for reply in replies.reply["groups"]}
    chosen = ROWS.loc[[*picks["eu"], *picks["us"]]].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), chosen)
    near = pd.read_csv("near.csv").set_index("id")
    for region, rows in ROWS.groupby("region"):
        nearest = np.array(picks[region])[cdist(rows[["x", "y"]], ROWS.loc[picks[region], ["x", "y"]]).argmin(axis=1)]
        assert near.loc[rows.index, ["region", "nearest"]].to_numpy().tolist() == [[region, one] for one in nearest]


def test_an_id_replaces_only_within_its_group_and_a_row_without_a_group_is_bad(select):
    Path("b.csv").write_text("id,x,shop\na,1,7\na,2,8\na,3,7.0\nb,4,\n")
    assert 'row 5: "shop" is empty, but --group-by needs one value' in select("b.csv --group-by shop --k 1").err
    done = select("b.csv --group-by shop --k 1 --id id --skip-bad-rows --output out.csv --json")
    assert done.reply["rows"] == {"read": 4, "used": 2, "replaced": 1, "skipped": 1}
    assert pd.read_csv("out.csv").x.tolist() == [3, 2]


def test_group_values_stay_text_in_the_table_and_in_a_workbook(select):
    Path("b.csv").write_text("x,shop\n1,=1+1\n2,[bold]\x1b\x07b\n3,007\n4,12\n")
    done = select("b.csv --vector x --group-by shop --k 2 --output out.xlsx")
    assert [line.split()[0] for line in done.out.splitlines()[2:6]] == ["007", "12", "=1+1", r"[bold]\x1b\x07b"]
    assert "Warning: shop=007: Only 1 of 2 points" in done.err
    sheet = CalamineWorkbook.from_path("out.xlsx").get_sheet_by_index(0).to_python()
    assert [row[1] for row in sheet[1:4]] == ["007", "12", "=1+1"]


def test_a_filter_that_leaves_no_group_says_so(select):
    reply = select("a.csv --group-by region --where shop=11 --k 2 --output out.csv --assign near.csv --json").reply
    assert (reply["groups"], reply["message"]) == ([], "No row matches shop=11.")


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--k 2 --plot a.png", "Draw one of them with --where"),
        ("--k 2 --output a.npy", "With --group-by, --output a.npy must end in"),
        ("--k 2 --include 999", "no group has a row with that id"),
        ('--k 2 --include {"id":"new","vector":[0,0]}', "belongs to no group"),
        ("--k 1% --at-least p=2", "In the group region=us: The minimums add up to 2"),
    ],
)
def test_what_cannot_be_done_by_group_is_refused_with_the_reason(select, flags, told):
    done = select(f"a.csv --vector x,y --group-by region {flags}")
    assert (done.status, told in done.err) == (2, True), done.err


@pytest.mark.parametrize("method", ["auto", "greedy", "stream"])
def test_junk_is_left_out_counted_and_listed(select, method):
    vectors, junk = RANDOM.normal(size=(2000, 8)), set(range(700, 710))
    vectors[700:710] *= 50
    np.save("a.npy", vectors)
    done = select(f"a.npy --k 25 --outliers 0.02 --method {method} --json")
    listed = done.reply["outliers"]
    assert junk.isdisjoint(done.ids)
    assert junk <= set(listed)
    assert done.reply["outlier_count"] == (None if method == "stream" else len(listed))
    assert f"{len(listed)}. Their ids: {listed[0]}, {listed[1]}, " in done.err
