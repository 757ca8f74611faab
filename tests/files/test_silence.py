"""What a run says of its rows, its columns and the names that it was given."""

import json
import struct
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from farflung.core.errors import InputError
from farflung.messages.fields import Fields

PLACES = [[50.5, -7.25], [-33.5, 18.5], [1.25, 36.75]]
RANDOM = np.random.default_rng(0).normal(size=(200, 4)).round(4)


def table(**more):
    return pd.DataFrame(RANDOM, columns=list("abcd")).assign(**more)


@pytest.mark.parametrize("delimiter", "\t,;")
def test_stray_quotes_swallow_no_rows(read, said, delimiter):
    content = 'name|x\n"Upper pond|1\nfield|2\nburrow of 12"|3\nfield|4\n'.replace("|", delimiter)
    if delimiter == "\t":
        assert (len(read("a.txt", content)), "--quotes double" in said[0]) == (4, True)
    else:
        with pytest.raises(InputError, match=r"join whole rows.*--quotes none"):
            read("a.txt", content)
    assert (len(read("a.txt", quotes="none")), len(read("a.txt", quotes="double"))) == (4, 2)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl"])
@pytest.mark.parametrize("method", ["auto", "stream", "greedy"])
def test_every_row_is_accounted_for(select, name, method, monkeypatch):
    monkeypatch.setattr("farflung.files.census._IDS_AT_ONCE", 64)
    rows = table(id=np.arange(200) % 150)
    rows.loc[100, "a"] = None
    {"a.csv": rows.to_csv, "a.parquet": rows.to_parquet}.get(name, lambda _: rows.to_json(name, orient="records"))(name)
    outcome = select(f"{name} --k 5% --id id --method {method} --skip-bad-rows --json")
    assert outcome.reply["rows"] == {"read": 200, "used": 149, "replaced": 50, "skipped": 1}
    assert "Rows: 200 read, 149 used, 50 replaced, 1 skipped." in outcome.err
    assert "Warning: 50 rows were replaced" in outcome.err
    assert select(f"{name} --k 3 --id none --skip-bad-rows --json").reply["rows"]["used"] == 199


@pytest.mark.parametrize(
    "names",
    [
        "longitude,latitude",
        "decimalLongitude,decimalLatitude",
        "@lon,@lat",
        "stop_lon,stop_lat",
        "INTPTLONG,INTPTLAT",
        "Longitude (deg),Latitude (deg)",
        "LNG,LAT",
    ],
)
def test_names_tell_the_axes(read, names):
    content = "\n".join([f"{names},height", *(f"{lon},{lat},7.5" for lat, lon in PLACES)])
    for options in ({"metric": "haversine"}, {"metric": "haversine", "vector": names}, {"vector": names}):
        assert read("a.csv", content, **options).vectors.tolist() == PLACES
    assert read("a.csv", vector=names, metric="euclidean").vectors[:, ::-1].tolist() == PLACES
    assert Fields(vector=names).with_latitude_first().vector_fields == names.split(",")[::-1]


def test_x_and_y_are_a_maps_unless_they_are_named(read, said):
    content = "\n".join(["X,Y", *(f"{lon},{lat}" for lat, lon in PLACES)])
    assert read("a.csv", content, metric="haversine").vectors.tolist() == PLACES
    assert read("a.csv", metric="haversine", vector="X,Y").vectors[:, ::-1].tolist() == PLACES
    assert ("--vector X,Y" in said[0], "--vector Y,X" in said[2]) == (True, True)


def test_geojson_gives_the_longitude_first(read):
    features = [
        {"type": "Feature", "properties": {"kind": "a"}, "geometry": {"type": "Point", "coordinates": [lon, lat, 9]}}
        for lat, lon in PLACES
    ]
    whole = json.dumps({"type": "FeatureCollection", "bbox": [0, 0, 1, 1], "features": features}, indent=1)
    for content in (whole, "\n".join(map(json.dumps, features))):
        for vector in (None, "geometry", "geometry.coordinates"):
            points = read("a.geojson", content, metric="haversine", vector=vector, category="kind")
            assert (points.vectors.tolist(), points.categories.lists()) == (PLACES, [["a"]] * 3)
    with pytest.raises(InputError, match=r"row 1.*must be a point"):
        read("a.geojson", whole.replace("Point", "Polygon"))
    for given in ("geometry.coordinates", "geometry.coordinates.0,geometry.coordinates.1"):
        assert Fields(vector=given).with_latitude_first().vector == "geometry.coordinates.1,geometry.coordinates.0"


@pytest.mark.parametrize(
    "spell",
    [
        "POINT ({} {})".format,
        lambda x, y: struct.pack("<BI2d", 1, 1, x, y),
        lambda x, y: struct.pack("<BII2d", 1, 0x20000001, 4326, x, y).hex(),
    ],
)
def test_so_do_wkt_and_wkb(read, spell):
    pd.DataFrame({"geom": [spell(lon, lat) for lat, lon in PLACES], "height": 7.5}).to_parquet("a.parquet")
    assert read("a.parquet", metric="haversine").vectors.tolist() == PLACES


def test_a_service_reads_the_latitude_first(rig):
    service = rig.serve(problem=["--k", 2, "--metric", "haversine", "--vector", "lon,lat"])
    rig.send(rig.topics.points, {"lon": 0, "lat": 60}, {"lon": 180, "lat": 60})
    assert service.solution()["value"] == pytest.approx(6371.0088 * np.pi / 3)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize("one", ["1", "1.0"])
def test_1_and_1_point_0_are_the_same_name(select, name, one):
    rows = table(category=np.where(np.arange(200) < 190, 1.0, 2.0), id=np.arange(200.0))
    rows.to_csv(name) if name == "a.csv" else rows.to_parquet(name)
    outcome = select(f"{name} --k 11 --caps {one}=1 --include {one} --exclude 19{one} --json")
    assert sorted(map(float, outcome.ids)) == [1, 190, *range(192, 200)]
    assert "no row has" not in outcome.err


def test_a_name_that_matches_nothing_is_pointed_out(select):
    table(category=["Sport/Golf", "Arts"] * 100, id=[f"doc-{row}" for row in range(200)]).to_csv("a.csv")
    said = select("a.csv --k 4 --caps sport/golf=1,Arts=3 --at-least Art=1 --exclude doc-1,DOC-7,zzz").err
    assert [line.removeprefix("Warning: no row has the ") for line in said.splitlines() if "no row has" in line] == [
        'category "sport/golf". Did you mean "Sport/Golf"?',
        'category "Art". Did you mean "Arts"?',
        'id "DOC-7". Did you mean "doc-7"?',
        'id "zzz".',
    ]
    assert "no row has" not in select("a.csv --k 4 --matroid laminar --caps Sport=1,Sport/*=1,*=2").err


@pytest.mark.parametrize("flags", ["", "--matroid partition", "--method greedy", "--method stream"])
def test_proportional_caps_give_each_its_share(select, flags):
    rows = table(category=["main"] * 110 + [f"small {row % 18}" for row in range(90)])
    rows.loc[:109, list("abcd")] /= 100  # so that no search would want them
    rows.to_csv("a.csv")
    points = select(f"a.csv --k 10 --caps proportional {flags} --json").reply["points"]
    counts = Counter(point["categories"][0] for point in points)
    assert (len(points), counts.pop("main") in (5, 6), set(counts.values())) == (10, True, {1})


def test_where_points_have_several_categories_the_shares_are_caps_that_are_rounded_up(select):
    """Of ten labels six are a, so its share of k is 2.4. Without a cap, it would get all four picks."""
    Path("a.csv").write_text("x,tags\n" + "".join(f"{100 * row},a\n" for row in range(6)) + "1,b|c\n2,b|c\n")
    points = select("a.csv --k 4 --category tags --caps proportional --json").reply["points"]
    assert sorted(point["categories"] for point in points) == [["a"], ["a"], ["a"], ["b", "c"]]


def test_the_guess_says_what_it_left_out(read, said):
    more = {"name": "x", "target": np.arange(200) % 3, "seq": range(7, 207), "plz": "01234", "ok": True, "e": None}
    assert np.array_equal(read("a.csv", table(**more).to_csv()).vectors, RANDOM)
    assert said[0] == (
        "Left out of the vector: Unnamed: 0 (an id or index); name (not numbers); plz (codes with leading zeros); "
        "ok (true or false); e (empty in the first 200 rows); target (labels); seq (serial numbers). "
        "To choose its columns, pass --vector. For a table with categories, dates or gaps, pass --metric gower."
    )


@pytest.mark.parametrize("missing", ["NA", "NaN", "null", "?", ""])
def test_a_coordinate_that_is_missing_at_the_top_is_not_dropped(read, missing):
    with pytest.raises(InputError, match='row 2: "e"'):
        read("a.csv", table(e=[missing] * 100 + [0.5] * 100).to_csv())


def test_a_column_that_drowns_the_others_is_pointed_out(select):
    table(price=RANDOM[::-1, 0] * 5000).to_csv("a.csv")
    assert '"price" varies' in select("a.csv --k 3").err
    assert "varies" not in select("a.csv --k 3 --standardize").err + select("a.csv --k 3 --vector a,b,c").err
    Path("b.csv").write_text(table().to_csv())
    assert "Warning" not in select("b.csv --k 3").err
