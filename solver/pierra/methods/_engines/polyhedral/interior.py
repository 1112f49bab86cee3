"""A primal-dual interior-point method (Mehrotra, 1992), which finds the active rows."""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import sums_by
from pierra.methods._engines.polyhedral.goal import Goal
from pierra.methods._engines.polyhedral.kkt import AbstractSaddle

_LEAST_SOFTNESS = 1e-20
_TO_THE_BOUNDARY = 0.995
# After steps this short the iterate hugs the boundary too early, and is pushed back inside.
_SHORT_PREDICTION = 0.1
_SHORT_STEP = 0.3
_PUSH = 10.0


@dataclass
class Iterate(Record, kind="interior-point"):
    """Attributes:
    multipliers: One for each side: first the inequalities, then the equations.
    slacks: One for each inequality.
    pressing: The inequalities whose slack fell faster than their multiplier in the last step.
    changes: How many of those are new or gone.
    gap: The duality gap, as a share of the squared distance.
    remoteness: No solution lies within this many times the distance already travelled.
    """

    x: FloatArray
    multipliers: FloatArray
    slacks: FloatArray
    pressing: BoolArray
    changes: int = 0
    length: float = 1.0
    violation: float = math.inf
    gap: float = math.inf
    remoteness: float = 0.0


class InteriorPoint:
    """Each finite bound is a side: sign * (Cx)[row] + slack = limit + give * multiplier.

    With some give, the sides are a quadratic penalty, and need not meet.
    """

    def __init__(self, goal: Goal, saddle: AbstractSaddle, give: float = 0.0) -> None:
        self.goal, self._saddle, self._system, self._give = goal, saddle, goal.system, give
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
        softness = np.full(shift.size, 1e-8)
        # Sides far away must not hold the first point back.
        softness[:count] = 1 + np.square(np.minimum(room / scale, 1e15))
        self._factor(softness)
        dx, multipliers = self._solve(np.zeros(target.size), shift)
        x = target + dx
        slacks = -self._excess(x)[:count]
        lift = max(largest(dx), -1.5 * slacks.min(initial=0.0), scale * 1e-3)
        slacks = np.maximum(slacks, 0) + lift
        multipliers[:count] = lift * max(lift, largest(multipliers)) / slacks
        return Iterate(x, multipliers, slacks, np.zeros(count, bool))

    def step(self, point: Iterate) -> None:
        count, x, slacks, goal = self._count, point.x, point.slacks, self.goal
        duals = point.multipliers[:count]
        pull = self._system.adjoint(self.multipliers(point))
        move = goal.target - x
        force = goal.weights * move
        square = float(force @ move) or math.ulp(0.0)
        force -= pull
        excess = self._excess(x)
        if self._give:
            excess -= self._give * point.multipliers
        softness = np.full(excess.size, max(self._give, _LEAST_SOFTNESS))
        softness[:count] += slacks / duals
        self._factor(softness)
        shift = -excess
        missed = -min(_least(shift), _least(excess[count:]))
        dx, dy = self._solve(force, shift)
        length = dual_length = 1.0
        if count:
            aim = self._aim(point, dy[:count] / duals)
            shift[:count] -= aim * slacks
            dx, dy = self._solve(force, shift)
            dual_rates = dy[:count] / duals
            slack_rates = aim - 1 - dual_rates
            length /= max(1.0, -_least(slack_rates) / _TO_THE_BOUNDARY)
            dual_length /= max(1.0, -_least(dual_rates) / _TO_THE_BOUNDARY)
            point.slacks = slacks * (1 + length * slack_rates)
            pressing = slack_rates < dual_rates
            point.changes = int(np.count_nonzero(pressing != point.pressing))
            point.pressing = pressing
        reach = norm(pull) * (norm(move) + missed)
        point.remoteness = float(point.multipliers @ excess) / (reach or math.ulp(0.0))
        point.x, point.multipliers = x + length * dx, point.multipliers + dual_length * dy
        point.gap = float(point.slacks @ point.multipliers[:count]) / square
        point.violation, point.length = float(missed * (1 - length)), min(length, dual_length)

    def guess(self, point: Iterate) -> FloatArray:
        """Multipliers for the system's rows, with none for the sides that seem inactive."""
        multipliers = point.multipliers.copy()
        multipliers[: self._count] *= point.pressing
        return self._by_row(multipliers)

    def multipliers(self, point: Iterate) -> FloatArray:
        return self._by_row(point.multipliers)

    def _aim(self, point: Iterate, dual_rates: FloatArray) -> FloatArray:
        """What each slack times its multiplier should become, as a share of what it is."""
        products = point.slacks * point.multipliers[: self._count]
        total = products.sum()
        slack_rates = -1 - dual_rates
        primal, dual = (1 / max(1.0, -_least(rates)) for rates in (slack_rates, dual_rates))
        length, mean = min(primal, dual), total / self._count
        if length < _SHORT_PREDICTION and point.length < _SHORT_STEP:
            return _PUSH * mean / products
        left = max(((1 + primal * slack_rates) * (1 + dual * dual_rates)) @ products / total, 0.0)
        second_order = dual_rates * slack_rates
        if length < _SHORT_PREDICTION:
            second_order *= math.sqrt(length)
        return min(left, 1.0) ** 3 * mean / products - second_order

    def _excess(self, x: FloatArray) -> FloatArray:
        return self._signs * self._system.forward(x)[self._rows] - self._limits

    def _by_row(self, values: FloatArray) -> FloatArray:
        return sums_by(self._rows, self._signs * values, self._system.lower.size)

    def _factor(self, softness: FloatArray) -> None:
        self._stiffness = 1 / softness
        by_row = sums_by(self._rows, self._stiffness, self._system.lower.size)
        self._shares = self._signs
        if self._two_sided:
            self._shares = self._signs * self._stiffness / by_row[self._rows]
        self._saddle.factor(self.goal.weights, by_row)

    def _solve(self, force: FloatArray, shift: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The two sides of a row enter the system as one, and share its multiplier."""
        rows = self._rows
        mean = sums_by(rows, self._shares * shift, self._system.lower.size)
        dx, dy = self._saddle.solve(force, mean)
        multipliers = self._shares * dy[rows]
        if self._two_sided:
            multipliers += self._stiffness * (self._signs * mean[rows] - shift)
        return dx, multipliers


def _least(values: FloatArray) -> float:
    """The least value or 0. On short arrays `argmin` takes a fraction of the time of `min`."""
    return min(float(values[values.argmin()]), 0.0) if values.size else 0.0
