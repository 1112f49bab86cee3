"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), with no need of a matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pierra._base.arrays import FloatArray, norm

Operator: TypeAlias = Callable[[FloatArray], FloatArray]


class Solution(NamedTuple):
    """Where conjugate gradients stopped.

    Attributes:
        x: The last iterate. Unless it is zero, it is a descent direction of x'Hx / 2 - right'x.
        flat_direction: The search direction, if too little curvature along it was why they stopped.
    """

    x: FloatArray
    steps: int
    converged: bool
    flat_direction: FloatArray | None = None


def conjugate_gradients(
    apply: Operator,
    right: FloatArray,
    *,
    max_steps: int,
    rtol: float = 0.0,
    atol: float = 0.0,
    precondition: Operator | None = None,
    least_curvature: float = 0.0,
    accept: Callable[[FloatArray, FloatArray], bool] | None = None,
    reorthogonalise: bool = False,
) -> Solution:
    """Solve Hx = right from x = 0, until |right - Hx| <= max(atol, rtol |right|).

    Args:
        apply: The product with a symmetric H. Vectors have the shape of `right`.
        precondition: The product with a positive definite approximation of H's inverse.
        least_curvature: Stop at a direction d with d'Hd <= least_curvature * d'd, so that H may
            be singular or indefinite.
        accept: A further test of x and its residual that counts as convergence.
        reorthogonalise: Make each direction conjugate to all earlier ones and recompute the
            residual, which rounding otherwise spoils when H is nearly singular. It takes a second
            product and two stored vectors for each step.
    """
    x, residual, enough = np.zeros_like(right), right, max(atol, rtol * norm(right))
    direction, square, steps = x, 1.0, 0
    earlier: list[tuple[FloatArray, FloatArray]] = []
    while not (norm(residual) <= enough or (accept and accept(x, residual))):
        if steps == max_steps:
            return Solution(x, steps, False)
        scaled = precondition(residual) if precondition else residual
        if reorthogonalise:
            direction = scaled
            for old_direction, old_image in earlier:
                direction = direction - np.vdot(direction, old_image) * old_direction
            square = float(np.vdot(direction, residual))
        else:
            square, last_square = float(np.vdot(residual, scaled)), square
            direction = scaled + (square / last_square if last_square else 0.0) * direction
        image = apply(direction)
        curvature = np.vdot(direction, image)
        if not curvature > (least_curvature and least_curvature * np.vdot(direction, direction)):
            return Solution(x, steps, False, direction)
        x, steps = x + square / curvature * direction, steps + 1
        if reorthogonalise:
            earlier.append((direction, image / curvature))
            residual = right - apply(x)
        else:
            residual = residual - square / curvature * image
    return Solution(x, steps, True)
