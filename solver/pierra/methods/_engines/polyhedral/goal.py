"""The nearest point of a system, and how far a candidate is from being it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, Matrix, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import pressed_bounds
from pierra.methods._engines.polyhedral.presolve import System

# A verdict excuses rounding. An engine claims less of that excuse, so that its check will pass.
_EXCUSED = ROUNDING / 2
_MOST_CANCELLED = 1e6


@dataclass
class Candidate(Record, kind="polyhedral-candidate"):
    x: FloatArray
    multipliers: FloatArray
    violation: float
    error: float


@dataclass
class Goal:
    """Attributes:
    nearest: If not, any point of the system will do, and the target only guides the search.
    """

    system: System
    target: FloatArray
    weights: FloatArray
    nearest: bool
    tol: float

    def force(self, x: FloatArray, multipliers: FloatArray) -> FloatArray:
        """What the multipliers leave of the pull towards the target."""
        return self.weights * (self.target - x) - self.system.adjoint(multipliers)

    def candidate(self, x: FloatArray, multipliers: FloatArray) -> Candidate:
        """Put x exactly on the bounds that press on it, and let those balance what they can."""
        system, rows = self.system, self.system.rows
        if not self.nearest:
            multipliers = np.zeros(multipliers.size)
        lower, upper, on_rows = system.lower[rows:], system.upper[rows:], multipliers[:rows]
        x = pressed_bounds(x, multipliers[rows:], lower, upper)
        values, row_lower, row_upper = system.matrix @ x, system.lower[:rows], system.upper[:rows]
        violation = float(np.maximum(values - row_upper, row_lower - values).max(initial=0.0))
        gaps = np.abs(values - pressed_bounds(values, on_rows, row_lower, row_upper))
        gap, imbalance = largest(gaps), 0.0
        if self.tol < gap <= _EXCUSED * norm(x):
            gap = largest(np.maximum(gaps - _EXCUSED * (self._sizes @ np.abs(x)), self.tol / 2))
        if self.nearest:
            force = self.weights * (self.target - x) - system.transpose @ on_rows
            on_bounds = np.where(x == np.where(force > 0, upper, lower), force, 0.0)
            multipliers = np.concatenate([on_rows, on_bounds])
            imbalance = self._imbalance(x, multipliers, (force - on_bounds) / self.weights)
        error = max(gap, imbalance) if math.isfinite(gap + imbalance + x.sum()) else math.inf
        return Candidate(x, multipliers, violation, error)

    def _imbalance(self, x: FloatArray, multipliers: FloatArray, residual: FloatArray) -> float:
        imbalance = norm(residual)
        if imbalance <= self.tol:
            return imbalance
        scale = norm(multipliers) / self.weights.min() + norm(x) + norm(self.target)
        if not imbalance <= 10 * _EXCUSED * scale:
            return imbalance
        sizes = self._sizes.T @ np.abs(multipliers[: self.system.rows])
        sizes = np.minimum(sizes, _MOST_CANCELLED * norm(self.weights * (self.target - x)))
        noise = _EXCUSED * (sizes / self.weights + np.abs(x) + np.abs(self.target))
        return max(norm(np.maximum(np.abs(residual) - noise, 0)), self.tol / 2)

    @functools.cached_property
    def _sizes(self) -> Matrix:
        return abs(self.system.matrix)
