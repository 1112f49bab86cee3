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

MEMORY = 10  # secants kept, as in SCS; each costs two vectors and a product in every round
# Relative to the Gram matrix's diagonal, as secants become nearly dependent.
_REGULARISATION = 1e-10
# When successive residuals are equal to rounding, this turns the step into the plain one.
_RESIDUAL_FLOOR = 1e-13
_ALLOWED_RISE = 10.0  # extrapolation is not monotone: it may exceed the least residual so much
# With `guards_drift`, an extrapolation that has a larger weight must change the residual by more
# than the share _FLAT.
_LARGE_WEIGHT = 100.0
_FLAT = 1e-2


@dataclass
class Move(Record, kind="anderson-move", stored_as={"fall_back": "retreat"}):
    """Where the next point lies.

    Attributes:
        weights: Its combination of stored secants; None to forget them and step plainly.
        fall_back: Take that plain step from the point before the last, which was rejected.
        slot: Where to store the next secant.
    """

    weights: FloatArray | None = None
    fall_back: bool = False
    slot: int = 0


@dataclass
class Values(Record, kind="anderson-values"):
    """The recent values g of the map, or of a linear image of it, which extrapolates alike."""

    value: FloatArray
    previous_value: FloatArray
    value_steps: FloatArray

    @classmethod
    def at(cls, point: FloatArray, memory: int = MEMORY) -> "Values":
        return cls(point, point, np.zeros((memory, point.size)))

    def point(self, move: Move) -> FloatArray:
        if move.weights is None:
            return self.previous_value if move.fall_back else self.value
        change = move.weights @ self.value_steps[: move.weights.size]
        return np.subtract(self.value, change, out=change)

    def store(self, move: Move, value: FloatArray) -> None:
        """Take the value at `point(move)`."""
        if move.weights is not None:
            np.subtract(value, self.value, out=self.value_steps[move.slot])
        self.previous_value, self.value = self.value, value


@dataclass
class Secants(Values, kind="anderson-secants"):
    """One holder's part of the recent values g and residuals f = g - point of the map."""

    residual: FloatArray
    residual_steps: FloatArray

    @classmethod
    def at(cls, point: FloatArray, memory: int = MEMORY) -> "Secants":
        shape = (memory, point.size)
        return cls(point, point, np.zeros(shape), np.zeros_like(point), np.zeros(shape))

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
            step = np.subtract(residual, self.residual, out=self.residual_steps[move.slot])
            products[:-2] = self.residual_steps[:count] @ (step if metric is None else metric(step))
            products[-2] = step @ weighted
        self.store(move, value)
        self.residual = residual
        return products


@dataclass
class Anderson(
    Record, kind="anderson", stored_as={"guards_drift": "wary", "rejections": "refusals"}
):
    """Chooses each move from the inner products that `Secants.record` gives.

    Attributes:
        guards_drift: Reject a large extrapolation that leaves the residual unchanged: on an
            infeasible problem its direction is rounding noise.
    """

    memory: int = MEMORY
    move: Move = field(default_factory=Move)
    gram: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    overlaps: FloatArray = field(default_factory=lambda: np.zeros(0))  # of the secants with f
    least: float = math.inf
    rejections: int = 0
    guards_drift: bool = False
    previous: float = 0.0  # the last round's residual

    def restart(self) -> None:
        self.move, self.least = Move(), math.inf

    def update(self, products: FloatArray) -> bool:
        """Choose the next move. False if the last point is rejected."""
        count, square = products.size - 2, max(float(products[-1]), 0.0)
        residual, last = math.sqrt(square), self.move
        extrapolated = last.weights is not None and last.weights.size > 0
        # The allowance shrinks with each rejection, so that the plain steps' gain is kept.
        rise = 1 + (_ALLOWED_RISE - 1) / (1 + self.rejections / 10)
        flat = self.guards_drift and abs(residual - self.previous) < _FLAT * self.previous
        drifting = flat and last.weights is not None and largest(last.weights) > _LARGE_WEIGHT
        self.previous = residual
        if extrapolated and (drifting or not residual <= rise * self.least):
            self.move, self.rejections = Move(fall_back=True), self.rejections + 1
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
