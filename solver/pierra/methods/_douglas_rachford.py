"""Douglas-Rachford in the product space, as the textbook has it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pierra._arrays import FloatArray, as_number
from pierra._record import Record
from pierra._result import Normal
from pierra._shard import Shard
from pierra.methods._base import AbstractMethod, Context, Report
from pierra.methods._consensus import Consensus, reflect, warm_offsets


@dataclass
class _State(Record, kind="douglas-rachford"):
    center: FloatArray
    pull: FloatArray


@dataclass
class _ShardState(Record, kind="douglas-rachford-shard"):
    offsets: FloatArray
    nearest: FloatArray
    excess: FloatArray


class DouglasRachford(AbstractMethod, kind="douglas-rachford"):
    """Reflect in the diagonal, then in every set, and average (Lions and Mercier, 1979).

    For a nearest point the squared distance joins the diagonal's step, which makes it consensus
    ADMM. It takes weights, functions and sets behind a linear map.

    Args:
        alpha: The share of the double reflection in a step; 1/2 is the plain method.
        penalty: The inverse of the proximal step. It has no effect on a search for any point.
    """

    parallel = True

    def __init__(self, alpha: float = 0.5, penalty: float = 1.0) -> None:
        self.alpha = as_number(alpha, "douglas-rachford: alpha", above=0, below=1)
        self.penalty = as_number(penalty, "douglas-rachford: penalty", above=0)

    def start(self, context: Context) -> _State:
        pulls = context.team.each(_start, warm_offsets(context, self.penalty))
        return _State(context.first_point(), context.total(pulls))

    def step(self, context: Context, state: _State) -> Report:
        consensus, relaxation = Consensus(context, float(context.members)), 2 * self.alpha
        x = consensus.mean(state.center, state.pull, self.penalty)
        replies = context.team.map(_round, x, 2 * x - state.center, self.penalty, relaxation)
        pulls, worst = zip(*replies, strict=True)
        pull = context.total(pulls)
        state.center = state.center + relaxation * (x - state.center)
        state.pull = state.pull + relaxation * (pull - state.pull)
        violation = math.sqrt(max(worst))
        return Report(x, violation, max(violation, consensus.imbalance(x, pull, self.penalty)))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        return [normal for found in context.team.map(_normals, self.penalty) for normal in found]


def _start(shard: Shard, normals: list[Normal], penalty: float) -> FloatArray:
    offsets = shard.vector_of(normals) / penalty
    shard.state["douglas-rachford"] = _ShardState(offsets, shard.zeros(), shard.zeros())
    return shard.adjoint(offsets)


def _round(
    shard: Shard, x: FloatArray, reflection: FloatArray, penalty: float, relaxation: float
) -> tuple[FloatArray, float]:
    state: _ShardState = shard.state["douglas-rachford"]
    state.nearest, state.excess = reflect(shard, reflection, state.offsets, penalty)
    state.offsets = state.offsets + relaxation * (state.excess - state.offsets)
    worst = shard.member_squares(shard.forward(x) - state.nearest).max(initial=0.0)
    return shard.adjoint(state.excess), float(worst)


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["douglas-rachford"]
    return shard.normals(state.nearest, penalty * state.excess)
