"""Sets that constrain each entry by itself."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, Shape, as_floats, as_mask, norm
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet
from pierra.sets._blocks import BlockForm, Kind


def require_ordered(lower: FloatArray, upper: FloatArray, label: str, part: str) -> None:
    """Refuse bounds with no number between them, naming the first such entry or row."""
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        first = int(np.argmax(empty))
        low, high = (np.broadcast_to(end, empty.shape).flat[first] for end in (lower, upper))
        raise InputError(f"{label} is empty: {part} {first} has lower {low} and upper {high}")


def require_broadcast(label: str, own: Shape, shape: Shape) -> None:
    """Refuse data of shape `own` unless it stretches to variables of `shape`."""
    fits = len(own) <= len(shape) and all(
        length in (1, full) for length, full in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"{label} is for variables of shape {own}, but acts on {shape}")


class Entrywise(AbstractSet):
    """A product of intervals, in which rounding is judged entry by entry."""

    convex = True

    def coupled(self, normal: FloatArray) -> BoolArray:
        return normal != 0

    def within_rounding(self, x: FloatArray, nearest: FloatArray, tol: float) -> bool:
        # Each entry is allowed the rounding of its own magnitude only.
        gaps = np.abs(x - nearest)
        return norm(gaps[gaps > ROUNDING * np.abs(x)]) <= tol

    def _is_active_at(
        self, x: FloatArray, point: FloatArray, normal: FloatArray, coupled: BoolArray, tol: float
    ) -> bool:
        gaps = np.abs(x - point)
        return norm(gaps[gaps > 2 * ROUNDING * np.abs(x)]) <= tol


class Box(Entrywise, kind="box"):
    """{x : lower <= x <= upper}. Bounds broadcast and may be infinite."""

    _by_entry = ("lower", "upper")

    def __init__(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.lower = as_floats(lower, f"{self.label}: lower", infinite=True)
        self.upper = as_floats(upper, f"{self.label}: upper", infinite=True)
        try:
            self._shape = np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            raise InputError(
                f"{self.label}: lower has shape {self.lower.shape}, upper {self.upper.shape}"
            ) from None
        require_ordered(self.lower, self.upper, self.label, "entry")
        self.cone = all(((end == 0) | np.isinf(end)).all() for end in (self.lower, self.upper))

    @property
    def shape(self) -> Shape | None:
        return self._shape or None

    def check_shape(self, shape: Shape) -> None:
        require_broadcast(self.label, self._shape, shape or (1,))

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        lower = np.stack([np.broadcast_to(box.lower, shape) for box in terms])
        upper = np.stack([np.broadcast_to(box.upper, shape) for box in terms])
        return lambda points, step: np.clip(points, lower, upper)

    def _block_form(self, **arguments: Any) -> BlockForm:
        return BlockForm(Kind.SLAB, arguments["lower"], arguments["upper"])


class FixedEntries(Entrywise, kind="fixed-entries"):
    """{x : x = values wherever mask is true}.

    `values` is a scalar, an array of the mask's shape, or one number for each true entry.
    """

    affine = True
    manifold = True

    def __init__(
        self, mask: ArrayLike, values: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.mask = as_mask(mask, f"{self.label}: mask")
        self.positions = np.flatnonzero(self.mask)
        given = as_floats(values, f"{self.label}: values")
        if given.shape == self.mask.shape:
            given = given[self.mask]
        elif given.size != 1 and given.shape != self.positions.shape:
            raise InputError(
                f"{self.label}: values has shape {given.shape}, but the mask has shape "
                f"{self.mask.shape} with {self.positions.size} true entries"
            )
        self.values = np.broadcast_to(given.ravel(), self.positions.shape).copy()

    @property
    def shape(self) -> Shape:
        return self.mask.shape

    def nearest_point(self, x: FloatArray) -> FloatArray:
        nearest = x.flatten()
        nearest[self.positions] = self.values
        return nearest.reshape(x.shape)
