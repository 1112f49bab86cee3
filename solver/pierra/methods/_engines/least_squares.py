"""The engine that finds a feasible point, or a certificate that there is none."""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra.methods._acceleration.lbfgs import QuasiNewton
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context

_BALANCED = 1e-14  # normals that cancel to this share of their length are exact but for rounding
_IDLE_ROUNDS = 40  # rounds without gain, several times the memory, before they are offered anyway
_KEY = "least-squares"


@dataclass
class LeastSquaresState(Record, kind="least-squares"):
    search: QuasiNewton
    violation: float = math.inf
    compromise: FloatArray | None = None  # set once the sets have been moved apart
    least_value: float = math.inf
    least_gradient: float = math.inf
    idle: int = 0
    rounds: int = 0


class LBFGS(AbstractMethod[LeastSquaresState], kind="lbfgs"):
    """L-BFGS on half the sum of squared distances, whose gradient is one averaged round.

    Where the least sum is not zero, the residuals are normals that cancel: a certificate. A small
    gap leaves them few correct digits, so the sets are then moved apart along those normals and
    the same search is run again, which balances the normals to full precision.
    """

    parallel = True
    patience = 2000
    least_gain = 0.1

    def prepare(self, problem: Problem) -> AbstractMethod[LeastSquaresState]:
        if problem.has_functions or (problem.nearest_to is not None and problem.convex):
            self.refuse("finds any common point, not the nearest or the best", "anderson")
        return self

    def start(self, context: Context) -> LeastSquaresState:
        return self.start_at(context.first_point())

    def start_at(self, x: FloatArray) -> LeastSquaresState:
        return LeastSquaresState(QuasiNewton(x))

    def _seeks_separation(self, state: LeastSquaresState) -> bool:
        return True

    def step(self, context: Context, state: LeastSquaresState) -> Report:
        search, apart = state.search, state.compromise is not None
        x = search.trial
        replies = context._shards.map(_gradient_apart if apart else Shard.gradient, x)
        partials, squares, worst = zip(*replies, strict=True)
        gradient = context._shards.total(partials)
        square, violation = sum(squares), math.sqrt(max(worst))
        if not search.x.size:
            search.first_step = _extrapolated_step(square, gradient)
        if search.update(square / 2, gradient) and not apart:
            state.violation = violation
        state.rounds += 1
        settled = square > 0 and self._settled(state)
        if state.compromise is not None:
            report = Report(state.compromise, state.violation, state.violation, stuck=settled)
            if settled:
                found = context._shards.map(_normals_apart, search.x)
                report.separation = [normal for normals in found for normal in normals]
            report.stuck |= square == 0
            return report
        if settled and context.problem.convex:
            self._move_apart(context, state)
        return Report(x, violation, violation, stuck=settled and not context.problem.convex)

    def _settled(self, state: LeastSquaresState) -> bool:
        search = state.search
        gradient_size = norm(search.gradient)
        gained = search.value < state.least_value * (1 - 1e-9)
        if gained or gradient_size < state.least_gradient * 0.9:
            state.least_value = min(state.least_value, search.value)
            state.least_gradient = min(state.least_gradient, gradient_size)
            state.idle = 0
        state.idle += 1
        return (
            search.stuck
            or gradient_size <= _BALANCED * math.sqrt(2 * search.value)
            or state.idle > _IDLE_ROUNDS + state.rounds // 10
        )

    def _move_apart(self, context: Context, state: LeastSquaresState) -> None:
        x = state.search.x
        square = sum(context._shards.map(_violated_square, x))
        factor = math.sqrt(square / (2 * state.search.value))
        context._shards.map(_move_sets, x, factor)
        state.compromise, state.search = x, QuasiNewton(x)
        state.least_value = state.least_gradient = math.inf


def _extrapolated_step(square: float, gradient: FloatArray) -> float:
    """Pierra's (1984) extrapolated step, capped at 1 since the sets may be disjoint."""
    gradient_size = float(gradient @ gradient)
    return min(square / gradient_size, 1.0) if gradient_size else 1.0


def _excess(shard: Shard, point: FloatArray) -> FloatArray:
    excess = np.zeros_like(point)
    for block, part in shard.blocks:
        if block.holds_sets:
            excess[part] = point[part] - block.prox(point[part], 1.0)
    return excess


def _violated_square(shard: Shard, x: FloatArray) -> float:
    """The squared size of the coordinates in which x misses its sets."""
    point = shard.forward(x)
    missed = point[_excess(shard, point) != 0]
    return float(missed @ missed)


def _move_sets(shard: Shard, x: FloatArray, factor: float) -> None:
    shard.state[_KEY] = factor * _excess(shard, shard.forward(x))


def _gradient_apart(shard: Shard, x: FloatArray) -> tuple[FloatArray, float, float]:
    excess = _excess(shard, shard.forward(x) + shard.state[_KEY])
    return shard.adjoint(excess), float(excess @ excess), 0.0


def _normals_apart(shard: Shard, x: FloatArray) -> list[Normal]:
    point = shard.forward(x) + shard.state[_KEY]
    excess = _excess(shard, point)
    return shard.normals(point - excess, excess)
