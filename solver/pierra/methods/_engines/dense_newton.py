"""The engine for few variables: Newton steps on an augmented Lagrangian, with a dense Hessian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._linalg.factorisations import Cholesky
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.consensus import warm_offsets
from pierra.methods._engines.curvature import add_hessian

MOST_VARIABLES = 2000  # each shard sends a dense Hessian in every round: 32 MB at this size
# Times the mean weight; Newton's steps bear a large one, which saves updates.
_FIRST_PENALTY = 300.0
_GROWTH = 6.0  # moderate, so that each subproblem starts near its solution
_GREATEST_PENALTY = 1e15  # beyond it the weights vanish in the rounding of the Hessian
_NEAR_ROUNDING = 1e-12  # a violation this small beside |x| gains nothing from a larger penalty
_MOST_TRIALS = 12  # a longer line search is lost in rounding
_MOST_INNER_STEPS = 50  # a subproblem that takes more is helped sooner by new multipliers
# Updates in a row that fail to halve the violation before the sets are thought disjoint.
_FLAT_UPDATES = 3


@dataclass
class _State(Record, kind="dense-newton"):
    target: FloatArray
    trial: FloatArray
    penalty: float
    used_penalty: float
    update: bool = False  # the next round begins by updating the multipliers
    x: FloatArray = field(default_factory=lambda: np.zeros(0))
    direction: FloatArray = field(default_factory=lambda: np.zeros(0))
    value: float = math.inf
    slope: float = 0.0
    step: float = 1.0
    trials: int = 0
    inner_steps: int = 0
    last_violation: float = math.inf
    flat_updates: int = 0


@dataclass
class _ShardState(Record, kind="dense-newton-shard"):
    offsets: FloatArray  # the multipliers over the penalty
    nearest: FloatArray
    excess: FloatArray


class DenseNewton(AbstractMethod[_State], kind="dense-newton"):
    """Semismooth Newton steps within the method of multipliers (Zhao, Sun and Toh, 2010).

    Each shard adds its sets' curvature to one dense matrix, so it suits up to some hundreds of
    variables, and any number of balls, second-order cones, simplices and linear sets. Another
    convex set costs a projection for each variable in a round. Asked for any point, it finds the
    one nearest the start.
    """

    parallel = True
    patience = 200
    least_gain = 0.5

    @staticmethod
    def fits(problem: Problem, most_variables: int = MOST_VARIABLES) -> bool:
        return problem.size <= most_variables and problem.convex and not problem.has_functions

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
        if not self.fits(problem):
            self.refuse(f"takes only convex sets, in at most {MOST_VARIABLES} variables")
        return self

    def start(self, context: Context) -> _State:
        penalty = _FIRST_PENALTY * float(np.mean(context.weights))
        context._shards.each(_start, warm_offsets(context, penalty))
        x = context.first_point()
        return _State(x if context.target is None else context.target, x, penalty, penalty)

    def step(self, context: Context, state: _State) -> Report:
        x, penalty, weights = state.trial, state.penalty, context.weights
        rescale = state.used_penalty / penalty if state.update else None
        replies = context._shards.map(_evaluate, x, rescale)
        partials, hessians, squares, changes = zip(*replies, strict=True)
        state.update, state.used_penalty = False, penalty
        offset = x - state.target
        gradient = weights * offset + penalty * context._shards.total(partials)
        value = (float(offset @ (weights * offset)) + penalty * sum(squares)) / 2
        violation, dual_residual = math.sqrt(sum(changes)), norm(gradient / weights)
        report = Report(
            x, violation, violation if context.target is None else max(violation, dual_residual)
        )
        if rescale is None and state.x.size and self._backtrack(state, value, gradient):
            return report
        state.inner_steps += 1
        exhausted = state.trials >= _MOST_TRIALS or state.inner_steps > _MOST_INNER_STEPS
        # Rockafellar's (1976) test that the subproblem is solved well enough.
        enough = violation * math.sqrt(penalty / np.mean(weights))
        if exhausted or dual_residual <= max(enough, 0.1 * context.tol):
            self._update_multipliers(context, state, report)
        else:
            hessian = penalty * sum(hessians[1:], start=hessians[0])
            hessian.flat[:: x.size + 1] += weights
            state.direction = -_solve(hessian, gradient)
            state.x, state.value, state.slope = x, value, float(gradient @ state.direction)
            state.step, state.trial = 1.0, x + state.direction
        state.trials = 0
        return report

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        replies = context._shards.map(_normals, state.used_penalty)
        return [normal for found in replies for normal in found]

    def _backtrack(self, state: _State, value: float, gradient: FloatArray) -> bool:
        """If the trial went too far, aim at the minimum along the same line."""
        slope = float(gradient @ state.direction)
        gain = state.value - value
        if slope <= 0 or gain >= -1e-4 * state.step * state.slope or state.trials >= _MOST_TRIALS:
            return False
        if slope <= -0.5 * state.slope and abs(gain) <= 1e-12 * state.value:
            return False  # the values differ by rounding alone
        # Where the slope would be zero if it rose steadily, or only after a kink.
        steady = state.slope / (state.slope - slope)
        rise = slope - state.slope
        after_kink = 1 + 2 * (slope / rise) * (gain / state.step + state.slope) / rise
        state.step *= min(max(steady, after_kink, 1e-3), 0.9)
        state.trials += 1
        state.trial = state.x + state.step * state.direction
        return True

    def _update_multipliers(self, context: Context, state: _State, report: Report) -> None:
        share = report.violation / state.last_violation if state.last_violation else 1.0
        tol = context.tol
        settled = report.violation <= min(tol / 10, _NEAR_ROUNDING * norm(report.x))
        rounding_limited = settled and report.error > tol / 2
        state.flat_updates = state.flat_updates + 1 if share > 0.5 and not rounding_limited else 0
        report.suspects_conflict = state.flat_updates == _FLAT_UPDATES
        if rounding_limited:
            # What is left is rounding in the gradient, which the penalty magnifies.
            state.penalty /= _GROWTH
        elif share > 0.02 or math.isinf(state.last_violation):
            state.penalty *= _GROWTH
        report.stuck = state.penalty > _GREATEST_PENALTY * np.mean(context.weights)
        state.update, state.inner_steps, state.last_violation = True, 0, report.violation


def _solve(hessian: FloatArray, gradient: FloatArray) -> FloatArray:
    try:
        return Cholesky(hessian.T, lower=True).solve(gradient)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(hessian, gradient)[0].astype(float)


def _start(shard: Shard, normals: list[Normal], penalty: float) -> None:
    offsets = shard.vector_of(normals) / penalty
    shard.state["dense-newton"] = _ShardState(offsets, shard.zeros(), offsets)


def _evaluate(
    shard: Shard, x: FloatArray, rescale: float | None
) -> tuple[FloatArray, FloatArray, float, float]:
    state: _ShardState = shard.state["dense-newton"]
    if rescale is not None:
        state.offsets = state.excess * rescale
    point = shard.forward(x)
    point += state.offsets
    state.nearest = shard.prox(point)
    excess = state.excess = point - state.nearest
    hessian, cache = np.zeros((x.size, x.size)), shard.cache.setdefault("curvature", {})
    for block, part in shard.blocks:
        add_hessian(hessian, block, state.nearest[part], excess[part], cache)
    change = excess - state.offsets
    return shard.adjoint(excess), hessian, float(excess @ excess), float(change @ change)


def _normals(shard: Shard, penalty: float) -> list[Normal]:
    state: _ShardState = shard.state["dense-newton"]
    return shard.normals(state.nearest, penalty * state.excess)
