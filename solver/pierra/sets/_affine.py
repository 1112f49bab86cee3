"""The solutions of a linear system, dense or sparse, of any rank."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._arrays import (
    EPSILON,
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
from pierra._errors import InputError
from pierra._term import Variables
from pierra.sets._base import AbstractSet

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
        scales = 1 / np.where(norms > 0, norms, 1.0)
        unit_rows, unit_b = sp.diags_array(scales) @ self.A, scales * self.b
        self._used = abs(unit_rows).sum(axis=0) > 0
        self._system: _DenseSystem | _SparseSystem
        if sp.issparse(unit_rows) and np.prod(self.A.shape) > _LARGEST_DENSIFIED:
            self._system = _SparseSystem(unit_rows.tocsr(), unit_b)
        else:
            dense = unit_rows.toarray() if sp.issparse(unit_rows) else unit_rows
            self._system = _DenseSystem(dense, unit_b)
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

    def _require_solvable(self, rows: Matrix, b: FloatArray, zero_rows: Any) -> None:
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


class _DenseSystem:
    """An orthonormal basis of the row space, from a singular value decomposition."""

    def __init__(self, rows: FloatArray, b: FloatArray) -> None:
        used = rows.any(axis=0)
        left, values, right = np.linalg.svd(rows[:, used], full_matrices=False)
        rank = int((values > max(rows.shape) * EPSILON * largest(values)).sum())
        # Exact zeros, so that a huge variable which no row uses cannot leak in.
        self.basis = np.zeros((rank, rows.shape[1]))
        self.basis[:, used] = right[:rank]
        self.offsets = (b @ left[:, :rank]) / values[:rank]
        self.offsets += ((b - rows @ (self.offsets @ self.basis)) @ left[:, :rank]) / values[:rank]
        self.cost = float(self.basis.size)

    def excess(self, x: FloatArray) -> FloatArray:
        return (self.basis @ x - self.offsets) @ self.basis


class _SparseSystem:
    """A regularised saddle-point factorisation, whose bias iteration then removes."""

    _REGULARISATION = 1e-7
    _MOST_PASSES = 50

    def __init__(self, rows: Matrix, b: FloatArray) -> None:
        self.rows, self.b = rows, b
        self.cost = 60.0 * rows.nnz
        self._factor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factor": None}

    def excess(self, x: FloatArray) -> FloatArray:
        """The shortest d with A(x - d) = b, by conjugate residuals on the damped inverse."""
        residual = self.rows @ x - self.b
        excess = np.zeros_like(x)
        noise = EPSILON * (norm(self.b) + norm(abs(self.rows) @ np.abs(x)))
        directions: list[tuple[FloatArray, FloatArray]] = []
        while norm(residual) > noise and len(directions) < self._MOST_PASSES:
            move = self._damped_solve(residual)
            image = self.rows @ move
            for earlier_move, earlier_image in directions:
                overlap = image @ earlier_image
                move, image = move - overlap * earlier_move, image - overlap * earlier_image
            length = norm(image)
            if length <= 1e-7 * norm(residual):
                break  # what is left lies outside the range of A
            directions.append((move / length, image / length))
            gain = residual @ image / length**2
            excess += gain * move
            residual = residual - gain * image
        return excess

    def _damped_solve(self, residual: FloatArray) -> FloatArray:
        count, size = self.rows.shape
        damping = self._REGULARISATION
        if self._factor is None:
            from scipy.sparse.linalg import splu

            saddle = sp.block_array(
                [
                    [damping * sp.eye_array(size), self.rows.T],
                    [self.rows, -damping * sp.eye_array(count)],
                ],
                format="csc",
            )
            self._factor = splu(saddle)
        multipliers = self._factor.solve(np.concatenate([np.zeros(size), residual]))[size:]
        # Built from the rows, the move is normal to the set whatever the solve's error.
        return self.rows.T @ (multipliers / -damping)
