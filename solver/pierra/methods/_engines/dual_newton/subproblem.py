"""Easier problems that lead to the one posed, for the two cases in which Newton steps do not.

Where the dual has sharp corners, z is scaled down and then up again by stages. Where it falls on
and on, a proximal term e |y - c|^2 / 2 is added (Rockafellar, 1976), and its centre c is moved to
each minimiser in turn. If the problem is feasible these lead to its answer. If not, x tends to the
point of the blocks that misses the rows least, and y - c to a ray that proves it (Chiche and
Gilbert, 2016).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra.methods._engines.dual_newton.direction import Model
from pierra.methods._engines.dual_newton.search import Search
from pierra.methods._stall import StallDetector

# Where A'y is this many times x, the problem is nearly a linear program. If a step fails there,
# z is scaled down until that ratio is the second number,
_NEARLY_LINEAR, _CURVED = 10.0, 2.5
# and then up again by this factor each time that the rows hold to this share of their sums.
_STAGE_FACTOR, _STAGE_RESIDUAL = 4.0, 0.05
# Scaled down further, z would be lost in rounding.
_LEAST_SHRINK = 1e-12
# The proximal term lets y grow by this factor. With more, its minimiser is slow to find.
_REACH = 5.0
# Its minimiser is found to this share of the true residual, or up to its cube when it repeats.
_PROXIMAL_ACCURACY = 1e-2
# By then the ray has all the digits that it can get.
_MOST_REPEATS = 8


@dataclass
class Subproblem(Record, kind="dual-newton-subproblem"):
    """What the search is minimising now. Vectors are for rows scaled to unit length.

    Attributes:
        shrink: What z is multiplied by.
        may_shrink: Whether `shrink` has not yet begun to rise.
        epsilon, center: The proximal term's e and c. There is none while e is 0.
        left: The true residual at the last centre.
        repeats: How many centres in a row have failed to halve it.
        stall: Of the search on this subproblem.
    """

    center: FloatArray
    shrink: float = 1.0
    may_shrink: bool = True
    epsilon: float = 0.0
    left: float = math.inf
    repeats: int = 0
    stall: StallDetector = field(default_factory=StallDetector)

    @property
    def looks_infeasible(self) -> bool:
        """From the second repeat, y - c has lost the part that merely active rows put in it."""
        return self.repeats >= 2

    @property
    def exhausted(self) -> bool:
        return self.repeats > _MOST_REPEATS

    def rescales(self, search: Search, here: Model, sizes: FloatArray, square: float) -> bool:
        """Change `shrink` if due. `sizes` is |A||x| and `square` is sum(w x x), at `here`."""
        residual, accepted = norm(here.residual()), search.y is here.y
        spent = float(np.abs(here.y) @ sizes)
        # The sharper the corners, the nearer the next stage must start.
        near = residual <= _STAGE_RESIDUAL * norm(sizes) * min(
            1.0, _NEARLY_LINEAR * square / (spent or 1.0)
        )
        if accepted and self.shrink < 1 and (near or search.settled):
            shrink = min(_STAGE_FACTOR * self.shrink, 1.0)
        elif self.may_shrink and not (accepted or near) and spent > _NEARLY_LINEAR * square > 0:
            shrink = max(self.shrink * _CURVED * square / spent, _LEAST_SHRINK)
        else:
            return False
        factor, self.shrink = shrink / self.shrink, shrink
        self.center, self.epsilon = self.center * factor, self.epsilon / factor
        self.may_shrink, self.stall = factor < 1 and shrink > _LEAST_SHRINK, StallDetector()
        search.rescale(factor)
        return True

    def is_solved(self, search: Search, residual: float, true_residual: float) -> bool:
        """Whether the proximal term's centre should move to the point just accepted."""
        accuracy = _PROXIMAL_ACCURACY ** min(max(1, self.repeats), 3)
        solved = search.settled or residual <= accuracy * true_residual
        return solved and self.epsilon > 0 and self.shrink == 1

    def recenter(self, search: Search, true_residual: float) -> None:
        """Centre a proximal term on the point just accepted."""
        self.repeats = self.repeats + 1 if true_residual > self.left / 2 else 0
        # A first repeat keeps e, so that y - c is the ray alone. On cones it needs a longer one.
        if self.repeats not in (1, 2):
            self.epsilon = true_residual / (_REACH * (norm(search.y) or true_residual))
        self.center, self.left, self.stall = search.y, true_residual, StallDetector()
        search.rescale(1.0)
