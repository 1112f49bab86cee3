"""The Douglas-Rachford map on two proximal maps, with the distance to a target shared between them.

How that distance is shared is all that separates consensus ADMM (the first term has it all), AAMR
(half each) and Combettes' method (the second has it all).
"""

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra.methods._classic.iteration import AbstractIteration, Evaluation
from pierra.methods._classic.space import AbstractSpace
from pierra.methods._classic.vectors import Vector


class Splitting(AbstractIteration):
    """a = prox_1(x), b = prox_2(2a - x), x + 2 alpha (b - a). The answer is a.

    Args:
        step: That of both proximal maps, before the distance joins them.
        second_share: How much of the squared distance goes to the second term. With weights it
            is a share of the least weight, since only the diagonal can take the rest.
        anchored: Without a target, add the distance to the first iterate.
    """

    def __init__(
        self,
        space: AbstractSpace,
        alpha: float,
        step: float,
        second_share: float = 0.0,
        anchored: bool = False,
    ) -> None:
        self.space, self.alpha, self.step = space, alpha, step
        self._target, self._weights = space.context.target, space.context.weights
        self._optimises = space.keeps_duals or space.context.problem.has_functions
        # With w |x - target|^2 / 2 added to f, prox_{t f} becomes prox_{t f / (1 + t w)} at the
        # blend (x + t w target) / (1 + t w). These are the two terms' values of t w.
        whole = step * self._weights / space.copies if anchored or self._target is not None else 0.0
        self._second_weight = second_share * float(np.min(whole))
        self._first_weight = whole - self._second_weight
        # Weights differ by variable only if the first term is the diagonal, which ignores its step.
        self._first_step = step / (1 + float(np.min(self._first_weight)))
        self._second_step = step / (1 + self._second_weight)
        self.head_is_affine = space.first_is_affine

    def start(self) -> Vector:
        """The fixed point that a warm start's point and normals would make, were they optimal."""
        space, context = self.space, self.space.context
        x = Vector(context.first_point())
        if self._target is not None:
            x.common -= self._second_weight * (x.common - self._target)
        if space.keeps_duals and context._warm_normals:
            x -= self.step * space.second_normals(context._warm_normals)
        return x

    def head(self, x: Vector) -> Vector:
        if self.space.lifted:
            return self._blended(self.space.first(x), self._first_weight)
        return self.space.first(self._blended(x, self._first_weight), self._first_step)

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        space, shadow = self.space, head.primal()
        reflection = self._blended(2 * shadow - x, self._second_weight)
        nearest, violation = space.second(reflection, shadow.common, self._second_step)
        gap = nearest.primal() - shadow
        error = violation
        if self._optimises:
            imbalance = norm(space.mean(gap) / self._weights) * space.copies / self._second_step
            error = max(violation, imbalance)
        dual = 1 / self._first_step * head.dual + space.copies / self._second_step * nearest.dual
        return Evaluation(2 * self.alpha * gap, Vector(shadow.common, dual=dual), violation, error)

    def _blended(self, x: Vector, weight: FloatArray | float) -> Vector:
        """(x + weight * target) / (1 + weight): where a prox with the distance added acts."""
        if isinstance(weight, float) and weight == 0:
            return x
        target = self.origin if self._target is None else self._target
        common = x.common + weight / (1 + weight) * (target - x.common)
        if isinstance(weight, np.ndarray):
            return Vector(common)
        return Vector(common, x.adjoint / (1 + weight), 1 / (1 + weight) * x.own)
