"""Sets that only the discrete models use. Only the model is serialised, so they have no kind."""

import functools
import math

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, Shape
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet
from pierra.sets._discrete import AbstractBinary, AbstractDiscrete


class WholeSpace(AbstractSet):
    """Every point."""

    convex = affine = manifold = cone = True

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return x.copy()


class RowSums(AbstractSet):
    """Matrices whose rows add up to `totals`."""

    convex = affine = manifold = True

    def __init__(self, totals: FloatArray, *, name: str) -> None:
        super().__init__(name=name)
        self.totals = totals

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return x + ((self.totals - x.sum(axis=1)) / x.shape[1])[:, None]


class SlackSums(AbstractSet):
    """Matrices [X; Y] with Y = MX, for a 0/1 matrix M that has many more rows than columns."""

    convex = affine = manifold = cone = True

    def __init__(self, M: sp.csr_array, *, name: str) -> None:
        super().__init__(name=name)
        self.M, self._transpose = M, M.T.tocsr()

    @functools.cached_property
    def inverse(self) -> FloatArray:
        """The inverse of I + M'M. It is safe to form, since no eigenvalue is below 1."""
        return np.linalg.inv(np.eye(self.M.shape[1]) + (self._transpose @ self.M).toarray())

    def cost(self, shape: Shape) -> float:
        return 1e4 + (self.M.shape[1] ** 2 + 4.0 * self.M.nnz) * shape[1]

    def nearest_point(self, x: FloatArray) -> FloatArray:
        count = self.M.shape[1]
        top = self.inverse @ (x[:count] + self._transpose @ x[count:])
        return np.vstack([top, self.M @ top])


class TwoValues(AbstractDiscrete):
    """{x : each entry is `low` or `high`}, where the two may be equal in some entries."""

    def __init__(self, low: FloatArray, high: FloatArray, *, name: str) -> None:
        super().__init__(name=name)
        self.low, self.high, self._middle = low, high, (low + high) / 2

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return np.where(x > self._middle, self.high, self.low)

    def rounded(self, x: FloatArray) -> FloatArray:
        return self.nearest_point(x)


class EdgeSteps(AbstractBinary):
    """Binary vertex-by-position matrices in which each pair of positions covers an edge.

    Args:
        steps: Rows of two positions; no position is in two of them.
    """

    def __init__(self, edges: IntArray, steps: IntArray, *, name: str) -> None:
        super().__init__(name=name)
        self.arcs, self.steps = np.vstack([edges, edges[:, ::-1]]), steps

    def cost(self, shape: Shape) -> float:
        return 2e4 + 5.0 * (math.prod(shape) + len(self.arcs) * len(self.steps))

    def nearest_point(self, x: FloatArray) -> FloatArray:
        nearest = self.rounded(x)
        if len(self.steps):
            costs = np.maximum(1 - 2 * x, 0)  # of making an entry 1
            leaving, arriving = (costs[:, self.steps[:, end]][self.arcs[:, end]] for end in (0, 1))
            nearest[self.arcs[(leaving + arriving).argmin(axis=0)], self.steps] = 1
        return nearest


class SpanningTree(AbstractBinary):
    """Choices of edges, one entry for each, that form a tree in every component of a graph.

    All have equally many ones, so the nearest to x is a maximum spanning tree for the weights x
    (Kruskal, 1956).
    """

    def __init__(self, edges: IntArray, vertices: int, *, name: str, on: Variables = None) -> None:
        super().__init__(name=name, on=on)
        self.edges, self.vertices = edges, vertices

    def cost(self, shape: Shape) -> float:
        return 400.0 * len(self.edges)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        from scipy.cluster.hierarchy import DisjointSet

        parts, nearest = DisjointSet(range(self.vertices)), np.zeros(x.size)
        order = np.argsort(-x, kind="stable")
        nearest[order] = [parts.merge(*ends) for ends in self.edges[order].tolist()]
        return nearest
