"""The product-space Douglas-Rachford map, shared by the textbook method and by `auto`.

Set i's copy of the variable is always `center - K_i' u_i`: a part common to all sets, and a
normal of set i. So the coordinator keeps `center` and `pull` = K'u, a shard keeps its own u, and
a row needs one number of state. With penalty r, one application is

    x = argmin |x - z|_W^2 / 2 + r/2 sum_i |x - copy_i|^2
    y = K(2x - center) + u,    u <- y - prox(y),    center <- x.
"""

from dataclasses import dataclass

import numpy as np

from pierra._arrays import FloatArray, norm
from pierra._result import Normal
from pierra._shard import Shard
from pierra.methods._base import Context


@dataclass(frozen=True)
class Consensus:
    """The coordinator's half of the map.

    Attributes:
        copies: How many copies each variable has.
    """

    context: Context
    copies: FloatArray | float

    def mean(self, center: FloatArray, pull: FloatArray, penalty: float) -> FloatArray:
        """The point x that the copies agree on."""
        target, weights = self.context.target, self.context.weights
        if target is None:
            return center - pull / np.where(self.copies > 0, self.copies, 1.0)
        move = weights * (target - center) - penalty * pull
        return center + move / (weights + penalty * self.copies)

    def imbalance(self, x: FloatArray, pull: FloatArray, penalty: float) -> float:
        """How far the normals `penalty * u` are from showing that x is optimal."""
        context, force = self.context, penalty * pull
        if "minimises" not in context.cache:
            context.cache["minimises"] = context.problem.has_functions
        if context.target is not None:
            return norm(x - context.target + force / context.weights)
        return norm(force) if context.cache["minimises"] else 0.0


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
    return [(own, penalty) for own in context.routed(context.first_normals() if optimises else ())]
