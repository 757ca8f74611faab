"""`GroupedCoreset`, against a dictionary of the live points and brute force."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import farflung as ff
from farflung.core.coreset import runs
from farflung.core.errors import FormatError

TINY = {"clusters": 8, "block_size": 8, "contenders": 0}
FILTERS = [{"g": 0}, {"g": [1, "2", 99]}, {"h": "x"}, {"g": 0, "h": ["x", "y"]}]


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(runs, "PAGE_ROWS", 3)


def story(seed, length=240):
    """Points, moves to other groups and deletes: an id, and None or a vector with its group."""
    random = np.random.default_rng(seed)
    for _ in range(length):
        group = {"g": int(random.zipf(2)) % 9 - 1, "h": "xy"[int(random.random() < 0.2)]}
        yield int(random.integers(150)), None if random.random() < 0.2 else (random.normal(size=2), group)


def told(changes, cut, **options):
    groups, batch = ff.GroupedCoreset(3, **TINY, **options), []

    def flush():
        if batch:
            ids, vectors, keys, times = zip(*batch, strict=True)
            timed = {"times": times} if options else {}
            groups.update(np.array(vectors), ids, groups=pd.DataFrame(keys), **timed)
        batch.clear()

    for time, (point, value) in enumerate(changes):
        batch += [(point, *value, time)] if value else []
        if not value or len(batch) >= cut:
            flush()
        if not value:
            groups.remove([point])
        if cut == 1 and time % 40 == 39:
            groups = ff.GroupedCoreset.from_bytes(groups.to_bytes())
    flush()
    return groups


def matches(group, where):
    return all(str(group[name]) in map(str, np.atleast_1d(values)) for name, values in where.items())


@pytest.mark.parametrize("options", [{}, {"window_s": 160}], ids=["endless", "window"])
@pytest.mark.parametrize("seed", range(4))
def test_every_filter_gets_live_matching_points_and_a_valid_bound_however_the_stream_was_cut(seed, options):
    changes = list(story(seed))
    groups, last = told(changes, 100, **options), max(time for time, (_, value) in enumerate(changes) if value)
    assert groups.to_bytes() == told(changes, 1, **options).to_bytes()
    live = {
        point: value and time >= last - options.get("window_s", 999) and value
        for time, (point, value) in enumerate(changes)
    }
    for where in [*FILTERS, {}]:
        wanted = {point: value[0].tolist() for point, value in live.items() if value and matches(value[1], where)}
        answer, among = groups.solve(objective="sum", where=where), pdist(list(wanted.values()))
        assert [wanted[point] for point in answer.ids] == answer.vectors.tolist()
        pair = dict(zip(combinations(wanted, 2), among, strict=True))
        best = max(pair[a, b] + pair[a, c] + pair[b, c] for a, b, c in combinations(wanted, 3))
        assert answer.upper_bound is None or answer.upper_bound >= best - 1e-9
        if answer.kept == len(wanted):
            assert answer.value == pytest.approx(best)
    assert options or any(one["kept"] < one["seen"] for one in groups.groups())


def test_a_group_holds_its_own_points_up_to_600_and_answers_nearly_as_a_full_search(monkeypatch):
    monkeypatch.undo()
    random = np.random.default_rng(0)
    vectors, keys = random.normal(size=(30_000, 20)), (300 ** random.random(30_000)).astype(int)
    groups = ff.GroupedCoreset(10)
    groups.update(vectors, groups={"g": keys})
    listed = {int(one["group"]["g"]): one for one in groups.groups()}
    assert {key: one["seen"] for key, one in listed.items()} == dict(
        zip(*np.unique(keys, return_counts=True), strict=True)
    )
    assert all(one["kept"] == one["seen"] for one in listed.values() if one["seen"] < 550)
    assert max(one["kept"] for one in listed.values()) <= 600
    for wanted in ([1], [3], [1, 2, 50]):
        answer, rows = groups.solve(where={"g": wanted}), vectors[np.isin(keys, wanted)]
        full, chance = ff.select(rows, 10, method="full").value, 45 * pdist(rows[:300]).mean()
        assert answer.kept <= 600 * len(wanted)
        assert (answer.value - chance) / (full - chance) >= 0.95
        assert answer.upper_bound >= full


def test_a_deleted_point_leaves_no_trace_and_an_emptied_group_goes():
    vectors, groups = np.random.default_rng(0).normal(size=(50, 2)), ff.GroupedCoreset(3, **TINY)
    groups.update(vectors, groups={"g": ["large"] * 45 + ["small"] * 5})
    groups.update(vectors[:1] + 1, [0], groups={"g": "small"})  # its first vector is the center of the large group
    groups.remove(range(45, 50))
    groups.remove([0])
    assert [one["group"] for one in groups.groups()] == [{"g": "large"}]
    assert not any(vectors[row].tobytes() in groups.to_bytes() for row in (0, 45, 49))
    assert (groups.solve(where={"g": "small"}).status, groups.solve(where={"g": []}).message) == (
        "partial",
        "No point matches the filter.",
    )


def test_merged_parts_answer_as_the_whole_does():
    vectors, parts = np.random.default_rng(0).normal(size=(200, 2)), [ff.GroupedCoreset(3, **TINY) for _ in range(2)]
    for part, rows in zip(parts, (np.arange(101), np.arange(101, 200)), strict=True):
        part.update(vectors[rows], rows, groups={"g": np.where(rows % 20, "large", "small")})
    parts[0].merge(parts[1])
    assert [(one["seen"], one["kept"] == one["seen"]) for one in parts[0].groups()] == [(190, False), (10, True)]
    assert parts[0].solve(where={"g": "small"}).value == pytest.approx(ff.select(vectors[::20], 3).value)
    assert parts[0].solve(where={"g": "large"}).upper_bound >= ff.select(vectors[np.arange(200) % 20 > 0], 3).value
    with pytest.raises(ff.InputError, match="disjoint"):
        parts[0].merge(parts[1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda one: one.solve(where={"colour": 1}), "'colour', which is no group field. Those are g.*--group-by"),
        (lambda one: one.solve(where=1), "where must map"),
        (lambda one: one.solve(window_s=5), "made with window_s"),
        (lambda one: one.update([[1], [2]], groups={"g": [1, None]}), 'row 1: the point has no "g"'),
        (lambda one: one.update([[1]], groups={"g": [[1, 2]]}), 'row 0: the point has no "g"'),
        (lambda one: one.update([[1]], groups={"h": [1]}), "the points before had g"),
        (lambda one: one.update([[1]], groups={"g": [1, 2]}), "1 vectors but 2 values of g"),
        (lambda one: one.update([[1]], groups=["a"]), "groups must map"),
        (lambda one: one.update([[1, 2]], groups={"g": 1}), "2 numbers"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, words):
    groups = ff.GroupedCoreset(2)
    groups.update([[0]], groups={"g": True})
    before = groups.to_bytes()
    with pytest.raises(ff.InputError, match=words):
        call(groups)
    assert (groups.to_bytes(), groups.solve(where={"g": "true"}).ids) == (before, [0])


def test_format_1_opens_whole_and_no_truncation_does():
    data = (Path(__file__).parent.parent / "stored" / "groups-1.bin").read_bytes()
    groups = ff.GroupedCoreset.from_bytes(data)
    assert [(one["group"], one["seen"]) for one in groups.groups()] == [({"g": "large"}, 40), ({"g": "é"}, 3)]
    assert groups.solve(where={"g": "é"}).ids == ["40", "41", "42"]
    for length in range(0, len(data), 37):
        with pytest.raises(FormatError):
            ff.GroupedCoreset.from_bytes(data[:length])


def test_pages_of_format_2_open_with_their_weights():
    data = (Path(__file__).parent.parent / "stored" / "groups-with-page-2.bin").read_bytes()
    answer = ff.GroupedCoreset.from_bytes(data).solve(objective="medoids", where="g=a")
    assert (answer.ids, answer.counts) == ([3], [10])
