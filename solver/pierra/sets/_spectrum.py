"""The eigenpairs on one side of a threshold: all that a semidefinite projection needs."""

import contextlib
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, largest

# From this order up, leaving out needless eigenvectors saves more than the calls cost.
SMALLEST_PARTIAL = 100
# Up to this share of the spectrum, bisection is quicker than divide and conquer on all of it.
_FEW_EIGENVALUES = 1 / 20
# Sizes LAPACK's workspace, so that it can use its blocked routines.
_BLOCK = 64


class Side(NamedTuple):
    values: FloatArray
    vectors: FloatArray
    low: bool  # they lie below the floor


def one_side(matrix: FloatArray, floor: float) -> Side:
    """The eigenpairs below `floor` or those above it, whichever are cheaper to use."""
    if len(matrix) < SMALLEST_PARTIAL:
        return _chosen(*np.linalg.eigh(matrix), floor)
    from scipy.linalg import lapack

    order, shifted = len(matrix), matrix.copy().T
    shifted.flat[:: order + 1] -= floor
    # If Cholesky succeeds, no eigenvalue lies below the floor.
    if not lapack.dpotrf(shifted, lower=1, overwrite_a=1, clean=0)[1]:
        return Side(np.zeros(0), np.zeros((order, 0)), low=True)
    reflectors, diag, subdiag, scales, _ = lapack.dsytrd(matrix.T, lower=1, lwork=_BLOCK * order)
    side = _side_of_tridiagonal(diag, subdiag, floor)
    if side.values.size:
        # Only this side's vectors are taken back from the tridiagonal form.
        space = _BLOCK * (order + _BLOCK + 1)
        transformed = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, side.vectors[1:], space)
        side.vectors[1:] = transformed[0]
    return side


def _side_of_tridiagonal(diag: FloatArray, subdiag: FloatArray, floor: float) -> Side:
    from scipy.linalg import eigh_tridiagonal

    order, below = diag.size, _count_below(diag, subdiag, floor)
    if 0 < min(below, order - below) <= _FEW_EIGENVALUES * order:
        low = below < order - below
        wanted = (0, below - 1) if low else (below, order - 1)
        # Bisection squares the entries without scaling them, and may fail inside a cluster.
        unit = max(largest(diag), largest(subdiag))
        with contextlib.suppress(np.linalg.LinAlgError):
            values, vectors = eigh_tridiagonal(
                diag / unit, subdiag / unit, False, "i", wanted, check_finite=False
            )
            return Side(values * unit, vectors, low)
    values, vectors = eigh_tridiagonal(diag, subdiag, check_finite=False, lapack_driver="stevd")
    return _chosen(values, vectors, floor)


def _chosen(values: FloatArray, vectors: FloatArray, floor: float) -> Side:
    """The low side if it has fewer eigenvalues and none so large that it causes cancellation."""
    below = values < floor
    low = bool(2 * below.sum() <= values.size and -values[0] <= values[-1])
    kept = below if low else ~below
    return Side(values[kept], vectors[:, kept], low)


def _count_below(diag: FloatArray, subdiag: FloatArray, floor: float) -> int:
    """The Sturm count: T has as many eigenvalues below f as T - fI has negative LDL' pivots."""
    count, pivot = 0, 1.0
    for entry, coupling in zip((diag - floor).tolist(), [0.0, *subdiag.tolist()], strict=True):
        pivot = (entry - coupling * (coupling / pivot)) or 1e-300
        count += pivot < 0
    return count
