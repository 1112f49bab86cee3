"""The engine for general sets: Douglas-Rachford, accelerated, with an adaptive penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._arrays import FloatArray
from pierra._record import Record
from pierra._result import Normal
from pierra._shard import Shard
from pierra.methods._anderson import MEMORY, Anderson, Move, Secants
from pierra.methods._base import AbstractMethod, Context, Report
from pierra.methods._consensus import Consensus, reflect, warm_offsets

_FIRST_REVIEW = 10
_REVIEW_GROWTH = 1.2
# A new penalty empties Anderson's memory, so a small change does not pay.
_LEAST_CHANGE = 2.0
_GREATEST_CHANGE = 30.0
_PENALTY_RANGE = 1e12


@dataclass
class _State(Record, kind="accelerated-consensus"):
    secants: Secants  # of (center, pull)
    anderson: Anderson
    penalty: float
    reviewed_center: FloatArray
    used_penalty: float
    rounds: int = 0
    next_review: int = _FIRST_REVIEW
    review_interval: float = _FIRST_REVIEW


@dataclass
class _ShardState(Record, kind="accelerated-consensus-shard"):
    secants: Secants  # of u
    nearest: FloatArray
    reviewed_normals: FloatArray


class AcceleratedConsensus(AbstractMethod, kind="anderson"):
    """Product-space Douglas-Rachford with Anderson acceleration, for any convex problem.

    Each variable is averaged over the sets that hold it. The penalty follows the ratio of how far
    the multipliers and the point have lately moved (Applegate and others, 2021).
    """

    parallel = True
    patience = 2000
    least_gain = 0.5

    def start(self, context: Context) -> _State:
        coverage = context.coverage
        held = coverage[coverage > 0]
        penalty = float(np.exp(np.mean(np.log(context.weights))))
        penalty /= math.sqrt(held.mean()) if held.size else 1.0
        pull = context.total(context.team.each(_start, warm_offsets(context, penalty)))
        center = context.first_point()
        return _State(
            Secants.at(np.concatenate([center, pull])), Anderson(), penalty, center, penalty
        )

    def step(self, context: Context, state: _State) -> Report:
        size, copies = context.problem.size, context.coverage
        consensus, move, penalty = Consensus(context, copies), state.anderson.move, state.penalty
        point = state.secants.point(move)
        rescale = state.used_penalty / penalty
        if rescale != 1:
            point = np.concatenate([point[:size], point[size:] * rescale])
        center = point[:size]
        x = consensus.mean(center, point[size:], penalty)
        state.rounds += 1
        review = state.rounds >= state.next_review
        replies = context.team.map(_round, 2 * x - center, move, rescale, penalty, review)
        pulls, shard_products, travels = zip(*replies, strict=True)
        pull = context.total(pulls)

        def metric(vector: FloatArray) -> FloatArray:
            # With the shards' own <u, u>, this is the inner product of the sets' copies.
            return np.concatenate([copies * vector[:size] - vector[size:], -vector[:size]])

        products = state.secants.record(move, point, np.concatenate([x, pull]), metric)
        products = sum(shard_products, start=products)
        accepted = state.anderson.update(products)
        state.used_penalty = penalty
        if review:
            self._review(context, state, x, sum(travels), accepted)
        violation = math.sqrt(max(products[-1], 0.0))
        return Report(x, violation, max(violation, consensus.imbalance(x, pull, penalty)))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        replies = context.team.map(_normals, state.used_penalty)
        return [normal for found in replies for normal in found]

    def _review(
        self, context: Context, state: _State, x: FloatArray, dual_travel: float, accepted: bool
    ) -> None:
        shift = x - state.reviewed_center
        primal_travel = float(shift @ (context.coverage * shift))
        state.reviewed_center = x
        state.review_interval *= _REVIEW_GROWTH
        state.next_review = state.rounds + int(state.review_interval)
        optimises = context.target is not None or context.problem.has_functions
        if not (optimises and accepted) or dual_travel == primal_travel == 0:
            return
        balanced = math.sqrt(dual_travel / primal_travel) if primal_travel else math.inf
        change = min(
            max(math.sqrt(balanced / state.penalty), 1 / _GREATEST_CHANGE), _GREATEST_CHANGE
        )
        in_range = (
            1 / _PENALTY_RANGE < change * state.penalty / np.mean(context.weights) < _PENALTY_RANGE
        )
        if in_range and not 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
            state.penalty *= change
            state.anderson.restart()


def _start(shard: Shard, normals: list[Normal], penalty: float) -> FloatArray:
    vector = shard.vector_of(normals)
    secants = Secants.at(vector / penalty, MEMORY)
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
    travel = 0.0
    if review:
        shift = penalty * excess - state.reviewed_normals
        travel, state.reviewed_normals = float(shift @ shift), penalty * excess
    return shard.adjoint(excess), state.secants.record(move, offsets, excess), travel


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["anderson"]
    return shard.normals(state.nearest, penalty * state.secants.value)
