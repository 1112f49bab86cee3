"""What a set is."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, as_floats, norm
from pierra._base.term import AbstractTerm


class _ConvexIfAffine:
    """The default of `convex`. Unlike a property, it gives way to a value set on an instance."""

    def __get__(self, instance: Any, owner: Any) -> bool:
        return (owner if instance is None else instance).affine


class AbstractSet(AbstractTerm):
    """A closed set with a Euclidean projection.

    A subclass implements `nearest_point` and states its traits, which decide what methods may
    be used and what a result may claim. Only a convex set can be part of a proof.

    Attributes:
        convex: It holds the segment between any two of its points.
        affine: It holds the line through any two of its points, and so is convex too.
        manifold: It is smooth, and its normals come in opposite pairs.
    """

    convex: bool = cast(bool, _ConvexIfAffine())
    affine: bool = False
    manifold: bool = False
    # Programs may read these two, but no method does.
    cone: bool = False
    union_convex: bool = False

    @abstractmethod
    def nearest_point(self, x: FloatArray) -> FloatArray:
        """A nearest point to the set's own variables x, in their shape. Never writes to x."""

    def project(self, x: ArrayLike) -> FloatArray:
        """The point of the set nearest to the whole variable x, as a new array."""
        point = as_floats(x, "x")
        term = self.bound(point.shape)
        if term.on is None:
            return np.array(term.nearest_point(np.atleast_1d(point))).reshape(point.shape)
        result = point.copy()
        result.flat[term.on] = term.nearest_point(point.ravel()[term.on])
        return result

    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        return self.nearest_point(x)

    def coupled(self, normal: FloatArray) -> BoolArray:
        """The variables whose size bears on the rounding of this normal."""
        return np.ones(normal.shape, dtype=bool)

    def within_rounding(self, x: FloatArray, nearest: FloatArray, tol: float) -> bool:
        """Whether rounding in the set's own variables explains a distance above `tol`."""
        return norm(x - nearest) <= ROUNDING * norm(x[self.coupled(x - nearest)])

    def _measure(
        self, x: FloatArray, project: Callable[[FloatArray], FloatArray], tol: float
    ) -> tuple[float, bool]:
        """The distance of its own variables x, and whether that is within `tol` or rounding.

        `project` is the projection on `_in_image`, with its failures named.
        """
        nearest = project(x)
        distance = 0.0 if nearest is x else norm(x - nearest)
        return distance, distance <= tol or self.within_rounding(x, nearest, tol)

    def _is_active_at(
        self, x: FloatArray, point: FloatArray, normal: FloatArray, coupled: BoolArray, tol: float
    ) -> bool:
        """Complementarity: whether a normal's point is within `tol` of x, or x's rounding."""
        return norm(x - point) <= max(tol, 2 * ROUNDING * norm(x[coupled]))
