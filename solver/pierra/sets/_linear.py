"""Sets given by one linear inequality or equation."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, Shape, as_floats, as_numbers, norm
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet
from pierra.sets._blocks import BlockForm, Kind


class _OneRow(AbstractSet):
    convex = True
    _by_block, _by_entry = ("b",), ("a",)

    def __init__(
        self, a: ArrayLike, b: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.a = as_floats(a, f"{self.label}: a")
        self.b = as_numbers(b, f"{self.label}: b")
        length = norm(self.a)
        if length == 0 and np.any((self.b < 0) | (self.affine and self.b != 0)):
            raise InputError(f"{self.label} is empty: a is zero and b is {summary(self.b)}")
        self.unit = self.a.ravel() / (length or 1.0)
        self._offset = self.b / (length or 1.0)
        self.cone = not np.any(self.b)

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

    def _block_form(self, **arguments: Any) -> BlockForm:
        b = arguments["b"]
        least = b if self.affine else -np.inf
        return BlockForm(Kind.SLAB, vector=arguments["a"], least=least, most=b)


class Halfspace(_OneRow, kind="halfspace"):
    """{x : <a, x> <= b}."""


class Hyperplane(_OneRow, kind="hyperplane"):
    """{x : <a, x> = b}."""

    affine = True
    manifold = True
