"""One term's part in a sequential sweep: a single step, or one for each of its rows.

Every step changes the flat point and the term's own dual in place, and returns the largest
distance that it met.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, norm
from pierra._problem.blocks import AbstractBlock, RowBlock, TermBlock
from pierra._problem.term_slice import TermSlice
from pierra.kernels import _sweeps

# Below this many entries, loading compiled code would take longer than it saves.
_SMALLEST_COMPILED = 300


class AbstractSweeper(ABC):
    """The steps of the sequential methods on one term, whose members are its rows or itself.

    Attributes:
        has_empty_row: It has a zero row whose bounds exclude 0. No step reveals that violation.
    """

    block: AbstractBlock
    has_empty_row = False

    @abstractmethod
    def excess(self, member: int, x: FloatArray) -> FloatArray:
        """One member's x - P(x), in its own coordinates."""

    @abstractmethod
    def move(self, member: int, move: FloatArray, x: FloatArray, dual: FloatArray) -> None:
        """Subtract a vector in one member's coordinates from x, and add it to the dual."""

    @abstractmethod
    def relax(self, x: FloatArray, dual: FloatArray, relaxation: float) -> float:
        """Relaxed projections."""

    @abstractmethod
    def correct(self, x: FloatArray, corrections: FloatArray) -> float:
        """Dykstra's steps."""

    @abstractmethod
    def cut(self, anchor: FloatArray, offset: FloatArray, dual: FloatArray) -> tuple[float, float]:
        """Haugazeau's steps on offset = anchor - x. Also gives the factor for others' duals."""

    def reflect(self, x: FloatArray, dual: FloatArray, anchored: bool) -> float:
        """Douglas-Rachford steps on the pairs of members within this term."""
        return 0.0

    def next_violated(self, x: FloatArray, start: int) -> int:
        """The first member from `start` on that may not hold x."""
        return start


def sweeper_of(term_slice: TermSlice) -> AbstractSweeper:
    return _Rows(term_slice) if term_slice.term._by_rows else _Single(term_slice)


class _Single(AbstractSweeper):
    def __init__(self, term_slice: TermSlice) -> None:
        self._term_slice, self.block = term_slice, TermBlock([term_slice])

    def excess(self, member: int, x: FloatArray) -> FloatArray:
        own = self._term_slice.own(x)
        return (own - self._term_slice.prox(own)).ravel()

    def move(self, member: int, move: FloatArray, x: FloatArray, dual: FloatArray) -> None:
        self._term_slice.add_to(x, -move)
        dual += move

    def relax(self, x: FloatArray, dual: FloatArray, relaxation: float) -> float:
        excess = self.excess(0, x)
        self.move(0, relaxation * excess, x, dual)
        return norm(excess)

    def correct(self, x: FloatArray, corrections: FloatArray) -> float:
        term_slice = self._term_slice
        own = term_slice.own(x)
        move = (own - term_slice.prox(own + corrections.reshape(term_slice.shape))).ravel()
        self.move(0, move, x, corrections)
        return norm(move)

    def cut(self, anchor: FloatArray, offset: FloatArray, dual: FloatArray) -> tuple[float, float]:
        excess = self.excess(0, anchor - offset)
        overlap = self._term_slice.own(offset).ravel() @ excess
        products = (offset @ offset, overlap, excess @ excess)
        keep, gain = _sweeps.haugazeau_weights(*map(float, products))
        offset *= keep
        self._term_slice.add_to(offset, gain * excess)
        dual[:] = keep * dual + gain * excess
        return norm(excess), keep


class _Rows(AbstractSweeper):
    block: RowBlock

    def __init__(self, term_slice: TermSlice) -> None:
        self._on, self.block = term_slice.term.on, RowBlock(term_slice)
        zero = term_slice.rows.take().norms == 0
        self.has_empty_row = bool(
            ((self.block.lower[zero] > 0) | (self.block.upper[zero] < 0)).any()
        )

    @functools.cached_property
    def _rows(self) -> tuple[Any, ...]:
        """The rows over the whole variable, in the form that the loops take."""
        block = self.block
        matrix = block.matrix if sp.issparse(block.matrix) else sp.csr_array(block.matrix)
        indices = matrix.indices if self._on is None else self._on.ravel()[matrix.indices]
        return matrix.indptr, indices, matrix.data, block.scales, block.lower, block.upper

    @functools.cached_property
    def _compiled_rows(self) -> tuple[Any, ...]:
        from pierra.kernels._rows import read_only

        indptr, indices, *numbers = map(read_only, self._rows)
        return *(part.view(f"u{part.itemsize}") for part in (indptr, indices)), *numbers

    def _run(self, loop: Callable[..., float], *arguments: Any) -> float:
        if self._rows[2].size + self.block.members < _SMALLEST_COMPILED:
            return float(loop(self._rows, *arguments))
        return _sweeps.compiled(loop)(self._compiled_rows, *arguments)

    def _row(self, row: int) -> tuple[Any, FloatArray]:
        indptr, indices, data, scales, _, _ = self._rows
        entries = slice(indptr[row], indptr[row + 1])
        return indices[entries], data[entries] * scales[row]

    def excess(self, member: int, x: FloatArray) -> FloatArray:
        columns, unit = self._row(member)
        value = unit @ x[columns]
        return np.array(
            [value - min(max(value, self.block.lower[member]), self.block.upper[member])]
        )

    def move(self, member: int, move: FloatArray, x: FloatArray, dual: FloatArray) -> None:
        if move[0]:
            columns, unit = self._row(member)
            x[columns] -= move[0] * unit
            dual[member] += move[0]

    def relax(self, x: FloatArray, dual: FloatArray, relaxation: float) -> float:
        return self._run(_sweeps.relax_rows, x, dual, relaxation)

    def correct(self, x: FloatArray, corrections: FloatArray) -> float:
        return self._run(_sweeps.correct_rows, x, corrections)

    def cut(self, anchor: FloatArray, offset: FloatArray, dual: FloatArray) -> tuple[float, float]:
        shrink = np.ones(1)
        return self._run(_sweeps.cut_rows, anchor, offset, dual, shrink), float(shrink[0])

    def reflect(self, x: FloatArray, dual: FloatArray, anchored: bool) -> float:
        return self._run(_sweeps.reflect_rows, x, dual, anchored)

    def next_violated(self, x: FloatArray, start: int) -> int:
        return int(self._run(_sweeps.next_violated, x, start, self.block.members))
