"""The worker's decisions that need no broker."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import farflung as ff
from farflung.worker.startup import extra_bytes_per_point
from farflung.worker.threads.requests import OffsetTracker
from farflung.worker.view import ServiceView


def extra_bytes(k, dim):
    return extra_bytes_per_point(ff.StreamCoreset(k)._state.settings, dim, 1024, windowed=False)


@given(st.sets(st.integers(0, 49)))
def test_whoever_reads_on_from_a_commit_answers_just_the_open_requests(answered):
    tracker = OffsetTracker(0)
    for offset in range(50):
        tracker.admit(offset)
    tracker.open -= answered
    start, metadata = tracker.to_commit()
    successor = OffsetTracker.from_commit(start, metadata)
    assert {offset for offset in range(start, 60) if successor.admit(offset)} == set(range(60)) - answered


@pytest.mark.parametrize("metadata", ["", "someone's note", "7", "[]", '["a"]'])
def test_a_commit_without_our_metadata_means_that_nothing_after_it_is_answered(metadata):
    assert OffsetTracker.from_commit(5, metadata) == OffsetTracker(5)


def test_each_limit_fits_the_default_budget_singly_but_not_together():
    assert extra_bytes(25, 4096) > 2**16
    assert extra_bytes(1000, 384) > 1000
    with pytest.raises(ff.InputError, match=r"needs 3,657 MiB, but --summary-mb is 1,024"):
        extra_bytes(1000, 4096)


def test_a_slow_lookup_of_the_end_offsets_does_not_undo_a_later_one():
    assert ServiceView().with_ends({0: 9}, lookup=1, at=0).with_ends({0: 5}, lookup=0, at=0).ends == {0: 9}


def test_requests_that_take_the_offsets_of_lost_ones_are_not_taken_for_answered():
    commit = OffsetTracker(10, {4}).to_commit()
    assert not OffsetTracker.within(commit, 0, 10).admit(7)
    assert OffsetTracker.within(commit, 0, 6).admit(7)
