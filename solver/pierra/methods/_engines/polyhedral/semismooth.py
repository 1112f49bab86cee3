"""Semismooth Newton steps on a quadratic penalty, with an exact line search.

With multipliers, it is the augmented Lagrangian of the nearest point (Hermans, Themelis and
Patrinos, 2022). Without, it is the sum of squared distances (Han, 1980).
"""

from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.row_stack import active_bounds
from pierra.methods._engines.polyhedral.goal import Candidate, Goal
from pierra.methods._engines.polyhedral.kkt import AbstractKKT
from pierra.methods._engines.polyhedral.presolve import System

_REFINEMENTS = 2  # iterative refinement removes the error of the KKT system's regularisation
_LARGE_PENALTY = 1e8  # a solve divides the error by about the penalty, so from here two will do
_WORSENING = 100.0  # an active-set step that multiplies the error by this is diverging


@dataclass
class AugmentedLagrangian(Record, kind="semismooth", stored_as={"penalty": "stiffness"}):
    """A point of the augmented Lagrangian with multipliers y.

    Attributes:
        above, below: y + penalty * (Cx - bound), for each row's upper and lower bound. They are
            updated with each step, since the penalty would magnify the rounding of a new Cx.
    """

    x: FloatArray
    above: FloatArray
    below: FloatArray
    penalty: float

    @classmethod
    def at(
        cls, system: System, x: FloatArray, multipliers: FloatArray | float, penalty: float
    ) -> "AugmentedLagrangian":
        values = system.forward(x)
        above, below = (
            multipliers + penalty * (values - bound) for bound in (system.upper, system.lower)
        )
        return cls(x, above, below, penalty)

    @property
    def multipliers(self) -> FloatArray:
        return np.maximum(self.above, 0) + np.minimum(self.below, 0)

    def step(
        self, kkt: AbstractKKT, weights: FloatArray, dual_residual: FloatArray, share: float = 1.0
    ) -> bool:
        """Descend along the Newton direction. True if it led to the minimum.

        The line search counts only `share` of the weights, and so may go further.
        """
        system, above, below = kkt.system, self.above, self.below
        over, under = above > 0, below < 0
        active = over | under | system.equal
        kkt.factor(weights, self.penalty * active)
        dx, dy = kkt.solve(dual_residual, np.zeros(active.size), _REFINEMENTS)
        rates = np.where(active, dy, self.penalty * system.forward(dx))
        if not np.isfinite(rates.sum()):
            return True
        changing = ((above + rates > 0) != over) | ((below + rates < 0) != under)
        changing &= ~system.equal
        length = 1.0
        if share < 1 or changing.any():
            own, rows = self.penalty * float(dx @ (weights * dx)), float(dy @ (dy * active))
            if (descent := own + rows) > 0:
                length = self._best_length(rates, descent, share * own + rows, system)
        self.x = self.x + length * dx
        self.above, self.below = above + length * rates, below + length * rates
        return abs(length - 1) < 1e-9

    def _best_length(self, rates: FloatArray, descent: float, rise: float, system: System) -> float:
        """Exact line search: the zero of the piecewise linear derivative along the step.

        It starts at -descent with slope `rise`, which changes where a bound turns (in)active.
        """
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


def polish(
    goal: Goal,
    kkt: AbstractKKT,
    x: FloatArray,
    multipliers: FloatArray,
    penalty: float,
    faces: int = 1,
) -> Candidate:
    """Solve with the rows that have nonzero multipliers held as equations.

    If that is not the answer, rows whose multiplier changed sign leave the active set and violated
    ones join it (Hintermueller, Ito and Kunisch, 2002), for at most `faces` factorisations.
    """
    system, values = goal.system, goal.system.forward(x)
    last_error = np.inf
    while True:
        active = (multipliers != 0) | system.equal
        face = active_bounds(values, multipliers, system.lower, system.upper)
        kkt.factor(goal.weights, penalty * active)
        polished = multipliers
        for _ in range(2 if penalty >= _LARGE_PENALTY else 3):
            dx, dy = kkt.solve(goal.dual_residual(x, polished), (face - values) * active)
            x, polished = x + dx, polished + dy * active
            values = system.forward(x)
        multipliers = np.where(system.equal | (polished * multipliers > 0), polished, 0.0)
        found, faces = goal.candidate(x, multipliers), faces - 1
        if faces == 0 or not goal.tol < found.error < _WORSENING * last_error:
            return found
        last_error = found.error
        excess = values - np.minimum(np.maximum(values, system.lower), system.upper)
        joining = (multipliers == 0) & (np.abs(excess) > goal.tol * 1e-3)
        multipliers = np.where(joining, excess, multipliers)
