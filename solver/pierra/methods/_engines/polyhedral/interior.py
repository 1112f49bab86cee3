"""A primal-dual interior-point method (Mehrotra, 1992), which finds the active rows."""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import sums_by
from pierra.methods._engines.polyhedral.goal import Goal
from pierra.methods._engines.polyhedral.kkt import AbstractKKT

_LEAST_INVERSE_PENALTY = 1e-20  # keeps an equation's penalty finite
_TO_THE_BOUNDARY = 0.995  # the usual fraction-to-the-boundary rule: slacks stay positive
# A predictor and a previous step this short show a badly centred iterate. The next step then aims
# at _RECENTRING times the mean of slack * multiplier.
_SHORT_PREDICTION = 0.1
_SHORT_STEP = 0.3
_RECENTRING = 10.0


@dataclass
class Iterate(
    Record,
    kind="interior-point",
    stored_as={"active": "pressing", "exclusion_radius": "remoteness"},
):
    """Attributes:
    multipliers: One for each side: first the inequalities, then the equations.
    slacks: One for each inequality.
    active: The inequalities whose slack fell faster than their multiplier in the last step.
    changes: How many of those are new or gone.
    gap: The duality gap, as a share of the squared distance.
    exclusion_radius: No feasible point lies within this many times |x - target| of x.
    """

    x: FloatArray
    multipliers: FloatArray
    slacks: FloatArray
    active: BoolArray
    changes: int = 0
    length: float = 1.0
    violation: float = math.inf
    gap: float = math.inf
    exclusion_radius: float = 0.0


class InteriorPoint:
    """Mehrotra's predictor and corrector, on one constraint (a side) for each finite bound.

    A side reads sign * (Cx)[row] + slack = limit + regularisation * multiplier. A positive
    regularisation turns the constraints into a quadratic penalty, so they may be infeasible.
    """

    def __init__(self, goal: Goal, kkt: AbstractKKT, regularisation: float = 0.0) -> None:
        self.goal, self._saddle, self._system, self._regularisation = (
            goal,
            kkt,
            goal.system,
            regularisation,
        )
        lower, upper, equal = goal.system.lower, goal.system.upper, goal.system.equal
        below = (np.isfinite(lower) & ~equal).nonzero()[0]
        above = (np.isfinite(upper) & ~equal).nonzero()[0]
        self._count = below.size + above.size
        self._two_sided = bool((np.isfinite(upper[below])).any())
        self._rows = np.concatenate([below, above, equal.nonzero()[0]])
        self._signs = np.ones(self._rows.size)
        self._signs[: below.size] = -1
        self._limits = np.concatenate([-lower[below], upper[self._rows[below.size :]]])

    def start(self) -> Iterate:
        count, target = self._count, self.goal.target
        shift = -self._excess(target)
        room = np.maximum(shift[:count], 0)
        shift[:count] -= room
        scale = largest(shift) or 1.0
        inverse_penalty = np.full(shift.size, 1e-8)
        # Inequalities with much slack get little weight in the starting point.
        inverse_penalty[:count] = 1 + np.square(np.minimum(room / scale, 1e15))
        self._factor(inverse_penalty)
        dx, multipliers = self._solve(np.zeros(target.size), shift)
        x = target + dx
        slacks = -self._excess(x)[:count]
        margin = max(largest(dx), -1.5 * slacks.min(initial=0.0), scale * 1e-3)
        slacks = np.maximum(slacks, 0) + margin
        multipliers[:count] = margin * max(margin, largest(multipliers)) / slacks
        return Iterate(x, multipliers, slacks, np.zeros(count, bool))

    def step(self, point: Iterate) -> None:
        count, x, slacks, goal = self._count, point.x, point.slacks, self.goal
        duals = point.multipliers[:count]
        normal_sum = self._system.adjoint(self.multipliers(point))
        move = goal.target - x
        dual_residual = goal.weights * move
        square = float(dual_residual @ move) or math.ulp(0.0)
        dual_residual -= normal_sum
        excess = self._excess(x)
        if self._regularisation:
            excess -= self._regularisation * point.multipliers
        inverse_penalty = np.full(excess.size, max(self._regularisation, _LEAST_INVERSE_PENALTY))
        inverse_penalty[:count] += slacks / duals
        self._factor(inverse_penalty)
        shift = -excess
        violation = -min(_least(shift), _least(excess[count:]))
        dx, dy = self._solve(dual_residual, shift)
        length = dual_length = 1.0
        if count:
            centring = self._centring(point, dy[:count] / duals)
            shift[:count] -= centring * slacks
            dx, dy = self._solve(dual_residual, shift)
            dual_rates = dy[:count] / duals
            slack_rates = centring - 1 - dual_rates
            length /= max(1.0, -_least(slack_rates) / _TO_THE_BOUNDARY)
            dual_length /= max(1.0, -_least(dual_rates) / _TO_THE_BOUNDARY)
            point.slacks = slacks * (1 + length * slack_rates)
            active = slack_rates < dual_rates
            point.changes = int(np.count_nonzero(active != point.active))
            point.active = active
        reach = norm(normal_sum) * (norm(move) + violation)
        point.exclusion_radius = float(point.multipliers @ excess) / (reach or math.ulp(0.0))
        point.x, point.multipliers = x + length * dx, point.multipliers + dual_length * dy
        point.gap = float(point.slacks @ point.multipliers[:count]) / square
        point.violation, point.length = float(violation * (1 - length)), min(length, dual_length)

    def guess(self, point: Iterate) -> FloatArray:
        """Multipliers for the system's rows, with none for the sides that seem inactive."""
        multipliers = point.multipliers.copy()
        multipliers[: self._count] *= point.active
        return self._by_row(multipliers)

    def multipliers(self, point: Iterate) -> FloatArray:
        return self._by_row(point.multipliers)

    def _centring(self, point: Iterate, dual_rates: FloatArray) -> FloatArray:
        """What each slack times its multiplier should become, as a share of what it is."""
        products = point.slacks * point.multipliers[: self._count]
        total = products.sum()
        slack_rates = -1 - dual_rates
        primal, dual = (1 / max(1.0, -_least(rates)) for rates in (slack_rates, dual_rates))
        length, mean = min(primal, dual), total / self._count
        if length < _SHORT_PREDICTION and point.length < _SHORT_STEP:
            return _RECENTRING * mean / products
        left = max(((1 + primal * slack_rates) * (1 + dual * dual_rates)) @ products / total, 0.0)
        second_order = dual_rates * slack_rates
        if length < _SHORT_PREDICTION:
            second_order *= math.sqrt(length)
        return min(left, 1.0) ** 3 * mean / products - second_order

    def _excess(self, x: FloatArray) -> FloatArray:
        return self._signs * self._system.forward(x)[self._rows] - self._limits

    def _by_row(self, values: FloatArray) -> FloatArray:
        return sums_by(self._rows, self._signs * values, self._system.lower.size)

    def _factor(self, inverse_penalty: FloatArray) -> None:
        self._penalty = 1 / inverse_penalty
        by_row = sums_by(self._rows, self._penalty, self._system.lower.size)
        self._shares = self._signs
        if self._two_sided:
            self._shares = self._signs * self._penalty / by_row[self._rows]
        self._saddle.factor(self.goal.weights, by_row)

    def _solve(self, dual_residual: FloatArray, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The two sides of a row enter the system as one, and share its multiplier."""
        rows = self._rows
        mean = sums_by(rows, self._shares * shift, self._system.lower.size)
        dx, dy = self._saddle.solve(dual_residual, mean)
        multipliers = self._shares * dy[rows]
        if self._two_sided:
            multipliers += self._penalty * (self._signs * mean[rows] - shift)
        return dx, multipliers


def _least(values: FloatArray) -> float:
    """The least value or 0. On short arrays `argmin` takes a fraction of the time of `min`."""
    return min(float(values[values.argmin()]), 0.0) if values.size else 0.0
