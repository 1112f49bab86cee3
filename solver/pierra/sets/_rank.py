"""Matrices of low rank."""

import numpy as np

from pierra._base.arrays import FloatArray, Shape, as_count
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet

# Where the order is this many times the rank, the leading eigenpairs alone cost less than all.
_PARTIAL_RATIO = 8


class _AbstractRank(AbstractSet):
    cone = True

    def __init__(self, rank: int, *, name: str | None = None, on: Variables = None) -> None:
        super().__init__(name=name, on=on)
        self.rank = as_count(rank, f"{self.label}: rank")


class Rank(_AbstractRank, kind="rank"):
    """The matrices of rank at most `rank` (Eckart and Young, 1936)."""

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2:
            raise InputError(f"{self.label} needs a matrix, but acts on shape {shape}")

    def cost(self, shape: Shape) -> float:
        return (0.6 * min(shape) + 200.0) * shape[0] * shape[1]

    def nearest_point(self, x: FloatArray) -> FloatArray:
        if self.rank >= min(x.shape):
            return x.copy()
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return (left[:, : self.rank] * values[: self.rank]) @ right[: self.rank]


class PSDRank(_AbstractRank, kind="psd-rank"):
    """The symmetric positive semidefinite matrices of rank at most `rank`."""

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"{self.label} needs a square matrix, but acts on shape {shape}")

    def cost(self, shape: Shape) -> float:
        return 0.1 * shape[0] ** 3 + 70.0 * shape[0] ** 2

    def nearest_point(self, x: FloatArray) -> FloatArray:
        values, vectors = _leading_eigenpairs((x + x.T) / 2, min(self.rank, len(x)))
        factor = vectors * np.sqrt(np.maximum(values, 0))
        return factor @ factor.T


def _leading_eigenpairs(matrix: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    order = len(matrix)
    if 0 < count * _PARTIAL_RATIO <= order:
        from scipy.linalg.lapack import dsyevr

        values, vectors, found, _, failure = dsyevr(
            matrix, range="I", il=order - count + 1, iu=order
        )
        # LAPACK may return too few when the range ends within a cluster of equal eigenvalues.
        if found == count and not failure:
            return values[:count], vectors
    values, vectors = np.linalg.eigh(matrix)
    return values[order - count :], vectors[:, order - count :]
