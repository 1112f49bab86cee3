"""The distance to a convex set that is known only through a separation oracle."""

import math
from collections.abc import Callable

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, norm
from pierra._linalg.active_set import solve_dual

# Gives a unit normal and the depth of the halfspace that separates a point; None for one inside.
Separator = Callable[[FloatArray], tuple[FloatArray, float] | None]

# Each cut costs a QP over all cuts so far, so this bounds the work of one test.
_MOST_CUTS = 60
# 32 MB of normals. Beyond that, the cuts are replaced by their aggregate.
_MOST_KEPT_ENTRIES = 4_000_000
# A bound that has not converged is inflated, so that the test errs towards not passing.
_SAFETY_FACTOR = 4.0


def distance_by_cuts(separate: Separator, x: FloatArray, tol: float) -> float:
    """A lower bound on the distance, raised by cutting planes (Kelley, 1960).

    One cut alone can fall short by the condition number of the set's description. It stops once
    the bound exceeds `tol` or a point of the set is found within `tol`. If the cuts run out
    first, it gives a multiple of the bound.
    """
    normals, depths = np.zeros((0, x.size)), np.zeros(0)
    move, multipliers = np.zeros(x.size), np.zeros(0)
    for _ in range(_MOST_CUTS):
        if (cut := separate(x - move)) is None:
            return norm(move)
        normal, depth = cut
        if not normal.any():
            return math.inf
        if (len(depths) + 1) * x.size > _MOST_KEPT_ENTRIES and len(depths) > 1:
            depths = multipliers = np.array([norm(move)])
            normals = move[None] / depths
        normals, depths = np.vstack([normals, normal]), np.append(depths, depth + normal @ move)
        unbounded, noise = np.full(depths.size, -math.inf), ROUNDING * norm(move)
        dual = solve_dual(normals @ normals.T, unbounded, -depths, noise, np.append(multipliers, 0))
        if dual.ray is not None:
            return math.inf
        multipliers, move = dual.multipliers, dual.multipliers @ normals
        length = norm(move)
        if not 0 < length <= tol or separate(x - move * (tol / length)) is None:
            return length
    return _SAFETY_FACTOR * norm(move)
