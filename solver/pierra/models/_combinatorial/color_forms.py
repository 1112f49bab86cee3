"""Formulations of graph colouring: the sets of each, and how its variable encodes the colours."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import BoolArray, FloatArray, IntArray, Shape
from pierra._problem.problem import Problem
from pierra.methods._auto.races import discrete_race
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.rounded import DivideAndConcur, RoundedDouglasRachford
from pierra.models._base import AbstractModel
from pierra.models._combinatorial.discrete import counts
from pierra.sets import AbstractSet, Binary, OneHot, PSDRank
from pierra.sets._structures import SlackSums, TwoValues

UNCOLOURED = -1
# Below this density a graph's conflicts are local, and fast-adapting weights resolve many at once.
_SPARSE_EDGES_PER_VERTEX = 8


@dataclass(frozen=True)
class Task:
    """A colouring problem whose vertices and colours are numbered from 0.

    Attributes:
        cliques: Cliques that cover every edge, the largest first, if the formulation uses any.
        allowed: Whether each vertex (row) may have each colour (column).
        per_color: For a partial colouring, how many vertices get each colour.
        required: The vertices that must get a colour.
    """

    edges: IntArray
    cliques: Sequence[list[int]]
    allowed: BoolArray
    required: BoolArray
    per_color: int | None = None

    def is_met_by(self, colors: IntArray) -> bool:
        used, (left, right) = np.flatnonzero(colors != UNCOLOURED), colors[self.edges.T]
        if (colors[self.required] == UNCOLOURED).any() or (
            (left == right) & (left != UNCOLOURED)
        ).any():
            return False
        counts = np.bincount(colors[used], minlength=self.allowed.shape[1])
        balanced = self.per_color is None or (counts == self.per_color).all()
        return bool(balanced and self.allowed[used, colors[used]].all())


class AbstractForm(ABC):
    shape: Shape

    def __init__(self, task: Task) -> None:
        self.task = task
        self.vertices, self.colors = task.allowed.shape

    @abstractmethod
    def sets(self) -> list[AbstractSet]: ...

    @abstractmethod
    def methods(self) -> list[AbstractMethod]: ...

    def random_start(self, random: np.random.Generator) -> FloatArray:
        return random.random(self.shape)

    def rounded(self, x: FloatArray) -> FloatArray:
        return (x > 0.5).astype(np.float64)

    def read(self, x: FloatArray) -> IntArray | None:
        """Each vertex's colour; None if a rounded x gives some vertex several."""
        rows = x[: self.vertices]
        counts = rows.sum(axis=1)
        return None if counts.max() > 1 else np.where(counts, rows.argmax(axis=1), UNCOLOURED)


class CliqueCounts(AbstractForm):
    """A vertex has one colour, and a clique has each colour at most once (Gravel, Elser, 2008).

    There is a variable for each allowed colour of a vertex, unless a neighbour is fixed to it.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        allowed = task.allowed.copy()
        largest = task.cliques[0] if task.cliques else []
        if allowed.all() and task.required.all() and len(largest) <= self.colors:
            # Symmetry breaking: colours are interchangeable, so fix those of the largest clique.
            allowed[largest] = np.eye(len(largest), self.colors, dtype=bool)
        given = allowed & task.required[:, None] & (allowed.sum(axis=1, keepdims=True) == 1)
        taken, arcs = np.zeros_like(allowed), np.vstack([task.edges, task.edges[:, ::-1]])
        sources, colors = given[arcs[:, 0]].nonzero()
        taken[arcs[sources, 1], colors] = True
        # A vertex left with nothing keeps its colours, so that no set is empty.
        self._open = allowed & ~(taken & (allowed & ~taken).any(axis=1, keepdims=True))
        self.shape = (int(self._open.sum()),)

    def sets(self) -> list[AbstractSet]:
        task, places = self.task, np.full(self._open.shape, -1)
        places[self._open] = np.arange(self.shape[0])
        sets = [
            *counts(_lines(places[task.required]), 1, 1, "one colour a node"),
            *counts(_lines(places[~task.required]), 0, 1, "at most one colour a node"),
        ]
        if task.per_color is not None:
            sets += counts(_lines(places.T), task.per_color, task.per_color, "nodes a colour")
        full: list[tuple[int, ...]] = []
        others: list[tuple[int, ...]] = []
        for clique in task.cliques:
            lines = _lines(places[clique].T)
            # A clique as large as the palette uses all of it.
            if len(clique) == self.colors and task.required.all():
                full += lines
            else:
                others += (line for line in lines if len(line) > 1)
        return sets + counts(full, 1, 1, "each colour once") + counts(others, 0, 1, "no repeat")

    def methods(self) -> list[AbstractMethod]:
        slow, fast = DivideAndConcur(0.25, 0.002), DivideAndConcur(0.15, 0.1)
        is_sparse = len(self.task.edges) < _SPARSE_EDGES_PER_VERTEX * self.vertices
        return [*([fast, slow] if is_sparse else [slow, fast]), DivideAndConcur()]

    def read(self, x: FloatArray) -> IntArray | None:
        rows = np.zeros(self._open.shape)
        rows[self._open] = x
        return super().read(rows)


def _lines(places: IntArray) -> list[tuple[int, ...]]:
    """Each row's variables, where -1 stands for none."""
    return [tuple(place for place in row if place >= 0) for row in places.tolist()]


class SlackRows(AbstractForm):
    """The binary model of Aragon Artacho and Campoy (2018).

    Below the vertices' rows is one for each edge and each larger clique, holding their sum.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._groups = task.edges.tolist() + [clique for clique in task.cliques if len(clique) > 2]
        self.shape = (self.vertices + len(self._groups), self.colors)

    def sets(self) -> list[AbstractSet]:
        task, count = self.task, self.vertices
        top = np.arange(task.allowed.size).reshape(count, self.colors)
        is_vertex = (np.arange(self.shape[0]) < count)[:, None]
        members = np.array([vertex for group in self._groups for vertex in group], dtype=np.int64)
        ends = np.cumsum([0, *map(len, self._groups)])
        sums = sp.csr_array((np.ones(members.size), members, ends), (len(self._groups), count))
        # Symmetry breaking: with interchangeable colours, use all, and fix those of one edge.
        plain = task.per_color is None and task.allowed.all() and self.colors <= count
        least = task.per_color or int(plain)
        sets: list[AbstractSet] = [
            Binary(fewest, 1, axis=1, allowed=task.allowed[rows], on=top[rows], name=name)
            for fewest, rows, name in (
                (1, task.required, "one colour a node"),
                (0, ~task.required, "at most one colour a node"),
            )
            if rows.any()
        ]
        sets += [
            SlackSums(sums, name="sums over edges"),
            Binary(least, task.per_color, axis=0, signs=is_vertex, name="binary, colours used"),
        ]
        if plain and len(task.edges) and self.colors > 1:
            sets.append(OneHot(on=top[task.edges[0], [0, 1]][:, None], name="first edge"))
        return sets

    def methods(self) -> list[AbstractMethod]:
        return [RoundedDouglasRachford()]


class GramMatrix(AbstractForm):
    """The rank model of Aragon Artacho, Campoy and Elser (2020).

    Colours are the corners of a regular simplex, and x holds the vertices' inner products:
    1 for the same colour, and the cosine -1 / (k - 1) for two of k different ones.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.shape = (self.vertices, self.vertices)
        self._cosine = -1 / max(self.colors - 1, 1)
        self._given = np.flatnonzero(task.allowed.sum(axis=1) == 1)
        self._given_colors = task.allowed[self._given].argmax(axis=1)

    def sets(self) -> list[AbstractSet]:
        low, high = np.full(self.shape, self._cosine), np.ones(self.shape)
        np.fill_diagonal(low, 1.0)
        given, (left, right) = np.ix_(self._given, self._given), self.task.edges.T
        same = self._given_colors[:, None] == self._given_colors
        low[given] = high[given] = np.where(same, 1.0, self._cosine)
        high[left, right] = high[right, left] = self._cosine
        return [
            TwoValues(low, high, name="inner products"),
            PSDRank(max(self.colors - 1, 1), name="rank"),
        ]

    def methods(self) -> list[AbstractMethod]:
        return [RoundedDouglasRachford(alpha=0.375)]

    def random_start(self, random: np.random.Generator) -> FloatArray:
        x = random.uniform(-1, 1, self.shape)
        return (x + x.T) / 2

    def rounded(self, x: FloatArray) -> FloatArray:
        return np.where(x > (1 + self._cosine) / 2, 1.0, self._cosine)

    def read(self, x: FloatArray) -> IntArray | None:
        same = x == 1
        representatives = same.argmax(axis=1)
        if (same != (representatives[:, None] == representatives)).any():
            return None
        color_of = dict(zip(representatives[self._given].tolist(), self._given_colors, strict=True))
        unused = [color for color in range(self.colors) if color not in self._given_colors]
        unnamed = [
            vertex for vertex in np.unique(representatives).tolist() if vertex not in color_of
        ]
        if len(unnamed) > len(unused):
            return None
        color_of.update(zip(unnamed, unused, strict=False))
        return np.array([color_of[vertex] for vertex in representatives.tolist()])


class AbstractColoringModel(AbstractModel):
    """A model that is a colouring, in one of the forms above."""

    @property
    @abstractmethod
    def form(self) -> AbstractForm: ...

    def formulate(self) -> Problem:
        return Problem(self.form.sets(), shape=self.form.shape)

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        return [discrete_race(problem, *self.form.methods())]

    def random_start(self, random: np.random.Generator) -> FloatArray:
        return self.form.random_start(random)

    def finish(self, x: FloatArray) -> FloatArray:
        return self.form.rounded(x)

    def accepts(self, x: FloatArray, tol: float) -> bool:
        colors = self.form.read(x)
        return colors is not None and self.form.task.is_met_by(colors)
