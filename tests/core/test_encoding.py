"""Stored summaries: old ones open, and any bytes give a summary or a clean refusal."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import farflung as ff
from farflung.core.errors import FormatError, NewerFormatError
from tests.support.stored import contents

STORED = Path(__file__).parent.parent / "stored"


def sample(make_vectors=np.asarray):
    summary = ff.StreamCoreset(3, "cosine", ff.Transversal(caps={"b": 2}), clusters=3, block_size=8, contenders=1)
    ids = [f"é{n}" if n % 2 else n for n in range(30)]
    vectors = np.array([[1 + n % 7, n * n % 11, 0.1 * n] for n in range(30)])
    summary.update(make_vectors(vectors), ids, [["a", "b"][: 1 + n % 2] if n % 3 else "c" for n in range(30)])
    return summary


def resealed(data):
    return bytes(data[:-4]) + struct.pack("<I", zlib.crc32(data[:-4]))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_a_summary_of_format_1_opens_whole(layout):
    data = (STORED / f"summary-1-{layout}.bin").read_bytes()
    summary, expected = ff.StreamCoreset.from_bytes(data), json.loads((STORED / "summary-1.json").read_text())
    answer = summary.solve(objective="sum")
    assert (summary.seen, len(summary), summary.delegates) == (
        expected["seen"],
        expected["kept"],
        expected["delegates"],
    )
    assert (answer.ids, answer.value) == (expected["ids"], pytest.approx(expected["value"]))
    again = ff.StreamCoreset.from_bytes(summary.to_bytes())
    assert (again.delegates, again.solve(objective="sum")) == (summary.delegates, answer)


def test_a_summary_of_format_1_goes_on_and_gains_a_net():
    """It has the first 10 rows of the raster."""
    raster = np.indices((60, 60)).reshape(2, -1).T
    summary = ff.StreamCoreset.from_bytes((STORED / "summary-1-raster.bin").read_bytes())
    assert (summary.seen, summary._state.sketch.net) == (600, None)
    summary.update(raster[600:])
    answer = summary.solve(objective="min")
    assert summary._state.sketch.net
    assert 0.9 * 59 / np.sqrt(2) <= answer.value <= 59 / np.sqrt(2) <= answer.upper_bound


def test_a_summary_of_format_2_opens_whole():
    data = (STORED / "summary-2.bin").read_bytes()
    summary = ff.StreamCoreset.from_bytes(data)
    net = summary._state.sketch.net
    assert (summary.seen, len(summary), len(net.points), net.separation) == (300, 60, 37, 2.23606797749979)
    assert np.array_equal(net.points.vectors, np.column_stack(np.divmod(net.points.ids, 30)))
    assert contents(summary.to_bytes()) == contents(data)


def test_every_truncation_and_every_flipped_byte_is_refused():
    data = sample().to_bytes()
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :]):
            with pytest.raises(FormatError) as refusal:
                ff.StreamCoreset.from_bytes(damaged)
            assert refusal.type is FormatError


def test_a_newer_format_says_to_upgrade():
    data = bytearray(sample().to_bytes())
    data[8] = 99
    with pytest.raises(NewerFormatError, match="Upgrade"):
        ff.StreamCoreset.from_bytes(resealed(data))


SAMPLES = [sample().to_bytes(), sample(sparse.csr_array).to_bytes()]


@given(st.sampled_from(SAMPLES), st.randoms(use_true_random=False))
@settings(max_examples=600)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_changed_bytes_under_a_right_checksum_give_a_working_summary_or_a_refusal(original, random):
    data = bytearray(original)
    data[random.randrange(8, len(data))] = random.choice([*b'0129-."', 0, 1, 127, 255])
    try:
        summary = ff.StreamCoreset.from_bytes(resealed(data))
    except FormatError:
        return
    summary.update(np.ones((8, 3)), range(100, 108), ["a"] * 8)
    assert len(summary.solve().ids) <= summary.k


def test_functions_are_not_stored_and_must_be_passed_again():
    oracle, metric = ff.Oracle(lambda ids: True), lambda a, b: abs(a - b).sum()
    summary = ff.StreamCoreset(2, metric, oracle)
    summary.update([[0], [3], [1]])
    with pytest.raises(ff.InputError, match="Pass the same one as metric"):
        ff.StreamCoreset.from_bytes(summary.to_bytes(), matroid=oracle)
    with pytest.raises(ff.InputError, match="Pass the same one as matroid"):
        ff.StreamCoreset.from_bytes(summary.to_bytes(), metric=metric)
    assert ff.StreamCoreset.from_bytes(summary.to_bytes(), metric=metric, matroid=oracle).solve().value == 3


def test_an_empty_summary_round_trips():
    summary = ff.StreamCoreset.from_bytes(ff.StreamCoreset(4, matroid=ff.Quotas({"a": 1}, 2)).to_bytes())
    assert (summary.seen, summary.delegates, summary.solve().status) == (0, [], "partial")


def test_format_4_opens_whole():
    data = (Path(__file__).parent.parent / "stored" / "summary-4.bin").read_bytes()
    summary = ff.StreamCoreset.from_bytes(data)
    assert (summary.seen, "junk" in summary.outliers, any(summary._state.sketch.peaks)) == (64, True, True)
    assert contents(summary.to_bytes()) == contents(data)


def test_format_5_opens_whole_and_goes_on_with_the_same_sample():
    data = (Path(__file__).parent.parent / "stored" / "summary-5.bin").read_bytes()
    summary = ff.StreamCoreset.from_bytes(data)
    assert contents(summary.to_bytes()) == contents(data)
    sample = summary._state.sample
    assert (summary.seen, len(sample.points), sample.points.keys()[:3]) == (64, 12, ["2", "4", "é17"])
    assert 0.5 * sample.cutoff < sample.priorities.max() < sample.cutoff  # so ids hash as they did
