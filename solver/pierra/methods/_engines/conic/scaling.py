"""A cone program in the units in which it is solved."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, Matrix, largest
from pierra.sets._product_cone import ProductCone

_PASSES = 10  # each pass about halves the logarithm of the remaining imbalance


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """Minimise x'Px / 2 + c'x subject to Ax + s = b with s in the cone, its matrices packed.

    Attributes:
        units: Times the joined (x, s, y), these give the same in the user's units.
    """

    P: Matrix
    c: FloatArray
    A: Matrix
    b: FloatArray
    units: FloatArray

    def split(self, joined: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """x, s and y."""
        rows, columns = self.A.shape
        return joined[:columns], joined[columns : columns + rows], joined[columns + rows :]

    def gap(self, joined: FloatArray) -> float:
        """The primal objective less the dual. It is convex, and at least 0 where feasible."""
        x, _, y = self.split(joined)
        return float(x @ (self.P @ x + self.c) + self.b @ y)

    def gap_gradient(self, joined: FloatArray) -> FloatArray:
        x, s, _ = self.split(joined)
        return np.concatenate([2 * (self.P @ x) + self.c, np.zeros_like(s), self.b])


def equilibrated(
    P: Matrix, c: FloatArray, A: Matrix, b: FloatArray, cone: ProductCone
) -> ScaledProgram:
    """Bring the rows and columns of [P A'; A 0] to like size (Ruiz, 2001), then b and c to 1."""
    P, A = sp.coo_array(P, copy=True), sp.coo_array(A, copy=True)
    row_scales, column_scales = np.ones(len(b)), np.ones(len(c))
    for number in range(_PASSES + 1):
        row_sizes, column_sizes = np.zeros(len(b)), np.zeros(len(c))
        # The last pass counts every entry, where the others look at the largest.
        gather, power = (np.maximum.at, 1) if number < _PASSES else (np.add.at, 2)
        gather(row_sizes, A.row, np.abs(A.data) ** power)
        gather(column_sizes, A.col, np.abs(A.data) ** power)
        gather(column_sizes, P.col, np.abs(P.data) ** power)
        rows = cone.evened(row_sizes) ** (-0.5 / power)
        columns = np.where(column_sizes > 0, column_sizes, 1.0) ** (-0.5 / power)
        A.data *= rows[A.row] * columns[A.col]
        P.data *= columns[P.row] * columns[P.col]
        row_scales, column_scales = row_scales * rows, column_scales * columns
    b, c = b * row_scales, c * column_scales
    curvature = largest(P.data)
    primal = largest(b) or (largest(c) / curvature if curvature else 0.0) or 1.0
    dual = largest(c) or curvature * primal or 1.0
    units = np.concatenate([primal * column_scales, primal / row_scales, dual * row_scales])
    return ScaledProgram(P.tocsr() * (primal / dual), c / dual, A.tocsr(), b / primal, units)
