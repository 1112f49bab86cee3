"""Paths and cycles that visit every node once, and knight's tours."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, as_count, as_flag
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.methods._auto.races import discrete_race
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.rounded import DivideAndConcur, RoundedDouglasRachford
from pierra.models._combinatorial.discrete import AbstractBinaryModel, as_choice, counts
from pierra.models._combinatorial.graphs import Graph, GraphLike, read_if_path
from pierra.sets import AbstractSet, OneHot
from pierra.sets._structures import EdgeSteps, SpanningTree, WholeSpace

_FORMULATIONS = ("auto", "positions")


def hamiltonian_path(
    graph: GraphLike, *, nodes: Iterable[Any] | None = None, formulation: str = "auto"
) -> Problem:
    """A path through every node of an undirected graph. The answer lists the nodes in order.

    Args:
        graph, nodes: As for `coloring`.
        formulation: "auto", a spanning tree without branches; or "positions", the matrix of
            nodes by places of Aragon Artacho and Campoy (2018).
    """
    return Hamiltonian(*read_if_path(graph, nodes), False, formulation).problem()


def hamiltonian_cycle(
    graph: GraphLike, *, nodes: Iterable[Any] | None = None, formulation: str = "auto"
) -> Problem:
    """As `hamiltonian_path`, with an edge from the last node back to the first."""
    return Hamiltonian(*read_if_path(graph, nodes), True, formulation).problem()


def knights_tour(
    rows: int = 8, columns: int | None = None, *, closed: bool = False, formulation: str = "auto"
) -> Problem:
    """A knight's visit to every square. The answer is the board, numbered by move from 1.

    Args:
        rows, columns: The board, which is square by default.
        closed: The last square is a move away from the first.
        formulation: As for `hamiltonian_path`.
    """
    return KnightsTour(rows, columns, closed, formulation).problem()


class _AbstractTour(AbstractBinaryModel):
    """A cycle is reduced to a path: vertex 0 is duplicated, and each copy gets a new leaf."""

    def __init__(self, vertices: int, closed: bool, formulation: str) -> None:
        self.closed = as_flag(closed, "closed")
        self.formulation = as_choice(formulation, "formulation", _FORMULATIONS)
        self._vertices, self._path_vertices = vertices, vertices + 3 * self.closed

    @property
    def edges(self) -> IntArray:
        """The edges (u, v) of the user's graph, sorted and with u < v."""
        raise NotImplementedError

    @functools.cached_property
    def _path_edges(self) -> IntArray:
        if not self.closed:
            return self.edges
        twin = self._vertices
        copies = [(other, twin) for other in self.edges[self.edges[:, 0] == 0, 1]]
        return np.vstack([self.edges, [*copies, (0, twin + 1), (twin, twin + 2)]])

    def formulate(self) -> Problem:
        if not len(self.edges):
            raise InputError("there is no edge or move, so there is no tour to look for")
        if self.formulation == "auto":
            self.shape = (len(self._path_edges),)
            return Problem(self._tree_sets(), shape=self.shape)
        self.shape = (self._path_vertices, self._path_vertices)
        return Problem(self._position_sets(), shape=self.shape)

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        if self.formulation == "positions":
            return [discrete_race(problem, RoundedDouglasRachford())]
        # Adaptive weights would let the tree, whose error is that of all edges, outvote the nodes.
        return [discrete_race(problem, DivideAndConcur(0.45, 0), DivideAndConcur(0.25, 0))]

    def accepts(self, x: FloatArray, tol: float) -> bool:
        tour = self._tour(x)
        if sorted(tour) != list(range(self._vertices)) or (self.closed and len(tour) < 3):
            return False
        steps = np.sort([tour, np.roll(tour, -1)], axis=0)[:, : None if self.closed else -1]
        codes = np.array([self._vertices, 1])
        return bool(np.isin(codes @ steps, self.edges @ codes).all())

    def _tree_sets(self) -> list[AbstractSet]:
        edges, count = self._path_edges, self._path_vertices
        stars: list[list[int]] = [[] for _ in range(count)]
        for number, (u, v) in enumerate(edges.tolist()):
            stars[u].append(number)
            stars[v].append(number)
        # Once both ends are known, every other vertex lies between two edges.
        least = 2 if sum(len(star) == 1 for star in stars) >= 2 else 1
        tree = SpanningTree(edges, count, name="spanning tree")
        return [tree, *counts(stars, least, 2, "edges at a node")]

    def _position_sets(self) -> list[AbstractSet]:
        places = np.arange(self._path_vertices)
        steps = np.column_stack([places[:-1], places[1:]])
        return [
            OneHot(name="one place a node"),
            # It constrains nothing, but its copy of x in the product space damps the iteration.
            WholeSpace(name="whole space"),
            EdgeSteps(self._path_edges, steps[::2], name="odd steps"),
            EdgeSteps(self._path_edges, steps[1::2], name="even steps"),
        ]

    def _tour(self, x: FloatArray) -> list[int]:
        """The user's vertices in the order that x visits them, as far as x is a path."""
        if self.formulation == "positions":
            path = x.argmax(axis=0).tolist()
        else:
            path = _walk(self._path_edges[x == 1], self._path_vertices)
        return [vertex for vertex in path if vertex < self._vertices]


class Hamiltonian(_AbstractTour, kind="hamiltonian"):
    """A path, or if closed a cycle, through every node of an undirected graph."""

    def __init__(
        self,
        graph: GraphLike,
        nodes: Iterable[Any] | None = None,
        closed: bool = False,
        formulation: str = "auto",
    ) -> None:
        if hasattr(graph, "is_directed") and graph.is_directed():
            raise InputError("graph is directed; a Hamiltonian path here follows edges either way")
        self._graph = Graph(graph, nodes)
        self.graph, self.nodes = self._graph.matrix(), self._graph.nodes.values
        super().__init__(self._graph.size, closed, formulation)

    @property
    def edges(self) -> IntArray:
        return self._graph.edges

    def footprint(self) -> int:
        return _footprint(self._vertices, len(self.edges), self.formulation)

    def decode(self, x: FloatArray) -> list[Any]:
        return [self.nodes[vertex] for vertex in self._tour(x)]


class KnightsTour(_AbstractTour, kind="knights-tour"):
    """A knight's visit to every square of a board."""

    def __init__(
        self,
        rows: int = 8,
        columns: int | None = None,
        closed: bool = False,
        formulation: str = "auto",
    ) -> None:
        self.rows = as_count(rows, "rows", least=1)
        self.columns = self.rows if columns is None else as_count(columns, "columns", least=1)
        super().__init__(self.rows * self.columns, closed, formulation)

    @functools.cached_property
    def edges(self) -> IntArray:
        rows, columns = np.divmod(np.arange(self._vertices), self.columns)
        moves = []
        for down, across in ((1, -2), (1, 2), (2, -1), (2, 1)):
            fits = (rows + down < self.rows) & (columns + across >= 0)
            squares = np.flatnonzero(fits & (columns + across < self.columns))
            moves.append(np.column_stack([squares, squares + down * self.columns + across]))
        return np.unique(np.vstack(moves), axis=0)

    def footprint(self) -> int:
        return _footprint(self._vertices, 4 * self._vertices, self.formulation)

    def decode(self, x: FloatArray) -> IntArray:
        return np.argsort(self._tour(x)).reshape(self.rows, self.columns) + 1


def _footprint(vertices: int, edges: int, formulation: str) -> int:
    return 24 * (edges + vertices) * (1 if formulation == "auto" else vertices)


def _walk(edges: IntArray, vertices: int) -> list[int]:
    """The path that the edges form; nothing if there is a branch or no end."""
    neighbours: list[list[int]] = [[] for _ in range(vertices)]
    for u, v in edges.tolist():
        neighbours[u].append(v)
        neighbours[v].append(u)
    ends = [vertex for vertex in range(vertices) if len(neighbours[vertex]) == 1]
    if not ends or max(map(len, neighbours)) > 2:
        return []
    path = [ends[0], *neighbours[ends[0]]]
    while len(neighbours[path[-1]]) == 2:
        path.append(sum(neighbours[path[-1]]) - path[-2])
    return path
