"""The search for the dual's minimum: which trial steps to accept, and how to damp the next.

Rows differ in how far their linear model holds, so each has a radius of its own, which grows while
the row falls short and shrinks when it overshoots (as in Riedmiller and Braun, 1993). Its damping
is its residual over that radius, so that no step is much longer, and the damping vanishes at the
answer.
"""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra.methods._engines.dual_newton.direction import Hessian, Model, newton_step

# These were tuned on matchings, transport plans and calibrations. None is critical.
# The first damping, as a share of the Hessian's mean diagonal, and what it is if that is zero.
_FIRST_DAMPING, _DAMPING_IF_FLAT = 0.3, 0.01
# A row with no residual is damped as if it had this share of the typical one.
_LEAST_RESIDUAL = 0.1
# A row has overshot if its residual changed sign and kept this share of its size,
_OVERSHOT = 0.6
# unless its step was below this share of its radius: then other rows are the cause.
_BYSTANDER = 0.05
# A row was held back if its residual kept its sign although it used this share of its radius.
_HELD_BACK = 0.3
# The linear system is solved to this share of the residual at least.
_LEAST_ACCURACY = 0.01
# A fall of the objective counts as measured if it is this many times its rounding,
_CLEAR_OF_ROUNDING = 100
# and as enough at this share of what the slope promised (Armijo, 1966).
_SUFFICIENT = 1e-4


@dataclass
class Search(Record, kind="dual-newton-search"):
    """All vectors are for rows scaled to unit length.

    Attributes:
        y, sums, value: The last accepted multipliers, with Ax and the dual objective there.
            `sums` is None until there are any.
        step: From there to the next trial.
        residual: Its length where the step was planned.
        settled: The last trial showed that no more can be gained on this subproblem.
    """

    y: FloatArray
    step: FloatArray
    sums: FloatArray | None = None
    value: float = math.inf
    radii: FloatArray | None = None
    residual: float = math.inf
    settled: bool = False

    @property
    def at_rest(self) -> bool:
        """Whether the next trial would be the same point."""
        return self.sums is not None and np.array_equal(self.y + self.step, self.y)

    def accepts(self, trial: Model, value: float, noise: float) -> bool:
        """Move to the trial if the objective has fallen, and otherwise shorten the step."""
        if self.sums is not None and self.radii is not None:
            before, step = trial._replace(y=self.y, sums=self.sums), self.step
            self.radii = _adapted(self.radii, step, before.residual(), trial.residual())
            slope, change = before.slope(step), value - self.value
            end_slope = before._replace(sums=trial.sums).slope(step)
            if -slope < _CLEAR_OF_ROUNDING * noise:
                # Rounding would hide the fall. The slopes at both ends measure it instead.
                change = (slope + end_slope) / 2
            if not change < _SUFFICIENT * slope:
                self.step = step * _backtracked(slope, end_slope, change)
                return False
        self.y, self.sums, self.value = trial.y, trial.sums, value
        return True

    def plan(self, here: Model, hessian: Hessian, needed: float) -> None:
        """Choose the step from the multipliers that were just accepted.

        `needed` is the share of the residual that would be within the tolerance.
        """
        residual = here.residual()
        if not residual.any():
            self.step = residual
            return
        typical = norm(residual) / math.sqrt(residual.size)
        if self.radii is None:
            curvature = float(hessian.diagonal[residual != 0].mean())
            damping = _FIRST_DAMPING * curvature or _DAMPING_IF_FLAT
            self.radii = np.full(residual.size, typical / damping)
        dampings = (np.abs(residual) + _LEAST_RESIDUAL * typical) / self.radii
        # The faster the residual falls, the better the model is (Eisenstat and Walker, 1996).
        fall = norm(residual) / self.residual or 1.0
        accuracy = min(max(min(fall, 1.0) ** 2, needed), _LEAST_ACCURACY)
        self.step, self.residual = newton_step(here, hessian, dampings, accuracy), norm(residual)

    def rescale(self, factor: float) -> None:
        """Start again on another subproblem, whose minimiser is about y times this."""
        self.y, self.step, self.sums = self.y * factor, np.zeros(self.y.size), None
        self.residual = math.inf
        if self.radii is not None and factor < 1:
            self.radii = self.radii * factor


def _adapted(
    radii: FloatArray, step: FloatArray, before: FloatArray, after: FloatArray
) -> FloatArray:
    lengths = np.abs(step)
    overshot = (
        (after * step < 0)
        & (np.abs(after) > _OVERSHOT * np.abs(before))
        & (lengths > _BYSTANDER * radii)
    )
    held_back = (after * step > 0) & (lengths > _HELD_BACK * radii)
    shrunk = np.maximum(lengths / 2, radii / 10)
    return np.where(overshot, shrunk, np.where(held_back, 2 * radii, radii))


def _backtracked(slope: float, end_slope: float, change: float) -> float:
    """The share of a failed step at which the objective is least, by its slopes and its change.

    It is taken to be straight up to a corner and a parabola from there, or the other way round.
    """
    rise, gain = change - slope, end_slope - slope
    if not (rise > 0 and gain > 0):
        return 0.5
    bent = 2 * rise / gain  # the share of the step that is past the corner, if below 1
    share = 1 - bent - slope * bent / gain if bent <= 1 else (2 - bent) * -slope / gain
    return min(max(share, 0.1), 0.9)
