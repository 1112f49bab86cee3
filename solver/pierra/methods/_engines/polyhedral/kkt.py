"""The KKT system of a Newton step, in whichever factorisation suits the matrix.

With a positive diagonal W and a penalty parameter k >= 0 for each row of C = [A; I], it is

    W dx + C'dy = dual_residual,    C dx - dy / k = shift.
"""

import contextlib
import copy
import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, Matrix, largest
from pierra._linalg.factorisations import Cholesky, DenseLU, Factorisation, SparseLDL, SparseLU
from pierra._linalg.fill import factor_operations
from pierra.methods._engines.polyhedral.presolve import System

# Up to this order, a dense factorisation with pivoting costs less than the calls around it.
_LARGEST_TINY = 40
# How many multiplications a dense Cholesky factorisation does in the time of one sparse.
_DENSE_SPEED = 15
# Each of these two holds a factorisation to about a gigabyte.
_LARGEST_DENSE_ORDER = 6000
_MOST_FILL = 6e7
_DENSE_SHARE = 0.15  # above this density, dense products form the Schur complement sooner
_NOT_WORTH_ESTIMATING = 2e8  # so few multiplications take less time than estimating the fill
_LEAST_PENALTY = 1e-40  # stands for an inactive row's zero, whose inverse must be finite


class _Failed(Factorisation):
    """Stands for a factorisation that failed. The searches discard a step that is not finite."""

    def solve(self, right: FloatArray) -> FloatArray:
        return right * math.nan


class AbstractKKT(ABC):
    """Eliminates the bounds, and leaves the quasi-definite rest to a subclass.

    Attributes:
        max_penalty: The penalty beyond which rounding spoils this factorisation.
        least_pivot: Static regularisation, as a share of each row's diagonal in A W^-1 A', so that
            dependent rows leave a pivot above the rounding in any order of elimination.
    """

    max_penalty = 1e12
    least_pivot = 1e-13

    def __init__(self, system: System) -> None:
        self.system = system

    @functools.cached_property
    def _squares(self) -> Matrix:
        squares = copy.copy(self.system.matrix)
        squares.data = np.square(squares.data)
        return squares

    def factor(self, weights: FloatArray, penalty: FloatArray) -> None:
        rows = self.system.rows
        self._bounds = penalty[rows:]
        self._diagonal = weights + self._bounds
        self._inverse_penalty = 1 / np.maximum(penalty[:rows], _LEAST_PENALTY)
        inverse_penalty = self._inverse_penalty
        if self.least_pivot:
            inverse_penalty = inverse_penalty + self.least_pivot * (
                self._squares @ (1 / self._diagonal)
            )
        self._factor(self._diagonal, inverse_penalty)

    def solve(
        self, dual_residual: FloatArray, shift: FloatArray, refinements: int = 0
    ) -> tuple[FloatArray, FloatArray]:
        """dx and dy, after at most so many steps of iterative refinement."""
        system = self.system
        on_rows, on_bounds = shift[: system.rows], shift[system.rows :]
        dual_residual = dual_residual + self._bounds * on_bounds
        dx, dy = self._solve(dual_residual, on_rows)
        for _ in range(refinements):
            more_x, more_y = self._solve(
                dual_residual - self._diagonal * dx - system.transpose @ dy,
                on_rows - system.matrix @ dx + self._inverse_penalty * dy,
            )
            dx, dy = dx + more_x, dy + more_y
            if largest(more_x) <= 1e-6 * largest(dx):
                break
        return dx, np.concatenate([dy, self._bounds * (dx - on_bounds)])

    @abstractmethod
    def _factor(self, diagonal: FloatArray, inverse_penalty: FloatArray) -> None:
        """Factorise [[diagonal, A'], [A, -inverse_penalty]]."""

    @abstractmethod
    def _solve(
        self, dual_residual: FloatArray, shift: FloatArray
    ) -> tuple[FloatArray, FloatArray]: ...


class SparseKKT(AbstractKKT):
    """QDLDL (Stellato and others, 2020): one ordering and pattern for every step."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        matrix, size, order = system.matrix, system.size, system.size + system.rows
        starts = np.arange(order + 1)
        starts[size:] += matrix.indptr
        self._on_diagonal = on_diagonal = starts[1:] - 1
        others = np.ones(starts[-1], bool)
        others[on_diagonal] = False
        data, indices = np.ones(others.size), np.empty(others.size, np.int64)
        data[others], indices[others] = matrix.data, matrix.indices
        data[on_diagonal[size:]], indices[on_diagonal] = -1.0, np.arange(order)
        self._upper = sp.csc_matrix((data, indices, starts), shape=(order, order))
        self.ldl = SparseLDL(self._upper, upper=True)

    def _factor(self, diagonal: FloatArray, inverse_penalty: FloatArray) -> None:
        self._upper.data[self._on_diagonal] = np.concatenate([diagonal, -inverse_penalty])
        self.ldl.refactorise(self._upper)

    def _solve(self, dual_residual: FloatArray, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        both = self.ldl.solve(np.concatenate([dual_residual, shift]))
        return both[: dual_residual.size], both[dual_residual.size :]


class DenseKKT(AbstractKKT):
    """Cholesky on the Schur complement of the matrix's longer side."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._tall = system.rows > system.size
        long: Any = system.matrix if self._tall else system.transpose.tocsr()
        self._long = long.toarray() if _mostly_full(system) else long

    def _factor(self, diagonal: FloatArray, inverse_penalty: FloatArray) -> None:
        kept, self._eliminated = (
            (diagonal, inverse_penalty) if self._tall else (inverse_penalty, diagonal)
        )
        long = self._long
        if isinstance(long, np.ndarray):
            scaled = long / np.sqrt(self._eliminated)[:, None]
            schur = scaled.T @ scaled
        else:
            scaled = long.copy()
            scaled.data /= self._eliminated.repeat(np.diff(long.indptr))
            schur = (long.T @ scaled).toarray()
        on_diagonal = schur.diagonal() + kept
        self._cholesky: Factorisation = _Failed()
        # The least regularisation with which Cholesky succeeds.
        for margin in (1e-15, 1e-13, 1e-10, 1e-6):
            np.fill_diagonal(schur, on_diagonal * (1 + margin))
            with contextlib.suppress(np.linalg.LinAlgError):
                self._cholesky = Cholesky(schur, lower=True)
                break

    def _solve(self, dual_residual: FloatArray, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        matrix, transpose, eliminated = self.system.matrix, self.system.transpose, self._eliminated
        if self._tall:
            dx = self._cholesky.solve(dual_residual + transpose @ (shift / eliminated))
            return dx, (matrix @ dx - shift) / eliminated
        dy = self._cholesky.solve(matrix @ (dual_residual / eliminated) - shift)
        return (dual_residual - transpose @ dy) / eliminated, dy


class PivotedKKT(AbstractKKT):
    """LU with the two diagonals scaled alike (Bjorck, 1967), which squares no condition number."""

    max_penalty = 1e24
    least_pivot = 0.0

    def __init__(self, system: System) -> None:
        super().__init__(system)
        size, matrix = system.size, system.matrix
        self._whole: Any
        if is_tiny(system):
            self._whole = np.zeros((size + system.rows,) * 2)
            self._whole[size:, :size] = matrix.toarray()
            self._whole[:size, size:] = self._whole[size:, :size].T
        else:
            self._whole = sp.block_array([[None, system.transpose], [matrix, None]], format="csc")

    def _factor(self, diagonal: FloatArray, inverse_penalty: FloatArray) -> None:
        self._scale = math.sqrt(inverse_penalty.min(initial=1.0) / diagonal.min())
        on_diagonal = np.concatenate([diagonal * self._scale, inverse_penalty / -self._scale])
        self._lu: Factorisation = _Failed()
        with contextlib.suppress(np.linalg.LinAlgError):
            if isinstance(self._whole, np.ndarray):
                np.fill_diagonal(self._whole, on_diagonal)
                self._lu = DenseLU(self._whole)
            elif np.isfinite(on_diagonal).all():
                self._lu = SparseLU(self._whole + sp.diags_array(on_diagonal))

    def _solve(self, dual_residual: FloatArray, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        both = self._lu.solve(np.concatenate([dual_residual * self._scale, shift]))
        return both[: dual_residual.size], both[dual_residual.size :] / self._scale


def is_tiny(system: System) -> bool:
    return system.rows + system.size <= _LARGEST_TINY


def kkt_for(system: System, budget: float) -> AbstractKKT | None:
    """The quickest factorisation, unless it takes over `budget` sparse multiplications."""
    if is_tiny(system):
        return PivotedKKT(system)
    matrix, order = system.matrix, min(system.rows, system.size)
    worst = order**3 / 6
    if _mostly_full(system):
        dense = (worst + order**2 * max(matrix.shape) / 2) / _DENSE_SPEED
        return DenseKKT(system) if dense <= budget and order <= _LARGEST_DENSE_ORDER else None
    counts = np.diff(matrix.indptr) if system.rows > system.size else np.bincount(matrix.indices)
    forming = float(np.square(counts, dtype=np.float64).sum())
    dense = worst / _DENSE_SPEED + 4 * (forming + order**2 + matrix.nnz) + 3e5
    if order > _LARGEST_DENSE_ORDER:
        dense = math.inf
    # A factor of order n with f entries takes at least f^2 / 2n multiplications.
    limit = min(budget, 4 * dense, _MOST_FILL**2 / (2 * sum(matrix.shape)))
    enough = max(min(_NOT_WORTH_ESTIMATING, budget), min(limit / 2, 2e4 * matrix.nnz))
    if worst + forming / 2 <= enough or factor_operations(matrix, enough, limit) < math.inf:
        sparse = SparseKKT(system)
        if dense >= worst + forming / 2 or sparse.ldl.operations <= dense:
            return sparse
    return DenseKKT(system) if dense <= budget else None


def _mostly_full(system: System) -> bool:
    return bool(system.matrix.nnz > _DENSE_SHARE * system.rows * system.size)
