"""The nearest correlation matrix (Higham, 2002)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, as_floats, as_mask, as_number, frozen, largest
from pierra._base.errors import InputError
from pierra._base.tables import in_order_of, labelled, split_labels
from pierra._problem.problem import Problem
from pierra.models._base import AbstractModel
from pierra.sets import FixedEntries, PSDCone

# The relative asymmetry allowed: the two triangles may have been computed in single precision.
_ASYMMETRY = 1e-6


def nearest_correlation(
    G: ArrayLike,
    fixed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    min_eigenvalue: float = 0.0,
    *,
    labels: list[str] | None = None,
) -> Problem:
    """The correlation matrix nearest to G. It is exactly symmetric, with an exact unit diagonal.

    Args:
        G: A symmetric matrix. A pandas frame gives a frame as `result.answer`.
        fixed: A mask of the entries that must keep their value exactly; one triangle will do.
        weights: A positive matrix W, for the distance sqrt(sum(W * (X - G)**2)), or a vector w
            with one weight a variable, for W[i, j] = w[i] * w[j].
        min_eigenvalue: A floor from 0 to 1. Above 0, the answer is positive definite.
        labels: Names of the variables, which the answer then carries.
    """
    return NearestCorrelation(G, fixed, weights, min_eigenvalue, labels=labels).problem()


def as_symmetric(value: ArrayLike, what: str) -> FloatArray:
    """A square matrix made exactly symmetric, provided that it is symmetric up to rounding."""
    matrix = as_floats(value, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}")
    differences = np.abs(matrix - matrix.T)
    if differences.max() > _ASYMMETRY * largest(matrix):
        i, j = np.unravel_index(differences.argmax(), matrix.shape)
        raise InputError(
            f"{what} must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} "
            f"and [{j}, {i}] is {matrix[j, i]:g}"
        )
    return frozen((matrix + matrix.T) / 2)


class NearestCorrelation(AbstractModel, kind="correlation"):
    """The correlation matrix nearest to G."""

    def __init__(
        self,
        G: ArrayLike,
        fixed: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        min_eigenvalue: float = 0.0,
        *,
        labels: list[str] | None = None,
    ) -> None:
        values, self.labels = split_labels(G, labels, "G")
        self.G = as_symmetric(values, "G")
        self.min_eigenvalue = as_number(min_eigenvalue, "min_eigenvalue", least=0, most=1)
        fixed = in_order_of(self.labels, fixed, "fixed")
        self.fixed = None if fixed is None else as_mask(fixed, "fixed")
        weights = in_order_of(self.labels, weights, "weights")
        self.weights = None if weights is None else as_floats(weights, "weights")
        shape = self.G.shape
        if self.fixed is not None and self.fixed.shape != shape:
            raise InputError(f"fixed has shape {self.fixed.shape}, but G has shape {shape}")
        if self.weights is not None:
            if self.weights.shape not in (shape, shape[:1]):
                raise InputError(f"weights has shape {self.weights.shape}, but G has shape {shape}")
            if (self.weights <= 0).any():
                raise InputError(f"weights must be positive, but one is {self.weights.min():g}")
        self._kept = np.zeros(shape, bool) if self.fixed is None else self.fixed | self.fixed.T
        np.fill_diagonal(self._kept, False)

    def formulate(self) -> Problem:
        weights = self.weights
        if weights is not None:
            is_vector = weights.ndim == 1
            weights = np.outer(weights, weights) if is_vector else as_symmetric(weights, "weights")
        diagonal = np.eye(len(self.G), dtype=bool)
        name = "unit diagonal and fixed entries" if self._kept.any() else "unit diagonal"
        sets = [
            PSDCone(self.min_eigenvalue, name="positive semidefinite"),
            FixedEntries(self._kept | diagonal, np.where(diagonal, 1.0, self.G), name=name),
        ]
        return Problem(sets, nearest_to=self.G, weights=weights)

    def finish(self, x: FloatArray) -> FloatArray:
        matrix = (x + x.T) / 2
        floor = self.min_eigenvalue
        if self._kept.any():
            matrix[self._kept] = self.G[self._kept]
        else:
            # A diagonal scaling of X - floor * I keeps it semidefinite, where overwriting may not.
            spare = matrix.diagonal() - floor
            if (spare > 0).all():
                scales = np.sqrt((1 - floor) / spare)
                matrix *= np.outer(scales, scales)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def accepts(self, x: FloatArray, tol: float) -> bool:
        exact = (x == x.T).all() and (x.diagonal() == 1).all()
        if not (exact and (x[self._kept] == self.G[self._kept]).all()):
            return False
        if self.min_eigenvalue == 0:
            return True
        try:
            # With min_eigenvalue below tol, a matrix within tol of the cone may be indefinite.
            np.linalg.cholesky(x - self.min_eigenvalue / 2 * np.eye(len(x)))
        except np.linalg.LinAlgError:
            return False
        return True

    def decode(self, x: FloatArray) -> Any:
        return labelled(x, self.labels)
