"""A set behind a linear map."""

import math
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._arrays import FloatArray, MatrixLike, Shape, as_matrix, norm
from pierra._errors import InputError
from pierra._term import Variables
from pierra.sets._base import AbstractSet
from pierra.sets._rows import AbstractRows, nearest_by_solving

_POWER_STEPS = 30
# Power iteration approaches the norm from below.
_NORM_MARGIN = 1.05


class Preimage(AbstractSet, kind="preimage"):
    """{x : Ax in target}, with A dense, sparse or, in process, a scipy LinearOperator.

    Methods use products with A and its transpose, and never invert it. The distance that `tol`
    bounds is that to the halfspace which separates x from the set, |r|^2 / |A'r| with
    r = Ax - P(Ax); for a single row it is the Euclidean distance. `image_shape` is the shape in
    which the target sees Ax, such as (k, k) for a PSDCone.
    """

    def __init__(
        self,
        A: MatrixLike,
        target: AbstractSet,
        *,
        image_shape: Shape | None = None,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.A = A if _is_operator(A) else as_matrix(A, f"{self.label}: A")
        if not isinstance(target, AbstractSet) or target.on is not None:
            raise InputError(f"{self.label}: target must be a set that acts on all of Ax")
        if isinstance(target, AbstractRows | Preimage):
            raise InputError(
                f"{self.label}: the target has a matrix of its own; multiply the two matrices"
            )
        self.target = target
        rows = self.A.shape[0]
        shape = np.atleast_1d(image_shape if image_shape is not None else rows)
        if shape.dtype.kind not in "iuf" or shape.ndim != 1 or shape.min(initial=1) < 1:
            raise InputError(f"{self.label}: image_shape must be positive whole numbers")
        self.image_shape = [int(length) for length in shape]
        if math.prod(self.image_shape) != rows:
            raise InputError(f"{self.label}: A has {rows} rows, not those of shape {image_shape}")
        target.check_shape(tuple(self.image_shape))
        self.convex, self.affine, self.cone = target.convex, target.affine, target.cone
        self.norm = self._norm_bound()

    @property
    def shape(self) -> Shape:
        return (self.A.shape[1],)

    def cost(self, shape: Shape) -> float:
        entries = self.A.nnz if sp.issparse(self.A) else math.prod(self.A.shape) / 2
        return 2.0 * entries + self.target.cost(tuple(self.image_shape))

    def image(self, x: FloatArray) -> FloatArray:
        return np.asarray(self.A @ x.ravel(), dtype=np.float64).reshape(self.image_shape)

    def pull_back(self, vector: FloatArray) -> FloatArray:
        return np.asarray(self.A.T @ vector.ravel(), dtype=np.float64)

    def magnitude(self, x: FloatArray) -> float:
        """The size of the terms summed in Ax, which bounds their rounding."""
        if _is_operator(self.A):
            return self.norm * norm(x)
        return norm(abs(self.A) @ np.abs(x.ravel()))

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return nearest_by_solving(self, x)

    def _norm_bound(self) -> float:
        vector = np.random.default_rng(0).standard_normal(self.shape)
        square = 0.0
        try:
            for _ in range(_POWER_STEPS):
                vector = self.pull_back(self.image(vector / norm(vector)))
                if (square := norm(vector)) == 0:
                    return 1.0
        except (NotImplementedError, TypeError) as error:
            raise InputError(f"{self.label}: the operator needs matvec and rmatvec") from error
        if not math.isfinite(square):
            raise InputError(f"{self.label}: products with A are not finite")
        return _NORM_MARGIN * math.sqrt(square)


def _is_operator(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse.linalg")
    return module is not None and isinstance(value, module.LinearOperator)
