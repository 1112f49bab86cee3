"""Check and factorise the symmetric matrices of quadratic objectives."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import ROUNDING, FloatArray, Matrix, MatrixLike, as_matrix
from pierra._base.errors import InputError
from pierra._linalg.factorisations import Cholesky, SparseLDL

_ASYMMETRY = 1e-9  # what rounding may leave between the two triangles, beside the largest entry
_INDEFINITENESS = 1e-8  # how far below 0 it may take an eigenvalue, with a unit diagonal


def as_hessian(value: MatrixLike, what: str) -> Matrix:
    """A dense or sparse matrix made exactly symmetric, if it is so but for rounding."""
    matrix = as_matrix(value, what)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}")
    if abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise InputError(f"{what} must be symmetric; give both of its triangles")
    return as_matrix((matrix + matrix.T) / 2, what)


def as_semidefinite(value: MatrixLike, what: str) -> Matrix:
    """A Hessian with no eigenvalue below zero but for rounding."""
    matrix = as_hessian(value, what)
    peak = abs(matrix).max()
    floor = _INDEFINITENESS * np.maximum(matrix.diagonal(), _INDEFINITENESS * peak)
    try:
        definite_solver(matrix + sp.diags_array(floor if peak else floor + 1))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{what} must be positive semidefinite, but has a negative eigenvalue"
        ) from None
    return matrix


def definite_solver(matrix: Matrix) -> Callable[[Matrix], Matrix]:
    """Multiplication by the inverse. Raises LinAlgError unless the matrix is positive definite."""
    diagonal = matrix.diagonal()
    if (matrix != 0).sum() == np.count_nonzero(diagonal) and (diagonal > 0).all():
        inverse = sp.diags_array(1 / diagonal)
        return lambda right: inverse @ right
    if not sp.issparse(matrix):
        cholesky = Cholesky(matrix, lower=True)
        if (cholesky.triangle.diagonal() ** 2 > ROUNDING * diagonal).all():
            return lambda right: cholesky.solve(dense(right)) if min(right.shape) else dense(right)
    elif (diagonal > 0).all():
        ldl = SparseLDL(matrix)
        pivots, rows = ldl.pivots()
        if (pivots > ROUNDING * diagonal[rows]).all():
            return lambda right: ldl.solve(dense(right)) if min(right.shape) else right
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def dense(matrix: Matrix) -> FloatArray:
    return matrix.toarray() if sp.issparse(matrix) else matrix
