"""The engine for cone programs: Douglas-Rachford on the homogeneous embedding (O'Donoghue, 2021).

The iterate is w = (x, y, t). An optimum is (x, y) / t; with t = 0, x or y is a ray that proves
there is none. The two halves of a step are one linear solve and one projection on the dual cone,
in a diagonal metric. Its overall weight on y follows the balance of the primal and the dual, and
each row's own follows s / y there, as an interior-point method's does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra.methods._acceleration.anderson import Anderson, Secants
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.conic.embedding_map import EmbeddingMap
from pierra.methods._engines.conic.scaling import ScaledProgram
from pierra.methods._engines.least_squares import LBFGS, LeastSquaresState
from pierra.sets._product_cone import ProductCone

# The places of the sets in a cone program's problem.
PRIMAL_ROWS, PRIMAL_CONE, DUAL_ROWS, DUAL_CONE = range(4)

_STEPS_PER_MOVE = 5  # Anderson acceleration takes this many steps as one, which spreads its cost
# A round is this many steps, or fewer if they take more than about these nanoseconds together.
_MOST_STEPS = 10
_ROUND_COST = 1e8
_REVIEW_GROWTH = 1.1  # ever rarer changes of metric let the fixed-metric convergence take over
# A new metric costs a factorisation and Anderson's memory, so a small change does not pay.
_LEAST_CHANGE = 2.0
_GREATEST_CHANGE = 10.0  # one noisy estimate must not throw the scale far off
_SCALE_RANGE = 1e6  # these two ranges keep the KKT system fit to factorise without pivoting
_ROW_SCALE_RANGE = 1e5
# A row whose s and y are both below about the root of this, beside the others', keeps its scale.
_UNDECIDED = 1e-10
_TINY = 1e-100  # keeps logarithms and ratios finite
# A ray y is offered once |A'y| / |y| is this small, and it excludes all points within _RAY_RADIUS.
_RAY_BALANCE = 5e-11
_RAY_RADIUS = 1e6
_COMPROMISE_STEPS = 100  # the certificate is already found, so its companion point may be rough


@dataclass
class _Metric(Record, kind="embedding-metric"):
    """The weight of row i's y is 1 / (scale * row_scales[i])."""

    row_scales: FloatArray
    scale: float = 1.0
    changes: int = 0
    reviews: int = 0
    # Since the last review:
    steps: int = 0
    rounds: int = 0
    imbalance: float = 0.0


@dataclass
class _State(Record, kind="embedding"):
    secants: Secants
    anderson: Anderson
    metric: _Metric
    point: FloatArray  # the last (x, s, y) with t > 0
    error: float
    proof: list[Normal] | None = None
    # A dual ray shows unboundedness only if the primal is feasible, so that is tested next.
    testing_feasibility: bool = False
    compromise: LeastSquaresState | None = None


class Embedding(AbstractMethod[_State]):
    patience = 2000
    least_gain = 0.5

    def __init__(
        self, program: ScaledProgram, dual_cone: ProductCone, error: Callable[[FloatArray], float]
    ) -> None:
        self._program, self._cone, self._user_error = program, dual_cone, error
        self._transpose = program.A.T.tocsr()
        cost = dual_cone.cost(()) + 20.0 * (program.A.nnz + program.P.nnz)
        self._steps = int(min(max(_ROUND_COST / cost, 1), _MOST_STEPS))

    def _name_in(self, state: _State) -> str:
        return "embedding"

    def _seeks_separation(self, state: _State) -> bool:
        return True

    def start(self, context: Context) -> _State:
        point, metric = context.first_point(), _Metric(np.ones(len(self._program.b)))
        state = _State(Secants.at(point[:0]), Anderson(), metric, point, self._error(point))
        self._restart(context, state, point, 1.0, 0.0)
        return state

    def step(self, context: Context, state: _State) -> Report:
        if state.proof is not None and not state.testing_feasibility:
            return self._least_squares_point(context, state)
        the_map, anderson, secants = self._map(context, state), state.anderson, state.secants
        taken, accepted = 0, False
        while taken < self._steps or not accepted:
            value = w = secants.point(anderson.move)
            for _ in range(min(_STEPS_PER_MOVE, self._steps)):
                (value, u, v), taken = the_map.apply(value), taken + 1
            accepted = anderson.update(secants.record(anderson.move, w, value, the_map.weighted))
        state.metric.steps += taken
        columns = len(self._program.c)
        joined, t = np.concatenate([u[:columns], v[columns:-1], u[columns:-1]]), float(u[-1])
        if t > ROUNDING * norm(joined):
            state.point = joined / t
            state.error = self._error(state.point)
        if not self._test_certificates(context, state, joined, t) and self._review(
            state, the_map, joined, t
        ):
            self._restart(context, state, joined, t, float(v[-1]))
        return Report(state.point, state.error, state.error, projections=taken)

    def _error(self, point: FloatArray) -> float:
        primal, dual = self._residuals(point, 1.0, self._program.c)
        gap = self._program.gap(point) / max(norm(self._program.gap_gradient(point)), 1.0)
        return max(largest(primal), largest(dual), gap, self._user_error(point))

    def _residuals(
        self, joined: FloatArray, t: float, c: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        program = self._program
        x, s, y = program.split(joined)
        return program.A @ x + s - t * program.b, program.P @ x + self._transpose @ y + t * c

    def _test_certificates(
        self, context: Context, state: _State, joined: FloatArray, t: float
    ) -> bool:
        """Act on a ray, or on the feasible point that a dual ray waits for."""
        program = self._program
        x, s, y = program.split(joined)
        if state.testing_feasibility and t > 0:
            residual = program.A @ x + s - t * program.b
            in_units = residual * program.split(program.units)[1]
            if max(largest(residual), largest(in_units)) <= t * context.tol:
                state.testing_feasibility = False
                return True
        depth = -float(program.b @ y)
        if depth > 0 and _proves(depth, norm(self._transpose @ y), norm(y)):
            state.proof = _proof(PRIMAL_ROWS, y, program.b, PRIMAL_CONE, -y)
            state.testing_feasibility = False
            return True
        depth = -float(program.c @ x)
        if depth > 0 and state.proof is None:
            slack = math.hypot(norm(program.A @ x + s), norm(program.P @ x))
            if _proves(depth, slack, norm(s) + norm(x) / 2):
                state.proof = _proof(DUAL_ROWS, -x, -program.c, DUAL_CONE, -s)
                state.testing_feasibility, state.metric = True, _Metric(np.ones(len(y)))
                self._restart(context, state, np.zeros_like(joined), 1.0, 0.0)
                return True
        return False

    def _least_squares_point(self, context: Context, state: _State) -> Report:
        search = state.compromise = state.compromise or LBFGS().start_at(0 * state.point)
        report = Report(state.point, state.error, state.error, projections=0)
        for taken in range(1, self._steps + 1):
            x, report.projections = LBFGS().step(context, search).x, taken
            if search.compromise is not None or search.rounds >= _COMPROMISE_STEPS:
                report.x, report.separation, report.stuck = x, state.proof, True
                break
        return report

    def _review(self, state: _State, the_map: EmbeddingMap, joined: FloatArray, t: float) -> bool:
        """Note a round and, ever more rarely, adapt the metric. True if it has changed."""
        metric, (x, s, y) = state.metric, self._program.split(joined)
        primal, dual = self._residuals(joined, t, the_map.c)
        # Each residual counts by what it may add to the duality gap.
        effects = np.maximum([norm(primal) * norm(y), norm(dual) * norm(x)], _TINY)
        metric.imbalance += math.log(effects[0] / effects[1])
        metric.rounds += 1
        interval = max(_MOST_STEPS, the_map.steps_per_factorisation)
        if metric.steps < interval * _REVIEW_GROWTH**metric.reviews:
            return False
        change = math.exp(metric.imbalance / metric.rounds / 2)
        change = min(max(change, 1 / _GREATEST_CHANGE), _GREATEST_CHANGE)
        scale = min(max(change * metric.scale, 1 / _SCALE_RANGE), _SCALE_RANGE)
        old = metric.scale * metric.row_scales
        dual_size, slack = self._cone.pooled(y * y) / old, self._cone.pooled(s * s) * old
        floor = _UNDECIDED * (dual_size + slack).mean() + _TINY
        row_scales = metric.row_scales * ((dual_size + floor) / (slack + floor)) ** 0.25
        row_scales = np.clip(row_scales, 1 / _ROW_SCALE_RANGE, _ROW_SCALE_RANGE)
        row_scales[: self._cone.zero] = 1
        if largest(np.log(scale * row_scales / old)) < math.log(_LEAST_CHANGE):
            state.metric = _Metric(
                metric.row_scales, metric.scale, metric.changes, metric.reviews + 1
            )
            return False
        state.metric = _Metric(row_scales, scale, metric.changes + 1, metric.reviews + 1)
        return True

    def _restart(
        self, context: Context, state: _State, joined: FloatArray, t: float, kappa: float
    ) -> None:
        the_map, (x, s, y) = self._map(context, state), self._program.split(joined)
        w = np.concatenate([x, y, [t]]) + np.concatenate([0 * x, s, [kappa]]) / the_map.weights
        state.secants, state.anderson = Secants.at(the_map.normalised(w)), Anderson()

    def _map(self, context: Context, state: _State) -> EmbeddingMap:
        cache, metric = context.cache, state.metric
        if "embedding" not in cache:
            cache["embedding"] = EmbeddingMap(self._program, self._cone)
        if cache.get("embedding metric") != (key := (metric.changes, state.testing_feasibility)):
            cache["embedding"].tune(metric.scale, metric.row_scales, state.testing_feasibility)
            cache["embedding metric"] = key
        return cache["embedding"]


def _proves(depth: float, imbalance: float, length: float) -> bool:
    slack = imbalance + ROUNDING * length
    return imbalance <= _RAY_BALANCE * length and depth >= _RAY_RADIUS * slack


def _proof(
    rows: int, multipliers: FloatArray, bounds: FloatArray, cone: int, normal: FloatArray
) -> list[Normal]:
    return [
        Normal(rows, multipliers, bounds, np.arange(len(bounds))),
        Normal(cone, normal, np.zeros_like(normal)),
    ]
