"""Factorised linear systems with unit rows. Each gives the shortest d with A(x - d) = b."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import EPSILON, FloatArray, Matrix, largest, norm
from pierra._linalg.factorisations import Cholesky, SparseLDL, SparseLU

# Two passes of Cholesky QR are as good as Householder's while the Gram matrix is this regular.
_LEAST_GRAM_RCOND = 1e-13
_ORTHOGONALITY = 32 * EPSILON  # a basis this near orthonormal needs no second pass
# A block of rows this large is still in the cache for its second product.
_BLOCK_BYTES = 1 << 19
_LARGEST_UNBLOCKED_BYTES = 16 << 20  # a basis this small stays in the cache whole

_MOST_PASSES = 50  # each pass stores two vectors
_FEW_PASSES = 4  # a factorisation that needs no more ends the search for a better one
_LEAST_PIVOT = 1e-8  # about sqrt(epsilon): a smaller pivot of unit rows suggests dependent ones
_SKEW = 1e-12  # a projection this near orthogonal is exact but for rounding
# The Gram matrix is formed if that takes at most this many products for each entry of A.
_MOST_GRAM_WORK = 30


class DenseSystem:
    """The same equations with orthonormal rows: basis @ x = offsets."""

    def __init__(self, rows: FloatArray, b: FloatArray) -> None:
        self.basis, solve = _by_cholesky(rows) or _by_singular_values(rows)
        self.full_rank = len(self.basis) == len(rows)
        self.offsets = solve(b)
        self.offsets += solve(b - rows @ (self.offsets @ self.basis))
        self.cost = float(self.basis.size)

    def excess(self, x: FloatArray) -> FloatArray:
        if self.basis.nbytes <= _LARGEST_UNBLOCKED_BYTES:
            return (self.basis @ x - self.offsets) @ self.basis
        excess, height = np.zeros_like(x), max(8, _BLOCK_BYTES // x.nbytes // 4 * 4)
        for first in range(0, len(self.basis), height):
            block = self.basis[first : first + height]
            excess += (block @ x - self.offsets[first : first + height]) @ block
        return excess


_Orthonormal = tuple[FloatArray, Callable[[FloatArray], FloatArray]]


def _by_cholesky(rows: FloatArray) -> _Orthonormal | None:
    """A basis of independent rows, and the map that takes them to it; None if they are not."""
    from scipy.linalg import blas, solve_triangular

    if not 0 < len(rows) <= rows.shape[1]:
        return None
    basis, factors = rows, list[FloatArray]()
    probe = np.random.default_rng(0).standard_normal(len(rows))
    for _ in range(2):
        try:
            gram = (basis @ basis.T).T
            upper = Cholesky(gram, overwrite=True, least_rcond=_LEAST_GRAM_RCOND).triangle
        except np.linalg.LinAlgError:
            return None
        basis = blas.dtrsm(1.0, upper, basis.T, side=1, overwrite_b=basis is not rows).T
        factors.append(upper)
        if norm(basis @ (probe @ basis) - probe) <= _ORTHOGONALITY * norm(probe):
            break

    def solve(b: FloatArray) -> FloatArray:
        for upper in factors:
            b = solve_triangular(upper, b, trans="T", check_finite=False)
        return b

    return basis, solve


def _by_singular_values(rows: FloatArray) -> _Orthonormal:
    used = rows.any(axis=0)
    left, values, right = np.linalg.svd(rows[:, used], full_matrices=False)
    rank = int((values > max(rows.shape) * EPSILON * largest(values)).sum())
    # Exact zeros, so that a huge variable which no row uses cannot leak in.
    basis = np.zeros((rank, rows.shape[1]))
    basis[:, used] = right[:rank]
    return basis, lambda b: (b @ left[:, :rank]) / values[:rank]


class _Form(Enum):
    GRAM = auto()  # LDL' of AA'
    KKT = auto()  # LDL' of [I A'; A 0], where AA' would fill in
    PIVOTED = auto()  # LU of the same


class _Recipe(NamedTuple):
    """A way to apply the inverse of AA' + ridge * I."""

    form: _Form
    ridge: float


class SparseSystem:
    """A factorisation, regularised if need be, as the preconditioner of conjugate residuals.

    Symmetric factors without pivoting are the fastest but can be unstable, so each is tried on
    a random residual before it is trusted.
    """

    full_rank = False  # not known

    def __init__(self, rows: Matrix, b: FloatArray) -> None:
        self.rows, self.b = rows, b
        self._columns, self._sizes = rows.T.tocsr(), abs(rows)
        self._solve: Callable[[FloatArray], FloatArray] | None = None
        self.cost = 0.0
        self._choose_recipe()
        # Drop the part of b outside A's range, which 1 / ridge would magnify in every projection.
        reached = rows @ -self.excess(np.zeros(rows.shape[1]))
        if norm(reached - b) > 16 * EPSILON * norm(b):
            self.b = reached

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solve": None}

    def excess(self, x: FloatArray) -> FloatArray:
        if self._solve is None:
            self._factorise(self._recipe)
        noise = 2 * EPSILON * (norm(self.b) + norm(self._sizes @ np.abs(x)))
        return self._shortest(self.rows @ x - self.b, noise)[0]

    def _recipes(self) -> Iterator[_Recipe]:
        heights = np.diff(self._columns.indptr).astype(np.float64)
        if heights @ heights <= _MOST_GRAM_WORK * self.rows.nnz:
            yield from (_Recipe(_Form.GRAM, 0.0), _Recipe(_Form.GRAM, 1e-14))
        else:
            yield from (_Recipe(_Form.KKT, ridge) for ridge in (0.0, 1e-12, 1e-8))
        yield from (_Recipe(_Form.PIVOTED, ridge) for ridge in (1e-16, 1e-22, 1e-28))

    def _choose_recipe(self) -> None:
        point = np.random.default_rng(0).standard_normal(self.rows.shape[1])
        residual, noise = self.rows @ point, 2 * EPSILON * norm(self._sizes @ np.abs(point))
        tried = []
        for recipe in self._recipes():
            try:
                self._factorise(recipe)
            except np.linalg.LinAlgError:  # a zero pivot
                continue
            with np.errstate(all="ignore"):
                excess, passes = self._shortest(residual, noise)
                # The projection of a point on the rows' span is orthogonal to what it leaves.
                skew = abs(excess @ (point - excess)) / norm(point) ** 2
                miss = norm(self.rows @ excess - residual)
            if np.isfinite(miss + skew):
                score = (max(miss, 8 * noise), max(skew, _SKEW), passes)
                tried.append((score, recipe))
                if score <= (8 * noise, _SKEW, _FEW_PASSES):
                    break
        score, self._recipe = min(tried)
        if self._recipe != recipe:
            self._factorise(self._recipe)
        self.cost *= max(score[-1], 1)

    def _factorise(self, recipe: _Recipe) -> None:
        count, size = self.rows.shape
        factor: SparseLDL | SparseLU
        if recipe.form is _Form.GRAM:
            matrix = self.rows @ self._columns + recipe.ridge * sp.eye_array(count)
            factor = _symmetric_factor(matrix, recipe.ridge)
            self._solve = factor.solve
        else:
            # Pivoting is most accurate with a first block near the least singular value.
            scale = recipe.ridge**0.5 if recipe.form is _Form.PIVOTED else 1.0
            # QDLDL wants every diagonal entry stored.
            corner = -max(recipe.ridge / scale, 1e-30) * sp.eye_array(count)
            blocks = [[scale * sp.eye_array(size), self._columns], [self.rows, corner]]
            matrix = sp.block_array(blocks, format="csc")
            pivoted = recipe.form is _Form.PIVOTED
            factor = SparseLU(matrix) if pivoted else _symmetric_factor(matrix, recipe.ridge)
            solve, zeros = factor.solve, np.zeros(size)
            self._solve = lambda residual: solve(np.concatenate([zeros, residual]))[size:] / -scale
        self.cost = 2.0 * factor.entries + 6.0 * self.rows.nnz

    def _shortest(self, residual: FloatArray, noise: float) -> tuple[FloatArray, int]:
        """The shortest d with Ad = residual, by conjugate residuals, and the passes it took."""
        assert self._solve is not None
        excess, remaining = np.zeros(self.rows.shape[1]), norm(residual)
        directions: list[tuple[FloatArray, FloatArray]] = []
        while remaining > noise and len(directions) < _MOST_PASSES:
            # Built from the rows, the move is normal to the set whatever the solve's error.
            move = self._columns @ self._solve(residual)
            image = self.rows @ move
            fresh = norm(image)
            for earlier_move, earlier_image in directions:
                overlap = image @ earlier_image
                move -= overlap * earlier_move
                image -= overlap * earlier_image
            length = norm(image)
            if not length > 1e-7 * fresh or abs(residual @ image) <= 1e-6 * length * remaining:
                break  # what is left lies outside the range of A
            move /= length
            image /= length
            directions.append((move, image))
            gain = residual @ image
            excess += gain * move
            residual = residual - gain * image
            remaining = norm(residual)
        return excess, len(directions)


def _symmetric_factor(matrix: Matrix, ridge: float) -> SparseLDL:
    if not matrix.diagonal().all():
        raise np.linalg.LinAlgError("a row is zero")
    factor = SparseLDL(matrix)
    if ridge == 0 and not np.abs(factor.pivots()[0]).min() > _LEAST_PIVOT:
        raise np.linalg.LinAlgError("a pivot is too small to go without regularisation")
    return factor
