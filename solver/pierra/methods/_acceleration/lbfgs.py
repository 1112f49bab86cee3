"""L-BFGS (Nocedal, 1980) that asks for one value and gradient at a time, so a round can answer."""

import math
from dataclasses import dataclass, field

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record

_DECREASE = 1e-4  # the Wolfe constants usual for quasi-Newton steps (Nocedal and Wright, 2006)
_CURVATURE = 0.9
_MOST_TRIALS = 25  # a longer line search is lost in rounding
# Values closer than this, relatively, may differ by rounding alone; then slopes decide.
_VALUE_NOISE = 1e-6


@dataclass
class QuasiNewton(Record, kind="lbfgs"):
    """Evaluate at `trial`, call `update`, and repeat until done or `stuck`.

    Attributes:
        x, value, gradient: The last accepted point.
        first_step: The step along the scaled gradient when there is no memory yet.
    """

    trial: FloatArray
    memory: int = 10
    first_step: float = 1.0
    x: FloatArray = field(default_factory=lambda: np.zeros(0))
    value: float = math.inf
    gradient: FloatArray = field(default_factory=lambda: np.zeros(0))
    stuck: bool = False
    moves: list[FloatArray] = field(default_factory=list)
    changes: list[FloatArray] = field(default_factory=list)
    curvatures: list[float] = field(default_factory=list)
    direction: FloatArray = field(default_factory=lambda: np.zeros(0))
    slope: float = 0.0
    step: float = 1.0
    trials: int = 0
    short: tuple[float, float] = (0.0, 0.0)  # a step known to be too short, and its slope
    long: tuple[float, float] = (math.inf, 0.0)

    def update(self, value: float, gradient: FloatArray, scaling: FloatArray | float = 1.0) -> bool:
        """Take the trial's value and gradient, and set the next trial. True if it was accepted.

        `scaling` is a diagonal guess at the inverse Hessian, up to a factor.
        """
        if self.x.size:
            slope = float(gradient @ self.direction)
            decreased = value <= self.value + _DECREASE * self.step * self.slope or (
                value <= self.value + _VALUE_NOISE * abs(self.value)
                and slope <= -_CURVATURE * self.slope
            )
            if not decreased or slope < _CURVATURE * self.slope:
                self._continue_line_search(decreased, slope, scaling)
                return False
            self._remember(self.trial - self.x, gradient - self.gradient)
        self.x, self.value, self.gradient = self.trial, value, gradient
        self._choose_direction(scaling)
        return True

    def _remember(self, move: FloatArray, change: FloatArray) -> None:
        curvature = float(move @ change)
        if curvature > 0:
            self.moves = [*self.moves, move][-self.memory :]
            self.changes = [*self.changes, change][-self.memory :]
            self.curvatures = [*self.curvatures, curvature][-self.memory :]

    def _choose_direction(self, scaling: FloatArray | float) -> None:
        """The two-loop recursion."""
        direction = -self.gradient
        pairs = list(zip(self.moves, self.changes, self.curvatures, strict=True))
        weights = []
        for move, change, curvature in reversed(pairs):
            weights.append(float(move @ direction) / curvature)
            direction -= weights[-1] * change
        direction *= scaling
        if pairs:
            direction *= self.curvatures[-1] / (self.changes[-1] @ (scaling * self.changes[-1]))
        else:
            direction *= self.first_step
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            direction += (weight - float(change @ direction) / curvature) * move
        self.direction, self.slope = direction, float(self.gradient @ direction)
        if not -math.inf < self.slope < 0:
            self._fall_back(scaling)
            return
        self.step, self.trials = 1.0, 0
        self.short, self.long = (0.0, self.slope), (math.inf, 0.0)
        self.trial = self.x + direction

    def _continue_line_search(
        self, too_short: bool, slope: float, scaling: FloatArray | float
    ) -> None:
        self.trials += 1
        if self.trials >= _MOST_TRIALS:
            self._fall_back(scaling)
            return
        if too_short:
            self.short = (self.step, slope)
        else:
            self.long = (self.step, slope)
        (low, low_slope), (high, high_slope) = self.short, self.long
        if math.isinf(high):
            flattening = 1 - slope / self.slope
            self.step /= max(flattening, 1e-2)
        else:
            # The zero of the slope's secant, kept away from both ends.
            share = low_slope / (low_slope - high_slope) if high_slope > 0 else 0.3
            self.step = low + (high - low) * min(max(share, 0.02 if low == 0 else 0.2), 0.8)
        self.trial = self.x + self.step * self.direction

    def _fall_back(self, scaling: FloatArray | float) -> None:
        """Forget the memory and try the plain step; if that was it, give up."""
        if self.moves:
            self.moves, self.changes, self.curvatures = [], [], []
            self._choose_direction(scaling)
        else:
            self.stuck, self.trial = True, self.x
