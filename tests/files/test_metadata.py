"""What a file says of itself counts; and fingerprints and molecules as other programs write them."""

import json
import struct
from base64 import b64encode
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from rdkit import Chem
from scipy.spatial.distance import pdist

from farflung.core.errors import InputError

X = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize("way", ["fillvalue", "_FillValue", "missing_value"])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_cell_that_hdf5_marks_as_missing_is_no_number(read, way, dtype):
    with h5py.File("a.h5", "w") as file:
        cells = file.create_dataset(
            "x", data=[[1, 2], [3, -999], [0, 6]], dtype=dtype, fillvalue=-999 * (way == "fillvalue")
        )
        cells.attrs.update({way: -999.0, "scale_factor": 0.5, "add_offset": 1})
    with pytest.raises(InputError, match="row 2"):
        read("a.h5")
    assert read("a.h5", skip_bad_rows=True).vectors.tolist() == [[1.5, 2], [1, 4]]


def test_ann_benchmarks_name_their_distance_and_may_hold_sets(select):
    def value(distance, flags="", **datasets):
        with h5py.File("a.hdf5", "w") as file:
            file.update(datasets)
            file.attrs["distance"] = distance
        return select(f"a.hdf5 --k 5 --objective sum --json {flags}").reply["value"]

    assert value("angular", train=X, test=X) == pytest.approx(np.arccos(1 - pdist(X, "cosine")).sum() / np.pi)
    assert value("angular", "--metric euclidean", train=X) == pytest.approx(pdist(X).sum())
    assert value(np.bytes_("hamming"), train=X > 0) == pytest.approx(3 * pdist(X > 0, "hamming").sum())
    sets = X > -0.6
    found = value("jaccard", train=sets.nonzero()[1], size_train=sets.sum(axis=1), test=[1], size_test=[1])
    assert found == pytest.approx(pdist(sets, "jaccard").sum())
    with pytest.raises(AssertionError, match=r"'ip'.*--metric"):
        value("ip", train=X)


@pytest.mark.parametrize("spell", [lambda x, y: {"x": x, "y": y}, lambda x, y: struct.pack("<BI2d", 1, 1, x, y)])
def test_geoparquet_names_its_geometry_and_its_reference_system(select, spell):
    def write(**column):
        table = pa.table({"height": [7.5, 1], "where": [spell(0.0, 60.0), spell(180.0, 60.0)]})
        geo = {"primary_column": "where", "columns": {"where": column}}
        pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), "a.parquet")

    axes = {"coordinate_system": {"axis": [{"unit": "degree"}]}}
    for column in ({}, {"crs": {"type": "GeographicCRS", "name": "NAD83"} | axes}):
        write(**column)
        assert select("a.parquet --k 2 --json").reply["value"] == pytest.approx(6371.0088 * np.pi / 3)
    write(crs={"type": "ProjectedCRS", "name": "UTM zone 32N", "base_crs": axes})
    assert "not in degrees, but in UTM zone 32N" in select("a.parquet --k 2").err
    assert select("a.parquet --k 2 --metric euclidean --json").reply["value"] == 180


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/hoodie.properties", "metadata/00001-a.metadata.json"])
def test_the_files_of_a_table_with_a_log_are_refused(read, log):
    part = Path("t", "data" * ("metadata" in log), "day=1", "0.parquet")
    for file in (part, Path("t", log)):
        file.parent.mkdir(parents=True)
        pq.write_table(pa.table({"x": [1.5]}), file)
    for folder in {"t", *map(str, part.parents[:2])}:
        with pytest.raises(InputError, match="deleted rows"):
            read(folder)


HASHES = [int(one) >> shift for shift, one in enumerate(np.random.default_rng(0).integers(2**63, 2**64, 12, np.uint64))]
SPELLINGS = {
    "imagehash": "{:016x}".format,
    "goimagehash": "p:{:016x}".format,
    "no leading zeros": "{:X}".format,
    "hex": hex,
    "bin": bin,
    "unsigned": int,
    "signed": lambda one: int.from_bytes(one.to_bytes(8), signed=True),
    "base64": lambda one: b64encode(one.to_bytes(8)).decode().rstrip("="),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_perceptual_hashes_in_any_spelling(read, spelling):
    cells = list(map(SPELLINGS[spelling], HASHES))
    files = {"a.csv": "\n".join(map(str, ["phash", *cells])), "a.json": json.dumps([{"phash": one} for one in cells])}
    for name, content in files.items():
        bits = read(name, content, bits=True, vector="phash").vectors
        assert np.array_equal(bits, [list(map(int, f"{one:064b}")) for one in HASHES])


def test_a_hash_that_is_cut_short_is_a_bad_row_where_zeros_are_written(read):
    with pytest.raises(InputError, match=r"row 4.*60 bits"):
        read("a.csv", "hash\n00ff00ff00ff00ff\nffffffff0000000a\nffffffff0000000\n", bits=True)


SDF_VARIANTS = {
    "clean": str,
    "space in a blank line": lambda text: text.replace("\n\n>", "\n \n>"),
    "no blank lines": lambda text: text.replace("\n\n>", "\n>").replace("\n\n$", "\n$"),
    "crlf and padding": lambda text: text.replace("\n", "  \r\n"),
    "blank lines between records": lambda text: text.replace("$$$$\n", "$$$$\n\n"),
    "blank line after the block": lambda text: text.replace("M  END\n", "M  END\n\n"),
    "numbered fields": lambda text: text.replace("> <id>", "> 25  <id>  (MD-1)"),
    "no last line": lambda text: text.removesuffix("$$$$\n"),
}


@pytest.mark.parametrize("variant", SDF_VARIANTS)
def test_an_sdf_keeps_each_text_in_its_field(read, variant):
    fields = "{}> <id>\nX{}\n\n> <empty>\n\n> <act>\n>100\n\n$$$$\n"
    blocks = [f"m{n}" + Chem.MolToMolBlock(Chem.MolFromSmiles(one), forceV3000=n > 0) for n, one in enumerate("CN")]
    points = read("a.sdf", SDF_VARIANTS[variant]("".join(map(fields.format, blocks, range(2)))))
    assert points.ids.tolist() == ["X0", "X1"]
    assert json.loads(points.payloads[1]) == {"smiles": "N", "name": "m1", "empty": "", "act": ">100"}


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("CCO ethyl alcohol\nCN\tb\n", "name"),
        ("CCO\tethyl alcohol\t46.07\nCN\tb\t31.06\n", "name"),
        ("CCO |$;;R1$| ethyl alcohol\nCN |c:0| b\n", "name"),
        ("# made by hand\nSMILES Name \nCCO ethyl alcohol\nCN b\n", "name"),
        ("id\tcanonical_smiles\tmw\nethyl alcohol\tCCO\t46\nb\tCN\t31\n", "id"),
        ("smiles,id\nCCO,ethyl alcohol\nCN,b\n", "id"),
    ],
)
def test_a_smi_file_keeps_each_text_in_its_column(read, content, column):
    points = read("a.smi", content, id=column)
    assert points.ids.tolist() == ["ethyl alcohol", "b"]
    assert np.array_equal(points.vectors, read("b.smi", "CCO\nCN\n").vectors)


@pytest.mark.parametrize(("dtype", "origin"), [("f8", 0), ("f8", 5e6), ("f4", 100)])
@pytest.mark.parametrize("flags", ["", "--k 36 --objective sum", "--k 36 --method stream", "--metric manhattan"])
def test_a_grid_keeps_its_own_step_as_the_least_distance(select, dtype, origin, flags):
    grid = (origin + np.indices((6, 6)).reshape(2, -1).T / 10).astype(dtype)
    pd.DataFrame({"vector": list(grid)}).to_parquet("a.parquet")
    assert len(select(f"a.parquet --min-distance 0.1 --json {flags}").ids) == 36
    assert len(select("a.parquet --min-distance 0.1002 --json").ids) <= 18
