"""Quadratic functions, whose proximal map is one linear solve."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    FloatArray,
    Matrix,
    MatrixLike,
    Shape,
    as_floats,
    as_matrix,
    as_row_values,
)
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra._linalg.factorisations import SparseLDL
from pierra._linalg.matrices import as_semidefinite, dense
from pierra.functions._smooth import (
    LARGEST_DENSIFIED,
    AbstractSmoothFunction,
    smaller_gram,
    squared_norm,
)

# A method's step, the one before it, and the step with which the loop checks an answer.
_STEPS_KEPT = 3


class _Resolvent:
    """Solves (I + step H) y = x for a semidefinite H."""

    def __init__(self, hessian: Matrix) -> None:
        self._hessian = hessian
        self._factors: dict[float, SparseLDL] = {}
        self._vectors: FloatArray | None = None
        if not sp.issparse(hessian) or hessian.shape[0] <= LARGEST_DENSIFIED:
            # One eigendecomposition serves every step.
            values, self._vectors = np.linalg.eigh(dense(hessian))
            self._values, self._hessian = np.maximum(values, 0), None

    def __call__(self, x: FloatArray, step: float) -> FloatArray:
        if self._vectors is not None:
            return self._vectors @ ((x @ self._vectors) / (1 + step * self._values))
        factor = self._factors.pop(step, None)
        if factor is None:
            factor = SparseLDL(sp.eye_array(len(x)) + step * self._hessian)
        self._factors[step] = factor
        if len(self._factors) > _STEPS_KEPT:
            del self._factors[next(iter(self._factors))]
        return factor.solve(x)


class _AbstractQuadratic(AbstractSmoothFunction):
    affine_prox = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_resolvent"}


class LeastSquares(_AbstractQuadratic, kind="least-squares"):
    """|Ax - b|^2 / 2, with A dense or sparse. It is factorised on first use, where it is used."""

    def __init__(
        self, A: MatrixLike, b: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.A = as_matrix(A, f"{self.label}: A")
        self.b = as_row_values(b, f"{self.label}: b", self.A.shape[0])
        self._adjoint_b = self.A.T @ self.b

    @property
    def shape(self) -> Shape:
        return (self.A.shape[1],)

    @functools.cached_property
    def lipschitz(self) -> float:
        return squared_norm(self.A)

    @functools.cached_property
    def _resolvent(self) -> _Resolvent:
        return _Resolvent(smaller_gram(self.A))

    def cost(self, shape: Shape) -> float:
        return 10.0 * self.A.nnz if sp.issparse(self.A) else min(self.A.shape) * self.A.shape[1]

    def value(self, x: FloatArray) -> float:
        residual = self.A @ x.ravel() - self.b
        return float(residual @ residual) / 2

    def gradient(self, x: FloatArray) -> FloatArray:
        return (self.A.T @ (self.A @ x.ravel() - self.b)).reshape(x.shape)

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        rows, columns = self.A.shape
        if columns <= rows:
            return self._resolvent(x.ravel() + step * self._adjoint_b, step).reshape(x.shape)
        residual = self._resolvent(self.A @ x.ravel() - self.b, step)
        return x - step * (self.A.T @ residual).reshape(x.shape)


class Quadratic(_AbstractQuadratic, kind="quadratic"):
    """x'Px / 2 + q'x, with P symmetric positive semidefinite, dense or sparse.

    Without P it is the linear function q'x. A scalar q serves for every entry.
    """

    def __init__(
        self,
        P: MatrixLike | None = None,
        q: ArrayLike = 0.0,
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.P = None if P is None else as_semidefinite(P, f"{self.label}: P")
        self.q = as_floats(q, f"{self.label}: q")
        if self.P is not None and self.q.ndim and self.q.size != self.P.shape[0]:
            raise InputError(
                f"{self.label}: q has shape {self.q.shape}, but P has shape {self.P.shape}"
            )

    @property
    def shape(self) -> Shape | None:
        return self.q.shape or (None if self.P is None else (self.P.shape[0],))

    @functools.cached_property
    def lipschitz(self) -> float:
        return 0.0 if self.P is None else math.sqrt(squared_norm(self.P))

    @functools.cached_property
    def _resolvent(self) -> _Resolvent:
        return _Resolvent(self.P)

    def cost(self, shape: Shape) -> float:
        entries = 0 if self.P is None else self.P.size
        return super().cost(shape) + (10.0 if sp.issparse(self.P) else 1.0) * entries

    def value(self, x: FloatArray) -> float:
        return float(x.ravel() @ (self.gradient(x).ravel() + self.q.ravel())) / 2

    def gradient(self, x: FloatArray) -> FloatArray:
        curved = np.zeros(x.size) if self.P is None else self.P @ x.ravel()
        return (curved + self.q.ravel()).reshape(x.shape)

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        moved = x.ravel() - step * self.q.ravel()
        return (moved if self.P is None else self._resolvent(moved, step)).reshape(x.shape)
