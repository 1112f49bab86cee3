"""The least-squares compromise between rows, whose residuals prove that they do not meet."""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._base.record import Record
from pierra.methods._engines.polyhedral.goal import Goal
from pierra.methods._engines.polyhedral.interior import InteriorPoint, Iterate
from pierra.methods._engines.polyhedral.kkt import AbstractSaddle
from pierra.methods._engines.polyhedral.semismooth import Penalty

_BALANCED = 1e-14
# Residuals below this share of the tolerance show that the rows meet.
_MET = 1e-3
_IDLE_STEPS = 12
_MOST_STEPS = 300
# Semismooth steps that take longer than this are changing rows one by one.
_STEPS_BEFORE_INTERIOR = 20
_MOST_INTERIOR_STEPS = 60
_CLOSE_GAP = 1e-9
_STRETCHED_SHARE = 1e-4


@dataclass
class CompromiseSearch(Record, kind="compromise-search"):
    """Semismooth steps, damped less and less, with an interior-point detour if they are slow."""

    penalty: Penalty
    detour: Iterate | None = None
    damping: float = 1e-2
    steps: int = 0
    least_imbalance: float = math.inf
    least_length: float = math.inf
    idle: int = 0

    def step(self, saddle: AbstractSaddle, tol: float) -> bool:
        """True once it can do no more."""
        self.steps += 1
        if self.steps == _STEPS_BEFORE_INTERIOR or self.detour is not None:
            self._interior_step(saddle, tol)
            return False
        penalty, system = self.penalty, saddle.system
        force = -system.adjoint(penalty.multipliers)
        # Where the damping can fall no further, every other step is stretched past it.
        stretch = self.damping == 1 / saddle.stiffest and self.steps % 2 == 0
        share = _STRETCHED_SHARE if stretch else 1.0
        settled = penalty.step(saddle, np.full(system.size, self.damping), force, share)
        if self.met(tol):
            return True
        length = norm(penalty.multipliers)
        imbalance = norm(system.adjoint(penalty.multipliers)) / length
        damping = max(self.damping / (100 if settled else 4), 1 / saddle.stiffest)
        gained = imbalance < 0.9 * self.least_imbalance or length < self.least_length * (1 - 1e-9)
        self.idle = 0 if gained or damping < self.damping else self.idle + 1
        self.least_imbalance = min(self.least_imbalance, imbalance)
        self.least_length, self.damping = min(self.least_length, length), damping
        return imbalance <= _BALANCED or self.idle > _IDLE_STEPS or self.steps > _MOST_STEPS

    def met(self, tol: float) -> bool:
        return norm(self.penalty.multipliers) <= _MET * tol

    def residuals(self, rows: int) -> FloatArray:
        """Without those that are only the rounding of the others."""
        residuals = self.penalty.multipliers[:rows]
        return np.where(np.abs(residuals) > ROUNDING * largest(residuals), residuals, 0.0)

    def _interior_step(self, saddle: AbstractSaddle, tol: float) -> None:
        system, centre = saddle.system, self.penalty.x
        goal = Goal(system, centre, np.ones(centre.size), nearest=True, tol=tol)
        method = InteriorPoint(goal, saddle, give=1 / AbstractSaddle.stiffest)
        self.detour = point = self.detour or method.start()
        method.step(point)
        if point.gap > _CLOSE_GAP and self.steps < _STEPS_BEFORE_INTERIOR + _MOST_INTERIOR_STEPS:
            return
        self.detour, reached = None, Penalty.at(system, point.x, 0.0, 1.0)
        if norm(reached.multipliers) < norm(self.penalty.multipliers):
            self.penalty, self.least_imbalance, self.idle = reached, math.inf, 0
