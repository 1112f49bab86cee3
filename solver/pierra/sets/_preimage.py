"""A set behind a linear map."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import (
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    MatrixLike,
    Shape,
    as_matrix,
    largest,
    norm,
    row_norms,
)
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet
from pierra.sets._cut_distance import distance_by_cuts
from pierra.sets._entries import Entrywise
from pierra.sets._rows import nearest_by_solving

# Enough to come within the margin below of the norm.
_POWER_STEPS = 30
# Enough for a well-conditioned map. On any other, cutting planes measure the distance.
_LSQR_STEPS = 30
# Power iteration approaches the norm from below.
_NORM_MARGIN = 1.05


class Preimage(AbstractSet, kind="preimage"):
    """{x : Ax in target}, with A dense, sparse or, in process, a scipy LinearOperator.

    Methods use products with A and its transpose, and never invert it, so the distance that `tol`
    bounds is measured by cutting planes. With a matrix and a box or fixed entries, each row counts
    as a set instead. `image_shape` is the shape in which the target sees Ax, such as (k, k) for a
    PSDCone.

    Attributes:
        row_norms: In the image's shape, where each row of A is a constraint of its own.
        stretch: Dividing the image by this gives a map of norm at most 1.
    """

    _has_closed_form = False
    _projects_directly = False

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
        self.is_operator = _is_operator(A)
        self.A = A if self.is_operator else as_matrix(A, f"{self.label}: A")
        if not isinstance(target, AbstractSet) or target.on is not None:
            raise InputError(f"{self.label}: target must be a set that acts on all of Ax")
        if not target._has_closed_form:
            raise InputError(
                f"{self.label}: the target has a matrix of its own; multiply the two matrices"
            )
        self.target = target
        rows = self.A.shape[0]
        if rows == 0:
            raise InputError(f"{self.label}: A has no rows")
        shape = np.atleast_1d(image_shape if image_shape is not None else rows)
        if shape.dtype.kind not in "iuf" or shape.ndim != 1 or shape.min(initial=1) < 1:
            raise InputError(f"{self.label}: image_shape must be positive whole numbers")
        self.image_shape = [int(length) for length in shape]
        if math.prod(self.image_shape) != rows:
            raise InputError(f"{self.label}: A has {rows} rows, not those of shape {image_shape}")
        target.check_shape(tuple(self.image_shape))
        self.convex, self.affine, self.cone = target.convex, target.affine, target.cone
        self.norm = self._norm_bound(1.0)
        self.row_norms: FloatArray | None = None
        self.stretch: FloatArray | float = self.norm
        if isinstance(target, Entrywise) and not self.is_operator:
            self.row_norms = row_norms(self.A).reshape(self.image_shape)
            units = np.where(self.row_norms > 0, self.row_norms, 1.0)
            self.stretch = units * self._norm_bound(units)
        self._stretch = self.stretch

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

    def magnitudes(self, x: FloatArray) -> FloatArray:
        """The size of the terms summed in each entry of Ax, which bounds its rounding."""
        if self.is_operator:
            return np.full(self.image_shape, self.norm * norm(x) / math.sqrt(self.A.shape[0]))
        return np.reshape(abs(self.A) @ np.abs(x.ravel()), self.image_shape)

    def distance(
        self, x: FloatArray, project: Callable[[FloatArray], FloatArray], tol: float
    ) -> tuple[float, float]:
        """A bound on the distance of x, and the part of it that is put down to rounding.

        `project` is the target's projection. The bound is infinite if the set is empty.
        """
        magnitudes = self.magnitudes(x)

        def excess_at(point: FloatArray) -> tuple[FloatArray, FloatArray]:
            # Rounding may leave an excess with no slope, which would say that the set is empty.
            image = self.image(point)
            excess, noise = image - project(image), ROUNDING * (np.abs(image) + magnitudes)
            by_row = self.row_norms is not None
            real = np.abs(excess) > noise if by_row else norm(excess) > norm(noise)
            return excess * real, excess - excess * real

        def separate(point: FloatArray) -> tuple[FloatArray, float] | None:
            excess = excess_at(point)[0]
            return self._halfspace(excess) if excess.any() else None

        excess, rounded = excess_at(x)
        bound = self._halfspace(excess)[1] if excess.any() else 0.0
        if self.row_norms is not None:
            missed = excess != 0
            with np.errstate(divide="ignore"):
                bound = max(bound, largest(excess[missed] / self.row_norms[missed]))
        elif self.convex and 0 < bound <= tol:
            flat = x.ravel()
            moves = self._likely_moves(flat, excess, tol)
            if all(excess_at(flat - move)[0].any() for move in moves):
                bound = max(bound, distance_by_cuts(separate, flat, tol))
        return bound, norm(rounded / self.stretch)

    @property
    def _in_image(self) -> AbstractSet:
        return self.target

    def _image(self, x: FloatArray) -> FloatArray:
        return self.image(x)

    def _adjoint(self, normal: FloatArray) -> FloatArray:
        return self.pull_back(normal)

    def _has_normals_like(self, vector: FloatArray, rows: IntArray | None, variables: int) -> bool:
        return rows is None and vector.size == self.A.shape[0]

    def _measure(
        self, x: FloatArray, project: Callable[[FloatArray], FloatArray], tol: float
    ) -> tuple[float, bool]:
        distance, rounding = self.distance(x, project, tol)
        return max(distance, rounding), distance <= tol

    def _is_active_at(
        self, x: FloatArray, point: FloatArray, normal: FloatArray, coupled: BoolArray, tol: float
    ) -> bool:
        image, noise = self.image(x), 2 * ROUNDING * self.magnitudes(x)
        gaps = np.abs(image - point)
        if self.row_norms is not None:
            return bool((gaps <= np.maximum(tol * self.row_norms, noise)).all())
        # Where A' shrinks the normal, a small gap in the image is a wide one in the variables.
        allowed = max(tol * norm(self.pull_back(normal)), float(np.vdot(np.abs(normal), noise)))
        if not abs(np.vdot(normal, point - image)) <= allowed:
            return False
        return norm(gaps) <= max(tol * self.norm, 2 * ROUNDING * norm(image[coupled]))

    def _likely_moves(self, x: FloatArray, excess: FloatArray, tol: float) -> Iterator[FloatArray]:
        """Moves no longer than `tol` that often show a point of the set, sparing the cuts."""
        # A norm ball holds the origin, and one of differences holds every constant vector.
        for outward in (x, x - x.mean()):
            if length := norm(outward):
                yield outward * (tol / length)
        # Under a well-conditioned map, the excess can be undone.
        if norm(move := self._least_squares(excess)) <= tol:
            yield move

    def _least_squares(self, image: FloatArray) -> FloatArray:
        from scipy.sparse.linalg import lsqr

        length = norm(image)
        unit = image.ravel() / length
        return length * lsqr(self.A, unit, atol=ROUNDING, btol=ROUNDING, iter_lim=_LSQR_STEPS)[0]

    def _halfspace(self, excess: FloatArray) -> tuple[FloatArray, float]:
        """The unit normal and the depth of the halfspace that a nonzero Ax - P(Ax) gives."""
        length, normal = norm(excess), self.pull_back(excess)
        slope = norm(normal)
        return (normal / slope, length * (length / slope)) if slope else (normal, math.inf)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return nearest_by_solving(self, x)

    def _norm_bound(self, units: FloatArray | float) -> float:
        vector = np.random.default_rng(0).standard_normal(self.shape)
        square = 0.0
        try:
            for _ in range(_POWER_STEPS):
                vector = self.pull_back(self.image(vector / norm(vector)) / units / units)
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
