"""`--where`, against pandas."""

import json
from contextlib import nullcontext
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import farflung as ff
from farflung.cli import make_app
from farflung.core.data.points import Points
from farflung.core.errors import InputError

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "x": RANDOM.normal(size=60),
        "y": RANDOM.normal(size=60) * 5,
        "region": RANDOM.choice(["eu", "us", "Korea, South", None], 60),
        "stars": RANDOM.choice([1, 7, 10, np.nan], 60),
        "sold": RANDOM.random(60) < 0.5,
        "at": pd.Timestamp("2024-02-28") + pd.to_timedelta(RANDOM.integers(0, 96, 60), "h"),
        "tags": [list(RANDOM.choice(["a", "b", "c"], count, replace=False)) for count in RANDOM.integers(0, 3, 60)],
        "kind": RANDOM.choice(["p", "q", "r"], 60, p=[0.6, 0.3, 0.1]),
    }
).assign(tags=lambda rows: rows.tags.map(lambda tags: list(map(str, tags))))
MASKS = {
    ("region=eu,us",): ROWS.region.isin(["eu", "us"]),
    ('REGION = "Korea, South",eu',): ROWS.region.isin(["Korea, South", "eu"]),
    ("region!=eu",): ROWS.region != "eu",
    ("region=",): ROWS.region.isna(),
    ("region!=eu,",): ROWS.region.notna() & (ROWS.region != "eu"),
    ('region>="f"',): ROWS.region == "us",
    ("stars=7",): ROWS.stars == 7,
    ("stars==7.0,1e1",): ROWS.stars >= 7,
    ("stars<9",): ROWS.stars < 9,
    ("stars>=7", "x>-0.5", "sold=true"): (ROWS.stars >= 7) & (ROWS.x > -0.5) & ROWS.sold,
    ("sold=False",): ~ROWS.sold,
    ("at=2024-02-29",): ROWS["at"].dt.day == 29,
    ("at<=2024-02-29",): ROWS["at"] < "2024-03-01",
    ("at>2024-03-01T14:00+02:00",): ROWS["at"] > "2024-03-01 12:00",
    ("tags=a",): ROWS.tags.map(lambda tags: "a" in tags),
    ("tags!=a,b",): ROWS.tags.map(lambda tags: not {"a", "b"} & set(tags)),
    ("tags=",): ROWS.tags.map(len) == 0,
}
WRITERS = {
    "a.csv": lambda name: ROWS.to_csv(name, index=False),
    "german.csv": lambda name: ROWS.to_csv(name, index=False, sep=";", decimal=","),
    "a.parquet": ROWS.to_parquet,
    "a.jsonl": lambda name: ROWS.to_json(name, orient="records", lines=True, date_format="iso"),
    "a.xlsx": lambda name: ROWS.to_excel(name, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_rows_kept_are_those_that_pandas_keeps(read, name):
    WRITERS[name](name)
    for where, mask in MASKS.items():
        assert read(name, vector="x,y", where=list(where)).ids.tolist() == np.flatnonzero(mask).tolist(), where


@pytest.mark.parametrize(
    ("cells", "where", "kept"),
    [
        (pa.array([0.1, 0.2], pa.float32()), "c=0.1", [0]),
        (pa.array([0.1, 0.2], pa.float32()), "c<=0.1", [0]),
        (pa.array([2**53, 2**53 + 1]), f"c={2**53 + 1}", [1]),
        (pa.array([str(2**53), str(2**53 + 1)]), f"c>{2**53}", [1]),
        (pa.array([Decimal("1.10"), Decimal("2.00")]), "c=1.1", [0]),
        (pa.array(["1.1", "1.10"]), "c=1.1", [0]),
        (pa.array(["9", "10", "", "NA"]), "c>9", [1]),
        (pa.array(["eu", "us", None]).dictionary_encode(), "c!=eu", [1, 2]),
        (pa.array([date(1960, 1, 2), date(2024, 1, 1)]), "c<1960-01-02T00:01", [0]),
        (pa.array([datetime(1960, 1, 1, 23, tzinfo=UTC)], pa.timestamp("ns", "Asia/Tokyo")), "c<=1960-01-01", [0]),
        (pa.array([[1, 5], [2], None]), "c>4", [0]),
        (pa.array([{"n": 1}, {"n": 2}]), "c.n=2", [1]),
        (pa.nulls(2), "c=", [0, 1]),
    ],
)
def test_a_typed_column_is_compared_by_its_type(read, cells, where, kept):
    pq.write_table(pa.table({"vector": [[1.0]] * len(cells), "c": cells}), "a.parquet")
    assert read("a.parquet", where=[where]).ids.tolist() == kept


def test_codes_and_quoted_values_keep_their_spelling_and_cells_may_list_several(read):
    def kept(where):
        return read("a.csv", "x,c\n1,7\n1,007\n1,7.0\n1,a|b\n1,NA\n", vector="x", where=[where]).ids.tolist()

    found = [kept(where) for where in ("c=7", "c=007", 'c="7.0"', "c=b", "c=a|b", "c=NA")]
    assert found == [[0, 2], [1], [2], [3], [3], [4]]


def test_shares_scales_positions_and_files_are_those_of_the_matching_rows(select):
    ROWS.assign(x=ROWS.x.where(ROWS.sold, "broken")).to_csv("a.csv", index=False)
    done = select(
        "a.csv --vector x,y --where sold=true --k 20% --standardize --category kind --caps proportional "
        "--output out.csv --assign near.csv --json"
    )
    rows = ROWS[ROWS.sold]
    rows.to_csv("cut.csv", index=False)
    alone = select("cut.csv --vector x,y --k 20% --standardize --category kind --caps proportional --json")
    assert done.ids == rows.index[alone.ids].tolist()
    assert done.reply["rows"] == {
        "read": 60,
        "filtered": 60 - len(rows),
        "used": len(rows),
        "replaced": 0,
        "skipped": 0,
    }
    assert np.allclose(pd.read_csv("out.csv").y, ROWS.y[[point["id"] for point in done.reply["points"]]])
    assert pd.read_csv("near.csv").id.tolist() == rows.index.tolist()


def test_positions_run_on_through_chunks_and_files_that_the_filter_empties(select):
    vectors, part = RANDOM.normal(size=(20_000, 2)), np.arange(20_000) // 1000
    np.savez("a.npz", vector=vectors, part=part)
    np.savez("b.npz", vector=vectors[:10] + 3, part=part[:10] + 19)
    rows = np.r_[19_000:20_010]
    expected = ff.select(np.vstack([vectors, vectors[:10] + 3])[rows], 4, ids=rows)
    assert select("a.npz b.npz --where part>18 --k 4 --json").ids == sorted(expected.ids)


def test_only_matching_texts_are_embedded_and_each_keeps_its_own_vector(select, monkeypatch):
    embedded = []

    def embed(texts):
        embedded.extend(texts)
        return np.array([[len(text), 1] for text in texts], "f4")

    encoder = SimpleNamespace(embed=embed, refusal="", habits=b"")
    monkeypatch.setattr("farflung.files.columns.text.encoder_for", lambda *_: encoder)
    Path("a.csv").write_text("body,keep\n,no\nab,yes\nabc,no\nabcde,yes\nx,no\n")
    assert select("a.csv --text body --where keep=yes --k 100% --output out.npy --json").ids == [1, 3]
    assert (embedded[1:], np.load("out.npy")[:, 0].tolist()) == (["ab", "abcde"], [2, 5])


def test_a_filter_that_matches_nothing_is_partial_and_says_why(select):
    ROWS.to_csv("a.csv", index=False)
    done = select("a.csv --vector x,y --where region=EU --k 10% --standardize --output out.csv --plot a.png --json")
    assert (done.reply["status"], done.reply["message"]) == ("partial", "No row matches region=EU.")
    assert 'No row has "EU" in "region". Did you mean "eu"?' in done.err
    assert list(pd.read_csv("out.csv")) == list(ROWS)
    done = select("a.csv --vector x,y --where region=eu,mars --k 2 --json")
    assert (done.reply["status"], done.err.count("No row has"), '"mars"' in done.err) == ("ok", 1, True)


def test_a_cell_that_cannot_be_compared_is_a_bad_row_unless_another_condition_drops_it(read):
    content = "x,price,kind\n1,5,a\n2,9,a\n3,ask,b\n"
    with pytest.raises(InputError, match=r"row 4: \"price\" is 'ask', but --where 'price<6' needs a number"):
        read("a.csv", content, vector="x", where=["price<6"])
    assert read("a.csv", vector="x", where=["price<6", "kind=a"]).ids.tolist() == [0]


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--where regio=eu", 'no column "regio" for --where. Did you mean "region"? It has x, y, region'),
        ("--where region", "is no condition"),
        ("--where stars=>7", "is no condition"),
        ("--where at<1/3/2024", "a date such as 2024-03-01"),
        ("--where stars<1,5", "takes one value"),
        ('--where region="eu', "quotes must enclose a whole value"),
        ("--where region=eu --metric precomputed", "Cut the matrix first"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(select, flags, told):
    ROWS.to_csv("a.csv", index=False)
    done = select(f"a.csv --k 2 {flags}")
    assert (done.status, told in done.err) == (2, True), done.err


def test_publish_sends_the_matching_rows_with_their_groups(monkeypatch):
    sent = []
    publisher = SimpleNamespace(publish=lambda batch, **options: sent.append(batch))
    monkeypatch.setattr("farflung.kafka.publisher.open_publisher", lambda connection: nullcontext(publisher))
    Path("a.csv").write_text("id,x,Shop,new,note\na,1,7.0,TRUE,one\nb,?,,,two\nc,3,007,false,three\n")
    make_app()(
        ["publish", "a.csv", "--vector", "x", "--where", "note!=two", "--group-by", "shop,new"], standalone_mode=False
    )
    points = Points.concat(sent)
    assert points.group_keys() == ['{"new":"true","shop":"7"}', '{"new":"false","shop":"007"}']
    assert list(map(json.loads, points.payloads)) == [{"note": "one"}, {"note": "three"}]
