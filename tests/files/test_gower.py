"""Mixed tables under `gower`, against the formula written out."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import farflung as ff
from tests.support import brute

RANDOM, COUNT, SIZES = np.random.default_rng(0), 40, ["S", "M", "L", "XL"]
PEOPLE = pd.DataFrame(
    {
        "id": [f"p{row}" for row in range(COUNT)],
        "name": [f"Person {row}" for row in range(COUNT)],
        "age": RANDOM.integers(1, 90, COUNT).astype(float),
        "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(0, 900, COUNT), "D"),
        "size": pd.Categorical(RANDOM.choice(SIZES, COUNT), SIZES, ordered=True),
        "category": RANDOM.choice(["north", "south", "none"], COUNT),
        "paid": RANDOM.random(COUNT) < 0.5,
        "zip": RANDOM.choice([10115, 10117, 80331], COUNT),
    }
)
RANGES = {"age": (0, 100), "joined": ("2020-01-01", "2023-01-01")}
WITH_GAPS = PEOPLE.assign(**{name: PEOPLE[name].mask(RANDOM.random(COUNT) < 0.2) for name in PEOPLE.columns[2:6]})


def matrix_of(frame, weights=None):
    ranks, regions = (
        frame["size"].cat.codes.replace(-1, np.nan),
        frame.category.map({"north": 0, "south": 1, "none": 2}),
    )
    columns = [frame.age, (frame.joined - frame.joined.min()).dt.days, ranks, regions, frame.paid, frame.zip]
    return brute.gower(np.column_stack(columns), [False, False, False, True, True, True], weights)


def rows_of(ids):
    return [int(one[1:]) for one in ids]


@pytest.mark.parametrize("frame", [PEOPLE, WITH_GAPS], ids=["complete", "with gaps"])
@pytest.mark.parametrize("objective", brute.OBJECTIVES + brute.REPRESENTING)
def test_every_objective_has_the_value_of_the_formula(frame, objective):
    answer, matrix = ff.select(frame, 4, "gower", objective=objective), matrix_of(frame)
    assert answer.value == pytest.approx(ff.select(matrix, 4, "precomputed", objective=objective).value)
    if objective in brute.OBJECTIVES:
        assert answer.value == pytest.approx(brute.value(objective, matrix, rows_of(answer.ids)))
        assert answer.upper_bound is None if frame is WITH_GAPS else answer.upper_bound >= answer.value


def test_the_run_says_how_it_took_each_column():
    with warnings.catch_warnings(record=True, action="always") as said:
        ff.select(PEOPLE, 3, "gower")
    text = " ".join(str(one.message) for one in said)
    assert "name (ids or free text)" in text
    assert "age (numbers); joined (dates); size (by rank); category, paid, zip (categories)" in text


def test_files_and_frames_of_any_kind_agree(select):
    WITH_GAPS.to_parquet("people.parquet")
    WITH_GAPS.to_csv("people.csv", index=False, na_rep="NA")
    WITH_GAPS.to_json("people.jsonl", orient="records", lines=True, date_format="iso")
    expected = ff.select(WITH_GAPS, 5, "gower")
    assert ff.select(pl.from_pandas(WITH_GAPS), 5, "gower", ranges={"size": SIZES}).ids == expected.ids
    for name in ("people.parquet", "people.csv --ranges size=S<M<L<XL", "people.jsonl --ranges size=S<M<L<XL"):
        reply = select(f"{name} --k 5 --metric gower --json --output picks.csv --plot picks.png").reply
        assert ([one["id"] for one in reply["points"]], reply["value"]) == (expected.ids, pytest.approx(expected.value))
        assert {"name", "zip"} <= reply["points"][0]["payload"].keys()
        assert pd.read_csv("picks.csv").zip.tolist() == expected.rows().zip.tolist()


def test_columns_count_by_their_weights():
    answer = ff.select(WITH_GAPS, 5, "gower", objective="sum", column_weights={"age": 3, "zip": 0.5})
    matrix = matrix_of(WITH_GAPS, [3, 1, 1, 1, 1, 0.5])
    assert answer.value == pytest.approx(brute.value("sum", matrix, rows_of(answer.ids)))


def test_other_rows_are_measured_on_the_tables_own_ranges(select):
    answer, matrix = ff.select(WITH_GAPS, 3, "gower", objective="medoids"), matrix_of(WITH_GAPS)
    gaps = matrix[rows_of(answer.ids)].min(axis=0)
    for picks in (answer.rows(), answer.vectors):
        assert ff.assign(WITH_GAPS, picks, "gower").distances == pytest.approx(gaps)
        assert ff.evaluate(WITH_GAPS, picks, "gower").values["medoids"] == pytest.approx(answer.value)
    far = ff.select(WITH_GAPS, 1, "gower", avoid=answer.rows())
    assert rows_of(far.ids) == [gaps.argmax()]
    WITH_GAPS.to_parquet("people.parquet")
    answer.rows().to_csv("known.csv")
    assert select("people.parquet --k 1 --metric gower --avoid-file known.csv --json").ids == far.ids


def test_an_array_with_gaps_is_a_table_of_numbers():
    values = np.where(RANDOM.random((30, 3)) < [0, 0.3, 0.3], np.nan, RANDOM.normal(size=(30, 3)) * [1, 10, 100])
    matrix = brute.gower(values, [False] * 3)
    assert ff.assign(values, values[[4]], "gower").distances == pytest.approx(matrix[4])
    assert ff.select(values.tolist(), 3, "gower").value == pytest.approx(ff.select(matrix, 3, "precomputed").value)


def test_rows_with_no_column_in_common_are_at_distance_1():
    rows = np.array([[0, np.nan], [1, np.nan], [np.nan, 0], [np.nan, 1], [0.25, np.nan]])
    assert ff.assign(rows, rows[[0]], "gower").distances == pytest.approx([0, 1, 1, 1, 0.25])


def test_no_difference_counts_for_more_than_the_whole_range():
    frame = pd.DataFrame({"age": [0, 500], "height": [10, 20]})
    answer = ff.select(frame, 2, "gower", ranges={"age": (0, 100), "height": (0, 100)})
    assert answer.value == pytest.approx((1 + 0.1) / 2)


def test_a_stream_needs_the_ranges_and_then_agrees_with_select():
    summary = ff.StreamCoreset(4, "gower")
    with pytest.raises(ff.InputError, match=r"not known in advance\. Give those of age, joined"):
        summary.update(PEOPLE)
    ranges = {name: (PEOPLE[name].min(), PEOPLE[name].max()) for name in ("age", "joined")}
    for part in (PEOPLE[:30], PEOPLE[30:]):
        summary.update(part, ranges=ranges)
    assert ff.StreamCoreset.from_bytes(summary.to_bytes()).solve().value == pytest.approx(
        ff.select(PEOPLE, 4, "gower").value
    )


@pytest.mark.parametrize(
    "other",
    [
        {"ranges": RANGES | {"age": (0, 50)}},
        {"ranges": RANGES | {"joined": ("2020-01-01", "9999-12-31T23:59:59.999999")}},
        {"ranges": RANGES | {"size": ["M", "S", "L", "XL"]}},
        {"ranges": RANGES, "column_weights": {"paid": 0.5}},
    ],
)
def test_a_summary_refuses_points_on_another_scale(other):
    ours, theirs, merged = (ff.StreamCoreset(4, "gower") for _ in range(3))
    ours.update(PEOPLE[:30], ranges=RANGES)
    theirs.update(PEOPLE[30:], **other)
    merged.merge(ours)
    for summary in (ours, merged, ff.StreamCoreset.from_bytes(ours.to_bytes())):
        with pytest.raises(
            ff.InputError, match=r"measures age=0\.\.100, joined=2020-01-01\.\.2023-01-01, size=S<M<L<XL"
        ):
            summary.update(PEOPLE[30:], **other)
        with pytest.raises(ff.InputError, match="the same ranges and column_weights"):
            summary.merge(theirs)
        assert summary.seen == 30


def test_a_summary_reads_the_rows_of_a_request_on_its_own_scales():
    summary = ff.StreamCoreset(1, "gower")
    summary.update(PEOPLE[1:], ranges=RANGES)
    expected = ff.select(PEOPLE[1:], 1, "gower", ranges=RANGES, avoid=PEOPLE[:1])
    for avoid in (PEOPLE[:1], [PEOPLE.iloc[0].to_dict()]):
        answer = ff.StreamCoreset.from_bytes(summary.to_bytes()).solve(avoid=avoid)
        assert (answer.ids, answer.value) == (expected.ids, pytest.approx(expected.value))


def test_extras_of_format_2_open_with_their_scales():
    summary = ff.StreamCoreset.from_bytes((Path(__file__).parents[1] / "stored/extras-2.bin").read_bytes())
    row = pd.DataFrame({"id": ["c"], "age": [70], "sex": ["m"]})
    with pytest.raises(ff.InputError, match=r"measures age=0\.\.100, sex=category, but"):
        summary.update(row, ranges={"age": (0, 70)})
    summary.update(row, ranges={"age": (0, 100)})
    assert (summary.solve().ids, summary.solve().value) == (["a", "c"], pytest.approx(0.75))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--metric gower --ranges size=S<M", "must be one of S, M"),
        ("--metric gower --ranges age=9", "such as 0..100"),
        ("--metric gower --ranges height=0..1", 'names "height", but the measured columns are age'),
        ("--metric gower --column-weights age=-1", "from 0 up"),
        ("--metric gower --standardize", "scales the columns itself"),
        ("--ranges age=0..1", "are for gower"),
        ("", "pass --metric gower"),
        ("--vector age,category", "pass --metric gower"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(select, flags, words):
    WITH_GAPS.to_csv("people.csv", index=False)
    outcome = select(f"people.csv --k 3 {flags}")
    assert (outcome.status != 0, words in outcome.err) == (True, True)


def test_a_stray_word_among_numbers_is_a_bad_row_and_does_not_make_them_categories(select):
    Path("ages.csv").write_text("age,sex\n" + "".join(f"{7 * n % 50},{'fm'[n % 2]}\n" for n in range(30)) + "old,f\n")
    assert "row 32: \"age\" is 'old'" in select("ages.csv --k 3 --metric gower").err


def test_a_frame_of_numbers_with_a_gap_names_gower():
    with pytest.raises(ff.InputError, match='pass metric="gower"'):
        ff.select(pd.DataFrame({"a": [1, np.nan], "b": [1, 2]}), 1)
