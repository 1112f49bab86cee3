"""The cone of a cone program, over one flat vector."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, Matrix, Shape
from pierra.sets._base import AbstractSet
from pierra.sets._cones import PSDCone, SecondOrderCone


class ProductCone(AbstractSet):
    """Zeros, then nonnegative entries, then second-order cones, then semidefinite cones.

    A symmetric matrix is packed as its upper triangle, row by row, with the entries off the
    diagonal times sqrt(2), which preserves norms. The `dual` cone leaves the zeros free.
    """

    convex = True
    cone = True

    def __init__(
        self,
        zero: int,
        nonnegative: int,
        second_order: Sequence[int],
        psd: Sequence[int],
        *,
        dual: bool = False,
        name: str | None = None,
        on: slice | None = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.zero, self.nonnegative, self.dual = zero, nonnegative, dual
        self.second_order, self.psd = second_order, psd
        lengths = [*second_order, *(order * (order + 1) // 2 for order in psd)]
        starts = np.cumsum([zero + nonnegative, *lengths])
        self.size = int(starts[-1])
        # Cones of one size are projected as a batch; each array has one row for each cone.
        self.vector_groups = _grouped(second_order, starts)
        self.matrix_groups = {
            order: _packed_places(order) + first[:, None, None]
            for order, first in _starts_by_size(psd, starts[len(second_order) :]).items()
        }

    def cost(self, shape: Shape) -> float:
        return 10.0 * self.size + sum(PSDCone().cost((order, order)) for order in self.psd)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        nearest = np.maximum(x, 0)
        nearest[: self.zero] = x[: self.zero] if self.dual else 0
        for places in self.vector_groups:
            nearest[places] = SecondOrderCone.batch((), ())(x[places], 1.0)
        for order, places in self.matrix_groups.items():
            weights = _packing_weights(order)
            nearest[places] = _on_psd_cones(x[places] / weights) * weights
        return nearest

    def packing(self) -> Matrix:
        """Takes a vector with its matrices in full to the packed one; its transpose goes back."""
        plain = self.zero + self.nonnegative + sum(self.second_order)
        rows: list[np.ndarray] = [np.arange(plain)]
        values, start = [np.ones(plain)], plain
        for order in self.psd:
            rows.append(start + _packed_places(order).ravel())
            values.append(1 / _packing_weights(order).ravel())
            start += order * (order + 1) // 2
        entries = np.concatenate(values)
        places = np.concatenate(rows), np.arange(entries.size)
        return sp.csr_array((entries, places), shape=(self.size, entries.size))

    def pooled(self, values: FloatArray) -> FloatArray:
        """Replace the values within each second-order or semidefinite cone by their mean."""
        pooled = values.copy()
        matrices = (places.reshape(len(places), -1) for places in self.matrix_groups.values())
        for places in (*self.vector_groups, *matrices):
            pooled[places] = values[places].mean(axis=1, keepdims=True)
        return pooled

    def evened(self, sizes: FloatArray) -> FloatArray:
        """Scale factors near `sizes`, such that dividing by them maps the cone onto itself."""
        evened = np.where(sizes > 0, sizes, 1.0)
        for places in self.vector_groups:
            peaks = sizes[places].max(axis=1, keepdims=True)
            evened[places] = np.where(peaks > 0, peaks, 1.0)
        for places in self.matrix_groups.values():
            peaks = sizes[places].max(axis=2)
            roots = np.sqrt(np.where(peaks > 0, peaks, 1.0))
            evened[places] = roots[:, :, None] * roots[:, None, :]
        return evened


def _on_psd_cones(matrices: FloatArray) -> FloatArray:
    cone = PSDCone()
    batch = PSDCone.batch([cone], matrices.shape[1:]) if len(matrices) > 1 else None
    return batch(matrices, 1.0) if batch else np.array(list(map(cone.nearest_point, matrices)))


def _starts_by_size(sizes: Sequence[int], starts: IntArray) -> dict[int, IntArray]:
    return {size: starts[np.flatnonzero(np.equal(sizes, size))] for size in sorted(set(sizes))}


def _grouped(sizes: Sequence[int], starts: IntArray) -> list[IntArray]:
    by_size = _starts_by_size(sizes, starts)
    return [first[:, None] + np.arange(size) for size, first in by_size.items()]


def _packed_places(order: int) -> IntArray:
    places = np.empty((order, order), np.int64)
    upper = np.triu_indices(order)
    places[upper] = places.T[upper] = np.arange(upper[0].size)
    return places


@functools.lru_cache(maxsize=16)
def _packing_weights(order: int) -> FloatArray:
    return np.where(np.eye(order, dtype=bool), 1.0, math.sqrt(2))
