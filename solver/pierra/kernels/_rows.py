"""One pass over sparse rows."""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pierra._base.arrays import ROUNDING, FloatArray, IntArray, Matrix, largest


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view of one numba type whatever the array's origin, so that a kernel compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def csr_parts(matrix: Matrix) -> tuple[IntArray, IntArray, FloatArray]:
    """indptr, indices and data. Unsigned indices spare each access a test for wrapping."""
    indptr, indices = (
        read_only(part).view(f"u{part.itemsize}") for part in (matrix.indptr, matrix.indices)
    )
    return indptr, indices, read_only(matrix.data)


class RowGradient:
    """The sum of x - P(x) over scaled rows, and the sum and largest of the squared distances.

    A satisfied row is skipped until x has moved far enough to use up its slack. Such a row adds
    nothing, so the result has the same bits whatever points came before.
    """

    def __init__(
        self, matrix: Matrix, scales: FloatArray, lower: FloatArray, upper: FloatArray
    ) -> None:
        self._rows = (*csr_parts(matrix), read_only(scales), read_only(lower), read_only(upper))
        # A unit row's value moves by at most sqrt(entries) times the largest move of a variable.
        self._entries = max(int(np.diff(matrix.indptr).max()), 1)
        self._safe_until = np.zeros(scales.size)
        self._last, self._travelled = np.zeros(matrix.shape[1]), 0.0

    def __call__(self, x: FloatArray) -> tuple[FloatArray, float, float]:
        noise = ROUNDING * (self._entries * (largest(x) + largest(self._last)) + self._travelled)
        self._travelled += largest(x - self._last) + noise
        self._last = x.copy()
        reach = (1 - ROUNDING * self._entries) / math.sqrt(self._entries)
        return _row_gradient(*self._rows, read_only(x), self._safe_until, self._travelled, reach)


@njit(cache=True, nogil=True)
def _row_gradient(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    scales: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    x: FloatArray,
    safe_until: FloatArray,
    travelled: float,
    reach: float,
) -> tuple[FloatArray, float, float]:
    gradient = np.zeros(x.size)
    squares = worst = 0.0
    for row in range(scales.size):
        if travelled < safe_until[row]:
            continue
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] * x[indices[k]]
        value *= scales[row]
        safe_until[row] = travelled + reach * min(value - lower[row], upper[row] - value)
        excess = value - min(max(value, lower[row]), upper[row])
        if excess != 0:
            squares += excess * excess
            worst = max(worst, excess * excess)
            excess *= scales[row]
            for k in range(indptr[row], indptr[row + 1]):
                gradient[indices[k]] += excess * data[k]
    return gradient, squares, worst
