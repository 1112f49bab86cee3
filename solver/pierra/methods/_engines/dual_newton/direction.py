"""The damped Newton step on the dual, whose multipliers may not change sign on an inequality."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, norm
from pierra._linalg.conjugate_gradients import conjugate_gradients
from pierra._linalg.factorisations import Cholesky

# Changes of the active set within one step. The next pass corrects what they leave.
_MOST_SOLVES = 4
# Products are cheap beside a pass, but no Newton step is worth more than these.
_MOST_PRODUCTS = 200


class Hessian(NamedTuple):
    """Of rows scaled to unit length. `matrix` is there if the rows are few."""

    times: Callable[[FloatArray], FloatArray]
    diagonal: FloatArray
    matrix: FloatArray | None


class Model(NamedTuple):
    """The change of the dual objective along a step s from y, to second order.

    That is s'Hs / 2 - s'Ax + b(y + s) - b(y), where b(y) is the sum of y times the row's upper
    bound if y > 0, and times its lower bound if y < 0.
    """

    y: FloatArray
    sums: FloatArray
    lower: FloatArray
    upper: FloatArray

    def residual(self) -> FloatArray:
        """Ax less the bound that y makes active; where y = 0, the violation. Zero at the answer."""
        nearest = np.clip(self.sums, self.lower, self.upper)
        return self.sums - np.where(
            self.y > 0, self.upper, np.where(self.y < 0, self.lower, nearest)
        )

    def slope(self, step: FloatArray) -> float:
        """The change to first order. Written row by row, so that nothing large cancels."""
        moved = self.y + step
        before = np.where(self.y > 0, self.upper, np.where(self.y < 0, self.lower, self.sums))
        after = np.where(moved > 0, self.upper, np.where(moved < 0, self.lower, before))
        return float(step @ (after - self.sums) + self.y @ (after - before))


def newton_step(model: Model, hessian: Hessian, damping: FloatArray, accuracy: float) -> FloatArray:
    """A step that lowers the model with diag(damping) added to H.

    It is a primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002), cut short.
    """
    y, sums, lower, upper = model
    residual, equation = model.residual(), lower == upper
    sides = np.where(y != 0, np.sign(y), np.sign(residual))
    step, image = np.zeros(y.size), np.zeros(y.size)
    enough = accuracy * norm(residual)
    for _ in range(_MOST_SOLVES):
        free = (sides != 0) | equation
        if (step != -y)[~free].any():
            step = np.where(free, step, -y)
            image = hessian.times(step)
        right = np.where(
            free, sums - np.where(sides < 0, lower, upper) - image - damping * step, 0.0
        )
        step = step + _solve(hessian, damping, free, right, enough)
        image = hessian.times(step)
        predicted = sums - image - damping * step
        crossed = free & ~equation & (sides * (y + step) < 0)
        violated = np.where(free, 0.0, predicted - np.clip(predicted, lower, upper))
        if not crossed.any() and norm(violated) <= enough:
            return step
        sides = np.where(crossed, 0.0, np.where(free, sides, np.sign(violated)))
    step = np.where(crossed, -y, step)
    image = hessian.times(step)
    if model.slope(step) + step @ (image + damping * step) / 2 < 0:
        return step
    # The active set has not settled. Each row's own Newton step is at least a descent direction.
    step = residual / (hessian.diagonal + damping)
    return np.where(~equation & (y * (y + step) < 0), -y, step)


def _solve(
    hessian: Hessian, damping: FloatArray, free: BoolArray, right: FloatArray, enough: float
) -> FloatArray:
    if hessian.matrix is not None and free.any():
        solution = np.zeros(right.size)
        try:
            matrix = hessian.matrix[np.ix_(free, free)] + np.diag(damping[free])
            solution[free] = Cholesky(matrix).solve(right[free])
            return solution
        except np.linalg.LinAlgError:
            pass  # Rounding outweighs the damping. Conjugate gradients stop at such a direction.
    inverse = free / (hessian.diagonal + damping)
    return conjugate_gradients(
        lambda direction: (hessian.times(direction) + damping * direction) * free,
        right,
        max_steps=_MOST_PRODUCTS,
        atol=enough,
        precondition=lambda residual: residual * inverse,
    ).x
