"""Turn what users pass into checked, read-only numbers and arrays."""

import contextlib
import math
import mmap
import numbers
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pierra._base.errors import InputError

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a csr_array
MatrixLike: TypeAlias = Any  # nested lists, an ndarray or any scipy sparse format

EPSILON = float(np.finfo(np.float64).eps)
# The relative error that we put down to rounding in one projection or inner product.
ROUNDING = 32 * EPSILON
# Larger arrays are shared with the caller, since a copy would double a huge job's memory.
_LARGEST_COPY_BYTES = 64 << 20
# A smaller array is not worth a call to the system.
_SMALLEST_MAPPED_BYTES = 1 << 20
# Temporary arrays of this many entries are small beside a matrix that needs cutting up.
_ENTRIES_PER_PASS = 1 << 20


def norm(values: FloatArray) -> float:
    """The Euclidean norm of all entries, safe from overflow and underflow."""
    flat = values.ravel()
    square = float(np.vdot(flat, flat))
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    peak = largest(flat)
    if peak == 0 or not math.isfinite(peak):
        return peak
    return peak * math.sqrt(np.vdot(flat / peak, flat / peak))


def all_finite(values: FloatArray) -> bool:
    """One quick pass and no temporary array, unless the sum of squares overflows."""
    flat = values.ravel(order="K")
    return math.isfinite(np.vdot(flat, flat)) or bool(np.isfinite(flat).all())


def largest(values: FloatArray) -> float:
    """The largest magnitude; 0 for no entries."""
    return float(np.abs(values).max()) if values.size else 0.0


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only array that later changes to a small `array` do not reach."""
    shared = array.flags.c_contiguous and array.nbytes > _LARGEST_COPY_BYTES
    result = array.view() if shared else array.copy(order="C")
    result.flags.writeable = False
    return result


def unshared(array: NDArray[Any]) -> NDArray[Any]:
    """A copy, unless the array is large."""
    return array if array.nbytes > _LARGEST_COPY_BYTES else array.copy()


def returnable(count: int, dtype: Any) -> NDArray[Any]:
    """An empty array whose memory goes back to the system when it is freed.

    The allocator keeps what arrays of some megabytes took, and a larger one cannot use that.
    """
    size = count * np.dtype(dtype).itemsize
    if size < _SMALLEST_MAPPED_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(count, dtype)
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {size:,} bytes") from error
    with contextlib.suppress(OSError):  # a kernel may have no huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


def as_number(
    value: Any,
    what: str,
    *,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
    below: float | None = None,
) -> float:
    """A finite float within the given ends."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise InputError(f"{what} must be a number, not {_brief(value)}")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large for a float") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be finite, not {number}")
    for words, end, holds in (
        ("at least", least, least is None or number >= least),
        ("above", above, above is None or number > above),
        ("at most", most, most is None or number <= most),
        ("below", below, below is None or number < below),
    ):
        if not holds:
            raise InputError(f"{what} must be {words} {end:g}, not {number:g}")
    return number


def as_numbers(value: Any, what: str, *, least: float | None = None) -> Any:
    """A float, or an array of them that has one for each block of an `Each`."""
    if not np.iterable(value) or isinstance(value, str):
        return as_number(value, what, least=least)
    values = as_floats(value, what)
    if values.size == 0:
        raise InputError(f"{what} has no numbers")
    lowest = as_number(values.min(), what, least=least)
    return lowest if values.size == 1 else values


def as_count(value: Any, what: str, *, least: int = 0, most: int = 2**63 - 1) -> int:
    """A whole number from `least` to `most`; 1e5 counts as one."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        value = as_number(value, what)
        if not value.is_integer():
            raise InputError(f"{what} must be a whole number, not {value}")
    if value < least:
        raise InputError(f"{what} must be at least {least}, not {int(value)}")
    if value > most:
        raise InputError(f"{what} must be at most {most}, not {int(value)}")
    return int(value)


def as_flag(value: Any, what: str) -> bool:
    """True or false, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false, not {_brief(value)}")
    return bool(value)


def as_texts(values: Any, what: str, count: int) -> list[str]:
    """Exactly `count` names."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"{what} must be a list of {count} names")
    texts = [str(value) for value in values]
    if len(texts) != count:
        raise InputError(f"{what} has {len(texts)} names, but {count} are needed")
    return texts


def as_floats(value: Any, what: str, *, infinite: bool = False) -> FloatArray:
    """A read-only float64 array with no NaN and, unless `infinite`, no infinity."""
    array = _real_array(value, what)
    _require_numbers(array, what, infinite)
    return frozen(array)


def as_returned(value: Any, what: str) -> FloatArray:
    """A new float64 array of what a user's function returned, NaN and infinity included."""
    return np.array(_real_array(value, what))


def as_mask(value: Any, what: str) -> BoolArray:
    """A read-only boolean array, from booleans or from zeros and ones."""
    array = _real_array(value, what)
    if not ((array == 0) | (array == 1)).all():
        raise InputError(f"{what} must hold only true and false, or 1 and 0")
    return frozen(np.asarray(array == 1))


def as_matrix(value: Any, what: str) -> Matrix:
    """A dense matrix, or a sparse one as canonical CSR whose indices are known to be in range."""
    if sp.issparse(value):
        return _as_csr(value, what)
    matrix = as_floats(value, what)
    if matrix.ndim not in (1, 2):
        raise InputError(f"{what} must be a matrix, but has shape {matrix.shape}")
    return np.atleast_2d(matrix)


def as_row_values(value: Any, what: str, rows: int, *, infinite: bool = False) -> FloatArray:
    """One number for each row of a matrix; a scalar serves for all."""
    values = as_floats(value, what, infinite=infinite)
    if values.size == rows and values.squeeze().ndim <= 1:
        return values.reshape(rows)
    if values.size == 1:
        return frozen(np.full(rows, values.item()))
    raise InputError(f"{what} has shape {values.shape}, but the matrix has {rows} rows")


def row_slice(matrix: Matrix, start: int, stop: int) -> Matrix:
    """Rows start to stop, sharing their entries with `matrix`."""
    if not sp.issparse(matrix):
        return matrix[start:stop]
    first, last = matrix.indptr[start], matrix.indptr[stop]
    return _csr_of(
        matrix.data[first:last],
        matrix.indices[first:last],
        frozen(matrix.indptr[start : stop + 1] - first),
        (stop - start, matrix.shape[1]),
    )


def row_norms(matrix: Matrix) -> FloatArray:
    """The Euclidean norm of each row, without a second copy of a huge matrix."""
    rows = matrix.shape[0]
    squares, filled = np.zeros(rows), np.zeros(rows, dtype=bool)
    step = max(1, _ENTRIES_PER_PASS * rows // max(matrix.size, 1))
    for start in range(0, rows, step):
        part = row_slice(matrix, start, min(start + step, rows))
        with np.errstate(over="ignore", under="ignore"):
            if sp.issparse(part):
                used = np.flatnonzero(np.diff(part.indptr))
                squares[start + used] = np.add.reduceat(part.data**2, part.indptr[used])
                filled[start + used] = True
            else:
                squares[start : start + step] = np.einsum("ij,ij->i", part, part)
                filled[start : start + step] = True
    norms = np.sqrt(squares)
    for row in np.flatnonzero(filled & ((squares < 1e-280) | (squares > 1e280))):
        entries = row_slice(matrix, int(row), int(row) + 1)
        norms[row] = norm(entries.data if sp.issparse(entries) else entries)
    return norms


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"a {type(value).__name__}"


def _real_array(value: Any, what: str) -> FloatArray:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return np.asarray(value, np.float64)  # an unpickled dtype would miss NumPy's fast paths
    if np.ma.is_masked(value):
        raise InputError(f"{what} has masked entries; fill them first")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be numbers in rows of equal length") from error
    if array.dtype.kind == "c":
        raise InputError(f"{what} must be real, not complex")
    is_numeric = array.dtype.kind in "biuf" or (
        array.dtype.kind == "O" and not any(isinstance(v, str | bytes | None) for v in array.flat)
    )
    if is_numeric:
        try:
            return array.astype(np.float64, copy=False)
        except (ValueError, TypeError, OverflowError):
            pass
    raise InputError(f"{what} must hold numbers, not {_brief(value)}")


def _require_numbers(array: FloatArray, what: str, infinite: bool) -> None:
    if all_finite(array):
        return
    low, high = array.min(), array.max()
    if math.isnan(low) or not (infinite or (math.isfinite(low) and math.isfinite(high))):
        first = np.argmax(np.isnan(array) if infinite else ~np.isfinite(array))
        place = ", ".join(str(int(i)) for i in np.unravel_index(first, array.shape))
        where = f" at [{place}]" if place else ""
        rule = "must not be NaN" if infinite else "must be finite"
        raise InputError(f"{what} {rule}, but is {array.flat[first]}{where}")


def _csr_of(data: FloatArray, indices: IntArray, indptr: IntArray, shape: Shape) -> Matrix:
    # The constructor would copy views of a larger array.
    matrix = sp.csr_array(shape)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    matrix.has_canonical_format = True
    return matrix


def _as_csr(value: Any, what: str) -> Matrix:
    if value.ndim == 1:
        value = value.reshape((1, -1))
    if value.ndim != 2:
        raise InputError(f"{what} must be a matrix, but has shape {value.shape}")
    if value.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real, not {value.dtype}")
    try:
        # A new wrapper is checked, because the check may rewrite its object's index arrays.
        if value.format in ("csr", "csc"):
            wrapper = sp.csr_array if value.format == "csr" else sp.csc_array
            parts = (value.data.astype(np.float64, copy=False), value.indices, value.indptr)
            matrix = wrapper(parts, shape=value.shape)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("index pointers must not decrease")
            matrix.check_format(full_check=True)
        else:
            entries = value.tocoo()
            matrix = sp.coo_array((entries.data.astype(np.float64), entries.coords), value.shape)
    except ValueError as error:
        raise InputError(f"{what} is not a valid sparse matrix: {error}") from error
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if matrix.nnz and not np.isfinite([matrix.data.min(), matrix.data.max()]).all():
        first = np.argmax(~np.isfinite(matrix.data))
        row = np.searchsorted(matrix.indptr, first, side="right") - 1
        raise InputError(
            f"{what} must be finite, but is {matrix.data[first]} "
            f"at [{row}, {matrix.indices[first]}]"
        )
    return _csr_of(frozen(matrix.data), frozen(matrix.indices), frozen(matrix.indptr), matrix.shape)
