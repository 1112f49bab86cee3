"""The generalised Hessian A J A' of the dual: a diagonal plus sparse terms c t t'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, IntArray
from pierra._problem.row_stack import csr_of

# Terms that fill this share of the rows are quicker written out, for BLAS to multiply.
_DENSE_SHARE = 1 / 4


class Terms(NamedTuple):
    """The vectors t, stored as the rows of a CSR matrix, and their factors c."""

    starts: IntArray
    rows: IntArray
    values: FloatArray
    factors: FloatArray

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        offsets = np.cumsum([0, *(part.rows.size for part in parts)], dtype=np.uint64)
        starts = [part.starts[:-1] + offset for part, offset in zip(parts, offsets, strict=False)]
        return cls(
            np.concatenate([*starts, offsets[-1:]]),
            np.concatenate([np.zeros(0, np.uint32), *(part.rows for part in parts)]),
            np.concatenate([np.zeros(0), *(part.values for part in parts)]),
            np.concatenate([np.zeros(0), *(part.factors for part in parts)]),
        )

    def first(self, count: int) -> "Terms":
        """The first terms, sharing their arrays."""
        end = self.starts[count]
        return Terms(
            self.starts[: count + 1], self.rows[:end], self.values[:end], self.factors[:count]
        )

    def times(self, direction: FloatArray) -> FloatArray:
        from pierra.kernels._dual_hessian import add_product
        from pierra.kernels._rows import read_only

        product = np.zeros(direction.size)
        add_product(*self, read_only(direction), product)
        return product

    def add_diagonal(self, diagonal: FloatArray) -> None:
        from pierra.kernels._dual_hessian import add_diagonal

        add_diagonal(*self, diagonal)

    def add_to(self, matrix: FloatArray) -> None:
        from pierra.kernels._dual_hessian import add_outer_products

        if self.rows.size <= _DENSE_SHARE * len(matrix) * self.factors.size:
            return add_outer_products(*self, matrix)
        counts = np.diff(self.starts).astype(np.int64)
        vectors = csr_of(self.values, self.rows, counts, len(matrix)).toarray()
        matrix += vectors.T @ (vectors * self.factors[:, None])
        return None
