"""Absolute value equations, linear complementarity and sparse solutions.

Each is a linear system and a union of cones, in scaled variables.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    ROUNDING,
    FloatArray,
    Matrix,
    MatrixLike,
    as_count,
    as_matrix,
    as_row_values,
    largest,
    norm,
)
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.models._base import AbstractModel
from pierra.sets._affine import Affine
from pierra.sets._unions import Complementarity, Sparse

# Caps the allowance for rounding, relative to the right-hand side: else a huge x would always pass.
_MOST_ALLOWANCE = 1e-10
# A matrix whose row and column norms differ by less than this factor is not worth scaling.
_WELL_SCALED = 16.0
# Each pass about halves the logarithm of the imbalance, so this covers the range of doubles.
_MOST_SCALING_PASSES = 30


def absolute_value(A: MatrixLike, B: MatrixLike, c: ArrayLike) -> Problem:
    """Solve Ax + B|x| = c, for dense or sparse A and B of any one shape.

    `result.answer` is an x with |Ax + B|x| - c| <= tol in the Euclidean norm, beyond rounding.
    """
    return AbsoluteValue(A, B, c).problem()


def linear_complementarity(M: MatrixLike, q: ArrayLike) -> Problem:
    """Find x >= 0 with Mx + q >= 0 and x.(Mx + q) = 0. The data need no scaling.

    `result.answer` is an x >= 0 with |min(x, Mx + q)| <= tol in the Euclidean norm, beyond
    rounding.
    """
    return LinearComplementarity(M, q).problem()


def sparse_solution(A: MatrixLike, b: ArrayLike, s: int) -> Problem:
    """Solve Ax = b with at most s nonzero entries.

    `result.answer` is such an x with |Ax - b| <= tol in the Euclidean norm, beyond rounding.
    """
    return SparseSolution(A, b, s).problem()


class _BestFit(Affine):
    """The least-squares solutions of a system that may be inconsistent. `accepts` tests them."""

    def _require_solvable(self, *_: Any) -> None:
        pass


class _Equations(AbstractModel):
    """A linear system and a union of cones. The user's x is the variable times `_units`."""

    _units: FloatArray

    @abstractmethod
    def system(self) -> tuple[Matrix, FloatArray]:
        """The linear system in the scaled variable. Sets `_units`."""

    @abstractmethod
    def residual(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The residual on the user's data, and each entry's allowance for rounding."""

    def cones(self) -> Complementarity | Sparse:
        return Complementarity(name="complementarity")

    def formulate(self) -> Problem:
        return Problem([_BestFit(*self.system(), name="equations"), self.cones()])

    def finish(self, x: FloatArray) -> FloatArray:
        return self.cones().nearest_point(x)

    def accepts(self, x: FloatArray, tol: float) -> bool:
        residual, allowance = self.residual(self.decode(x))
        in_cones = np.array_equal(x, self.finish(x))
        return in_cones and norm(np.maximum(np.abs(residual) - allowance, 0.0)) <= tol


class AbsoluteValue(_Equations, kind="absolute-value"):
    """Ax + B|x| = c, as (A + B)u + (B - A)v = c with u, v the positive and negative parts of x."""

    def __init__(self, A: MatrixLike, B: MatrixLike, c: ArrayLike) -> None:
        self.A, self.B = _as_nonempty(A, "A"), _as_nonempty(B, "B")
        if self.A.shape != self.B.shape:
            raise InputError(f"A has shape {self.A.shape}, but B has shape {self.B.shape}")
        self.c = as_row_values(c, "c", self.A.shape[0])

    def footprint(self) -> int:
        return _footprint(self.A.shape, 2, sp.issparse(self.A) and sp.issparse(self.B))

    def system(self) -> tuple[Matrix, FloatArray]:
        _, self._units = _equilibrate(abs(self.A) + abs(self.B))
        matrix = _side_by_side(self.A + self.B, self.B - self.A)
        return _scaled(matrix, np.ones(len(self.c)), np.tile(self._units, 2)), self.c

    def residual(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = np.abs(x)
        terms = abs(self.A) @ size + abs(self.B) @ size
        return self.A @ x + self.B @ size - self.c, _rounding_allowance(terms, self.c)

    def decode(self, x: FloatArray) -> FloatArray:
        positive, negative = x.reshape(2, -1)
        return self._units * (positive - negative)


class LinearComplementarity(_Equations, kind="linear-complementarity"):
    """Mx + q = y, with x and y complementary."""

    def __init__(self, M: MatrixLike, q: ArrayLike) -> None:
        self.M = _as_nonempty(M, "M")
        if self.M.shape[0] != self.M.shape[1]:
            raise InputError(f"M must be a square matrix, but has shape {self.M.shape}")
        self.q = as_row_values(q, "q", self.M.shape[0])

    def footprint(self) -> int:
        return _footprint(self.M.shape, 2, sp.issparse(self.M))

    def system(self) -> tuple[Matrix, FloatArray]:
        size, magnitudes = len(self.q), abs(self.M)
        rows, self._units = _equilibrate(magnitudes)
        # Projections are fastest where y changes about as fast as x (Alcantara and Lee, 2023).
        rows *= np.sqrt(size) / (largest((rows @ magnitudes) * self._units) or 1.0)
        matrix = _side_by_side(_scaled(self.M, rows, self._units), -sp.eye_array(size))
        return matrix, -rows * self.q

    def residual(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        slack, allowance = self.M @ x + self.q, _rounding_allowance(abs(self.M) @ x, self.q)
        return np.minimum(x, slack), np.where(slack < x, allowance, 0.0)

    def decode(self, x: FloatArray) -> FloatArray:
        return self._units * x[: len(self.q)]


class SparseSolution(_Equations, kind="sparse-solution"):
    """Ax = b with at most s nonzero entries."""

    def __init__(self, A: MatrixLike, b: ArrayLike, s: int) -> None:
        self.A = _as_nonempty(A, "A")
        self.b = as_row_values(b, "b", self.A.shape[0])
        self.s = as_count(s, "s")

    def footprint(self) -> int:
        return _footprint(self.A.shape, 1, sp.issparse(self.A))

    def cones(self) -> Sparse:
        return Sparse(self.s, name="sparsity")

    def system(self) -> tuple[Matrix, FloatArray]:
        _, self._units = _equilibrate(abs(self.A))
        return _scaled(self.A, np.ones(len(self.b)), self._units), self.b

    def residual(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.A @ x - self.b, _rounding_allowance(abs(self.A) @ np.abs(x), self.b)

    def decode(self, x: FloatArray) -> FloatArray:
        return self._units * x


def _as_nonempty(value: MatrixLike, what: str) -> Matrix:
    matrix = as_matrix(value, what)
    if 0 in matrix.shape:
        raise InputError(f"{what} has no entries: its shape is {matrix.shape}")
    return matrix


def _footprint(shape: tuple[int, int], halves: int, sparse: bool) -> int:
    """The iterates, and for dense data the system, its basis and a factor."""
    rows, variables = shape[0], halves * shape[1]
    return 20 * (rows + variables) + (0 if sparse else 4 * rows * variables)


def _rounding_allowance(terms: FloatArray, constant: FloatArray) -> FloatArray:
    return np.minimum(ROUNDING * (terms + np.abs(constant)), _MOST_ALLOWANCE * largest(constant))


def _equilibrate(magnitudes: Matrix) -> tuple[FloatArray, FloatArray]:
    """Powers of two for rows and columns that even out their largest entries (Ruiz, 2001)."""
    rows, columns = (np.ones(length) for length in magnitudes.shape)
    for passes in range(_MOST_SCALING_PASSES):
        scaled = _scaled(magnitudes, rows, columns)
        peaks = [scaled.max(axis=axis) for axis in (1, 0)]
        peaks = [peak.toarray().ravel() if sp.issparse(peak) else peak for peak in peaks]
        top = peaks[0].max()
        shortfalls = [top / np.where(peak > 0, peak, top) for peak in peaks] if top else [rows]
        if max(map(largest, shortfalls)) <= (2.0 if passes else _WELL_SCALED):
            break
        rows, columns = rows * np.sqrt(shortfalls[0]), columns * np.sqrt(shortfalls[1])
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns / columns.max())))


def _scaled(matrix: Matrix, rows: FloatArray, columns: FloatArray) -> Matrix:
    if (rows == 1).all() and (columns == 1).all():
        return matrix
    if sp.issparse(matrix):
        return sp.diags_array(rows) @ matrix @ sp.diags_array(columns)
    scaled = matrix * columns
    scaled *= rows[:, None]
    return scaled


def _side_by_side(left: Matrix, right: Matrix) -> Matrix:
    if sp.issparse(left):
        return sp.hstack([left, right], format="csr")
    return np.hstack([left, right.toarray() if sp.issparse(right) else right])
