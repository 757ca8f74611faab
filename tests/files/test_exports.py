"""One table in every form that programs write it, read back; and matrices of distances."""

import bz2
import gzip
import json
import lzma
import struct
import zipfile
from base64 import b64encode
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datasets import Dataset, DatasetDict
from rdkit import Chem, DataStructs
from rdkit.Chem import rdFingerprintGenerator
from safetensors.numpy import save_file
from scipy.spatial.distance import pdist, squareform

from farflung.core.data.arrays import dense
from farflung.core.errors import InputError

WORDS = ["the", ",", '"', "#", ";", "|", "1999", ". . .", "'", '"a', "é", "a,b", "{", "nan", "NA", "-"]


def frame(x):
    return pd.DataFrame(x, columns=[f"f{place}" for place in range(x.shape[1])])


def text(content):
    return lambda x, path: path.write_text(content(x))


def csv(x):
    return frame(x).to_csv(index=False).encode()


def cells(spell):
    return lambda x, path: pd.DataFrame({"embedding": list(map(spell, x))}).to_csv(path, index=False)


def binary(spell):
    return lambda x, path: pl.DataFrame({"embedding": list(map(spell, x))}).write_parquet(path)


def bfloat16(x):
    return (x.astype(np.float32).view(np.uint32) >> 16).astype("<u2")


def words(x):
    names = [*WORDS, *(f"word{row}" for row in range(len(x)))]
    return "".join(f"{word} {' '.join(map(str, row))} \n" for word, row in zip(names, x, strict=False))


def as_r(separator):
    def written(x):
        table = frame(x).set_index(pd.Index(range(1, len(x) + 1)).astype(str))
        return table.to_csv(sep=separator, quoting=2, index_label=False)

    return text(written)


def hdf5(x, path):
    with h5py.File(path, "w") as file:
        file.attrs["distance"] = "angular"
        file["train"], file["test"], file["neighbors"] = x, x[:3], np.zeros((3, 5), int)


def nested_hdf5(x, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/features", data=x, compression="gzip")
        file["ids"] = [f"row {row}" for row in range(len(x))]


def in_zip(parts):
    def write(x, path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in (parts(x) | {"readme.txt": "Hello", "__MACOSX/._a.csv": "\0"}).items():
                archive.writestr(name, content)

    return write


def chroma(x):
    ids = [f"row {row}" for row in range(len(x))]
    more = {"metadatas": [{"a": 1}] * len(x), "uris": None, "included": ["embeddings", "metadatas"]}
    return json.dumps({"ids": ids, "embeddings": x.tolist()} | more)


def word2vec(x, path):
    rows = (b"w%d %b\n" % (row, vector.astype("<f4").tobytes()) for row, vector in enumerate(x))
    path.write_bytes(b"%d %d\n" % x.shape + b"".join(rows))


def sparsevec(row):
    return "{" + ",".join(f"{at + 1}:{number}" for at, number in enumerate(row) if number) + f"}}/{len(row)}"


FORMS = {
    "r.txt": as_r(" "),
    "r.tsv": as_r("\t"),
    "r.csv": as_r(","),
    "savetxt.txt": lambda x, path: np.savetxt(path, x),
    "savetxt-names.txt": lambda x, path: np.savetxt(path, x, header=" ".join(frame(x))),
    "savetxt-names.csv": lambda x, path: np.savetxt(path, x, delimiter=",", header=", ".join(frame(x))),
    "savetxt-comments.txt": lambda x, path: np.savetxt(path, x, "%12.6f", header="Run 7\n1.5 2", footer="The end"),
    "savetxt-numbers.txt": lambda x, path: np.savetxt(path, x, header=" ".join(map(str, range(400, 400 + x.shape[1])))),
    "glove.txt": text(words),
    "word2vec.vec": text(lambda x: f"{len(x)} {x.shape[1]}\n" + words(x)),
    "word2vec.bin": word2vec,
    "wavelengths.csv": lambda x, path: pd.DataFrame(x, columns=900 + np.arange(x.shape[1]) / 2).to_csv(
        path, index=False
    ),
    "samples.csv": lambda x, path: pd.DataFrame(
        x, [f"s{row}" for row in range(len(x))], np.arange(x.shape[1]) ** 2 + 0.5
    ).to_csv(path),
    "labels.csv": lambda x, path: frame(x).assign(label=np.arange(len(x)) % 3, n=range(len(x))).to_csv(path),
    "indexed.parquet": lambda x, path: frame(x).set_index(pd.Index(x[:, 0] * 99, name="depth")).to_parquet(path),
    **{
        f"{orient}.json": lambda x, path, orient=orient: frame(x).to_json(path, orient=orient)
        for orient in ("columns", "index", "split", "records", "values", "table")
    },
    "named-rows.json": text(lambda x: frame(x).rename(index="row {}".format).to_json(orient="index")),
    "named-columns.json": text(lambda x: frame(x).rename(index="row {}".format).to_json()),
    "lists.json": text(lambda x: json.dumps(frame(x).to_dict("list"))),
    "by-key.json": text(lambda x: json.dumps({f"w{row}": vector for row, vector in enumerate(x.tolist())})),
    "chroma.json": text(chroma),
    "sparsevec.csv": cells(sparsevec),
    "base64.csv": cells(lambda row: b64encode(row.astype("<f4")).decode()),
    "base64-doubles.csv": cells(lambda row: b64encode(row).decode()),
    "bytea.csv": cells(lambda row: "\\x" + row.astype("<f4").tobytes().hex()),
    "binary.parquet": binary(lambda row: row.astype("<f4").tobytes()),
    "bfloat16.npy": lambda x, path: np.save(path, bfloat16(x).view("V2")),
    "several.npz": lambda x, path: np.savez(path, ids=range(len(x)), embeddings=x, other=x[:2], meta={"a": 1}),
    "ann.hdf5": hdf5,
    "nested.h5": nested_hdf5,
    "sift.fvecs": lambda x, path: path.write_bytes(
        b"".join(struct.pack(f"<i{len(row)}f", len(row), *row) for row in x)
    ),
    "base.fbin": lambda x, path: path.write_bytes(struct.pack("<2I", *x.shape) + x.astype("<f4").tobytes()),
    "images.npy": lambda x, path: np.save(path, x[:, None, :, None]),
    "a.safetensors": lambda x, path: save_file({"embeddings": x, "labels": np.arange(len(x))}, path),
    "saved": lambda x, path: Dataset.from_dict({"embedding": x}).save_to_disk(path, num_shards=11),
    "split": lambda x, path: DatasetDict(train=Dataset.from_dict({"embedding": x})).save_to_disk(path),
    "a.csv.bz2": lambda x, path: path.write_bytes(bz2.compress(csv(x))),
    "a.csv.xz": lambda x, path: path.write_bytes(lzma.compress(csv(x))),
    "one.zip": in_zip(lambda x: {"../data/a.csv": csv(x)}),
    "parts.zip": in_zip(lambda x: {"10.csv.gz": gzip.compress(csv(x[9:])), "9.csv": csv(x[:9])}),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_table_comes_back_from_every_form(read, name):
    for seed in range(5):
        random = np.random.default_rng(seed)
        # Multiples of 1/32, which even bfloat16 holds exactly.
        x = random.integers(-100, 100, (random.integers(40, 70), random.integers(5, 15))) / 32
        FORMS[name](x, Path(name))
        assert np.array_equal(dense(read(name).vectors), x), seed


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_sixteen_bits_a_number_are_never_taken_for_float32(read, dtype):
    x = np.random.default_rng(0).integers(-100, 100, (30, 8)) / 128
    binary(lambda row: (bfloat16(row) if dtype == "bfloat16" else row.astype("<f2")).tobytes())(x, "a.parquet")
    with pytest.raises(InputError, match="--dtype"):
        read("a.parquet")
    assert np.array_equal(read("a.parquet", dtype=dtype).vectors, x)


def test_bfloat16_as_whole_numbers_needs_the_flag(read):
    x = np.random.default_rng(0).integers(-100, 100, (30, 8)) / 128
    np.save("a.npy", bfloat16(x))
    with pytest.raises(InputError, match="--dtype bfloat16"):
        read("a.npy")
    assert np.array_equal(read("a.npy", dtype="float64").vectors, bfloat16(x))
    assert np.array_equal(read("a.npy", dtype="bfloat16").vectors, x)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_milvuss_lists_of_bytes(read, dtype):
    x = np.random.default_rng(0).integers(-100, 100, (30, 8)) / 128
    raw = (bfloat16(x) if dtype == "bfloat16" else x.astype("<f2")).view(np.uint8)
    pq.write_table(pa.table({"vector": list(raw)}), "a.parquet")
    np.save("a.npy", raw)
    for name, options in [("a.parquet", {}), ("a.parquet", {"dim": 8}), ("a.npy", {})]:
        assert np.array_equal(read(name, dtype=dtype, **options).vectors, x)
    np.save("whole.npy", raw.astype(np.float16))
    assert np.array_equal(read("whole.npy", dtype=dtype).vectors, raw)


@pytest.mark.parametrize("shape", [(20, 3), (20, 50)])
def test_numbers_under_numbers_in_json_need_the_flag(read, shape):
    x = np.random.default_rng(0).integers(99, size=shape) / 2
    with pytest.raises(InputError, match="--orient rows"):
        read("a.json", pd.DataFrame(x).to_json(orient="index"))
    assert np.array_equal(read("a.json", orient="rows").vectors, x)


def test_arrays_beside_the_vectors_are_columns(select):
    np.savez("a.npz", a=np.eye(3), b=[[0, 0], [1, 0], [9, 0]], ids=list("xyz"), kind=["p", "q", "p"])
    assert "a (3, 3), b (3, 2)" in select("a.npz --k 2").err
    assert select("a.npz --k 2 --vector b --category kind --cap 1 --json --output o.csv").ids == ["y", "z"]


@pytest.mark.parametrize("files", ["1.csv 2.parquet 10.csv", "[0-9]*"])
def test_several_files_are_one_input(select, files):
    Path("1.csv").write_text("x,y,name\n0,0,a\n1,0,b\n")
    pd.DataFrame({"y": [5.0], "x": [0.0], "name": ["c"]}).to_parquet("2.parquet")
    Path("10.csv").write_text("y,name,x\n0,d,9\n")
    reply = select(f"{files} --k 2 --json").reply
    assert [(point["id"], point["payload"]["name"]) for point in reply["points"]] == [(2, "c"), (3, "d")]
    assert "is the input" in select(f"{files} --k 2 --output 10.csv").err
    Path("10.csv").write_text("y,name\n0,d\n")
    assert '10.csv, row 2: "x" is empty' in select(f"{files} --k 2").err


def test_an_archive_of_unlike_files_names_the_flag(read):
    in_zip(lambda x: {"a.csv": csv(x), "meta.xml": "<a/>"})(np.eye(2), "a.zip")
    with pytest.raises(InputError, match=r"a\.csv, meta\.xml.*--member"):
        read("a.zip")
    assert len(read("a.zip", member="*.csv")) == 2


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.zip", "a.npz", "a.h5"])
def test_what_unpacks_beyond_all_reason_is_refused(read, name, monkeypatch):
    monkeypatch.setattr("farflung.files.formats.origin._ALWAYS_UNPACKED", 2**20)
    zeros = b"0" * 2**22
    if name == "a.npz":
        np.savez_compressed(name, np.zeros((2**18, 2)))
    elif name == "a.zip":
        in_zip(lambda x: {"a.csv": zeros})(None, name)
    elif name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("train", (10**12, 2), "f4", chunks=(1, 2))
    else:
        Path(name).write_bytes({".gz": gzip, ".bz2": bz2, ".xz": lzma}[Path(name).suffix].compress(zeros))
    with pytest.raises(InputError, match="500 times its size"):
        read(name)


def test_molecules_give_the_same_bits_from_every_format(read):
    smiles = ["CCO", "c1ccccc1O", "CC(=O)Nc1ccc(O)cc1", "NCCS(=O)(=O)O"]
    molecules = list(map(Chem.MolFromSmiles, smiles))
    prints = list(map(rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048).GetFingerprint, molecules))
    with Chem.SDWriter("a.sdf") as writer:
        for molecule in molecules:
            molecule.SetProp("category", "a")
            writer.write(molecule)
    fps = "".join(f"{DataStructs.BitVectToFPSText(one)}\tm{row}\n" for row, one in enumerate(prints))
    for points in (
        read("a.sdf"),
        read("a.smi", "\n".join(smiles)),
        read("a.fps", "#FPS1\n#num_bits=2048\n" + fps),
        read("a.csv", "\n".join(["structure", *smiles]), smiles="structure"),
    ):
        assert np.array_equal(points.vectors, list(map(list, prints)))
    assert (read("a.sdf").categories.lists(), read("a.fps").ids[0]) == ([["a"]] * 4, "m0")
    with pytest.raises(InputError, match="row 1: RDKit cannot read"):
        read("b.sdf", "no\nmolecule\n$$$$\n" + Path("a.sdf").read_text())


def test_bit_strings_booleans_and_packed_bytes(select):
    ones = np.random.default_rng(0).random((3, 24)) < 0.5
    pd.DataFrame({"fp": ["".join(map(str, row.astype(int))) for row in ones]}).to_csv("strings.csv")
    frame(ones).to_csv("pandas.csv")
    frame(ones).to_parquet("pandas.parquet")
    pl.from_pandas(frame(ones)).write_csv("polars.csv")
    for name in ("strings.csv", "pandas.csv", "pandas.parquet", "polars.csv"):
        reply = select(f"{name} --k 3 --metric jaccard --objective sum --json").reply
        assert reply["value"] == pytest.approx(pdist(ones, "jaccard").sum())
    np.save("packed.npy", np.packbits(ones, axis=1))
    assert "Pass --bits" in select("packed.npy --k 3 --metric jaccard").err


PARTS = {
    "whole": lambda row, at: row,
    "lower": lambda row, at: row[: at + 1],
    "strictly lower": lambda row, at: row[:at],
    "upper": lambda row, at: [""] * at + row[at:],
    "strictly upper": lambda row, at: row[at + 1 :],
    "zeros above": lambda row, at: row[:at] + [0] * (len(row) - at),
}
NAMES = {"none": None, "text": ["id", "lat", "no", "score", "a b"], "numbers": [1, 2, 3, 4, 5]}


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("part", PARTS)
def test_distances_in_any_shape(select, part, names):
    condensed, names = pdist(np.random.default_rng(0).random((5, 2))).round(6), NAMES[names]
    rows = [PARTS[part](row, at) for at, row in enumerate(squareform(condensed).tolist())]
    if names:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    for heading in ([], [["", *names]], [names], [["ID"]], [["Roads"], ["km"]]) if names else ([], [list("abcde")]):
        for delimiter in ",\t":
            Path("d.txt").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in heading + rows))
            reply = select("d.txt --k 5 --metric precomputed --objective sum --json").reply
            assert (reply["value"], reply["seen"]) == (pytest.approx(condensed.sum()), 5), heading


def test_distances_condensed_or_with_rounding_errors(select):
    condensed = pdist(np.random.default_rng(0).random((5, 2)))
    np.save("condensed.npy", condensed)
    np.savetxt("condensed.txt", condensed)
    np.savetxt("spaces.txt", squareform(condensed))
    np.save("rough.npy", squareform(condensed) + np.diag([-2e-7, 1e-4, 0, 0, 0]))
    for name in ("condensed.npy", "condensed.txt", "spaces.txt", "rough.npy"):
        assert select(f"{name} --k 5 --metric precomputed --objective sum --json").reply["value"] == pytest.approx(
            condensed.sum()
        )


def test_a_first_row_of_distances_is_no_heading(select):
    Path("d.csv").write_text("1.5,2\n3\n")
    assert select("d.csv --k 3 --metric precomputed --objective sum --json").reply["value"] == 6.5


def test_lances_bfloat16(read):
    x = np.array([[0.5, -2, 3, 0.25]] * 4)
    column = pa.array([list(map(bytes, bfloat16(row).view("V2"))) for row in x], pa.list_(pa.binary(2), 4))
    pq.write_table(pa.table({"vector": column}), "a.parquet")
    assert np.array_equal(read("a.parquet", dtype="bfloat16").vectors, x)
