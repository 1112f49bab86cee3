"""The problem min |x - target|_W^2 / 2 subject to a `System`, and its KKT error."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, Matrix, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import active_bounds
from pierra.methods._engines.polyhedral.presolve import System

# Half of what the final test allows for rounding, so that an answer accepted here passes it.
_ROUNDING_ALLOWANCE = ROUNDING / 2
# Caps that allowance, or huge multipliers that cancel would hide any dual residual.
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

    def dual_residual(self, x: FloatArray, multipliers: FloatArray) -> FloatArray:
        """W(target - x) - C'y, which is zero at the optimum."""
        return self.weights * (self.target - x) - self.system.adjoint(multipliers)

    def candidate(self, x: FloatArray, multipliers: FloatArray) -> Candidate:
        """Put x on its active bounds, choose their best multipliers, and measure the KKT error."""
        system, rows = self.system, self.system.rows
        if not self.nearest:
            multipliers = np.zeros(multipliers.size)
        lower, upper, on_rows = system.lower[rows:], system.upper[rows:], multipliers[:rows]
        x = active_bounds(x, multipliers[rows:], lower, upper)
        values, row_lower, row_upper = system.matrix @ x, system.lower[:rows], system.upper[:rows]
        violation = float(np.maximum(values - row_upper, row_lower - values).max(initial=0.0))
        gaps = np.abs(values - active_bounds(values, on_rows, row_lower, row_upper))
        gap, dual_error = largest(gaps), 0.0
        if self.tol < gap <= _ROUNDING_ALLOWANCE * norm(x):
            gap = largest(
                np.maximum(gaps - _ROUNDING_ALLOWANCE * (self._sizes @ np.abs(x)), self.tol / 2)
            )
        if self.nearest:
            dual_residual = self.weights * (self.target - x) - system.transpose @ on_rows
            on_bounds = np.where(x == np.where(dual_residual > 0, upper, lower), dual_residual, 0.0)
            multipliers = np.concatenate([on_rows, on_bounds])
            dual_error = self._dual_error(
                x, multipliers, (dual_residual - on_bounds) / self.weights
            )
        error = max(gap, dual_error) if math.isfinite(gap + dual_error + x.sum()) else math.inf
        return Candidate(x, multipliers, violation, error)

    def _dual_error(self, x: FloatArray, multipliers: FloatArray, residual: FloatArray) -> float:
        """The residual's norm, less what rounding in each variable's own terms explains."""
        dual_error = norm(residual)
        if dual_error <= self.tol:
            return dual_error
        scale = norm(multipliers) / self.weights.min() + norm(x) + norm(self.target)
        if not dual_error <= 10 * _ROUNDING_ALLOWANCE * scale:
            return dual_error
        sizes = self._sizes.T @ np.abs(multipliers[: self.system.rows])
        sizes = np.minimum(sizes, _MOST_CANCELLED * norm(self.weights * (self.target - x)))
        noise = _ROUNDING_ALLOWANCE * (sizes / self.weights + np.abs(x) + np.abs(self.target))
        return max(norm(np.maximum(np.abs(residual) - noise, 0)), self.tol / 2)

    @functools.cached_property
    def _sizes(self) -> Matrix:
        return abs(self.system.matrix)
