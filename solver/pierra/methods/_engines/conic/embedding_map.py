"""One Douglas-Rachford step on a cone program's homogeneous embedding."""

import math

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray
from pierra._linalg.factorisations import SparseLDL
from pierra.methods._engines.conic.scaling import ScaledProgram
from pierra.sets._product_cone import ProductCone

_X_WEIGHT = 1e-6  # x is free, so its weight need only keep the system quasi-definite
_EQUATION_WEIGHT = 1e-5  # likewise for an equation's y, which no cone restricts
_T_WEIGHT = 1.0  # b and c are scaled to 1, so t is of that size too
_RELAXATION = 1.5  # over-relaxation, at SCS's default
# In rough nanoseconds, as the sets' costs are.
_STEP_OVERHEAD = 5e4


class EmbeddingMap:
    """The map on w = (x, y, t), in the diagonal metric that `tune` sets.

    Attributes:
        steps_per_factorisation: Roughly how many steps take as long as `tune`.
    """

    _factor: SparseLDL

    def __init__(self, program: ScaledProgram, dual_cone: ProductCone) -> None:
        rows, self._columns = program.A.shape
        self._program, self._cone = program, dual_cone
        blocks = [[sp.triu(program.P, 1), program.A.T], [None, sp.csr_array((rows, rows))]]
        self._system = sp.csc_matrix(sp.block_array(blocks) + sp.eye_array(rows + self._columns))
        self._system.sort_indices()

    def tune(self, scale: float, row_scales: FloatArray, without_cost: bool) -> None:
        program, system = self._program, self._system
        x_weights, y_weights = np.full(self._columns, _X_WEIGHT * scale), 1 / (scale * row_scales)
        y_weights[: self._cone.zero] *= _EQUATION_WEIGHT
        self.weights = np.concatenate([x_weights, y_weights, [_T_WEIGHT]])
        self._signed_weights = np.concatenate([x_weights, -y_weights])
        # The last entry of each column of an upper triangle is on the diagonal.
        diagonal = np.concatenate([program.P.diagonal() + x_weights, -y_weights])
        system.data[system.indptr[1:] - 1] = diagonal
        if hasattr(self, "_factor"):
            self._factor.refactorise(system)
        else:
            self._factor = SparseLDL(system)
            step_cost = _STEP_OVERHEAD + self._factor.entries + self._cone.cost(())
            self.steps_per_factorisation = self._factor.operations / step_cost
        self.c = 0 * program.c if without_cost else program.c
        self._drift = self._factor.solve(np.concatenate([self.c, -program.b]))
        self._weighted_drift = self.weights[:-1] * self._drift
        self._drift_square = _T_WEIGHT + float(self._drift @ self._weighted_drift)

    def weighted(self, vector: FloatArray) -> FloatArray:
        return self.weights * vector

    def normalised(self, w: FloatArray) -> FloatArray:
        """The map is homogeneous; without this, acceleration would head for its fixed point 0."""
        return w / math.sqrt(w @ self.weighted(w))

    def apply(self, w: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The next w, of unit length; the point u = (x, y, t) in the cones; its slack (0, s, k)."""
        z = w[:-1]
        solved = self._factor.solve(self._signed_weights * z)
        # The linear half gives `solved - t * drift`, where t is the larger root of a quadratic.
        middle = (_T_WEIGHT * w[-1] + self._weighted_drift @ (2 * solved - z)) / 2
        constant = (self.weights[:-1] * solved) @ (solved - z)
        root = math.sqrt(max(middle * middle - self._drift_square * constant, 0.0))
        t = (middle + root) / self._drift_square
        linear = np.append(solved - t * self._drift, t)
        reflected = 2 * linear - w
        u = reflected.copy()
        u[self._columns : -1] = self._cone.nearest_point(reflected[self._columns : -1])
        u[-1] = max(u[-1], 0.0)
        return self.normalised(w + _RELAXATION * (u - linear)), u, self.weighted(u - reflected)
