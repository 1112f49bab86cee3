"""The arrays that describe discrete constraints to the compiled loop. It needs no numba."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pierra._base.arrays import FloatArray, IntArray

COUNT, LETTERS, TOTAL, AUTOCORRELATION, SLACK_SUMS, EDGE_STEP, FOREST, FREE, OTHER = range(9)
# The least weight of a line; a line long satisfied would otherwise count for nothing.
LIGHTEST = 1e-3


@dataclass(frozen=True, eq=False)
class LineTable:
    """A line is one small constraint, and a coordinate is its copy of one variable.

    Attributes:
        order: For each coordinate, its place in the shard's vectors.
        variables: For each coordinate, its variable.
        roles: For each coordinate of a count, its role in a Binary set.
        letters: What every variable is rounded to.
        numbers, indices: The lines' own data, to which their rows point.
        workspace: The most numbers that a projection needs to hold.
        products: An iteration's work beyond that on each coordinate, in multiplications.
        compiled: Whether the compiled loop knows every line.
    """

    lines: NDArray[np.int64]
    order: IntArray
    variables: NDArray[np.uint32]
    roles: NDArray[np.int8]
    letters: FloatArray
    numbers: FloatArray
    indices: NDArray[np.int64]
    workspace: int
    products: int
    compiled: bool
