"""The second-order and the positive semidefinite cone."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from pierra._base.arrays import FloatArray, Shape, as_number
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet
from pierra.sets._blocks import BlockForm, Kind
from pierra.sets._spectrum import SMALLEST_PARTIAL, one_side


class SecondOrderCone(AbstractSet, kind="second-order-cone"):
    """{(t, u) : |u| <= t}, where t is the first entry."""

    convex = True
    cone = True

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return _on_second_order_cones(x[None], 1.0)[0]

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx:
        return _on_second_order_cones

    def _block_form(self, **arguments: Any) -> BlockForm:
        return BlockForm(Kind.CONE)


def _on_second_order_cones(points: FloatArray, step: float) -> FloatArray:
    nearest = points.reshape(len(points), -1).copy()
    heights, rest = nearest[:, 0], nearest[:, 1:]
    radii = np.sqrt(np.vecdot(rest, rest))
    out = (radii > heights).nonzero()[0]
    heights[out] = np.maximum(heights[out] + radii[out], 0) / 2
    rest[out] *= (heights[out] / np.where(radii[out] > 0, radii[out], 1.0))[:, None]
    return nearest.reshape(points.shape)


class PSDCone(AbstractSet, kind="psd-cone"):
    """The symmetric matrices with no eigenvalue below `min_eigenvalue`."""

    convex = True

    def __init__(
        self, min_eigenvalue: float = 0.0, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.min_eigenvalue = as_number(min_eigenvalue, f"{self.label}: min_eigenvalue")
        self.cone = self.min_eigenvalue == 0

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"{self.label} needs a square matrix, but acts on shape {shape}")

    def cost(self, shape: Shape) -> float:
        return 0.15 * shape[0] ** 3 + 100.0 * shape[0] ** 2

    def nearest_point(self, x: FloatArray) -> FloatArray:
        matrix, floor = (x + x.T) / 2, self.min_eigenvalue
        values, vectors, low = one_side(matrix, floor)
        if low and not values.size:
            return matrix
        factor = vectors * np.sqrt(np.abs(values - floor))
        result = factor @ factor.T
        if low:
            result += matrix
        else:
            result.flat[:: len(matrix) + 1] += floor
        return result

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx | None:
        if shape[0] >= SMALLEST_PARTIAL:
            return None
        floors = np.array([cone.min_eigenvalue for cone in terms])[:, None]

        def project(points: FloatArray, step: float) -> FloatArray:
            matrices = (points + points.mT) / 2
            values, vectors = np.linalg.eigh(matrices)
            lift = vectors * np.sqrt(np.maximum(floors - values, 0))[:, None, :]
            return matrices + lift @ lift.mT

        return project
