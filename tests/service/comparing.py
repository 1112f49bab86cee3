"""What it means for two results to be the same."""

import dataclasses

import numpy as np

from pierra._problem.serialisation import flatten


def assert_identical(first, second):
    """Equal in structure, types and bits."""
    (first_tree, first_arrays), (second_tree, second_arrays) = flatten(first), flatten(second)
    assert repr(first_tree) == repr(second_tree)
    for one, other in zip(first_arrays, second_arrays, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def assert_same_result(remote, local):
    """Identical but for when and where they ran."""

    def timeless(result):
        history = tuple(dataclasses.replace(each, seconds=0.0) for each in result.history)
        return dataclasses.replace(result, seconds=0.0, workers=(), history=history)

    assert_identical(timeless(remote), timeless(local))
