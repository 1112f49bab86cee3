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
from pierra.sets._preimage import Preimage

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
    if not all_affine(problem) or any(isinstance(term, Preimage) for term in problem.sets):
        return "can compute an angle only between affine sets"
    if problem.size > MOST_VARIABLES:
        return f"can compute an angle only in up to {MOST_VARIABLES} variables"
    return None


def angle_of(problem: Problem, lifted: bool) -> float:
    """From singular values of the stacked normal projectors, which keep a small angle's digits."""
    size, term_slices = problem.size, term_slices_of(problem)
    stack = np.zeros((0, size))
    for term_slice in term_slices:
        columns = slice(None) if term_slice.term.on is None else term_slice.term.on.ravel()
        for own in _normal_rows(term_slice, size):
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
        return math.asin(
            min(values[-1] / math.sqrt(sum(term_slice.members for term_slice in term_slices)), 1.0)
        )
    return 2 * math.asin(min(values[-1], 1.0) / math.sqrt(2))


def _normal_rows(term_slice: TermSlice, size: int) -> Iterator[FloatArray]:
    """Matrices N whose N'N add up to the projectors on the term slice's normal spaces."""
    (block,) = blocks_of([term_slice])
    if isinstance(block, RowBlock):
        for start in range(0, block.members, size):
            rows = block.matrix[start : start + size]
            dense = rows.toarray() if sp.issparse(rows) else rows
            yield dense * block.scales[start : start + size, None]
        return
    # Probes as long as the set is far keep its directions clear of rounding.
    base = block.prox(np.zeros(block.width), 1.0)
    reach = max(1.0, largest(base))
    probes = base + reach * np.eye(block.width)
    yield np.array([probe - block.prox(probe, 1.0) for probe in probes]) / reach
