"""Finite unions of convex pieces (Alcantara and Lee, 2023)."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, Matrix, Shape, as_count, norm
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet

# Each halving projects on every piece, and a thousandth of the wanted step is not worth that.
_MOST_HALVINGS = 10


class AbstractUnion(AbstractSet):
    """A union that tells methods which convex piece they are on. Points must lie in the set."""

    union_convex = True

    @abstractmethod
    def shares_piece(self, first: FloatArray, second: FloatArray) -> bool:
        """Whether one piece holds both points."""

    @abstractmethod
    def stride(self, point: FloatArray, direction: FloatArray, wanted: float) -> float:
        """A step of at most `wanted` that stays in the set, along a direction within a piece."""

    def coupled(self, normal: FloatArray) -> BoolArray:
        return normal != 0


class AbstractFlatUnion(AbstractUnion):
    """A union of polyhedral cones, on each of which a linear system can be solved."""

    cone = True

    @abstractmethod
    def span(self, point: FloatArray, *, whole: bool) -> Matrix:
        """Orthonormal sparse columns that span the point's face.

        With `whole` they span the whole piece that is nearest to the point.
        """


class Sparse(AbstractFlatUnion, kind="sparse"):
    """{x : at most s entries are not zero}. Of equal entries, the first are kept."""

    def __init__(self, s: int, *, name: str | None = None, on: Variables = None) -> None:
        super().__init__(name=name, on=on)
        self.s = as_count(s, f"{self.label}: s")

    def nearest_point(self, x: FloatArray) -> FloatArray:
        if not 0 < self.s < x.size:
            return x.copy() if self.s else np.zeros_like(x)
        sizes = np.abs(x).ravel()
        least = np.partition(sizes, -self.s)[-self.s]
        kept = ~(sizes <= least)  # keeps a NaN, so that the solve reports it
        kept[np.flatnonzero(sizes == least)[: self.s - np.count_nonzero(kept)]] = True
        return np.where(kept.reshape(x.shape), x, 0.0)

    def shares_piece(self, first: FloatArray, second: FloatArray) -> bool:
        return bool(np.count_nonzero((first != 0) | (second != 0)) <= self.s)

    def stride(self, point: FloatArray, direction: FloatArray, wanted: float) -> float:
        return wanted

    def span(self, point: FloatArray, *, whole: bool) -> Matrix:
        return _axes(self.nearest_point(point).ravel() != 0)


class _Pairs(AbstractFlatUnion):
    """Pairs (u[i], v[i]), each on one of two rays. All of u comes first, then all of v."""

    def __init__(self, *, name: str | None = None, on: Variables = None) -> None:
        super().__init__(name=name, on=on)

    def check_shape(self, shape: Shape) -> None:
        if not shape or shape[0] % 2:
            raise InputError(
                f"{self.label} pairs the first half of its variables with the second, so it needs "
                f"a shape such as (2n,) or (2, n), but acts on {shape}"
            )

    def along_rays(self, x: FloatArray) -> FloatArray:
        """Each pair's coordinates along its two rays, in two rows, up to a common factor."""
        return x.reshape(2, -1)

    def shares_piece(self, first: FloatArray, second: FloatArray) -> bool:
        used = (self.along_rays(first) > 0) | (self.along_rays(second) > 0)
        return not used.all(axis=0).any()

    def stride(self, point: FloatArray, direction: FloatArray, wanted: float) -> float:
        lengths, rates = self.along_rays(point), self.along_rays(direction)
        falling = rates < 0
        return float(np.min(lengths[falling] / -rates[falling], initial=wanted))

    def span(self, point: FloatArray, *, whole: bool) -> Matrix:
        lengths = self.along_rays(point)
        first = lengths[0] > lengths[1]
        return _axes(np.concatenate([first, ~first]) if whole else lengths.ravel() > 0)


class Complementarity(_Pairs, kind="complementarity"):
    """{(u, v) : u >= 0, v >= 0, u[i] * v[i] = 0}, with u the first half of the variables.

    Where u[i] = v[i], the projection keeps u[i].
    """

    def nearest_point(self, x: FloatArray) -> FloatArray:
        nearest = np.maximum(x.reshape(2, -1), 0.0)
        second = nearest[1] > nearest[0]
        nearest[0] *= ~second
        nearest[1] *= second
        return nearest.reshape(x.shape)


class AbsGraph(_Pairs, kind="abs-graph"):
    """{(x, y) : y = |x|}, with x the first half of the variables.

    Where x[i] = 0, the projection takes the positive branch.
    """

    def nearest_point(self, x: FloatArray) -> FloatArray:
        value, size = x.reshape(2, -1)
        length = np.maximum(np.abs(value) / 2 + size / 2, 0.0)
        return np.stack([np.where(value < 0, -length, length), length]).reshape(x.shape)

    def along_rays(self, x: FloatArray) -> FloatArray:
        value, size = x.reshape(2, -1)
        return np.stack([size + value, size - value])

    def span(self, point: FloatArray, *, whole: bool) -> Matrix:
        rays = np.array([[1.0, -1.0], [1.0, 1.0]]) / math.sqrt(2)
        turn = sp.kron(rays, sp.eye_array(point.size // 2), format="csc")
        return turn @ super().span(point, whole=whole)


class Union(AbstractUnion, kind="union"):
    """The points that lie in at least one of some convex sets. Ties go to the first piece.

    A piece's own `on` counts within the variables of the union.
    """

    def __init__(
        self, pieces: Sequence[AbstractSet], *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        if not isinstance(pieces, list | tuple) or not pieces:
            raise InputError(f"{self.label}: pieces must be a list of at least one set")
        for index, piece in enumerate(pieces):
            if not (isinstance(piece, AbstractSet) and piece.convex):
                raise InputError(
                    f"{self.label}: pieces[{index}] must be a convex set, "
                    f"not a {type(piece).__name__}"
                )
        self.pieces = list(pieces)
        self.cone = all(piece.cone for piece in pieces)

    @property
    def shape(self) -> Shape | None:
        fixed = [piece.shape for piece in self.pieces if piece.on is None and piece.shape]
        return max(fixed, key=lambda shape: (math.prod(shape), len(shape)), default=None)

    def check_shape(self, shape: Shape) -> None:
        """Each piece checks for itself when it is bound."""

    def bound(self, shape: Shape) -> Self:
        union = copy.copy(super().bound(shape))
        own = shape if union.on is None else union.on.shape
        try:
            union.pieces = [piece.bound(own) for piece in self.pieces]
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        return union

    def cost(self, shape: Shape) -> float:
        return sum(
            1e3 + piece.cost(shape if piece.on is None else piece.on.shape) for piece in self.pieces
        )

    def nearest_point(self, x: FloatArray) -> FloatArray:
        candidates = (_projected(piece, x) for piece in self.pieces)
        return min(candidates, key=lambda candidate: norm(x - candidate))

    def shares_piece(self, first: FloatArray, second: FloatArray) -> bool:
        return any(_holds(piece, first) and _holds(piece, second) for piece in self.pieces)

    def stride(self, point: FloatArray, direction: FloatArray, wanted: float) -> float:
        for halvings in range(_MOST_HALVINGS):
            step = wanted / 2**halvings
            if any(_holds(piece, point + step * direction) for piece in self.pieces):
                return step
        return 0.0


def _projected(piece: AbstractSet, x: FloatArray) -> FloatArray:
    if piece.on is None:
        return np.reshape(piece.nearest_point(x), x.shape)
    nearest = x.flatten()
    nearest[piece.on] = piece.nearest_point(nearest[piece.on])
    return nearest.reshape(x.shape)


def _holds(piece: AbstractSet, x: FloatArray) -> bool:
    return norm(x - _projected(piece, x)) <= ROUNDING * norm(x)


def _axes(chosen: BoolArray) -> Matrix:
    rows = np.flatnonzero(chosen)
    parts = (np.ones(rows.size), rows, np.arange(rows.size + 1))
    return sp.csc_array(parts, shape=(chosen.size, rows.size))
