"""Colour a graph's nodes so that the ends of every edge differ."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, as_count
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.models._combinatorial.color_forms import (
    UNCOLOURED,
    AbstractColoringModel,
    AbstractForm,
    CliqueCounts,
    GramMatrix,
    SlackRows,
    Task,
)
from pierra.models._combinatorial.discrete import as_choice
from pierra.models._combinatorial.graphs import Graph, GraphLike, Names, read_if_path

_FORMS: dict[str, type[AbstractForm]] = {
    "auto": CliqueCounts,
    "binary": SlackRows,
    "clique": SlackRows,
    "rank": GramMatrix,
}
# The colours are listed before a service checks the footprint, so their number needs a bound.
_MOST_COLORS = 1_000_000


def coloring(
    graph: GraphLike,
    k: int | Iterable[Any],
    *,
    nodes: Iterable[Any] | None = None,
    precoloring: Mapping[Any, Any] | None = None,
    lists: Mapping[Any, Iterable[Any]] | None = None,
    per_color: int | None = None,
    formulation: str = "auto",
) -> Problem:
    """A proper colouring. The answer is a dict from each node to its colour.

    Args:
        graph: Pairs of nodes, an adjacency matrix or mapping, a networkx graph, or the path of a
            DIMACS .col file, whose nodes count from 1. Loops and directions are ignored.
        k: How many colours there are, which then count from 0; or a list of their names.
        nodes: Every node, where some lie on no edge; or the names of a matrix's rows.
        precoloring: The colours of some nodes.
        lists: For some nodes, the colours that they may have.
        per_color: Give each colour to exactly this many nodes, and leave the rest out.
        formulation: "auto", or one from the literature: "binary", "clique" or "rank".
    """
    graph, nodes = read_if_path(graph, nodes)
    return Coloring(graph, k, nodes, precoloring, lists, per_color, formulation).problem()


class Coloring(AbstractColoringModel, kind="coloring"):
    """A proper colouring of a graph with k colours."""

    def __init__(
        self,
        graph: GraphLike,
        k: int | Iterable[Any],
        nodes: Iterable[Any] | None = None,
        precoloring: Any = None,
        lists: Any = None,
        per_color: int | None = None,
        formulation: str = "auto",
    ) -> None:
        self._graph = Graph(graph, nodes)
        self.graph, self.nodes = self._graph.matrix(), self._graph.nodes.values
        self.formulation = as_choice(formulation, "formulation", list(_FORMS))
        is_named = np.iterable(k) and not isinstance(k, str)
        self._colors = Names(
            k if is_named else range(as_count(k, "k", least=1, most=_MOST_COLORS)), "colour"
        )
        count = len(self._colors.values)
        if count == 0:
            raise InputError("k lists no colour")
        self.k = self._colors.values if is_named else count
        self.per_color = None if per_color is None else as_count(per_color, "per_color", least=1)
        if (self.per_color or 0) * count > self._graph.size:
            raise InputError(
                f"per_color asks for {per_color} nodes in each of {count} colours, "
                f"but there are {self._graph.size} nodes"
            )
        self.precoloring, self.lists = _pairs(precoloring, "precoloring"), _pairs(lists, "lists")
        if self.formulation == "rank" and (self.lists or self.per_color):
            raise InputError('the rank formulation has no form for lists or per_color; use "auto"')
        self._given = {
            self._graph.nodes.number(node, "precoloring"): self._colors.number(color, "precoloring")
            for node, color in self.precoloring or ()
        }
        self._choices = self._checked_choices()
        # Store validated copies, which later changes to the caller's objects cannot affect.
        names, colors = self.nodes, self._colors.values
        if self.precoloring:
            self.precoloring = [[names[v], colors[color]] for v, color in self._given.items()]
        if self.lists:
            self.lists = [[names[v], [colors[c] for c in own]] for v, own in self._choices.items()]

    def footprint(self) -> int:
        vertices, edges = self._graph.size, len(self._graph.edges)
        rows = 8 * (vertices + 2 * edges) * len(self._colors.values)
        return rows + (0 if self.formulation == "auto" else 8 * vertices**2)

    @functools.cached_property
    def form(self) -> AbstractForm:
        graph, count = self._graph, len(self._colors.values)
        # No colouring needs more interchangeable colours than there are vertices.
        allowed = np.ones((graph.size, count if self._choices else min(count, graph.size)), bool)
        for vertex, choices in self._choices.items():
            allowed[vertex] = False
            allowed[vertex, choices] = True
        required = np.full(graph.size, self.per_color is None)
        required[list(self._given)] = True
        cliques = graph.cliques() if self.formulation in ("auto", "clique") else []
        task = Task(graph.edges, cliques, allowed, required, self.per_color)
        return _FORMS[self.formulation](task)

    def decode(self, x: FloatArray) -> dict[Any, Any]:
        colors = self.form.read(x)
        assert colors is not None
        return {
            node: self._colors.values[color]
            for node, color in zip(self.nodes, colors.tolist(), strict=True)
            if color != UNCOLOURED
        }

    def _checked_choices(self) -> dict[int, list[int]]:
        choices = {}
        for node, colors in self.lists or ():
            if isinstance(colors, str) or not np.iterable(colors):
                raise InputError(f"lists must give {node!r} a list, not {summary(colors)}")
            numbers = sorted({self._colors.number(color, "lists") for color in colors})
            if not numbers and self.per_color is None:
                raise InputError(f"lists leaves {node!r} no colour")
            choices[self._graph.nodes.number(node, "lists")] = numbers
        for vertex, color in self._given.items():
            if color not in choices.get(vertex, [color]):
                raise InputError(f"precoloring gives {self.nodes[vertex]!r} a colour off its list")
            choices[vertex] = [color]
        for u, v in self._graph.edges.tolist() if self._given else ():
            if u in self._given and self._given[u] == self._given.get(v):
                raise InputError(
                    f"precoloring gives the neighbours {self.nodes[u]!r} and {self.nodes[v]!r} "
                    "the same colour"
                )
        return choices


def _pairs(value: Any, what: str) -> list[list[Any]] | None:
    """A mapping as a list of pairs, which can be serialised whatever the type of its keys."""
    if value is None:
        return None
    pairs = list(value.items()) if hasattr(value, "items") else value
    if not isinstance(pairs, list | tuple | np.ndarray) or not all(
        isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f"{what} must be a dict with nodes as its keys, not {summary(value)}")
    return [list(pair) for pair in pairs] or None
