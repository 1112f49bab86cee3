"""Semismooth Newton steps on a quadratic penalty, with an exact line search.

With multipliers, it is the augmented Lagrangian of the nearest point (Hermans, Themelis and
Patrinos, 2022). Without, it is the sum of squared distances (Han, 1980).
"""

from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.row_stack import pressed_bounds
from pierra.methods._engines.polyhedral.goal import Candidate, Goal
from pierra.methods._engines.polyhedral.kkt import AbstractSaddle
from pierra.methods._engines.polyhedral.presolve import System

_REFINEMENTS = 2
# Each solve on a face divides the error by about the stiffness, so from here two will do.
_STIFF = 1e8
_WORSENING = 100.0


@dataclass
class Penalty(Record, kind="semismooth"):
    """Attributes:
    above, below: y + stiffness * (Cx - bound), for each row's upper and lower bound. They follow
        the steps and are not recomputed from x, whose rounding the stiffness would magnify.
    """

    x: FloatArray
    above: FloatArray
    below: FloatArray
    stiffness: float

    @classmethod
    def at(
        cls, system: System, x: FloatArray, multipliers: FloatArray | float, stiffness: float
    ) -> "Penalty":
        values = system.forward(x)
        above, below = (
            multipliers + stiffness * (values - bound) for bound in (system.upper, system.lower)
        )
        return cls(x, above, below, stiffness)

    @property
    def multipliers(self) -> FloatArray:
        return np.maximum(self.above, 0) + np.minimum(self.below, 0)

    def step(
        self, saddle: AbstractSaddle, weights: FloatArray, force: FloatArray, share: float = 1.0
    ) -> bool:
        """Descend along the Newton direction. True if it led to the minimum.

        The line search counts only `share` of the weights, and so may go further.
        """
        system, above, below = saddle.system, self.above, self.below
        over, under = above > 0, below < 0
        active = over | under | system.equal
        saddle.factor(weights, self.stiffness * active)
        dx, dy = saddle.solve(force, np.zeros(active.size), _REFINEMENTS)
        rates = np.where(active, dy, self.stiffness * system.forward(dx))
        if not np.isfinite(rates.sum()):
            return True
        changing = ((above + rates > 0) != over) | ((below + rates < 0) != under)
        changing &= ~system.equal
        length = 1.0
        if share < 1 or changing.any():
            own, rows = self.stiffness * float(dx @ (weights * dx)), float(dy @ (dy * active))
            if (descent := own + rows) > 0:
                length = self._best_length(rates, descent, share * own + rows, system)
        self.x = self.x + length * dx
        self.above, self.below = above + length * rates, below + length * rates
        return abs(length - 1) < 1e-9

    def _best_length(self, rates: FloatArray, descent: float, rise: float, system: System) -> float:
        """The zero of a slope that starts at -descent and bends where a side starts or stops."""
        levels, speeds = np.concatenate([self.above, -self.below]), np.concatenate([rates, -rates])
        speeds *= np.tile(~system.equal, 2)
        crossing = (np.where(levels > 0, speeds < 0, speeds > 0) & (levels > -np.inf)).nonzero()[0]
        speeds = speeds[crossing]
        times = -levels[crossing] / speeds
        order = times.argsort(kind="stable")
        times, bends = times[order], (speeds * np.abs(speeds) / descent)[order]
        rises = np.maximum(np.concatenate([[rise / descent], bends]).cumsum(), 1e-12)
        times = np.concatenate([[0.0], times])
        slopes = np.concatenate([[0.0], (rises[:-1] * np.diff(times)).cumsum()]) - 1
        last = slopes.searchsorted(0.0) - 1
        return float(times[last] - slopes[last] / rises[last])


def land(
    goal: Goal,
    saddle: AbstractSaddle,
    x: FloatArray,
    multipliers: FloatArray,
    stiffness: float,
    faces: int = 1,
) -> Candidate:
    """The nearest point of the face on which the multipliers press, with multipliers near them.

    If that is not the answer, rows that pull leave the face and violated ones join it
    (Hintermueller, Ito and Kunisch, 2002), for at most `faces` factorisations.
    """
    system, values = goal.system, goal.system.forward(x)
    last_error = np.inf
    while True:
        active = (multipliers != 0) | system.equal
        face = pressed_bounds(values, multipliers, system.lower, system.upper)
        saddle.factor(goal.weights, stiffness * active)
        landed = multipliers
        for _ in range(2 if stiffness >= _STIFF else 3):
            dx, dy = saddle.solve(goal.force(x, landed), (face - values) * active)
            x, landed = x + dx, landed + dy * active
            values = system.forward(x)
        multipliers = np.where(system.equal | (landed * multipliers > 0), landed, 0.0)
        found, faces = goal.candidate(x, multipliers), faces - 1
        if faces == 0 or not goal.tol < found.error < _WORSENING * last_error:
            return found
        last_error = found.error
        excess = values - np.minimum(np.maximum(values, system.lower), system.upper)
        joining = (multipliers == 0) & (np.abs(excess) > goal.tol * 1e-3)
        multipliers = np.where(joining, excess, multipliers)
