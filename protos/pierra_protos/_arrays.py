"""Arrays on the wire: small ones inside their message, large ones in a payload that follows it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pierra import InputError
from pierra_protos.v1.problem_pb2 import Array, SparseMatrix

CHUNK_BYTES = 2**20
_INLINE_ARRAY_BYTES = 2**13
_INLINE_TOTAL_BYTES = 2**20
_ALIGNMENT = 16
_MAX_AXES = 32

_DTYPES = {
    number: np.dtype(name.removeprefix("TYPE_").lower()).newbyteorder("<")
    for name, number in Array.Type.items()
    if number != Array.TYPE_UNSPECIFIED
}
_TYPES = {dtype: number for number, dtype in _DTYPES.items()}
_DTYPES[Array.TYPE_UNSPECIFIED] = _DTYPES[Array.TYPE_FLOAT64]


class Payload:
    """Collects the large arrays of a message, without copying them."""

    def __init__(self) -> None:
        self.size = 0
        self._arrays: list[np.ndarray] = []
        self._inline_bytes = 0

    def put(self, array: np.ndarray, message: Array) -> None:
        """Describe `array` in `message`."""
        dtype = array.dtype.newbyteorder("<")
        if dtype not in _TYPES:
            raise InputError(f"An array of {array.dtype} cannot be sent.")
        message.type = _TYPES[dtype]
        message.shape.extend(array.shape)
        room = min(_INLINE_ARRAY_BYTES, _INLINE_TOTAL_BYTES - self._inline_bytes)
        if array.nbytes > max(room, 0):
            message.offset = self.size
            self._arrays.append(array)
            self.size += array.nbytes + -array.nbytes % _ALIGNMENT
            return
        self._inline_bytes += array.nbytes
        if message.type == Array.TYPE_FLOAT64:
            message.values.extend(array.ravel().tolist())
        else:
            message.data = array.astype(dtype, copy=False).tobytes()

    def put_sparse(self, matrix: sparse.csr_array, message: SparseMatrix) -> None:
        message.rows, message.columns = matrix.shape
        self.put(matrix.indptr, message.row_starts)
        self.put(matrix.indices, message.column_indices)
        self.put(matrix.data, message.entries)

    def chunks(self) -> Iterator[bytes]:
        chunk = bytearray()
        for array in self._arrays:
            packed = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            rest = packed.reshape(-1).view(np.uint8).data
            while rest:
                room = CHUNK_BYTES - len(chunk)
                chunk += rest[:room]
                rest = rest[room:]
                chunk += bytes(-len(chunk) % _ALIGNMENT)
                if len(chunk) == CHUNK_BYTES:
                    yield bytes(chunk)
                    chunk.clear()
        if chunk:
            yield bytes(chunk)


def check_array(message: Array, payload_bytes: int) -> int:
    """Check that the elements which the shape claims are there; return the payload bytes used."""
    if message.type not in _DTYPES:
        raise InputError(f"An array has the unknown type {message.type}.")
    if len(message.shape) > _MAX_AXES:
        raise InputError(f"An array has {len(message.shape)} axes; at most {_MAX_AXES} may.")
    shape, itemsize = tuple(message.shape), _DTYPES[message.type].itemsize
    count, place = math.prod(shape), message.WhichOneof("raw")
    if place and message.values:
        raise InputError(f"An array has both values and {place}; give one of them.")
    if place == "offset":
        if message.offset % itemsize:
            raise InputError(f"An array's offset must be a multiple of {itemsize}.")
        present = min(max(payload_bytes - message.offset, 0) / itemsize, count)
    else:
        present = len(message.data) / itemsize if place else len(message.values)
    if present != count:
        raise InputError(f"An array of shape {shape} needs {count} elements but has {present:g}.")
    if math.prod(length or 1 for length in shape) >= 2**56:
        raise InputError(f"No array can have the shape {shape}.")
    return count * itemsize if place == "offset" else 0


def get_array(message: Array, payload: memoryview) -> np.ndarray:
    """The array of `message`; one that lies in the payload is a view of it."""
    used = check_array(message, len(payload))
    dtype = _DTYPES[message.type]
    array: Any
    if message.HasField("offset"):
        array = np.frombuffer(payload[message.offset : message.offset + used], dtype)
    elif message.HasField("data"):
        array = np.frombuffer(message.data, dtype).copy()
    else:
        numbers = np.array(message.values, dtype=float)
        with np.errstate(all="ignore"):
            array = numbers.astype(dtype, copy=False)
        if array is not numbers and not np.array_equal(array, numbers, equal_nan=True):
            raise InputError(f"An array of {dtype.name} has values that this type cannot hold.")
    if message.type == Array.TYPE_BOOL and array.view(np.uint8).max(initial=0) > 1:
        raise InputError("An array of bool has bytes other than 0 and 1.")
    return array.reshape(tuple(message.shape))


def get_sparse(message: SparseMatrix, payload: memoryview) -> sparse.csr_array:
    """The matrix of `message`, with indices that compiled loops can follow unchecked."""
    starts = get_array(message.row_starts, payload)
    columns = get_array(message.column_indices, payload)
    entries = get_array(message.entries, payload)
    if starts.dtype.kind not in "iu" or columns.dtype.kind not in "iu":
        raise InputError("A sparse matrix needs an integer type for row_starts and column_indices.")
    if message.columns >= 2**56:
        raise InputError(f"No sparse matrix can have {message.columns} columns.")
    if starts.shape != (message.rows + 1,):
        raise InputError(f"A sparse matrix of {message.rows} rows needs one more row start.")
    if entries.ndim != 1 or columns.shape != entries.shape:
        raise InputError("A sparse matrix needs a list of entries and a column index for each.")
    if starts[0] != 0 or starts[-1] != entries.size or np.any(starts[1:] < starts[:-1]):
        raise InputError("A sparse matrix's row starts must rise from 0 to its number of entries.")
    if columns.size and not 0 <= int(columns.min()) <= int(columns.max()) < message.columns:
        raise InputError(f"A sparse matrix of {message.columns} columns has an index outside them.")
    return sparse.csr_array((entries, columns, starts), shape=(message.rows, message.columns))
