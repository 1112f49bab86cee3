"""Safeguarded Anderson acceleration (Anderson, 1965) of a map whose vectors may be sharded.

Every holder of a part of the vector keeps `Secants`; one `Anderson` sees only their summed inner
products, and tells all of them the same `Move`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pierra._base.arrays import FloatArray, largest
from pierra._base.record import Record
from pierra._linalg.factorisations import Cholesky

MEMORY = 10
_REGULARISATION = 1e-10
# When successive residuals are equal to rounding, this turns the step into the plain one.
_RESIDUAL_FLOOR = 1e-13
# A trial may raise the residual by this factor over the least since the last plain start.
_ALLOWED_RISE = 10.0
# A step with a larger weight is a leap, which must change the residual by more than this share.
_LEAP = 100.0
_FLAT = 1e-2


@dataclass
class Move(Record, kind="anderson-move"):
    """Where the next point lies.

    Attributes:
        weights: Its combination of stored secants; None to forget them and step plainly.
        retreat: Take that plain step from the point before the last, which was refused.
        slot: Where to store the next secant.
    """

    weights: FloatArray | None = None
    retreat: bool = False
    slot: int = 0


@dataclass
class Secants(Record, kind="anderson-secants"):
    """One holder's part of the recent values g and residuals f = g - point of the map."""

    value: FloatArray
    previous_value: FloatArray
    residual: FloatArray
    value_steps: FloatArray
    residual_steps: FloatArray

    @classmethod
    def at(cls, point: FloatArray, memory: int = MEMORY) -> "Secants":
        shape = (memory, point.size)
        return cls(point, point, np.zeros_like(point), np.zeros(shape), np.zeros(shape))

    def point(self, move: Move) -> FloatArray:
        if move.weights is None:
            return self.previous_value if move.retreat else self.value
        return self.value - move.weights @ self.value_steps[: move.weights.size]

    def record(
        self,
        move: Move,
        point: FloatArray,
        value: FloatArray,
        metric: Callable[[FloatArray], FloatArray] | None = None,
    ) -> FloatArray:
        """Store the map's value at `point`, and give this part's inner products.

        They are those of the new secant with each stored one and with f, and that of f with f.
        """
        residual = value - point
        weighted = residual if metric is None else metric(residual)
        count = 0 if move.weights is None else max(move.weights.size, move.slot + 1)
        products = np.zeros(count + 2)
        products[-1] = residual @ weighted
        if count:
            np.subtract(value, self.value, out=self.value_steps[move.slot])
            step = np.subtract(residual, self.residual, out=self.residual_steps[move.slot])
            products[:-2] = self.residual_steps[:count] @ (step if metric is None else metric(step))
            products[-2] = step @ weighted
        self.previous_value, self.value, self.residual = self.value, value, residual
        return products


@dataclass
class Anderson(Record, kind="anderson"):
    """Chooses each move from the inner products that `Secants.record` gives.

    Attributes:
        wary: Refuse a leap that leaves the residual as it was. Where the map only drifts, such
            leaps follow rounding, go either way, and undo the plain steps.
    """

    memory: int = MEMORY
    move: Move = field(default_factory=Move)
    gram: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    overlaps: FloatArray = field(default_factory=lambda: np.zeros(0))  # of the secants with f
    least: float = math.inf
    refusals: int = 0
    wary: bool = False
    previous: float = 0.0  # the last round's residual

    def restart(self) -> None:
        self.move, self.least = Move(), math.inf

    def update(self, products: FloatArray) -> bool:
        """Choose the next move. False if the last point is refused."""
        count, square = products.size - 2, max(float(products[-1]), 0.0)
        residual, last = math.sqrt(square), self.move
        extrapolated = last.weights is not None and last.weights.size > 0
        # The allowance shrinks with each refusal, so that rises cannot undo the plain steps' gain.
        rise = 1 + (_ALLOWED_RISE - 1) / (1 + self.refusals / 10)
        flat = self.wary and abs(residual - self.previous) < _FLAT * self.previous
        idle_leap = flat and last.weights is not None and largest(last.weights) > _LEAP
        self.previous = residual
        if extrapolated and (idle_leap or not residual <= rise * self.least):
            self.move, self.refusals = Move(retreat=True), self.refusals + 1
            return False
        self.least = residual if last.weights is None else min(residual, self.least)
        if count == 0:
            self.move, self.gram = Move(np.zeros(0)), np.zeros((self.memory, self.memory))
            self.overlaps = np.zeros(self.memory)
            return True
        self.gram[last.slot, :count] = self.gram[:count, last.slot] = products[:count]
        # f has moved by the new secant, which saves the holders a pass over their memory.
        self.overlaps[:count] += products[:count]
        self.overlaps[last.slot] = products[-2]
        gram = self.gram[:count, :count].copy()
        gram.flat[:: count + 1] += _REGULARISATION * gram.diagonal() + _RESIDUAL_FLOOR * square
        weights = _solve(gram, self.overlaps[:count])
        self.move = Move() if weights is None else Move(weights, slot=(last.slot + 1) % self.memory)
        return True


def _solve(gram: FloatArray, right: FloatArray) -> FloatArray | None:
    try:
        weights = Cholesky(gram).solve(right)
    except np.linalg.LinAlgError:
        return None
    return weights if math.isfinite(weights.sum()) else None
