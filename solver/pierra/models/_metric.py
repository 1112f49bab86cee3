"""The nearest metric to some dissimilarities (Brickell, Dhillon, Sra and Tropp, 2008)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, as_floats
from pierra._base.errors import InputError
from pierra._base.tables import in_order_of, labelled, split_labels
from pierra._problem.problem import Problem
from pierra.methods._auto.table import Engines, implicit_row_engines
from pierra.models._base import AbstractModel
from pierra.models._correlation import as_symmetric
from pierra.sets import Box
from pierra.sets._triangles import Triangles


def nearest_metric(
    D: ArrayLike, weights: ArrayLike | None = None, *, labels: list[str] | None = None
) -> Problem:
    """The distances nearest to D that obey every triangle inequality. They may include zeros.

    `result.answer` is the symmetric matrix. `result.x` and `result.distance` count each pair
    once, in the order of `scipy.spatial.distance.squareform`.

    Args:
        D: A symmetric matrix with a zero diagonal. A pandas frame gives a frame as the answer.
        weights: A symmetric matrix W, positive off its diagonal, for the distance
            sqrt(sum(W * (X - D)**2)) over the pairs.
        labels: Names of the points, which the answer then carries.
    """
    return NearestMetric(D, weights, labels=labels).problem()


class NearestMetric(AbstractModel, kind="metric"):
    """The distances nearest to D that obey every triangle inequality."""

    def __init__(
        self, D: ArrayLike, weights: ArrayLike | None = None, *, labels: list[str] | None = None
    ) -> None:
        values, self.labels = split_labels(D, labels, "D")
        self.D = as_symmetric(values, "D")
        if len(self.D) < 2:
            raise InputError("D must hold the dissimilarities of at least 2 points")
        diagonal = np.abs(self.D.diagonal())
        if diagonal.max() > 1e-6 * np.abs(self.D).max():  # beyond single-precision rounding
            i = int(diagonal.argmax())
            raise InputError(
                f"D must have a zero diagonal, but [{i}, {i}] is {self.D[i, i]:g}; "
                "turn similarities into dissimilarities first"
            )
        self.weights = None
        if weights is not None:
            weights = as_floats(in_order_of(self.labels, weights, "weights"), "weights")
            if weights.shape != self.D.shape:
                raise InputError(
                    f"weights has shape {weights.shape}, but D has shape {self.D.shape}"
                )
            self.weights = as_symmetric(weights, "weights")
            if (least := self._by_pair(self.weights).min()) <= 0:
                raise InputError(f"weights must be positive, but one is {least:g}")

    def footprint(self) -> int:
        # At first a sixth of the triangle inequalities may be violated, and they are listed.
        return len(self.D) ** 3 // 6

    def formulate(self) -> Problem:
        points = len(self.D)
        # Triangles imply that no distance is negative, but two points form no triangle.
        metrics = Triangles(points, name="triangles") if points > 2 else Box(0, name="distances")
        weights = None if self.weights is None else self._by_pair(self.weights)
        return Problem([metrics], nearest_to=self._by_pair(self.D), weights=weights)

    def engines(self, problem: Problem) -> Engines:
        (metrics,) = problem.sets
        if isinstance(metrics, Triangles):
            return implicit_row_engines(metrics.row_count)
        return []

    def decode(self, x: FloatArray) -> Any:
        upper = np.zeros(self.D.shape)
        upper[np.triu_indices(len(upper), 1)] = np.maximum(x, 0)
        return labelled(upper + upper.T, self.labels)

    @staticmethod
    def _by_pair(matrix: FloatArray) -> FloatArray:
        return matrix[np.triu_indices(len(matrix), 1)]
