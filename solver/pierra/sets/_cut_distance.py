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
    room = min(max(_MOST_KEPT_ENTRIES // x.size, 2), _MOST_CUTS)
    normals, gram, depths = np.empty((room, x.size)), np.empty((room, room)), np.zeros(0)
    move, multipliers = np.zeros(x.size), np.zeros(0)
    for _ in range(_MOST_CUTS):
        if (cut := separate(x - move)) is None:
            return norm(move)
        normal, depth = cut
        if not normal.any():
            return math.inf
        if depths.size == room:
            depths = multipliers = np.array([norm(move)])
            normals[0], gram[0, 0] = move / depths, 1.0
        new, count = depths.size, depths.size + 1
        normals[new], depths = normal, np.append(depths, depth + normal @ move)
        gram[new, :count] = gram[:count, new] = normals[:count] @ normal
        unbounded, noise = np.full(count, -math.inf), ROUNDING * norm(move)
        start = np.append(multipliers, 0)
        dual = solve_dual(gram[:count, :count].copy(), unbounded, -depths, noise, start)
        if dual.ray is not None:
            return math.inf
        multipliers, move = dual.multipliers, dual.multipliers @ normals[:count]
        length = norm(move)
        if not 0 < length <= tol or separate(x - move * (tol / length)) is None:
            return length
    return _SAFETY_FACTOR * norm(move)
