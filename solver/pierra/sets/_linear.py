"""Sets given by one linear inequality or equation."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, Shape, as_floats, as_number, norm
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet


class _OneRow(AbstractSet):
    convex = True

    def __init__(
        self, a: ArrayLike, b: float, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.a = as_floats(a, f"{self.label}: a")
        self.b = as_number(b, f"{self.label}: b")
        length = norm(self.a)
        if length == 0 and (self.b < 0 or (self.affine and self.b != 0)):
            raise InputError(f"{self.label} is empty: a is zero and b is {self.b:g}")
        self.unit = self.a.ravel() / (length or 1.0)
        self._offset = self.b / (length or 1.0)
        self.cone = self.b == 0

    @property
    def shape(self) -> Shape:
        return self.a.shape

    def nearest_point(self, x: FloatArray) -> FloatArray:
        excess = float(self.unit @ x.ravel()) - self._offset
        return x - excess * self.unit.reshape(x.shape) if self.affine or excess > 0 else x

    def coupled(self, normal: FloatArray) -> BoolArray:
        return self.unit.reshape(normal.shape) != 0

    def within_rounding(self, x: FloatArray, nearest: FloatArray, tol: float) -> bool:
        return norm(x - nearest) <= ROUNDING * float(np.abs(self.unit) @ np.abs(x.ravel()))

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        units = np.stack([row.unit for row in terms])
        offsets = np.array([row._offset for row in terms])
        least = -np.inf if cls.affine else 0.0

        def project(points: FloatArray, step: float) -> FloatArray:
            excess = np.einsum("ij,ij->i", units, points.reshape(units.shape)) - offsets
            return points - (np.maximum(excess, least)[:, None] * units).reshape(points.shape)

        return project


class Halfspace(_OneRow, kind="halfspace"):
    """{x : <a, x> <= b}."""


class Hyperplane(_OneRow, kind="hyperplane"):
    """{x : <a, x> = b}."""

    affine = True
    manifold = True
