"""Norm balls, the sphere and the simplex."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, Shape, as_floats, as_number, norm
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet


class _Round(AbstractSet):
    def __init__(
        self,
        center: ArrayLike = 0.0,
        radius: float = 1.0,
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.center = as_floats(center, f"{self.label}: center")
        self.radius = as_number(radius, f"{self.label}: radius", least=0)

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


class Simplex(AbstractSet, kind="simplex"):
    """{x : x >= 0, sum(x) = total}."""

    convex = True

    def __init__(
        self, total: float = 1.0, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.total = as_number(total, f"{self.label}: total", least=0)

    def cost(self, shape: Shape) -> float:
        return 30.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return self.batch([self], x.shape)(x[None], 1.0)[0]

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        totals = np.array([simplex.total for simplex in terms])
        return lambda points, step: _on_simplices(points, totals)


class L1Ball(AbstractSet, kind="l1-ball"):
    """{x : sum(|x|) <= radius}."""

    convex = True

    def __init__(
        self, radius: float = 1.0, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.radius = as_number(radius, f"{self.label}: radius", least=0)

    def cost(self, shape: Shape) -> float:
        return 30.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return self.batch([self], x.shape)(x[None], 1.0)[0]

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        radii = np.array([ball.radius for ball in terms])

        def project(points: FloatArray, step: float) -> FloatArray:
            sizes = np.abs(points)
            out = sizes.reshape(len(radii), -1).sum(axis=1) > radii
            nearest = points.copy()
            if out.any():
                nearest[out] = np.sign(points[out]) * _on_simplices(sizes[out], radii[out])
            return nearest

        return project


def _on_simplices(points: FloatArray, totals: FloatArray) -> FloatArray:
    """Project each point of a stack by sorting (Held, Wolfe and Crowder, 1974)."""
    flat = points.reshape(len(totals), -1)
    # Relative to the largest entry, so that a far point does not round the total away.
    flat = flat - flat.max(axis=1, keepdims=True)
    descending = -np.sort(-flat, axis=1)
    thresholds = (descending.cumsum(axis=1) - totals[:, None]) / np.arange(1, flat.shape[1] + 1)
    return np.maximum(flat - thresholds.max(axis=1, keepdims=True), 0).reshape(points.shape)
