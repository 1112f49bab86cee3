"""The product-space Douglas-Rachford map, in the form that the engines of `auto` use.

Set i's copy of the variable is always `center - K_i' u_i`: a part common to all sets, and a
normal of set i. So the coordinator keeps `center` and `normal_sum` = K'u, a shard keeps its u,
and a row needs one number of state. With penalty r, one application is

    x = argmin |x - z|_W^2 / 2 + r/2 sum_i |x - copy_i|^2
    y = K(2x - center) + u,    u <- y - prox(y),    center <- x.
"""

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, norm
from pierra._problem.normals import Normal
from pierra._problem.shard import Shard
from pierra.methods._context import Context


class Consensus:
    """The coordinator's half of the map, for vectors over the given variables.

    Args:
        copies: How many copies each of them has.
    """

    def __init__(
        self,
        context: Context,
        copies: FloatArray | float,
        variables: IntArray | slice = slice(None),
    ) -> None:
        self.copies, self.variables = copies, variables
        target, weights = context.target, context.weights
        self._target = None if target is None else target[variables]
        self._weights = weights[variables] if isinstance(weights, np.ndarray) else weights
        self.optimises = target is not None or context.problem.has_functions

    def mean(self, center: FloatArray, normal_sum: FloatArray, penalty: float) -> FloatArray:
        """The point x that the copies agree on."""
        if self._target is None:
            return center - normal_sum / np.where(self.copies > 0, self.copies, 1.0)
        move = self._weights * (self._target - center) - penalty * normal_sum
        return center + move / (self._weights + penalty * self.copies)

    def dual_residual(self, x: FloatArray, normal_sum: FloatArray, penalty: float) -> float:
        """|x - target + W^-1 K'y| for y = penalty * u; with no target, |K'y|."""
        if self._target is not None:
            return norm(x - self._target + normal_sum * (penalty / self._weights))
        return penalty * norm(normal_sum) if self.optimises else 0.0


def reflect(
    shard: Shard, reflection: FloatArray, offsets: FloatArray, penalty: float
) -> tuple[FloatArray, FloatArray]:
    """A shard's half of the map: its proximal points, and its new u."""
    point = shard.forward(reflection)
    point += offsets
    nearest = shard.prox(point, 1 / penalty)
    return nearest, point - nearest


def warm_offsets(context: Context, penalty: float) -> list[tuple[list[Normal], float]]:
    """Arguments with which each shard turns a warm start's normals into its first u."""
    optimises = context.target is not None or context.problem.has_functions
    return [
        (own, penalty) for own in context._shards.routed(context._warm_normals if optimises else ())
    ]
