"""The engine for sets that share no variable, where one projection each is the answer."""

from collections.abc import Sequence

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.sets import AbstractSet


class Separate(AbstractMethod[FloatArray], kind="separate"):
    """Project once on each set. Exact for a single set, or for sets on separate variables."""

    parallel = True

    @staticmethod
    def fits(problem: Problem) -> bool:
        held = np.zeros(problem.size, dtype=bool)
        for term in problem.sets:
            own = slice(None) if term.on is None else term.on
            if not (isinstance(term, AbstractSet) and term._has_closed_form) or held[own].any():
                return False
            held[own] = True
        return problem.weights is None

    def prepare(self, problem: Problem) -> AbstractMethod[FloatArray]:
        if not self.fits(problem):
            self.refuse("needs sets with closed-form projections that share no variable")
        return self

    def start(self, context: Context) -> FloatArray:
        return context.first_point() if context.target is None else context.target

    def step(self, context: Context, state: FloatArray) -> Report:
        nearest = context._shards.total(context._shards.map(_project, state))
        return Report(np.where(context._shards.coverage > 0, nearest, state), 0.0, 0.0, stuck=True)

    def normals(self, context: Context, state: FloatArray) -> Sequence[Normal]:
        return [normal for found in context._shards.map(_normals, state) for normal in found]


def _project(shard: Shard, x: FloatArray) -> FloatArray:
    shard.state["separate"] = shard.prox(shard.forward(x))
    return shard.adjoint(shard.state["separate"])


def _normals(shard: Shard, x: FloatArray) -> list[Normal]:
    return shard.normals(shard.state["separate"], shard.forward(x) - shard.state["separate"])
