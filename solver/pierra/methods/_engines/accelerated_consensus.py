"""The engine for general sets: Douglas-Rachford, accelerated, with an adaptive penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.shard import Shard
from pierra.methods._acceleration.adaptive_penalty import AdaptivePenalty
from pierra.methods._acceleration.anderson import Anderson, Move, Secants
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.consensus import Consensus, reflect, warm_offsets

# A dual residual this many times the primal one shows that the penalty is too high.
_LOPSIDED = 100.0


@dataclass
class _State(Record, kind="accelerated-consensus"):
    secants: Secants  # of (center, normal_sum), on the variables that some set holds
    anderson: Anderson
    penalty: AdaptivePenalty
    x: FloatArray
    reviewed: FloatArray


@dataclass
class _ShardState(Record, kind="accelerated-consensus-shard"):
    secants: Secants  # of u
    nearest: FloatArray
    reviewed_normals: FloatArray


class AcceleratedConsensus(AbstractMethod[_State], kind="anderson"):
    """Product-space Douglas-Rachford with Anderson acceleration, for any convex problem.

    Each variable is averaged over the sets that hold it, and the penalty adapts.
    """

    parallel = True
    patience = 2000
    least_gain = 0.5

    def start(self, context: Context) -> _State:
        consensus = _consensus(context)
        held = consensus.variables
        copies = float(np.mean(consensus.copies)) if context._shards.coverage.any() else 1.0
        penalty = AdaptivePenalty.for_weights(context.weights, copies)
        normal_sum = context._shards.total(
            context._shards.each(_start, warm_offsets(context, penalty.value))
        )
        center = context.first_point()
        secants = Secants.at(np.concatenate([center[held], normal_sum[held]]))
        x = center if context.target is None else context.target.copy()
        return _State(secants, Anderson(guards_drift=True), penalty, x, center[held])

    def step(self, context: Context, state: _State) -> Report:
        consensus, move, penalty = _consensus(context), state.anderson.move, state.penalty.value
        held, copies = consensus.variables, consensus.copies
        rescale, review = state.penalty.begin_round()
        point = state.secants.point(move)
        size = point.size // 2
        if rescale != 1:
            point = np.concatenate([point[:size], point[size:] * rescale])
        mean = consensus.mean(point[:size], point[size:], penalty)
        x, reflection = state.x.copy(), state.x.copy()
        x[held], reflection[held] = mean, 2 * mean - point[:size]
        replies = context._shards.map(_round, reflection, move, rescale, penalty, review)
        partials, shard_products, dual_squares = zip(*replies, strict=True)
        normal_sum = context._shards.total(partials)[held]

        def metric(vector: FloatArray) -> FloatArray:
            # With the shards' own <u, u>, this is the inner product of the sets' copies.
            return np.concatenate([copies * vector[:size] - vector[size:], -vector[:size]])

        products = state.secants.record(move, point, np.concatenate([mean, normal_sum]), metric)
        products = sum(shard_products, start=products)
        accepted = state.anderson.update(products)
        violation = math.sqrt(max(products[-1], 0.0))
        dual_residual = consensus.dual_residual(mean, normal_sum, penalty)
        if review:
            shift, state.reviewed = mean - state.reviewed, mean
            primal, dual = float(shift @ (copies * shift)), sum(dual_squares)
            if dual_residual > _LOPSIDED * violation:
                # The multipliers' change grows with the penalty, and would raise it without end.
                dual = min(dual, primal * penalty**2 / _LOPSIDED)
            adapts = accepted and consensus.optimises
            if adapts and state.penalty.review(primal, dual):
                state.anderson.restart()
        return Report(x, violation, max(violation, dual_residual))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        replies = context._shards.map(_normals, state.penalty.used)
        return [normal for found in replies for normal in found]


def _consensus(context: Context) -> Consensus:
    if "anderson" not in context.cache:
        coverage = context._shards.coverage
        held = slice(None) if coverage.all() else np.flatnonzero(coverage)
        context.cache["anderson"] = Consensus(context, coverage[held], held)
    return context.cache["anderson"]


def _start(shard: Shard, normals: list[Normal], penalty: float) -> FloatArray:
    vector = shard.vector_of(normals)
    secants = Secants.at(vector / penalty)
    shard.state["anderson"] = _ShardState(secants, shard.zeros(), vector)
    return shard.adjoint(secants.value)


def _round(
    shard: Shard, reflection: FloatArray, move: Move, rescale: float, penalty: float, review: bool
) -> tuple[FloatArray, FloatArray, float]:
    state: _ShardState = shard.state["anderson"]
    offsets = state.secants.point(move)
    if rescale != 1:
        offsets = offsets * rescale
    state.nearest, excess = reflect(shard, reflection, offsets, penalty)
    dual_square = 0.0
    if review:
        shift = penalty * excess - state.reviewed_normals
        dual_square, state.reviewed_normals = float(shift @ shift), penalty * excess
    return shard.adjoint(excess), state.secants.record(move, offsets, excess), dual_square


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["anderson"]
    return shard.normals(state.nearest, penalty * state.secants.value)
