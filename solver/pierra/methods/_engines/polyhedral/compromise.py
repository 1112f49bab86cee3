"""Minimise the sum of squared distances to the rows.

At a nonzero minimum the residuals y have A'y = 0, which makes them a Farkas certificate.
"""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._base.record import Record
from pierra.methods._engines.polyhedral.goal import Goal
from pierra.methods._engines.polyhedral.interior import InteriorPoint, Iterate
from pierra.methods._engines.polyhedral.kkt import AbstractKKT
from pierra.methods._engines.polyhedral.semismooth import AugmentedLagrangian

_BALANCED = 1e-14  # |A'y| / |y| at the level of rounding: the certificate cannot improve
# Residuals below this share of the tolerance show that the rows meet.
_MET = 1e-3
_IDLE_STEPS = 12  # steps without gain, after which rounding is taken to be the limit
_MOST_STEPS = 300  # ends a search that keeps gaining too little
_STEPS_BEFORE_INTERIOR = 20  # a longer search is changing its active rows one by one
_MOST_INTERIOR_STEPS = 60  # an interior-point method that converges needs a few dozen
_CLOSE_GAP = 1e-9  # at this relative duality gap the active rows have shown themselves
_STRETCHED_SHARE = 1e-4  # the share of the proximal term that a lengthened line search counts


@dataclass
class CompromiseSearch(
    Record,
    kind="compromise-search",
    stored_as={"lagrangian": "penalty", "interior": "detour", "proximal_weight": "damping"},
):
    """Proximal semismooth Newton steps, and interior-point steps if those are slow.

    Attributes:
        least_imbalance, least_length: The least |A'y| / |y| and |y| so far.
    """

    lagrangian: AugmentedLagrangian
    interior: Iterate | None = None
    proximal_weight: float = 1e-2
    steps: int = 0
    least_imbalance: float = math.inf
    least_length: float = math.inf
    idle: int = 0

    def step(self, kkt: AbstractKKT, tol: float) -> bool:
        """True once it can do no more."""
        self.steps += 1
        if self.steps == _STEPS_BEFORE_INTERIOR or self.interior is not None:
            self._interior_step(kkt, tol)
            return False
        lagrangian, system = self.lagrangian, kkt.system
        dual_residual = -system.adjoint(lagrangian.multipliers)
        # Where the proximal weight can fall no further, every other line search discounts it.
        stretch = self.proximal_weight == 1 / kkt.max_penalty and self.steps % 2 == 0
        share = _STRETCHED_SHARE if stretch else 1.0
        settled = lagrangian.step(
            kkt, np.full(system.size, self.proximal_weight), dual_residual, share
        )
        if self.met(tol):
            return True
        length = norm(lagrangian.multipliers)
        imbalance = norm(system.adjoint(lagrangian.multipliers)) / length
        proximal_weight = max(self.proximal_weight / (100 if settled else 4), 1 / kkt.max_penalty)
        gained = imbalance < 0.9 * self.least_imbalance or length < self.least_length * (1 - 1e-9)
        self.idle = 0 if gained or proximal_weight < self.proximal_weight else self.idle + 1
        self.least_imbalance = min(self.least_imbalance, imbalance)
        self.least_length, self.proximal_weight = min(self.least_length, length), proximal_weight
        return imbalance <= _BALANCED or self.idle > _IDLE_STEPS or self.steps > _MOST_STEPS

    def met(self, tol: float) -> bool:
        return norm(self.lagrangian.multipliers) <= _MET * tol

    def residuals(self, rows: int) -> FloatArray:
        """The residuals of the rows, with those at the rounding level of the largest set to 0."""
        residuals = self.lagrangian.multipliers[:rows]
        return np.where(np.abs(residuals) > ROUNDING * largest(residuals), residuals, 0.0)

    def _interior_step(self, kkt: AbstractKKT, tol: float) -> None:
        system, centre = kkt.system, self.lagrangian.x
        goal = Goal(system, centre, np.ones(centre.size), nearest=True, tol=tol)
        method = InteriorPoint(goal, kkt, regularisation=1 / AbstractKKT.max_penalty)
        self.interior = point = self.interior or method.start()
        method.step(point)
        if point.gap > _CLOSE_GAP and self.steps < _STEPS_BEFORE_INTERIOR + _MOST_INTERIOR_STEPS:
            return
        self.interior, reached = None, AugmentedLagrangian.at(system, point.x, 0.0, 1.0)
        if norm(reached.multipliers) < norm(self.lagrangian.multipliers):
            self.lagrangian, self.least_imbalance, self.idle = reached, math.inf, 0
