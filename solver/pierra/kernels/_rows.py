"""One pass over sparse rows."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pierra._arrays import FloatArray, IntArray, Matrix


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


def row_gradient(
    matrix: Matrix, scales: FloatArray, lower: FloatArray, upper: FloatArray, x: FloatArray
) -> tuple[FloatArray, float, float]:
    """The sum of x - P(x) over scaled rows, and the sum and largest of the squared distances."""
    return _row_gradient(*csr_parts(matrix), *map(read_only, (scales, lower, upper, x)))


@njit(cache=True, nogil=True)
def _row_gradient(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    scales: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    x: FloatArray,
) -> tuple[FloatArray, float, float]:
    gradient = np.zeros(x.size)
    squares = worst = 0.0
    for row in range(scales.size):
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] * x[indices[k]]
        value *= scales[row]
        excess = value - min(max(value, lower[row]), upper[row])
        if excess != 0:
            squares += excess * excess
            worst = max(worst, excess * excess)
            excess *= scales[row]
            for k in range(indptr[row], indptr[row + 1]):
                gradient[indices[k]] += excess * data[k]
    return gradient, squares, worst
