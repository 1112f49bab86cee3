"""Check and factorise the symmetric matrices of quadratic objectives."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._arrays import Matrix, MatrixLike, as_matrix
from pierra._errors import InputError

# Halves that were computed apart differ by no more, relative to the largest entry.
_ASYMMETRY = 1e-9
# Nor does rounding take an eigenvalue further below zero, once the diagonal is scaled to ones.
_INDEFINITENESS = 1e-8


def as_semidefinite(value: MatrixLike, what: str) -> Matrix:
    """A dense or sparse matrix that is symmetric and positive semidefinite but for rounding."""
    matrix = as_matrix(value, what)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}")
    peak = abs(matrix).max()
    if abs(matrix - matrix.T).max() > _ASYMMETRY * peak:
        raise InputError(f"{what} must be symmetric; give both of its triangles")
    matrix = as_matrix((matrix + matrix.T) / 2, what)
    floor = _INDEFINITENESS * np.maximum(matrix.diagonal(), _INDEFINITENESS * peak)
    if peak and not _is_definite(matrix + sp.diags_array(floor)):
        raise InputError(f"{what} must be positive semidefinite, but has a negative eigenvalue")
    return matrix


def factorised(matrix: Matrix) -> Any:
    """A sparse LDL' factorisation, with `solve`, of a definite or quasi-definite matrix."""
    import qdldl

    try:
        return qdldl.Solver(sp.csc_matrix(sp.triu(matrix)), upper=True)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the matrix is singular") from error


def _is_definite(matrix: Matrix) -> bool:
    try:
        if sp.issparse(matrix):
            return bool(
                (matrix.diagonal() > 0).all() and (factorised(matrix).factors()[1] > 0).all()
            )
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
