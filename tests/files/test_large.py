"""`select` with a share for k, bits, a file to avoid, and --assign."""

from base64 import b64encode
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import farflung as ff

POINTS = np.random.default_rng(0).random((600, 3)).round(6)
ONES = np.random.default_rng(0).random((80, 64)) < 0.4
PACKED = np.packbits(ONES, axis=1)
GREEDY = "--objective min --method greedy --json"


def in_order(outcome):
    return [int(point["id"]) for point in outcome.reply["points"]]


def greedy(vectors, k, metric="euclidean", **options):
    return ff.select(vectors, k, metric, objective="min", method="greedy", **options)


@pytest.fixture(autouse=True)
def _points(_in_own_folder):
    pd.DataFrame(POINTS, columns=list("xyz")).to_csv("points.csv", index=False)


@pytest.mark.parametrize(("k", "count"), [("10%", 60), ("0.05", 30), ("100%", 600), ("1%", 6), ("1", 1), ("7.0", 7)])
def test_k_as_a_share(select, k, count):
    assert in_order(select(f"points.csv --k {k} {GREEDY}")) == greedy(POINTS, count).ids


def test_thinning_prints_and_writes_every_row(select):
    outcome = select("points.csv --min-distance 0.03 --output kept.csv")
    kept = pd.read_csv("kept.csv")[list("xyz")].to_numpy()
    assert pdist(kept).min() >= 0.03 > cdist(kept, POINTS).min(axis=0).max()
    assert len(outcome.out.splitlines()) > len(kept) > 500


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--k is required"),
        ("--k 3 --id x,y", "several fields only in serve"),
        ("--k 150%", "share"),
        ("--k many", "neither a number nor a share"),
        ("--k 3 --assign out.npy", "--assign out.npy must end in"),
        ("--k 3 --assign points.csv", "--assign"),
        ("--k 3 --assign a.csv --output a.csv", "different files"),
        ("--k 3 --avoid-file flat.csv --output flat.csv", "--output"),
        ("--k 3 --avoid-file flat.csv", "flat.csv have 2 numbers"),
        ("--k 3 --avoid-file nowhere.csv", "nowhere.csv"),
    ],
)
def test_refusals(select, flags, words):
    Path("flat.csv").write_text("1,2\n3,4\n")
    outcome = select(f"points.csv {flags}")
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err


def test_a_file_to_avoid_may_have_another_form(select):
    owned = np.random.default_rng(1).random((200, 3))
    np.save("owned.npy", owned)
    pd.DataFrame(owned, columns=list("xyz")).assign(year=2020)[["year", "z", "x", "y"]].to_parquet("owned.parquet")
    expected = greedy(POINTS, 20, avoid=[*owned, [0, 0, 0]]).ids
    for name in ("owned.npy", "owned.parquet"):
        assert in_order(select(f"points.csv --k 20 --avoid-file {name} --avoid 0,0,0 {GREEDY}")) == expected


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx", "out.jsonl"])
def test_assign(select, name):
    outcome = select(f"points.csv --k 9 --assign {name} --json")
    readers = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": pd.read_excel}
    table, picks = readers.get(Path(name).suffix, lambda one: pd.read_json(one, lines=True))(name), in_order(outcome)
    distances = cdist(POINTS[picks], POINTS)
    assert (table.id.tolist(), table.nearest.tolist()) == ([*range(600)], np.take(picks, distances.argmin(0)).tolist())
    assert table.distance.tolist() == pytest.approx(distances.min(axis=0))
    assert outcome.reply["counts"] == table["count"][picks].tolist() == np.bincount(distances.argmin(axis=0)).tolist()
    assert outcome.reply["radius"] == pytest.approx(table.distance.max())


@pytest.mark.parametrize("second", [np.float32, np.float64])
def test_a_large_input_is_picked_from_a_mapped_copy(select, monkeypatch, second):
    monkeypatch.setattr("farflung.files.spool.MAX_BYTES_IN_MEMORY", 1000)
    Path("parts").mkdir()
    parts = [POINTS[:300].astype(np.float32), POINTS[300:].astype(second)]
    for place, part in enumerate(parts):
        pd.DataFrame({"vector": list(part)}).to_parquet(f"parts/{place}.parquet")
    assert in_order(select(f"parts --k 250 {GREEDY}")) == greedy(np.concatenate(parts), 250).ids


SPELLINGS = {
    "hex.csv": [bytes(row).hex() for row in PACKED],
    "bytea.csv": ["\\x" + bytes(row).hex() for row in PACKED],
    "base64.jsonl": [b64encode(row).decode() for row in PACKED],
    "digits.csv": ["".join(map(str, row.astype(int))) for row in ONES],
    "binary.parquet": [bytes(row) for row in PACKED],
    "bytes.parquet": list(PACKED),
    "signed.parquet": list(PACKED.view(np.int8)),
    "hashes.parquet": PACKED.view(">i8")[:, 0].astype(np.int64),
    "ones.jsonl": ONES.astype(int).tolist(),
}


@pytest.mark.parametrize("name", [*SPELLINGS, "packed.npy"])
def test_bits_however_spelled(select, name):
    if name in SPELLINGS:
        table = pd.DataFrame({"id": range(80), "fp": SPELLINGS[name]})
        writers = {".csv": table.to_csv, ".parquet": table.to_parquet}
        writers.get(Path(name).suffix, lambda one, index: table.to_json(one, orient="records", lines=True))(
            name, index=False
        )
    else:
        np.save(name, PACKED)
    for metric, flags in [("jaccard", ""), ("hamming", "--metric hamming" + " --vector fp" * (name in SPELLINGS))]:
        picks = in_order(select(f"{name} --bits --k 9 {GREEDY} {flags} --output picked.npy"))
        assert picks == greedy(ONES, 9, metric).ids
        assert np.array_equal(np.load("picked.npy"), PACKED[picks])


def test_a_row_of_bits_that_is_short_is_named(select):
    Path("bits.csv").write_text("id,fp\na,00ff00ff\nb,0f0f0f0f\nc,00ff\n")
    assert "row 4" in select("bits.csv --bits --k 2").err
    assert select("bits.csv --bits --k 2 --skip-bad-rows --json").ids == ["a", "b"]


def test_a_smiles_that_is_no_molecule_is_named(select):
    Path("some.smi").write_text("SMILES Name\nCCO ethanol\nc1ccccc1 benzene\nC1CC broken ring\n")
    outcome = select("some.smi --k 2")
    assert (outcome.status, "row 4" in outcome.err, "C1CC" in outcome.err) == (2, True, True)
    assert select("some.smi --k 2 --skip-bad-rows --json").reply["value"] == 1
