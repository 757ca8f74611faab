import json
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
from xopen import xopen

import farflung as ff

ROWS = 'id,body,stars,vector\na,=first,1,"[1,0]"\nb,other,2,"[0,1]"\na,again,3,"[9,1]"\nc,"nearly, so",4,"[1,3]"\n'
STORED = Path(__file__).parents[1] / "stored" / "embeddings-1.sqlite"


@pytest.fixture
def dedupe(command):
    Path("a.csv").write_text(ROWS)
    return partial(command, "dedupe")


def test_the_kept_rows_are_whole_and_each_dropped_one_stands_beside_its_original(dedupe):
    done = dedupe("a.csv --similarity 0.9 --output kept.csv --duplicates dropped.csv")
    assert "2 (50.0%)" in done.out
    assert "replaced by" not in done.err
    assert Path("kept.csv").read_text().splitlines() == ROWS.replace("=", "'=").splitlines()[:3]
    assert Path("dropped.csv").read_text().splitlines() == [
        "id,duplicate_of,similarity,body,duplicate_of.body,stars,duplicate_of.stars",
        "a,a,0.993883735,again,'=first,3,1",
        'c,b,0.948683298,"nearly, so",other,4,2',
    ]
    dedupe("a.csv --similarity 0.9 --score stars --output best.jsonl")
    assert pd.read_json("best.jsonl", lines=True).stars.tolist() == [3, 4]


def test_one_run_compares_thresholds_each_with_its_least_alike_pair(dedupe):
    outcomes = dedupe("a.csv --json").reply["thresholds"]
    assert [(one["similarity"], one["dropped"]) for one in outcomes] == [
        (0.99, 1),
        (0.95, 1),
        (0.9, 2),
        (0.85, 2),
        (0.8, 2),
    ]
    assert [one["example"]["body"] for one in outcomes[1:3]] == ["again", "nearly, so"]
    assert [one["kept"] for one in dedupe("a.csv --min-distance 1,2 --json").reply["thresholds"]] == [4, 3]


def test_against_lists_the_leaks_with_the_columns_of_both_files(dedupe):
    Path("train.jsonl").write_text('{"id":1,"note":"far","vector":[-1,0]}\n{"id":1,"note":"leak","vector":[0,5]}\n')
    dedupe("a.csv --against train.jsonl --similarity 0.9 --output clean.parquet --duplicates leaks.json")
    assert pd.read_parquet("clean.parquet").body.tolist() == ["=first", "again"]
    leaks = json.loads(Path("leaks.json").read_text())
    assert [(one["body"], one["duplicate_of.note"]) for one in leaks] == [("other", "leak"), ("nearly, so", "leak")]


@pytest.mark.parametrize("source", ["many.csv", "many.jsonl", "many.parquet"])
def test_a_file_of_many_chunks_is_written_in_every_format_with_one_type_to_a_column(dedupe, source):
    count = 40_000
    frame = pd.DataFrame(
        {"x": np.arange(count) // 2, "late": [None] * (count - 2) + ["a", "b"], "half": np.arange(count) > 35_000}
    )
    frame["half"], frame["kind"] = (
        frame.half.map({False: 1, True: 0.5}),
        pd.Categorical((frame.x // 999).map("k{}".format)),
    )
    frame.to_csv("many.csv", index=False, float_format="%g")
    frame.to_json("many.jsonl", orient="records", lines=True)
    frame.to_parquet("many.parquet", row_group_size=9000)
    readers = {"csv.gz": pd.read_csv, "parquet": pd.read_parquet, "json": pd.read_json, "arrow": pd.read_feather}
    for suffix, read in readers.items():
        assert dedupe(f"{source} --vector x --min-distance 0.5 --output out.{suffix}").status == 0
        kept = read(f"out.{suffix}")
        assert kept[["x", "half", "kind"]].values.tolist() == frame[["x", "half", "kind"]][::2].values.tolist()
        assert kept.late.iloc[-1] == "a"


def test_vectors_larger_than_the_memory_for_them_are_mapped_and_written_in_parts(dedupe, monkeypatch):
    monkeypatch.setattr("farflung.files.spool.MAX_BYTES_IN_MEMORY", 1000)
    x = np.random.default_rng(0).normal(size=(9000, 300)).astype("f4")
    np.save("x.npy", np.vstack([x, x[:10]]))
    dedupe("x.npy --similarity 0.9 --output out.npy.zst --duplicates dropped.csv")
    with xopen("out.npy.zst", "rb") as packed:
        Path("out.npy").write_bytes(packed.read())
    assert (np.load("out.npy") == x).all()
    assert pd.read_csv("dropped.csv").values.tolist() == [[9000 + row, row, 1] for row in range(10)]


def test_the_string_views_of_polars_can_be_filtered_and_kept(dedupe):
    pyarrow.feather.write_feather(
        pa.table({"x": [0, 0, 5, 9], "s": pa.array(list("abcd"), pa.string_view())}), "a.arrow"
    )
    dedupe("a.arrow --vector x --where x<9 --min-distance 1 --output out.csv")
    assert pd.read_csv("out.csv").s.tolist() == ["a", "c"]


@pytest.fixture
def embedded(monkeypatch):
    """The texts that a toy model has been given, which turns one into its length and `embedded.bias`."""
    model = SimpleNamespace(texts=[], bias=1, refusal="", habits=b"")

    def embed(texts):
        model.texts += [text for text in texts if text.islower()]  # and not the probe
        return np.array([[len(text), model.bias] for text in texts], "f4")

    model.embed = embed
    monkeypatch.setattr("farflung.files.columns.text.encoder_for", lambda *_: model)
    Path("texts.csv").write_text("body,n\nab,1\nabcdef,2\nab,3\n")
    return model


def test_saved_embeddings_serve_any_later_run_but_not_another_model(dedupe, select, embedded):
    dedupe("texts.csv --text body --embeddings e.db")
    Path("more.csv").write_text("body,n\nabcdef,1\nnew,2\n")
    assert select("more.csv --text body --embeddings e.db --k 2 --output out.npy").status == 0
    assert (embedded.texts, np.load("out.npy").tolist()) == (["ab", "abcdef", "new"], [[6, 1], [3, 1]])
    embedded.bias = 2
    found = ff.select(pd.read_csv("more.csv"), 2, text="body", embeddings="e.db")
    assert found.vectors.tolist() == [[6, 2], [3, 2]]


def test_stored_embeddings_of_version_1_are_used(dedupe, embedded):
    shutil.copy(STORED, "e.db")
    assert dedupe("texts.csv --text body --embeddings e.db --similarity 1 --json").reply["thresholds"][0]["kept"] == 2
    assert embedded.texts == []


@pytest.mark.parametrize("name", ["a.csv", "theirs.db"])
def test_no_other_file_is_taken_for_the_embeddings(dedupe, embedded, name):
    with closing(sqlite3.connect("theirs.db")) as theirs:
        theirs.execute("CREATE TABLE vectors (key, vector)")
    before = Path(name).read_bytes()
    assert "cannot keep the vectors" in dedupe(f"texts.csv --text body --embeddings {name}").err
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--output b.csv", "written for one threshold"),
        ("--similarity 90%", "takes a number"),
        ("--similarity 0.9 --min-distance 1", "Leave out one"),
        ("--similarity 0.9 --output a.csv", "is the input"),
        ("--similarity 0.9 --output b.csv --duplicates b.csv", "different files"),
        ("--metric euclidean", "Give --min-distance"),
        ("--group-by stars", "takes no --group-by"),
        ("--against a.csv --score stars", "--score has no meaning"),
        ("--embeddings e.db", "keeps the vectors of --text"),
        ("--where stars>9", "stars>9"),
    ],
)
def test_what_cannot_be_meant_is_refused(dedupe, flags, words):
    done = dedupe(f"a.csv {flags}")
    assert (done.status, words in done.err) == (2, True), done.err


def test_comments_are_not_compared_by_their_votes_for_want_of_text(dedupe):
    Path("comments.csv").write_text("body,votes\nfirst,3\nsecond,50\n")
    assert "--text" in dedupe("comments.csv --similarity 0.9 --output out.csv").err
    assert not Path("out.csv").exists()


def test_a_column_that_is_only_named_score_decides_nothing_and_the_run_says_so(dedupe):
    Path("scored.csv").write_text("x,score\n0,1\n0,9\n")
    assert "pass --score score" in dedupe("scored.csv --min-distance 1 --output first.csv").err
    assert "pass --score" not in dedupe("scored.csv --min-distance 1 --score score --output best.csv").err
    assert [pd.read_csv(name).score.tolist() for name in ("first.csv", "best.csv")] == [[1], [9]]
