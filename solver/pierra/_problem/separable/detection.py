"""Find the blocks and the shared rows of a problem, however it was written."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import BoolArray, FloatArray, IntArray, Matrix
from pierra._problem.problem import Problem
from pierra._problem.separable.sources import AbstractSource, Family, Group, sources_of
from pierra._problem.separable.structure import Separable, SharedRows
from pierra._problem.term_slice import term_slices_of
from pierra.sets import Polyhedron
from pierra.sets._blocks import BlockForm, Blocks, Kind, compact, starts_of

# Variables that have bounds alone are cut into blocks of this length, a small part of a chunk.
_BOX_RUN = 1024
# Blocks that lie in order spare a copy of the problem, which is worth this many times the rows.
_IN_ORDER_BONUS = 4


def separable(problem: Problem) -> Separable | None:
    """None unless the sets are linear, or are balls and cones that share no variable or bound.

    A problem with an empty block gives None too, so that an engine for any sets can name the cause.
    """
    found = sources_of(term_slices_of(problem), problem.size)
    if found is None or not problem.sets:
        return None
    structure = _around_each(problem, *found) or _by_disjoint_rows(problem, *found)
    return structure if structure and structure.blocks.first_empty() is None else None


def fewest_shared_rows(problem: Problem) -> int:
    """A bound that copies nothing: at best the shortest rows are blocks, while variables last."""
    matrices = [term.A for term in problem.sets if isinstance(term, Polyhedron)]
    counts = (
        np.diff(A.indptr) if sp.issparse(A) else np.count_nonzero(A, axis=1) for A in matrices
    )
    lengths = np.concatenate([np.zeros(0, np.int64), *counts])
    lengths = np.sort(lengths[lengths > 1])
    return lengths.size - int(np.searchsorted(lengths.cumsum(), problem.size, "right"))


def _around_each(problem: Problem, groups: list[Group], families: list[Family]) -> Separable | None:
    """The blocks of an `Each` on all variables, with no copy of anything large."""
    covers = [group for group in groups if group.layout and group.covers and not group.is_box]
    if not covers or not all(family.part.term._by_rows for family in families):
        return None
    main = max(
        covers, key=lambda g: (g.curved[0], g.row_count * (_IN_ORDER_BONUS if g.in_order else 1))
    )
    others = [group for group in groups if group is not main]
    lower, upper = _bounds(groups, problem.size)
    if any(group.curved.any() for group in others) or (
        main.curved[0] and _any_finite(lower, upper)
    ):
        return None
    order = None if main.in_order else main.indices
    lower, upper = (end if order is None or end.size == 1 else end[order] for end in (lower, upper))
    crossing = next((group for group in others if _crosses(group, main)), None)
    stored: list[AbstractSource] = [
        *families,
        *(g for g in others if g is not crossing and not g.is_box),
    ]
    sources = [*stored, *([crossing] if crossing else [])]
    ends = [
        np.concatenate([np.zeros(0), *(getattr(s, name) for s in sources)])
        for name in ("lower", "upper")
    ]
    shared = SharedRows(
        _reordered(_stacked(stored, problem.size), order),
        crossing.row_count if crossing else 0,
        ends[0],
        ends[1],
        np.concatenate([np.zeros(0), *(source.norms() for source in sources)]),
        main.row_count + np.arange(ends[0].size),
    )
    boxes = [group for group in others if group.is_box]
    blocks = main.blocks._replace(lower=lower, upper=upper)
    return Separable(problem, blocks, shared, [main, *sources, *boxes], order)


def _crosses(group: Group, main: Group) -> bool:
    """Whether its k-th row adds up the k-th entries of all the blocks of `main`."""
    if not (group.layout and main.layout and main.layout.block_shape and group.covers):
        return False
    inner, axes, vector = len(main.layout.block_shape), main.layout.axes, group.blocks.vector
    turned = group.layout.axes == axes[-inner:] + axes[:-inner] and group.layout.block_shape
    fits = group.row_count == math.prod(main.layout.block_shape)
    return bool(turned and fits and not group.is_box and vector.size == 1 and vector[0] == 1)


def _by_disjoint_rows(
    problem: Problem, groups: list[Group], families: list[Family]
) -> Separable | None:
    """Curved sets are blocks, and so are rows that share no variable with them or each other."""
    size, sources = problem.size, [*groups, *families]
    for family in families:
        family.read_bounds()
    lower, upper = _bounds(sources, size)
    pieces = [_curved_blocks(group) for group in groups if group.curved.any()]
    held = np.concatenate([np.zeros(0, np.int64), *(variables for variables, _, _ in pieces)])
    taken = np.zeros(size, bool)
    taken[held] = True
    if taken.sum() < held.size or (
        held.size and _any_finite(*(np.broadcast_to(end, size)[held] for end in (lower, upper)))
    ):
        return None
    matrix = _stacked(sources, size)
    least, most = (
        np.concatenate([getattr(s, name) for s in sources]) for name in ("lower", "upper")
    )
    rows = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
    chosen, taken = _most_disjoint(matrix, rows, taken)
    absorbed, tying = np.flatnonzero(chosen), rows[~chosen[rows]]
    curved_count = sum(sizes.size for _, sizes, _ in pieces)
    if absorbed.size:
        slabs = matrix[absorbed]
        form = BlockForm(Kind.SLAB, vector=slabs.data, least=least[absorbed], most=most[absorbed])
        pieces.append(_Piece(slabs.indices, np.diff(slabs.indptr), form))
    if (loose := np.flatnonzero(~taken)).size:
        sizes = np.diff(np.arange(0, loose.size, _BOX_RUN), append=loose.size)
        pieces.append(_Piece(loose, sizes, BlockForm(Kind.SLAB)))
    variables, blocks = _joined(pieces)
    order = None if (variables[1:] > variables[:-1]).all() else variables
    lower, upper = (end if order is None or end.size == 1 else end[order] for end in (lower, upper))
    norms = np.concatenate([source.norms() for source in sources])
    shared = SharedRows(
        _reordered(matrix[tying], order), 0, least[tying], most[tying], norms[tying], tying
    )
    block_rows = np.full(blocks.block_count, -1)
    block_rows[curved_count : curved_count + absorbed.size] = absorbed
    return Separable(
        problem, blocks._replace(lower=lower, upper=upper), shared, sources, order, block_rows
    )


class _Piece(NamedTuple):
    """Some blocks: their variables, their lengths and their form."""

    variables: IntArray
    sizes: IntArray
    form: BlockForm


def _curved_blocks(group: Group) -> _Piece:
    blocks, curved = group.blocks, group.curved
    entries = curved.repeat(blocks.sizes)
    kinds, radii = (
        np.broadcast_to(field, curved.size)[curved] for field in (blocks.kinds, blocks.most)
    )
    centers = np.broadcast_to(blocks.vector, entries.size)[entries]
    form = BlockForm(kinds, vector=centers, most=radii)
    return _Piece(group.indices[entries], blocks.sizes[curved], form)


def _joined(pieces: Sequence[_Piece]) -> tuple[IntArray, Blocks]:
    def by_block(name: str) -> FloatArray:
        return np.concatenate(
            [np.broadcast_to(getattr(p.form, name), p.sizes.size) for p in pieces]
        )

    vector = np.concatenate([np.broadcast_to(p.form.vector, p.variables.size) for p in pieces])
    form = BlockForm(
        by_block("kind"), vector=vector, least=by_block("least"), most=by_block("most")
    )
    starts = starts_of(np.concatenate([piece.sizes for piece in pieces]))
    return np.concatenate([piece.variables for piece in pieces]), Blocks.of(starts, form)


def _most_disjoint(matrix: Matrix, rows: IntArray, taken: BoolArray) -> tuple[BoolArray, BoolArray]:
    """The best of a few greedy choices among `rows`, and the variables that are taken after it."""
    from pierra.kernels._columns import disjoint_rows
    from pierra.kernels._rows import csr_parts

    indptr, indices, _ = csr_parts(matrix)
    lengths = np.diff(matrix.indptr)
    best = np.zeros(lengths.size, bool), taken
    for candidates in _orders(rows[lengths[rows] > 0], lengths):
        after = taken.copy()
        chosen = disjoint_rows(indptr, indices, candidates, after)
        if chosen.sum() > best[0].sum():
            best = chosen, after
    return best


def _orders(rows: IntArray, lengths: IntArray) -> Iterator[IntArray]:
    """People write like rows together. Shuffled, blocks are the short rows, or the many alike."""
    yield rows
    yield rows[::-1].copy()
    own = lengths[rows]
    yield rows[np.argsort(own, kind="stable")]
    yield rows[np.argsort(-np.bincount(own)[own], kind="stable")]


def _bounds(sources: Sequence[AbstractSource], size: int) -> tuple[FloatArray, FloatArray]:
    """The tightest of all bounds. One entry may stand for all."""
    ends = [np.array([-np.inf]), np.array([np.inf])]
    for bounds in filter(None, (source.bounds() for source in sources)):
        for side, tighter in enumerate((np.maximum, np.minimum)):
            own = bounds[1 + side]
            assert own is not None
            if bounds.indices is None:
                ends[side] = tighter(ends[side], own)
            elif np.isfinite(own).any():
                ends[side] = np.array(np.broadcast_to(ends[side], size))
                tighter.at(ends[side], bounds.indices, own[0] if own.size == 1 else own)
    return compact(ends[0]), compact(ends[1])


def _any_finite(lower: FloatArray, upper: FloatArray) -> bool:
    return bool(np.isfinite(lower).any() or np.isfinite(upper).any())


def _stacked(sources: Sequence[AbstractSource], size: int) -> Matrix:
    matrices = [source.matrix() for source in sources] or [sp.csr_array((0, size))]
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")


def _reordered(matrix: Matrix, order: IntArray | None) -> Matrix:
    """With its columns in this order, and each row's entries sorted by column."""
    if order is not None and matrix.nnz:
        places = np.empty(order.size, matrix.indices.dtype)
        places[order] = np.arange(order.size)
        matrix = sp.csr_array((matrix.data, places[matrix.indices], matrix.indptr), matrix.shape)
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()
