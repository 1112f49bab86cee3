"""The map of `consensus.py` for sets that shards can hold whole copies for: no rows and no maps.

A shard keeps its sets' copies v = K center - u, so it can take all inner products itself. The
coordinator needs only their sum K'v, which follows each extrapolation without a product of its own.
With penalty r, the same application is

    x = (W z + r K'v) / (W + r K'K),    y = 2Kx - v,    u = y - prox(y),    v <- Kx - u.
"""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra.methods._acceleration.anderson import Secants, Values
from pierra.methods._context import Context
from pierra.methods._engines.consensus import Application, Step, warm_offsets

# On shorter vectors the coordinator's work is small beside the calls of a round.
_FEWEST_VARIABLES = 5000
# With more copies of each variable, the shards' one further pass over them outweighs what is saved.
_MOST_COPIES = 12


@dataclass
class _ShardState(Record, kind="whole-copies-shard"):
    secants: Secants  # of v
    nearest: FloatArray
    offsets: FloatArray  # u
    reviewed_normals: FloatArray


class WholeCopies:
    """The coordinator's half of the map.

    Attributes:
        variables: Those that its vectors cover: all, unless most are in no set.
        copies: How many copies each of them has.
    """

    @staticmethod
    def suits(problem: Problem) -> bool:
        plain = all(term._projects_directly and not term._by_rows for term in problem.sets)
        copies = sum(problem.size if term.on is None else term.on.size for term in problem.sets)
        return plain and problem.size >= max(_FEWEST_VARIABLES, copies / _MOST_COPIES)

    def __init__(self, context: Context) -> None:
        coverage, target, weights = context._shards.coverage, context.target, context.weights
        held = np.flatnonzero(coverage)
        self.variables = held if 2 * held.size < coverage.size else slice(None)
        self.copies = coverage[self.variables]
        self._target = None if target is None else target[self.variables]
        self._weights = weights[self.variables] if isinstance(weights, np.ndarray) else weights
        self.optimises = target is not None or context.problem.has_functions
        self._penalty = math.nan

    def start(self, context: Context, center: FloatArray, penalty: float) -> Values:
        arguments = [(center, *own) for own in warm_offsets(context, penalty)]
        partials = context._shards.each(_start, arguments)
        return Values.at(context._shards.total(partials)[self.variables])

    def apply(self, context: Context, sums: Values, last: FloatArray, step: Step) -> Application:
        """One round, given the values of K'v so far and the last round's x."""
        held, copy_sum = self.variables, sums.point(step.move)
        if step.rescale != 1:
            copy_sum = copy_sum + (1 - step.rescale) * (self.copies * last[held] - copy_sum)
        x = mean = self._mean(copy_sum, last, step.penalty)
        if not isinstance(held, slice):
            x = last.copy()
            x[held] = mean
        replies = context._shards.map_at(_round, x, step)
        partials, products, dual_squares = zip(*replies, strict=True)
        sums.store(step.move, context._shards.total(partials)[held])
        # By the formula for x, this is W(x - z) + r K'u, divided by r.
        miss = copy_sum - sums.value
        if isinstance(self._weights, np.ndarray):
            miss /= self._weights
        dual_residual = step.penalty * norm(miss) if self.optimises else 0.0
        return Application(x, mean, np.sum(products, axis=0), dual_residual, sum(dual_squares))

    def normals(self, context: Context, penalty: float) -> list[list[Normal]]:
        return context._shards.map(_normals, penalty)

    def _mean(self, copy_sum: FloatArray, last: FloatArray, penalty: float) -> FloatArray:
        if penalty != self._penalty:
            if self._target is None:
                self._gain = 1 / np.maximum(self.copies, 1.0)
                self._base = np.where(self.copies > 0, 0.0, last[self.variables])
            else:
                stiffness = self._weights + penalty * self.copies
                self._gain = penalty / stiffness
                self._base = self._target * (self._weights / stiffness)
            self._penalty = penalty
        mean = self._gain * copy_sum
        mean += self._base
        return mean


def _start(shard: Shard, center: FloatArray, normals: list[Normal], penalty: float) -> FloatArray:
    vector = shard.vector_of(normals)
    offsets = vector / penalty
    secants = Secants.at(shard.forward(center) - offsets)
    shard.state["anderson"] = _ShardState(secants, shard.zeros(), offsets, vector)
    return shard.adjoint(secants.value)


def _round(shard: Shard, x: FloatArray, step: Step) -> tuple[FloatArray, FloatArray, float]:
    state: _ShardState = shard.state["anderson"]
    copies = state.secants.point(step.move)
    if step.rescale != 1:
        copies = copies + (1 - step.rescale) * state.offsets
    own = shard.forward(x)
    point = own - copies
    point += own
    state.nearest = shard.prox(point, 1 / step.penalty)
    state.offsets = point - state.nearest
    new_copies = np.subtract(own, state.offsets, out=own)
    dual_square = 0.0
    if step.review:
        normals = step.penalty * state.offsets
        dual_square, state.reviewed_normals = norm(normals - state.reviewed_normals) ** 2, normals
    products = state.secants.record(step.move, copies, new_copies)
    return shard.adjoint(new_copies), products, dual_square


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["anderson"]
    return shard.normals(state.nearest, penalty * state.offsets)
