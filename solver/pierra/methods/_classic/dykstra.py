"""Dykstra's method in the product space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context


@dataclass
class _State(Record, kind="dykstra"):
    anchor: FloatArray
    x: FloatArray


@dataclass
class _ShardState(Record, kind="dykstra-shard"):
    nearest: FloatArray
    corrections: FloatArray


class Dykstra(AbstractMethod[_State], kind="dykstra"):
    """Averaged projections with a correction for each set (Gaffke and Mathar, 1989).

    It finds the nearest point of any convex sets that meet.
    """

    parallel = True

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        self._require_unweighted(problem)
        return self

    def start(self, context: Context) -> _State:
        anchor = context.first_point() if context.target is None else context.target.copy()
        warm = context._shards.routed(() if context.target is None else context._warm_normals)
        adjoints = context._shards.each(_start, [(normals, context.set_count) for normals in warm])
        return _State(anchor, anchor - context._shards.total(adjoints) / max(context.set_count, 1))

    def step(self, context: Context, state: _State) -> Report:
        x = state.x
        adjoints, worst = zip(*context._shards.map(_round, x), strict=True)
        # The mean of the projections equals anchor - mean(corrections). Computed this way, rounding
        # cannot accumulate in that identity, on which the optimality of x rests.
        state.x = state.anchor - context._shards.total(adjoints) / max(context.set_count, 1)
        violation = math.sqrt(max(worst))
        return Report(x, violation, max(violation, norm(state.x - x)))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        replies = context._shards.map(_normals, max(context.set_count, 1))
        return [normal for found in replies for normal in found]


def _start(shard: Shard, normals: list[Normal], members: int) -> FloatArray:
    corrections = shard.vector_of(normals) * members
    shard.state["dykstra"] = _ShardState(shard.zeros(), corrections)
    return shard.adjoint(corrections)


def _round(shard: Shard, x: FloatArray) -> tuple[FloatArray, float]:
    state: _ShardState = shard.state["dykstra"]
    point = shard.forward(x)
    corrected = point + state.corrections
    state.nearest = shard.prox(corrected)
    state.corrections = corrected - state.nearest
    worst = shard.member_squares(point - state.nearest).max(initial=0.0)
    return shard.adjoint(state.corrections), float(worst)


def _normals(shard: Shard, members: int) -> list[Normal]:
    state: _ShardState = shard.state["dykstra"]
    return shard.normals(state.nearest, state.corrections / members)
