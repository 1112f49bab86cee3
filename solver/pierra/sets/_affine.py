"""The solutions of a linear system, dense or sparse, of any rank."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    ROUNDING,
    BoolArray,
    FloatArray,
    Matrix,
    MatrixLike,
    Shape,
    as_matrix,
    as_row_values,
    largest,
    norm,
    row_norms,
)
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra._base.threads import blas_threads
from pierra.sets._base import AbstractSet
from pierra.sets._systems import DenseSystem, SparseSystem

# Entries up to which dense products beat a sparse solve and its overhead.
_LARGEST_DENSIFIED = 250_000
# Right-hand sides computed in floating point, or printed to twelve digits, agree this well.
_CONSISTENCY = 1e-10


class Affine(AbstractSet, kind="affine"):
    """{x : Ax = b}. Rows may be dependent; rows that contradict each other are refused.

    A is factorised once, here. For a system too large for that, or for a certificate that it
    has no solution, use `Polyhedron(A, b, b)`.
    """

    convex = True
    affine = True
    manifold = True

    def __init__(
        self, A: MatrixLike, b: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.A = as_matrix(A, f"{self.label}: A")
        self.b = as_row_values(b, f"{self.label}: b", self.A.shape[0])
        self.cone = not self.b.any()
        norms = row_norms(self.A)
        scales = self._scales = 1 / np.where(norms > 0, norms, 1.0)
        unit_b = scales * self.b
        if not sp.issparse(self.A):
            unit_rows = self.A * scales[:, None]
        else:
            unit_rows = (sp.diags_array(scales) @ self.A).tocsr()
            if np.prod(self.A.shape) <= _LARGEST_DENSIFIED:
                unit_rows = unit_rows.toarray()
        self._used = (unit_rows != 0).sum(axis=0) > 0
        system = SparseSystem if sp.issparse(unit_rows) else DenseSystem
        # One thread, so that the factors have the same bits wherever they are made.
        with blas_threads(1):
            self._system: DenseSystem | SparseSystem = system(unit_rows, unit_b)
            if not self._system.full_rank:
                self._require_solvable(unit_rows, unit_b, norms == 0)

    @property
    def shape(self) -> Shape:
        return (self.A.shape[1],)

    def cost(self, shape: Shape) -> float:
        return self._system.cost

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return x - self._system.excess(x.ravel()).reshape(x.shape)

    def coupled(self, normal: FloatArray) -> BoolArray:
        return self._used.reshape(normal.shape)

    def _measure(
        self, x: FloatArray, project: Callable[[FloatArray], FloatArray], tol: float
    ) -> tuple[float, bool]:
        nearest = project(x)
        distance, inside = super()._measure(x, lambda _: nearest, tol)
        miss = self.disagreement(nearest)
        return (max(distance, miss), False) if miss > tol else (distance, inside)

    def disagreement(self, nearest: FloatArray) -> float:
        """How far a projected point misses the worst row, if by more than rounding.

        Dependent rows that nearly agree are accepted, and the projection is on their best fit.
        """
        if self._system.full_rank:
            return 0.0
        flat = nearest.ravel()
        miss = largest((self.A @ flat - self.b) * self._scales)
        return miss if miss > ROUNDING * norm(flat[self._used]) else 0.0

    def orthonormal_rows(self) -> tuple[FloatArray, FloatArray] | None:
        """The same equations with orthonormal rows, unless they are kept sparse."""
        system = self._system
        return (system.basis, system.offsets) if isinstance(system, DenseSystem) else None

    def _require_solvable(self, rows: Matrix, b: FloatArray, zero_rows: BoolArray) -> None:
        closest = self.nearest_point(np.zeros(self.shape))
        misses = np.abs(rows @ closest - b)
        allowed = _CONSISTENCY * (abs(rows) @ np.abs(closest) + np.abs(b)) + ROUNDING * largest(b)
        wrong = np.flatnonzero((misses > allowed) | (zero_rows & (b != 0)))
        if wrong.size:
            listed = ", ".join(map(str, wrong[:8])) + (", ..." if wrong.size > 8 else "")
            raise InputError(
                f"{self.label} is empty: no x satisfies all its equations (see row {listed}; the "
                f"best fit misses by {misses.max():.3g}); Polyhedron(A, b, b) allows a tolerance "
                "and gives a certificate"
            )
