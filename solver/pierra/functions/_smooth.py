"""What a smooth function adds to a proximal map."""

from abc import abstractmethod

import numpy as np

from pierra._base.arrays import FloatArray, Matrix
from pierra._base.term import AbstractFunction
from pierra._linalg.matrices import dense

# Up to this order, a dense eigendecomposition beats a sparse method.
LARGEST_DENSIFIED = 500


class AbstractSmoothFunction(AbstractFunction):
    """A function with a Lipschitz gradient.

    Attributes:
        affine_prox: It is quadratic, so its gradient and its proximal map are affine maps.
    """

    affine_prox: bool = False

    @abstractmethod
    def gradient(self, x: FloatArray) -> FloatArray:
        """The gradient at its own variables x, in their shape."""

    @property
    @abstractmethod
    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient."""


def smaller_gram(matrix: Matrix) -> Matrix:
    """A'A or AA', whichever is smaller. They share their nonzero eigenvalues."""
    rows, columns = matrix.shape
    return matrix.T @ matrix if columns <= rows else matrix @ matrix.T


def squared_norm(matrix: Matrix) -> float:
    """The square of the largest singular value."""
    if min(matrix.shape) <= LARGEST_DENSIFIED:
        return float(np.linalg.eigvalsh(dense(smaller_gram(matrix))).max(initial=0))
    if not abs(matrix).max():
        return 0.0
    from scipy.sparse.linalg import svds

    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, k=1, v0=start, return_singular_vectors=False)[0]) ** 2
