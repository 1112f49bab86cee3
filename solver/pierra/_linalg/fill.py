"""Estimate the cost of a sparse factorisation, which cannot be stopped once it has begun."""

import math

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import Matrix

_MOST_EDGES = 30_000_000  # holds the graph's memory to some hundreds of megabytes
_MOST_PASSES = 200  # at the least progress, this many leave a fraction of a percent of the nodes
# The share of the nodes that a pass must remove to be worth its time.
_LEAST_PROGRESS = 0.03


def factor_operations(matrix: Matrix, enough: float, limit: float) -> float:
    """Roughly the multiplications that factorise [[D, A'], [A, -E]]; infinity beyond `limit`.

    Each pass eliminates, from the pattern alone, the nodes of least degree among their
    neighbours. It ends once the rest would cost under `enough` even if it filled completely,
    or once passes gain little, and the rest is then priced as a band.
    """
    rows, size = matrix.shape
    if 2 * matrix.nnz > _MOST_EDGES:
        return math.inf
    pattern = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), (rows, size))
    own = [sp.eye_array(count, dtype=bool, format="csr") for count in (size, rows)]
    graph = sp.block_array([[own[0], pattern.T.tocsr()], [pattern, own[1]]], format="csr")
    marks = np.random.default_rng(0).integers(1 << 24, size=rows + size)
    spent = 0.0
    for _ in range(_MOST_PASSES):
        count, starts = graph.shape[0], graph.indptr[:-1]
        if count**3 / 6 <= max(enough, spent):
            return spent + count**3 / 6
        degrees = np.diff(graph.indptr).astype(np.int64)
        # Nodes with the same neighbours get the same key, and go together.
        keys = (degrees << 32) + np.add.reduceat(marks[graph.indices], starts) % (1 << 32)
        least = keys == np.minimum.reduceat(keys[graph.indices], starts)
        going = np.flatnonzero(least & (degrees <= 2 * np.median(degrees)))
        if going.size < _LEAST_PROGRESS * count or spent > limit:
            break
        cost = float(np.square(degrees[going], dtype=np.float64).sum()) / 2
        staying = np.ones(count, bool)
        staying[going] = False
        cliques = graph[going[np.unique(keys[going], return_index=True)[1]]][:, staying]
        if graph.nnz + np.square(np.diff(cliques.indptr), dtype=np.float64).sum() > _MOST_EDGES:
            break
        spent += cost
        graph, marks = graph[staying][:, staying] + cliques.T.tocsr() @ cliques, marks[staying]
    total = spent + _banded_operations(graph)
    return total if total <= limit else math.inf


def _banded_operations(graph: Matrix) -> float:
    """An order that keeps the nodes near their neighbours (Cuthill and McKee, 1969)."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    heights = np.bincount(firsts, minlength=places.size).cumsum() - np.arange(places.size)
    return float(np.square(heights, dtype=np.float64).sum()) / 2
