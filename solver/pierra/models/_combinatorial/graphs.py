"""Graphs as users hold them, made into numbered vertices and edges."""

import functools
import os
from collections.abc import Hashable, Mapping, Set
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import IntArray, as_matrix
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._base.tables import is_frame
from pierra.formats import read_graph

GraphLike: TypeAlias = Any  # pairs of nodes, an adjacency matrix or mapping, networkx, a .col path
# Candidates compared for each place in a clique: comparing all is too slow on a dense graph.
_MOST_CANDIDATES = 64


def read_if_path(graph: GraphLike, nodes: Any) -> tuple[GraphLike, Any]:
    """Read a DIMACS file. No model does so itself, or a client could make a service open files."""
    if not isinstance(graph, str | os.PathLike):
        return graph, nodes
    read = read_graph(graph)
    matrix = _adjacency(read.edges, read.vertices)
    return matrix, range(1, read.vertices + 1) if nodes is None else nodes


def as_name(value: Any, what: str) -> Hashable:
    """A node or colour as a key. Lists become tuples, which files and the wire turn into lists."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(as_name(part, what) for part in value)
    if not isinstance(value, Hashable) or value != value:
        raise InputError(f"{what} cannot be named {summary(value)}")
    return value


class Names:
    """Distinct names in order, and the way back from a name to its number."""

    def __init__(self, values: Any, what: str) -> None:
        if isinstance(values, str) or not np.iterable(values):
            raise InputError(f"expected a list of {what}s, not {summary(values)}")
        self.what = what
        self.values = [as_name(value, f"a {what}") for value in values]
        self._numbers = {name: number for number, name in enumerate(self.values)}
        for number, name in enumerate(self.values):
            if self._numbers[name] != number:
                raise InputError(f"the {what} {name!r} is listed twice")

    def number(self, value: Any, where: str) -> int:
        name = as_name(value, f"a {self.what}")
        if name in self._numbers:
            return self._numbers[name]
        if name in self._by_text:
            return self._by_text[name]
        raise InputError(f"{where} holds {name!r}, which is not among the {self.what}s")

    @functools.cached_property
    def _by_text(self) -> dict[Hashable, int]:
        # The keys of a JSON object are text, even where they stand for numbers.
        return {str(name): number for name, number in self._numbers.items()}


class Graph:
    """An undirected graph without loops or repeated edges; any that were given are left out.

    Attributes:
        edges: A row (u, v) with u < v for each edge, in order.
    """

    def __init__(self, graph: GraphLike, nodes: Any = None) -> None:
        if hasattr(graph, "adj") and hasattr(graph, "nodes"):
            graph = graph.adj
        is_collection = np.iterable(graph) and not isinstance(graph, str | bytes | os.PathLike)
        if not is_collection:
            raise InputError(
                f"graph must be a list of edges or an adjacency matrix, not {summary(graph)}"
            )
        if is_frame(graph) and graph.index.tolist() == graph.columns.tolist() != [0, 1]:
            self.nodes, ends = _from_matrix(graph, graph.columns if nodes is None else nodes)
        elif _is_matrix(graph):
            self.nodes, ends = _from_matrix(graph, nodes)
        else:
            self.nodes, ends = _from_pairs(graph, nodes)
        self.size = len(self.nodes.values)
        if self.size == 0:
            raise InputError("the graph has no nodes")
        self.edges: IntArray = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0)

    def matrix(self) -> sp.csr_array:
        """The upper triangle of the adjacency matrix, which is how a model stores its graph."""
        return _adjacency(self.edges, self.size)

    def cliques(self) -> list[list[int]]:
        """Maximal cliques that between them hold every edge, grown greedily; the largest first."""
        # Vertices are renumbered by falling degree, so that the lowest is the most promising.
        by_degree = np.argsort(-np.bincount(self.edges.ravel(), minlength=self.size), kind="stable")
        edges = np.unique(np.sort(np.argsort(by_degree)[self.edges], axis=1), axis=0).tolist()
        neighbours: list[set[int]] = [set() for _ in range(self.size)]
        for u, v in edges:
            neighbours[u].add(v)
            neighbours[v].add(u)
        uncovered, cliques = [set(own) for own in neighbours], []
        for u, v in edges:
            if v not in uncovered[u]:
                continue
            clique, candidates = {u, v}, neighbours[u] & neighbours[v]
            while candidates:
                chosen = max(
                    sorted(candidates)[:_MOST_CANDIDATES],
                    key=lambda w: len(neighbours[w] & candidates) + len(uncovered[w] & clique),
                )
                clique.add(chosen)
                candidates &= neighbours[chosen]
            for member in clique:
                uncovered[member] -= clique
            cliques.append(sorted(by_degree[list(clique)].tolist()))
        return sorted(cliques, key=len, reverse=True)


def _adjacency(edges: IntArray, size: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))


def _is_matrix(graph: Any) -> bool:
    """Whether it is an adjacency matrix. Two columns are edges, except a constant 2 by 2 array."""
    if sp.issparse(graph):
        return True
    if isinstance(graph, np.ndarray):
        is_blank = graph.shape == (2, 2) and (graph == graph[0, 0]).all()
        return graph.ndim == 2 and bool(graph.shape[1] != 2 or is_blank)
    return (
        isinstance(graph, list)
        and len(graph) not in (0, 2)
        and all(isinstance(row, list) and len(row) == len(graph) for row in graph)
    )


def _from_matrix(graph: Any, nodes: Any) -> tuple[Names, IntArray]:
    matrix = as_matrix(graph, "graph")
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"graph must be a square matrix or two columns of edges, but has shape {matrix.shape}"
        )
    names = Names(range(matrix.shape[0]) if nodes is None else nodes, "node")
    if len(names.values) != matrix.shape[0]:
        raise InputError(f"there are {len(names.values)} nodes for {matrix.shape[0]} rows of graph")
    return names, np.column_stack(matrix.nonzero()).astype(np.int64)


def _from_pairs(graph: Any, nodes: Any) -> tuple[Names, IntArray]:
    seen: list[Any] = []
    # networkx's view of the edges is both a set of pairs and a mapping to their data.
    if isinstance(graph, Mapping) and not isinstance(graph, Set):
        seen = [as_name(node, "a node") for node in graph]
        if not all(np.iterable(ends) and not isinstance(ends, str) for ends in graph.values()):
            raise InputError("a graph given as a mapping must give each node a list of neighbours")
        graph = [(node, other) for node, others in graph.items() for other in others]
    ends = []
    for edge in graph.to_numpy() if is_frame(graph) else graph:
        pair = list(edge) if np.iterable(edge) and not isinstance(edge, str) else []
        if len(pair) != 2:
            raise InputError(f"each edge must be a pair of nodes, not {summary(edge)}")
        ends += [as_name(node, "a node") for node in pair]
    if nodes is None:
        nodes = list(dict.fromkeys(seen + ends))
        if all(isinstance(node, int) for node in nodes):
            nodes.sort()
    names = Names(nodes, "node")
    numbers = [names.number(node, "an edge") for node in ends]
    return names, np.array(numbers, dtype=np.int64).reshape(-1, 2)
