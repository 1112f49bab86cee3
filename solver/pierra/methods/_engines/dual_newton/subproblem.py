"""Easier problems that lead to the one posed, for the two cases in which Newton steps do not.

Where the dual has sharp corners, z is scaled down and then up again by stages. Where it falls on
and on, a proximal term e |y - c|^2 / 2 is added (Rockafellar, 1976), and its centre c is moved to
each minimiser in turn. If the problem is feasible these lead to its answer. If not, x tends to the
point of the blocks that misses the rows least, and y - c to a ray that proves it (Chiche and
Gilbert, 2016).
"""

import math
from dataclasses import dataclass, field

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra.methods._engines.dual_newton.search import Search
from pierra.methods._stall import StallDetector

# Where A'y is this many times x, the problem is nearly a linear program. If a step fails there,
# z is scaled down until that ratio is the second number,
_NEARLY_LINEAR, _CURVED = 10.0, 5.0
# and then up again by this factor each time that the rows hold to this share of their sums.
_STAGE_FACTOR, _STAGE_RESIDUAL = 4.0, 0.05
# After this many steps that met no curvature, y has doubled as often, and may be running away.
_STRAIGHT_STEPS = 5
# The proximal term lets y grow by this factor, which is far enough to outweigh z.
_REACH = 30.0
# Its minimiser is found to this share of the true residual, or to a power of that when it repeats.
_PROXIMAL_ACCURACY = 1e-2
# By then the ray has all the digits that it can get.
_MOST_REPEATS = 7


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

    def rescales(self, search: Search, accepted: bool, share: float, sharpness: float) -> bool:
        """Change `shrink` if that is due.

        `share` is the residual over the size of the row sums, and `sharpness` is A'y over x.
        """
        near = share <= _STAGE_RESIDUAL
        if accepted and near and self.shrink < 1:
            shrink = min(_STAGE_FACTOR * self.shrink, 1.0)
        elif self.may_shrink and not (accepted or near) and _NEARLY_LINEAR < sharpness < math.inf:
            shrink = self.shrink * _CURVED / sharpness
        else:
            return False
        factor, self.shrink = shrink / self.shrink, shrink
        self.center, self.epsilon = self.center * factor, self.epsilon / factor
        self.may_shrink, self.stall = factor < 1, StallDetector()
        search.rescale(factor)
        return True

    def recenters(
        self, search: Search, residual: float, true_residual: float, settled: bool
    ) -> bool:
        """After an accepted step, add the proximal term or move its centre if that is due.

        `settled` says that the subproblem's residual is down to rounding.
        """
        accuracy = _PROXIMAL_ACCURACY ** max(1, self.repeats)
        solved = self.shrink == 1 and (settled or residual <= accuracy * true_residual)
        if not (solved if self.epsilon else search.straight >= _STRAIGHT_STEPS):
            return False
        self.repeats = self.repeats + 1 if true_residual > self.left / 2 else 0
        self.left = true_residual
        if not self.repeats:
            self.epsilon = true_residual / (_REACH * (norm(search.y) or true_residual))
        self.center, self.stall = search.y, StallDetector()
        search.rescale(1.0)
        return True
