"""The parts that need no Ray."""

import gc
import itertools
import os
import socket
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pierra_workers._team import balance
from pierra_workers._wire import Channel, encode


@given(st.lists(st.integers(0, 50), min_size=3, max_size=6), st.integers(1, 3))
def test_balance_is_within_grahams_bound_of_the_best(costs, workers):
    owned = balance(costs, workers)
    assert sorted(itertools.chain(*owned)) == list(range(len(costs)))
    assert all(owned)
    best = min(
        np.bincount(owners, costs).max()
        for owners in itertools.product(range(workers), repeat=len(costs))
    )
    worst_load = max(sum(costs[index] for index in indices) for indices in owned)
    assert 3 * workers * worst_load <= (4 * workers - 1) * best


def test_messages_keep_values_layout_and_write_protection():
    frozen = np.arange(1e6)
    frozen.flags.writeable = False
    arrays = [frozen, np.zeros(0), np.arange(12).reshape(3, 4).T, np.arange(9.0)[::2]]
    ours, theirs = map(Channel, socket.socketpair())
    threading.Thread(target=lambda: (theirs.send(arrays), theirs.close())).start()
    for received, sent in zip(ours.receive(), arrays, strict=True):
        np.testing.assert_array_equal(received, sent, strict=True)
        assert received.flags.writeable == sent.flags.writeable
        assert received.dtype is sent.dtype  # NumPy's fast paths test for the very object
    with pytest.raises(ConnectionError):
        ours.receive()
    ours.close()


def test_large_arrays_are_not_copied_even_from_a_file(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(1e5))
    for array in (np.arange(1e5)[500:], np.load(tmp_path / "a.npy", mmap_mode="r")[500:]):
        pieces = encode({"data": array})
        assert np.shares_memory(np.asarray(max(pieces, key=len)), array)
        assert sum(map(len, pieces)) < array.nbytes + 1000


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="shared memory is used on Linux only")
def test_shared_memory_is_reused_but_never_under_a_kept_array_and_leaves_nothing():
    def segments():
        lines = Path("/proc/self/maps").read_text().splitlines()
        return {line.split()[4] for line in lines if "memfd:pierra" in line}

    def pass_on(value, size=10_000):
        theirs.send_parts(encode(np.full(size, value)), shared=True)
        return ours.receive()

    gc.collect()
    before, descriptors = segments(), psutil.Process().num_fds()
    ours, theirs = map(Channel, socket.socketpair())
    for value in range(20):
        assert (pass_on(value, 10_000 + 5000 * value) == value).all()
    assert len(segments() - before) == 1
    kept = [pass_on(value)[5:].reshape(-1, 5) for value in range(20)]
    assert [set(array.flat) for array in kept] == [{value} for value in range(20)]
    ours.close()
    theirs.close()
    del kept
    assert (segments(), psutil.Process().num_fds()) == (before, descriptors)
