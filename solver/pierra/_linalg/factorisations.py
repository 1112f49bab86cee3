"""Factorisations of a square matrix, behind one interface.

Each factorises when it is made, and raises `LinAlgError` if it cannot. The libraries are imported
on first use, which keeps `import pierra` quick.
"""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pierra._base.arrays import FloatArray, IntArray, Matrix


class Factorisation(ABC):
    """The factors of a matrix M."""

    @abstractmethod
    def solve(self, right: FloatArray) -> FloatArray:
        """The x with Mx = right, for a vector or for each column of a matrix."""


class Cholesky(Factorisation):
    """M = R'R, for a dense positive definite M.

    Args:
        lower: Read M's lower triangle and store R' there, in place of the upper and R.
        overwrite: M may be destroyed, which saves a copy if it is in Fortran order.
        least_rcond: Also refuse an M whose reciprocal condition number is at most this.

    Attributes:
        triangle: R or R'. The entries beyond its diagonal mean nothing.
    """

    def __init__(
        self,
        matrix: FloatArray,
        *,
        lower: bool = False,
        overwrite: bool = False,
        least_rcond: float = 0.0,
    ) -> None:
        lapack, self._lower = scipy.linalg.lapack, lower
        size = lapack.dlange("1", matrix) if least_rcond else 0.0
        self.triangle, failed = lapack.dpotrf(matrix, lower, clean=False, overwrite_a=overwrite)
        if failed:
            raise LinAlgError("the matrix is not positive definite")
        if least_rcond and not lapack.dpocon(self.triangle, size, "UL"[lower])[0] > least_rcond:
            raise LinAlgError("the matrix is nearly singular")

    def solve(self, right: FloatArray) -> FloatArray:
        return scipy.linalg.lapack.dpotrs(self.triangle, right, self._lower)[0]


class DenseLU(Factorisation):
    """LU with partial pivoting.

    Args:
        by_columns: Pivot among the columns, by factorising M'. In C order that is the cheaper.
        least_rcond: Also refuse an M whose reciprocal condition number is at most this.
    """

    def __init__(
        self, matrix: FloatArray, *, by_columns: bool = False, least_rcond: float = 0.0
    ) -> None:
        lapack, self._by_columns = scipy.linalg.lapack, by_columns
        matrix = matrix.T if by_columns else matrix
        self._lu, self._swaps, failed = lapack.dgetrf(matrix)
        if failed:
            raise LinAlgError("the matrix is singular")
        if least_rcond and not lapack.dgecon(self._lu, lapack.dlange("1", matrix))[0] > least_rcond:
            raise LinAlgError("the matrix is nearly singular")

    def solve(self, right: FloatArray) -> FloatArray:
        return scipy.linalg.lapack.dgetrs(self._lu, self._swaps, right, self._by_columns)[0]


class SparseLDL(Factorisation):
    """M = LDL' in a fill-reducing order, by QDLDL (Stellato and others, 2020).

    It does not pivot, so M should be definite or quasi-definite, with its whole diagonal stored.

    Args:
        upper: M is given as its upper triangle in a `csc_matrix`, as `refactorise` takes it.
    """

    def __init__(self, matrix: Matrix, *, upper: bool = False) -> None:
        import qdldl

        try:
            triangle = matrix if upper else sp.csc_matrix(sp.triu(matrix))
            self._solver = qdldl.Solver(triangle, upper=True)
        except RuntimeError as error:
            raise LinAlgError("the matrix is singular") from error

    def refactorise(self, upper: Matrix) -> None:
        """Factorise an upper triangle with the first one's pattern, in the same order."""
        self._solver.update(upper, upper=True)

    def solve(self, right: FloatArray) -> FloatArray:
        if right.ndim == 1:
            return self._solver.solve(right)
        return np.apply_along_axis(self._solver.solve, 0, right) if right.size else right

    def pivots(self) -> tuple[FloatArray, IntArray]:
        """The diagonal of D, and the row of M to which each entry belongs."""
        return self._solver.factors()[1:]

    @property
    def entries(self) -> int:
        """How many entries of the factors a solve reads."""
        return 2 * int(self._column_counts.sum())

    @property
    def operations(self) -> float:
        """The multiplications of one factorisation."""
        return float(self._column_counts @ self._column_counts) / 2

    @functools.cached_property
    def _column_counts(self) -> FloatArray:
        return np.diff(self._solver.factors()[0].indptr).astype(np.float64)


class SparseLU(Factorisation):
    """LU with partial pivoting, by SuperLU: stabler than `SparseLDL`, but it fills in more."""

    def __init__(self, matrix: Matrix) -> None:
        from scipy.sparse.linalg import splu

        try:
            self._lu: Any = splu(matrix.tocsc())
        except RuntimeError as error:
            raise LinAlgError("the matrix is singular") from error

    def solve(self, right: FloatArray) -> FloatArray:
        return self._lu.solve(right)

    @property
    def entries(self) -> int:
        """How many entries of the factors a solve reads."""
        return self._lu.nnz
