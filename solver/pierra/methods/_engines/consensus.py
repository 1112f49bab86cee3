"""The product-space Douglas-Rachford map, in the form that the engines of `auto` use.

Set i's copy of the variable is always `center - K_i' u_i`: a part common to all sets, and a
normal of set i. So the coordinator keeps `center` and `normal_sum` = K'u, a shard keeps its u,
and a row needs one number of state. With penalty r, one application is

    x = argmin |x - z|_W^2 / 2 + r/2 sum_i |x - copy_i|^2
    y = K(2x - center) + u,    u <- y - prox(y),    center <- x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.shard import Shard
from pierra.methods._acceleration.anderson import Move, Secants
from pierra.methods._context import Context


class Step(NamedTuple):
    """What a round is to do.

    Attributes:
        rescale: The factor for u, after a change of the penalty.
        review: Whether to measure how far the normals have moved since the last review.
    """

    move: Move
    rescale: float
    penalty: float
    review: bool


class Application(NamedTuple):
    """What a round found.

    Attributes:
        mean: x on the map's own `variables`.
        products: The inner products for `Anderson.update`.
        dual_residual: |x - target + W^-1 K'y| for y = penalty * u; with no target, |K'y|.
        dual_square: At a review, the squared change of y.
    """

    x: FloatArray
    mean: FloatArray
    products: FloatArray
    dual_residual: float
    dual_square: float


@dataclass
class _ShardState(Record, kind="accelerated-consensus-shard"):
    secants: Secants  # of u
    nearest: FloatArray
    reviewed_normals: FloatArray


class Consensus:
    """The coordinator's half of the map.

    Attributes:
        variables: Those that some set holds, which its vectors cover.
        copies: How many copies each of them has.
    """

    def __init__(self, context: Context) -> None:
        coverage, target, weights = context._shards.coverage, context.target, context.weights
        self.variables = slice(None) if coverage.all() else np.flatnonzero(coverage)
        self.copies = coverage[self.variables]
        self._target = None if target is None else target[self.variables]
        self._weights = weights[self.variables] if isinstance(weights, np.ndarray) else weights
        self.optimises = target is not None or context.problem.has_functions

    def start(self, context: Context, center: FloatArray, penalty: float) -> Secants:
        partials = context._shards.each(_start, warm_offsets(context, penalty))
        normal_sum = context._shards.total(partials)
        return Secants.at(np.concatenate([center[self.variables], normal_sum[self.variables]]))

    def apply(
        self, context: Context, secants: Secants, last: FloatArray, step: Step
    ) -> Application:
        """One round, given the secants of (center, normal_sum) and the last round's x."""
        held, point, size = self.variables, secants.point(step.move), self.copies.size
        if step.rescale != 1:
            point = np.concatenate([point[:size], point[size:] * step.rescale])
        mean = self._mean(point[:size], point[size:], step.penalty)
        x, reflection = last.copy(), last.copy()
        x[held], reflection[held] = mean, 2 * mean - point[:size]
        replies = context._shards.map_at(_round, reflection, step)
        partials, shard_products, dual_squares = zip(*replies, strict=True)
        normal_sum = context._shards.total(partials)[held]
        value = np.concatenate([mean, normal_sum])
        products = sum(shard_products, start=secants.record(step.move, point, value, self._metric))
        dual_residual = self._dual_residual(mean, normal_sum, step.penalty)
        return Application(x, mean, products, dual_residual, sum(dual_squares))

    def normals(self, context: Context, penalty: float) -> list[list[Normal]]:
        return context._shards.map(_normals, penalty)

    def _mean(self, center: FloatArray, normal_sum: FloatArray, penalty: float) -> FloatArray:
        """The point x that the copies agree on."""
        if self._target is None:
            return center - normal_sum / self.copies
        move = self._weights * (self._target - center) - penalty * normal_sum
        return center + move / (self._weights + penalty * self.copies)

    def _metric(self, vector: FloatArray) -> FloatArray:
        """With the shards' own <u, u>, this gives the inner product of the sets' copies."""
        center, normal_sum = vector[: self.copies.size], vector[self.copies.size :]
        return np.concatenate([self.copies * center - normal_sum, -center])

    def _dual_residual(self, x: FloatArray, normal_sum: FloatArray, penalty: float) -> float:
        if self._target is not None:
            return norm(x - self._target + normal_sum * (penalty / self._weights))
        return penalty * norm(normal_sum) if self.optimises else 0.0


def warm_offsets(context: Context, penalty: float) -> list[tuple[list[Normal], float]]:
    """Arguments with which each shard turns a warm start's normals into its first u."""
    optimises = context.target is not None or context.problem.has_functions
    return [
        (own, penalty) for own in context._shards.routed(context._warm_normals if optimises else ())
    ]


def _start(shard: Shard, normals: list[Normal], penalty: float) -> FloatArray:
    vector = shard.vector_of(normals)
    secants = Secants.at(vector / penalty)
    shard.state["anderson"] = _ShardState(secants, shard.zeros(), vector)
    return shard.adjoint(secants.value)


def _round(
    shard: Shard, reflection: FloatArray, step: Step
) -> tuple[FloatArray, FloatArray, float]:
    state: _ShardState = shard.state["anderson"]
    offsets = state.secants.point(step.move)
    if step.rescale != 1:
        offsets = offsets * step.rescale
    point = shard.forward(reflection)
    point += offsets
    state.nearest = shard.prox(point, 1 / step.penalty)
    excess, dual_square = point - state.nearest, 0.0
    if step.review:
        shift = step.penalty * excess - state.reviewed_normals
        dual_square, state.reviewed_normals = float(shift @ shift), step.penalty * excess
    return shard.adjoint(excess), state.secants.record(step.move, offsets, excess), dual_square


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["anderson"]
    return shard.normals(state.nearest, penalty * state.secants.value)
