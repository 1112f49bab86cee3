"""A problem's sets cut into lines, which are constraints that can be projected on separately.

One row of a one-hot matrix is a line, for example. A line has its own copies of its variables,
called its coordinates. The table, which the compiled loop reads, has one row for each line:
its kind, its first coordinate, its end, and up to four integer settings.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pierra._base.arrays import FloatArray, IntArray
from pierra._problem.blocks import TermBlock
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.kernels._line_table import (
    AUTOCORRELATION,
    COUNT,
    EDGE_STEP,
    FOREST,
    FREE,
    LETTERS,
    OTHER,
    SLACK_SUMS,
    TOTAL,
    LineTable,
)
from pierra.sets._discrete import AbstractBinary, Alphabet, Binary, OneHot
from pierra.sets._fourier import Autocorrelation
from pierra.sets._structures import EdgeSteps, RowSums, SlackSums, SpanningTree, WholeSpace

# Beyond these lengths the compiled loop's quadratic steps lose to NumPy's sort and FFT.
_LONGEST_COUNT = 2048
_LONGEST_SEQUENCE = 256


def line_table(shard: Shard) -> LineTable | None:
    """None if a set does not act on plain copies of its variables, as a polyhedron does not."""
    if not shard.blocks or not all(isinstance(block, TermBlock) for block, _ in shard.blocks):
        return None
    cutter, first = _Cutter(), 0
    rows, order, roles = [], [], []
    term_slices = [term_slice for block, _ in shard.blocks for term_slice in block.term_slices]
    for term_slice in term_slices:
        places = np.arange(np.prod(term_slice.shape)).reshape(term_slice.shape)
        for kind, lines, own_roles, settings in cutter.cut(term_slice, places):
            row = np.zeros((len(lines), 7), dtype=np.int64)
            row[:, 0], row[:, 2] = kind, lines.shape[1]
            for column, values in enumerate(settings, 3):
                row[:, column] = values
            rows.append(row)
            order.append(first + lines.ravel())
            roles.append(np.broadcast_to(own_roles, lines.shape).ravel())
        first += places.size
    table, joined = np.concatenate(rows), np.concatenate(order)
    widths = table[:, 2].copy()
    table[:, 2] = widths.cumsum()
    table[:, 1] = table[:, 2] - widths
    letters = _common_letters(term_slices, shard.variables)
    return LineTable(
        table,
        joined,
        shard.forward(np.arange(shard.variables, dtype=np.float64))[joined].astype(np.uint32),
        np.concatenate(roles).astype(np.int8),
        np.zeros(1) if letters is None else letters,
        np.concatenate([np.zeros(0), *cutter.numbers]),
        np.concatenate([np.zeros(0, dtype=np.int64), *cutter.indices]).astype(np.int64),
        max(3 * int(widths.max()), cutter.workspace),
        cutter.products,
        compiled=letters is not None and not (table[:, 0] == OTHER).any(),
    )


class _Cutter:
    """Cuts sets into lines, and gathers their data."""

    def __init__(self) -> None:
        self.numbers: list[FloatArray] = []
        self.indices: list[IntArray] = []
        self.workspace = self.products = 0

    def cut(
        self, term_slice: TermSlice, places: IntArray
    ) -> Iterator[tuple[int, IntArray, Any, Any]]:
        """For each group of like lines: the kind, the coordinates, their roles, the settings."""
        term: Any = term_slice.term
        whole = places.reshape(1, -1)
        # Exact classes, not isinstance: a subclass may have another projection.
        cls = type(term)
        if cls in (Binary, OneHot):
            rules = term.rules(term_slice.shape)
            width = rules.places.shape[1]
            simple = (rules.most <= 1) | ((rules.least <= 1) & (term.most is None))
            kind = COUNT if width <= _LONGEST_COUNT or simple.all() else OTHER
            signed = (rules.roles < 1).any(axis=1)
            yield kind, rules.places, rules.roles, (rules.least, rules.most, signed)
        elif cls is Alphabet:
            yield LETTERS, whole, 0, ()
        elif cls is RowSums:
            yield TOTAL, places, 0, (_append(self.numbers, term.totals) + np.arange(len(places)),)
        elif cls is Autocorrelation and (length := term.values.size) <= _LONGEST_SEQUENCE:
            data = np.concatenate([term.sizes, *_fourier_matrices(length)], axis=None)
            self.products += 2 * length * places.size
            yield AUTOCORRELATION, whole, 0, (_append(self.numbers, data), length)
        elif cls is SlackSums:
            vertices, (slack, vertex) = term.M.shape[1], term.M.nonzero()
            first = _append(self.indices, np.column_stack([vertices + slack, vertex]))
            inverse = _append(self.numbers, term.inverse)
            self.products += (vertices**2 + 8 * slack.size) * places.shape[1]
            yield SLACK_SUMS, places.T, 0, (inverse, vertices, first, first + 2 * slack.size)
        elif cls is EdgeSteps:
            arcs = term.arcs + np.array([0, len(places)])
            first = _append(self.indices, arcs)
            pairs = places.T[term.steps].reshape(-1, 2 * len(places))
            self.products += 4 * arcs.size * len(pairs)
            yield EDGE_STEP, pairs, 0, (first, first + arcs.size)
            yield LETTERS, np.delete(places.T, term.steps.ravel(), axis=0), 0, ()
        elif cls is SpanningTree:
            self.workspace = max(self.workspace, 2 * term.vertices)
            yield FOREST, whole, 0, (_append(self.indices, term.edges), term.vertices)
        else:
            yield FREE if cls is WholeSpace else OTHER, whole, 0, ()


def _append(store: list[Any], values: NDArray[Any]) -> int:
    """Add to a store, and give the position there."""
    store.append(values.ravel())
    return sum(part.size for part in store[:-1])


def _fourier_matrices(length: int) -> tuple[FloatArray, FloatArray]:
    """From a sequence to the real and then the imaginary parts of its spectrum, and back."""
    forward, units = np.fft.rfft(np.eye(length)), np.eye(length // 2 + 1)
    inverse = np.fft.irfft(np.vstack([units, 1j * units]), length)
    return np.hstack([forward.real, forward.imag]), inverse


def _common_letters(term_slices: list[TermSlice], variables: int) -> FloatArray | None:
    """The alphabet of whole numbers that all variables share, if there is one."""
    alphabets, covered = set(), np.zeros(variables, dtype=bool)
    for term_slice in term_slices:
        term = term_slice.term
        if isinstance(term, AbstractBinary):
            alphabets.add((0.0, 1.0))
        elif isinstance(term, Alphabet):
            if term.ordered.ndim > 1 or (term.ordered % 1).any():
                return None
            alphabets.add(tuple(term.ordered.tolist()))
        else:
            continue
        covered[... if term.on is None else term.on] = True
    return np.array(alphabets.pop()) if len(alphabets) == 1 and covered.all() else None
