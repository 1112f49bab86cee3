"""Norm balls, the sphere and the simplex."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, Shape, all_finite, as_flag, as_floats, as_numbers, norm
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet
from pierra.sets._blocks import BlockForm, Blocks, Kind
from pierra.sets._entries import require_broadcast
from pierra.sets._simplex_support import SHORTEST_UNSORTED, simplex_support

_UNBOUNDED = as_floats(math.inf, "upper", infinite=True)


class _Round(AbstractSet):
    _by_block, _by_entry = ("radius",), ("center",)

    def __init__(
        self,
        center: ArrayLike = 0.0,
        radius: ArrayLike = 1.0,
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.center = as_floats(center, f"{self.label}: center")
        self.radius = as_numbers(radius, f"{self.label}: radius", least=0)

    @property
    def shape(self) -> Shape | None:
        return self.center.shape or None


class Sphere(_Round, kind="sphere"):
    """{x : |x - center| = radius} in the Euclidean norm. A scalar centre suits any shape."""

    manifold = True

    def nearest_point(self, x: FloatArray) -> FloatArray:
        center = self.center.ravel()
        offset = x.ravel() - center
        if not offset.any():
            offset[0] = 1.0
        return (center + self.radius * (offset / norm(offset))).reshape(x.shape)


class Ball(_Round, kind="ball"):
    """{x : |x - center| <= radius} in the Euclidean norm. A scalar centre suits any shape."""

    convex = True

    def nearest_point(self, x: FloatArray) -> FloatArray:
        center = self.center.ravel()
        offset = x.ravel() - center
        length = norm(offset)
        if length <= self.radius:
            return x
        return (center + offset * (self.radius / length)).reshape(x.shape)

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        centers = np.empty((len(terms), math.prod(shape)))
        for center, ball in zip(centers, terms, strict=True):
            center[:] = ball.center.ravel()
        radii = np.array([ball.radius for ball in terms])

        def project(points: FloatArray, step: float) -> FloatArray:
            nearest = points.reshape(centers.shape).copy()
            offsets = nearest - centers
            lengths = np.sqrt(np.vecdot(offsets, offsets))
            out = (lengths > radii).nonzero()[0]
            nearest[out] = centers[out] + offsets[out] * (radii[out] / lengths[out])[:, None]
            return nearest.reshape(points.shape)

        return project

    def _block_form(self, **arguments: Any) -> BlockForm:
        return BlockForm(Kind.BALL, vector=arguments["center"], most=arguments["radius"])


class Simplex(AbstractSet, kind="simplex"):
    """{x : 0 <= x <= upper, sum(x) = total}, or sum(x) <= total if `at_most`."""

    convex = True
    _by_block, _by_entry = ("total",), ("upper",)

    def __init__(
        self,
        total: ArrayLike = 1.0,
        *,
        at_most: bool = False,
        upper: ArrayLike = math.inf,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.total = as_numbers(total, f"{self.label}: total", least=0)
        self.at_most = as_flag(at_most, f"{self.label}: at_most")
        self.upper, self._capped = _UNBOUNDED, False
        if upper is not math.inf:
            self.upper = as_floats(upper, f"{self.label}: upper", infinite=True)
            self._capped = bool(self.upper.ndim or self.upper < math.inf)
            if (lowest := self.upper.min(initial=0)) < 0:
                raise InputError(f"{self.label} is empty: upper must be at least 0, not {lowest:g}")

    @property
    def shape(self) -> Shape | None:
        return self.upper.shape or None

    def check_shape(self, shape: Shape) -> None:
        self._require_numbers()
        if self._capped:
            require_broadcast(self.label, self.upper.shape, shape or (1,))
            if self._blocks([self], shape or (1,)).first_empty() is not None:
                raise InputError(f"{self.label} is empty: upper adds up to less than the total")

    def cost(self, shape: Shape) -> float:
        return 30.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return Simplex.batch([self], x.shape)(x[None], 1.0)[0]

    @classmethod
    def batch(cls, terms: Sequence["Simplex"], shape: Shape) -> BatchProx:
        if any(simplex._capped for simplex in terms):
            blocks = cls._blocks(terms, shape)
            return lambda points, step: blocks.project(points.ravel())[0].reshape(points.shape)
        totals = np.array([simplex.total for simplex in terms])
        at_most = np.array([simplex.at_most for simplex in terms])
        if not at_most.any():
            return lambda points, step: _on_simplices(points, totals)

        def project(points: FloatArray, step: float) -> FloatArray:
            nearest = np.maximum(points, 0)
            full = ~at_most | (nearest.reshape(len(totals), -1).sum(axis=1) > totals)
            if full.any():
                nearest[full] = _on_simplices(points[full], totals[full])
            return nearest

        return project

    def _block_form(self, **arguments: Any) -> BlockForm:
        total = arguments["total"]
        least = -math.inf if self.at_most else total
        return BlockForm(Kind.SLAB, 0.0, arguments["upper"], least=least, most=total)

    @staticmethod
    def _blocks(terms: Sequence["Simplex"], shape: Shape) -> Blocks:
        forms = [Simplex._block_form(term, total=term.total, upper=term.upper) for term in terms]
        return Blocks.joined(forms, [shape] * len(terms))


class L1Ball(AbstractSet, kind="l1-ball"):
    """{x : sum(|x|) <= radius}."""

    convex = True
    _by_block = ("radius",)

    def __init__(
        self, radius: ArrayLike = 1.0, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.radius = as_numbers(radius, f"{self.label}: radius", least=0)

    def cost(self, shape: Shape) -> float:
        return 30.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        if x.size < SHORTEST_UNSORTED or not all_finite(x):
            return L1Ball.batch([self], x.shape)(x[None], 1.0)[0]
        flat = x.ravel()
        nearest = np.abs(flat)
        if nearest.sum() <= self.radius:
            return x
        places, sizes = simplex_support(nearest, float(self.radius))
        nearest.fill(0.0)
        nearest[places] = np.copysign(sizes, flat[places])
        return nearest.reshape(x.shape)

    @classmethod
    def batch(cls, terms: Sequence["L1Ball"], shape: Shape) -> BatchProx:
        radii = np.array([ball.radius for ball in terms])

        def project(points: FloatArray, step: float) -> FloatArray:
            sizes = np.abs(points)
            out = sizes.reshape(len(radii), -1).sum(axis=1) > radii
            nearest = points.copy()
            if out.any():
                nearest[out] = np.sign(points[out]) * _on_simplices(sizes[out], radii[out])
            return nearest

        return project

    def _block_form(self, **arguments: Any) -> BlockForm:
        return BlockForm(Kind.L1_BALL, most=arguments["radius"])


def _on_simplices(points: FloatArray, totals: FloatArray) -> FloatArray:
    """Project each point of a stack; short ones by sorting (Held, Wolfe and Crowder, 1974)."""
    flat = points.reshape(len(totals), -1)
    if flat.shape[1] >= SHORTEST_UNSORTED and all_finite(flat):
        nearest = np.zeros(flat.shape)
        for row, values, total in zip(nearest, flat, totals, strict=True):
            places, entries = simplex_support(values, total)
            row[places] = entries
        return nearest.reshape(points.shape)
    # Relative to the largest entry, so that a far point does not round the total away.
    flat = flat - flat.max(axis=1, keepdims=True)
    descending = -np.sort(-flat, axis=1)
    thresholds = (descending.cumsum(axis=1) - totals[:, None]) / np.arange(1, flat.shape[1] + 1)
    return np.maximum(flat - thresholds.max(axis=1, keepdims=True), 0).reshape(points.shape)
