"""The smooth part of a two-set problem: f(w) = (Aw - b)'Q(Aw - b) / 2, for either Q."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import EPSILON, FloatArray, Matrix, norm
from pierra._linalg.conjugate_gradients import conjugate_gradients
from pierra._linalg.factorisations import Cholesky, DenseLU, SparseLU
from pierra._linalg.matrices import dense
from pierra._problem.term_slice import TermSlice
from pierra.sets._affine import Affine

_LEAST_RCOND = 1e-13  # a worse conditioned solve keeps under three digits
_MOST_GRADIENT_STEPS = 200  # bounds one subspace step; the outer iteration goes on from it
_LARGEST_EXACT_NORM = 100  # up to this order a dense eigendecomposition is quicker than Lanczos


class AbstractMisfit(ABC):
    """Points are flat. `lipschitz` is the gradient's constant."""

    lipschitz = 1.0

    def __init__(self, term_slice: TermSlice) -> None:
        self.term_slice = term_slice

    @abstractmethod
    def at(self, w: FloatArray) -> tuple[float, FloatArray]:
        """sqrt(2 f(w) / lipschitz), which is at most the distance to the set, and the gradient."""

    @abstractmethod
    def rows(self) -> tuple[Matrix, FloatArray] | None:
        """R and r with f(w) = |Rw - r|^2 / 2, if they are at hand."""

    def minimiser(self, w: FloatArray, span: Matrix) -> FloatArray:
        """A least point of f on w plus the span of some columns. The set must be affine."""
        if span.shape[1] == 0:
            return w
        rows, term = self.rows(), self.term_slice.term
        if rows is not None and not sp.issparse(rows[0]):
            matrix, target = rows
            return w + span @ _least_squares(_times(matrix, span), target - matrix @ w)
        if isinstance(term, Affine) and term.on is None and term.A.shape[0] == span.shape[1]:
            # A regular square system has one solution, whatever Q.
            matrix, target = term.A @ span, term.b - term.A @ w
            solve = square_solver(matrix)
            if solve and norm(matrix @ (move := solve(target)) - target) <= 1e-3 * norm(target):
                return w + span @ move
        return w + span @ self._by_conjugate_gradients(w, span)

    def _by_conjugate_gradients(self, w: FloatArray, span: Matrix) -> FloatArray:
        gradient = self.at(w)[1]
        # Differences of gradients keep their digits only over steps as long as the point.
        scale = norm(w) + norm(gradient) / self.lipschitz

        def hessian_times(direction: FloatArray) -> FloatArray:
            length = scale / norm(direction)
            return span.T @ (self.at(w + span @ (length * direction))[1] - gradient) / length

        return conjugate_gradients(
            hessian_times,
            -(span.T @ gradient),
            max_steps=_MOST_GRADIENT_STEPS,
            atol=4 * EPSILON * self.lipschitz * scale,
            least_curvature=64 * EPSILON * self.lipschitz,
        ).x


class Distance(AbstractMisfit):
    """Q = inverse(AA'): half the squared distance, which any set has."""

    def at(self, w: FloatArray) -> tuple[float, FloatArray]:
        gradient = w - nearest_on(self.term_slice, w)
        return norm(gradient), gradient

    def rows(self) -> tuple[Matrix, FloatArray] | None:
        term = self.term_slice.term
        return term.orthonormal_rows() if isinstance(term, Affine) and term.on is None else None


class Residual(AbstractMisfit):
    """Q = I: half the squared residual, which needs only products with A and A'."""

    def __init__(self, term_slice: TermSlice) -> None:
        super().__init__(term_slice)
        assert isinstance(term_slice.term, Affine)
        self._A, self._b = term_slice.term.A, term_slice.term.b
        self.lipschitz = _spectral_norm(self._A) ** 2 or 1.0

    def at(self, w: FloatArray) -> tuple[float, FloatArray]:
        residual = self._A @ w - self._b
        return norm(residual) / math.sqrt(self.lipschitz), residual @ self._A

    def rows(self) -> tuple[Matrix, FloatArray]:
        return self._A, self._b


def nearest_on(term_slice: TermSlice, w: FloatArray) -> FloatArray:
    """The projection of the flat whole variable."""
    if term_slice.term.on is None:
        return term_slice.prox(term_slice.own(w)).ravel()
    nearest = w.copy()
    nearest[term_slice.term.on] = term_slice.prox(term_slice.own(w))
    return nearest


def square_solver(matrix: Matrix) -> Callable[[FloatArray], FloatArray] | None:
    """The solve of an LU factorisation; None for a matrix that is seen to be singular."""
    from scipy.sparse.csgraph import structural_rank

    with contextlib.suppress(np.linalg.LinAlgError):
        if not sp.issparse(matrix):
            return DenseLU(matrix, by_columns=True, least_rcond=_LEAST_RCOND).solve
        if structural_rank(matrix := sp.csc_matrix(matrix)) == matrix.shape[0]:
            return SparseLU(matrix).solve
    return None


def _spectral_norm(matrix: Matrix) -> float:
    from scipy.sparse.linalg import svds

    if min(matrix.shape) <= _LARGEST_EXACT_NORM:
        gram = matrix @ matrix.T if matrix.shape[0] <= matrix.shape[1] else matrix.T @ matrix
        values = np.linalg.eigvalsh(dense(gram))
        return math.sqrt(values.max(initial=0.0))
    if not (matrix != 0).sum():
        return 0.0
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, k=1, tol=1e-2, v0=start, return_singular_vectors=False)[0])


def _times(matrix: FloatArray, span: Matrix) -> FloatArray:
    if span.nnz == span.shape[1]:  # coordinate axes, which need no transposed copy of the matrix
        return np.take(matrix, span.indices, axis=1)
    return matrix @ span


def _least_squares(matrix: FloatArray, target: FloatArray) -> FloatArray:
    """The shortest z that minimises |matrix z - target|, by the cheapest factors that are safe."""
    from scipy.linalg import lstsq

    count, size = matrix.shape
    if count == 0:
        return np.zeros(size)
    if count == size:
        if solve := square_solver(matrix):
            return solve(target)
    else:
        gram = (matrix.T @ matrix if count > size else matrix @ matrix.T).T
        with contextlib.suppress(np.linalg.LinAlgError):
            factor, z = Cholesky(gram, overwrite=True, least_rcond=_LEAST_RCOND), np.zeros(size)
            for _ in range(3):  # refinement recovers the digits that the Gram matrix lost
                miss = target - matrix @ z
                z += factor.solve(miss @ matrix) if count > size else factor.solve(miss) @ matrix
            return z
    return lstsq(matrix, target, _LEAST_RCOND, lapack_driver="gelsy", check_finite=False)[0]
