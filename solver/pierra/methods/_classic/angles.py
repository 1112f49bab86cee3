"""The Friedrichs angle, which fixes the rates and the best parameters on affine sets."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, Shape, largest
from pierra._base.errors import InputError
from pierra._problem.blocks import RowBlock, blocks_of
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra.methods._classic.iteration import all_affine, is_pair

# The angle takes a dense SVD, whose time is cubic in the number of variables.
MOST_VARIABLES = 2000
# Singular values below this share of the largest are rounding, so their directions are common.
_COMMON = 1e-11


def friedrichs_angle(sets: Iterable[Any], shape: Shape | int | None = None) -> float:
    """The least nonzero principal angle between two affine sets, in radians.

    For any other number of sets, or for rows, it is the angle between their product and the
    diagonal, which is what a two-set method meets there. It takes a dense decomposition.

    Args:
        shape: The variable's shape, where no set fixes it.
    """
    problem = Problem(sets, shape=shape)
    if obstacle := angle_obstacle(problem):
        raise InputError(f"friedrichs_angle {obstacle}")
    return angle_of(problem, lifted=not is_pair(problem))


def angle_obstacle(problem: Problem) -> str | None:
    """Why the angle cannot be computed, if it cannot."""
    if not all_affine(problem) or not all(term._projects_directly for term in problem.sets):
        return "can compute an angle only between affine sets"
    if problem.size > MOST_VARIABLES:
        return f"can compute an angle only in up to {MOST_VARIABLES} variables"
    return None


def angle_of(problem: Problem, lifted: bool) -> float:
    """The angle, from singular values of the stacked projectors on the normal spaces.

    These give its sine, which unlike the cosine is accurate for a small angle.
    """
    size, term_slices = problem.size, term_slices_of(problem)
    stack = np.zeros((0, size))
    for part in term_slices:
        columns = slice(None) if part.term.on is None else part.term.on.ravel()
        for own in _normal_rows(part, size):
            rows = np.zeros((len(own), size))
            rows[:, columns] = own
            stack = np.vstack([stack, rows])
            if len(stack) > 2 * size:
                stack = np.asarray(np.linalg.qr(stack, mode="r"))
    values = np.linalg.svd(stack, compute_uv=False)
    values = values[values > _COMMON * max(values.max(initial=0.0), 1.0)]
    if not values.size:
        return math.pi / 2
    if lifted:
        copies = sum(part.members for part in term_slices)
        return math.asin(min(values[-1] / math.sqrt(copies), 1.0))
    return 2 * math.asin(min(values[-1], 1.0) / math.sqrt(2))


def _normal_rows(part: TermSlice, size: int) -> Iterator[FloatArray]:
    """Matrices N whose N'N add up to the projectors on the term slice's normal spaces."""
    (block,) = blocks_of([part])
    if isinstance(block, RowBlock):
        for start in range(0, block.members, size):
            rows = block.matrix[start : start + size]
            dense = rows.toarray() if sp.issparse(rows) else rows
            yield dense * block.scales[start : start + size, None]
        return
    # Row i is (I - P)(base + h e_i) / h. With h as large as the base point, the difference is not
    # lost to cancellation.
    base = block.prox(np.zeros(block.width), 1.0)
    h = max(1.0, largest(base))
    points = base + h * np.eye(block.width)
    yield np.array([point - block.prox(point, 1.0) for point in points]) / h
