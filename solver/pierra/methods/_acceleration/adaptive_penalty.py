"""An adaptive penalty for Douglas-Rachford."""

import math
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record

_FIRST_INTERVAL = 10.0  # rounds between reviews: enough to fill Anderson's memory
# Ever rarer changes let the plain method's convergence take over in the end.
_INTERVAL_GROWTH = 1.05
# A new penalty empties Anderson's memory, so a small change does not pay.
_LEAST_CHANGE = 2.0
_GREATEST_CHANGE = 30.0  # one noisy estimate must not throw the penalty far off
_RANGE = 1e12  # further from the first value, rounding swamps the smaller term


@dataclass
class AdaptivePenalty(Record, kind="penalty"):
    """Follows |change of y| / |change of x| between reviews (Applegate and others, 2021).

    Attributes:
        used: The last round's value. The multipliers are stored divided by it.
    """

    value: float
    used: float
    first: float
    wait: int = int(_FIRST_INTERVAL)
    interval: float = _FIRST_INTERVAL

    @classmethod
    def for_weights(cls, weights: FloatArray | float, copies: float = 1.0) -> "AdaptivePenalty":
        value = float(np.exp(np.mean(np.log(weights)))) / math.sqrt(copies)
        return cls(value, value, value)

    def begin_round(self) -> tuple[float, bool]:
        """The factor for the stored multipliers, and whether this round ends in a review."""
        rescale, self.used = self.used / self.value, self.value
        self.wait -= 1
        if due := self.wait <= 0:
            self.interval *= _INTERVAL_GROWTH
            self.wait = int(self.interval)
        return rescale, due

    def review(self, primal_square: float, dual_square: float) -> bool:
        """Move to the geometric mean of the value and |dy| / |dx|. True if it changed."""
        if primal_square == dual_square == 0:
            return False
        balanced = math.sqrt(dual_square / primal_square) if primal_square else math.inf
        change = min(max(math.sqrt(balanced / self.value), 1 / _GREATEST_CHANGE), _GREATEST_CHANGE)
        worthwhile = not 1 / _LEAST_CHANGE < change < _LEAST_CHANGE
        if worthwhile and 1 / _RANGE < change * self.value / self.first < _RANGE:
            self.value *= change
            return True
        return False
