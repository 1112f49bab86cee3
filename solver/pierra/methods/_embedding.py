"""The engine for cone programs: Douglas-Rachford on the homogeneous embedding (O'Donoghue, 2021).

The iterate is w = (x, y, t). An optimum is (x, y) / t; with t = 0, x or y is a ray that proves
there is none. The two halves of a step are one linear solve and one projection on the dual cone,
in a diagonal metric whose weight on y follows the balance of the primal and the dual.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from pierra._arrays import ROUNDING, FloatArray, largest, norm
from pierra._matrices import factorised
from pierra._record import Record
from pierra._result import Normal
from pierra.methods._anderson import Anderson, Secants
from pierra.methods._base import AbstractMethod, Context, Report
from pierra.methods._least_squares import LeastSquares
from pierra.sets._product_cone import ProductCone

if TYPE_CHECKING:
    from pierra.models._cone_scaling import ScaledProgram

# The places of the sets in a cone program's problem.
PRIMAL_ROWS, PRIMAL_CONE, DUAL_ROWS, DUAL_CONE = range(4)

_X_WEIGHT = 1e-6
_EQUATION_WEIGHT = 1e-3
_T_WEIGHT = 10.0
_RELAXATION = 1.5
_MEMORY = 10
# A round is this many steps, or fewer if they take more than about these nanoseconds together.
_MOST_STEPS = 10
_ROUND_COST = 1e8
_FIRST_SCALE = 1.0
_SCALE_RANGE = 1e6
_FIRST_REVIEW = 30
_REVIEW_GROWTH = 1.2
# A new scale costs a factorisation and Anderson's memory, so a small change does not pay.
_LEAST_CHANGE = 2.0
_GREATEST_CHANGE = 10.0
_TINY = 1e-30
# A ray is offered once it cancels this well, and excludes every point this near.
_RAY_BALANCE = 5e-11
_RAY_RADIUS = 1e6
_COMPROMISE_STEPS = 100


@dataclass
class _State(Record, kind="embedding"):
    secants: Secants
    anderson: Anderson
    point: FloatArray  # the last (x, s, y) with t > 0
    error: float
    scale: float = _FIRST_SCALE
    steps: int = 0
    next_review: int = _FIRST_REVIEW
    review_interval: float = _FIRST_REVIEW
    imbalance: float = 0.0  # summed over the rounds since the last review
    rounds: int = 0
    proof: list[Normal] | None = None
    # A dual ray shows unboundedness only if the primal is feasible, so that is tested next.
    testing_feasibility: bool = False
    compromise: Any = None


class Embedding(AbstractMethod):
    patience = 5000
    least_gain = 0.5

    def __init__(
        self, program: "ScaledProgram", dual_cone: ProductCone, error: Callable[[FloatArray], float]
    ) -> None:
        self._program, self._cone, self._user_error = program, dual_cone, error
        self._transpose = program.A.T.tocsr()
        cost = dual_cone.cost(()) + 20.0 * (program.A.nnz + program.P.nnz)
        self._steps = int(min(max(_ROUND_COST / cost, 1), _MOST_STEPS))

    def name_in(self, state: _State) -> str:
        return "embedding"

    def seeks_separation(self, state: _State) -> bool:
        return True

    def start(self, context: Context) -> _State:
        point = context.first_point()
        state = _State(Secants.at(point[:0]), Anderson(_MEMORY), point, self._error(point))
        self._restart(context, state, point, 1.0, 0.0)
        return state

    def step(self, context: Context, state: _State) -> Report:
        if state.proof is not None and not state.testing_feasibility:
            return self._seek_compromise(context, state)
        system, anderson, secants = self._system(context, state), state.anderson, state.secants
        taken = 0
        while True:
            w = secants.point(anderson.move)
            value, u, v = system.apply(w)
            accepted = anderson.update(secants.record(anderson.move, w, value, system.weighted))
            if (taken := taken + 1) >= self._steps and accepted:
                break
        state.steps += taken
        columns = len(self._program.c)
        joined, t = np.concatenate([u[:columns], v[columns:-1], u[columns:-1]]), float(u[-1])
        if t > ROUNDING * norm(joined):
            state.point = joined / t
            state.error = self._error(state.point)
        if not self._settle(context, state, joined, t):
            self._review(context, state, joined, t, float(v[-1]))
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

    def _settle(self, context: Context, state: _State, joined: FloatArray, t: float) -> bool:
        """Act on a ray, or on the feasible point that a dual ray waits for."""
        program = self._program
        x, s, y = program.split(joined)
        if state.testing_feasibility and t > 0:
            residual = program.A @ x + s - t * program.b
            in_units = residual * program.split(program.units)[1]
            if max(largest(residual), largest(in_units)) <= t * context.options.tol:
                state.testing_feasibility = False
                return True
        depth = -program.b @ y
        if depth > 0 and _proves(depth, norm(self._transpose @ y), norm(y)):
            state.proof = _proof(PRIMAL_ROWS, y, program.b, PRIMAL_CONE, -y)
            state.testing_feasibility = False
            return True
        depth = -program.c @ x
        if depth > 0 and state.proof is None:
            slack = math.hypot(norm(program.A @ x + s), norm(program.P @ x))
            if _proves(depth, slack, norm(s) + norm(x) / 2):
                state.proof = _proof(DUAL_ROWS, -x, -program.c, DUAL_CONE, -s)
                state.testing_feasibility, state.scale = True, _FIRST_SCALE
                self._restart(context, state, np.zeros_like(joined), 1.0, 0.0)
                return True
        return False

    def _seek_compromise(self, context: Context, state: _State) -> Report:
        search = state.compromise = state.compromise or LeastSquares().start_at(0 * state.point)
        report = Report(state.point, state.error, state.error, projections=0)
        for taken in range(1, self._steps + 1):
            x, report.projections = LeastSquares().step(context, search).x, taken
            if search.compromise is not None or search.rounds >= _COMPROMISE_STEPS:
                report.x, report.separation, report.stuck = x, state.proof, True
                break
        return report

    def _review(
        self, context: Context, state: _State, joined: FloatArray, t: float, kappa: float
    ) -> None:
        program = self._program
        c = 0 * program.c if state.testing_feasibility else program.c
        primal, dual = self._residuals(joined, t, c)
        x, _, y = program.split(joined)
        # Each residual counts by what it may add to the duality gap.
        effects = np.maximum([norm(primal) * norm(y), norm(dual) * norm(x)], _TINY)
        state.imbalance += math.log(effects[0] / effects[1])
        state.rounds += 1
        if state.steps < state.next_review:
            return
        change = math.exp(state.imbalance / state.rounds / 2)
        state.imbalance, state.rounds = 0.0, 0
        state.review_interval *= _REVIEW_GROWTH
        state.next_review = state.steps + int(state.review_interval)
        change = min(max(change, 1 / _GREATEST_CHANGE), _GREATEST_CHANGE)
        in_range = 1 / _SCALE_RANGE < change * state.scale < _SCALE_RANGE
        if in_range and not 1 / _LEAST_CHANGE < change < _LEAST_CHANGE:
            state.scale *= change
            self._restart(context, state, joined, t, kappa)

    def _restart(
        self, context: Context, state: _State, joined: FloatArray, t: float, kappa: float
    ) -> None:
        system = self._system(context, state)
        x, s, y = self._program.split(joined)
        w = np.concatenate([x, y, [t]]) + np.concatenate([0 * x, s, [kappa]]) / system.weights
        state.secants = Secants.at(w / math.sqrt(w @ system.weighted(w)), _MEMORY)
        state.anderson = Anderson(_MEMORY)

    def _system(self, context: Context, state: _State) -> "_System":
        key = state.scale, state.testing_feasibility
        if context.cache.get("embedding", (None,))[0] != key:
            context.cache["embedding"] = key, _System(self._program, self._cone, *key)
        return context.cache["embedding"][1]


class _System:
    """The Douglas-Rachford map for one scale."""

    def __init__(
        self, program: "ScaledProgram", cone: ProductCone, scale: float, without_cost: bool
    ) -> None:
        rows, self._columns = program.A.shape
        self._cone = cone
        x_weights, y_weights = np.full(self._columns, _X_WEIGHT * scale), np.full(rows, 1 / scale)
        y_weights[: cone.zero] *= _EQUATION_WEIGHT
        self.weights = np.concatenate([x_weights, y_weights, [_T_WEIGHT]])
        self._signed_weights = np.concatenate([x_weights, -y_weights])
        self._factor = factorised(
            sp.block_array(
                [
                    [program.P + sp.diags_array(x_weights), program.A.T],
                    [None, sp.diags_array(-y_weights)],
                ]
            )
        )
        c = 0 * program.c if without_cost else program.c
        self._drift = self._factor.solve(np.concatenate([c, -program.b]))
        self._weighted_drift = self.weights[:-1] * self._drift
        self._drift_square = _T_WEIGHT + float(self._drift @ self._weighted_drift)

    def weighted(self, vector: FloatArray) -> FloatArray:
        return self.weights * vector

    def apply(self, w: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The next w, of unit length; the point u = (x, y, t) in the cones; its slack (0, s, k)."""
        z = w[:-1]
        solved = self._factor.solve(self._signed_weights * z)
        # The linear half gives `solved - t * drift`, where t is the larger root of a quadratic.
        middle = (_T_WEIGHT * w[-1] + self._weighted_drift @ (2 * solved - z)) / 2
        constant = (self.weights[:-1] * solved) @ (solved - z)
        root = math.sqrt(max(middle * middle - self._drift_square * constant, 0.0))
        t = (middle + root) / self._drift_square
        linear = np.append(solved - t * self._drift, t)
        reflected = 2 * linear - w
        u = reflected.copy()
        u[self._columns : -1] = self._cone.nearest_point(reflected[self._columns : -1])
        u[-1] = max(u[-1], 0.0)
        value = w + _RELAXATION * (u - linear)
        # The map is homogeneous; without this, acceleration would head for its fixed point 0.
        value /= math.sqrt(value @ self.weighted(value))
        return value, u, self.weighted(u - reflected)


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
