"""Jacobians of the excess x - P(x), which are the Hessians of half the squared distances."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, norm, row_slice
from pierra._base.term import AbstractTerm
from pierra._linalg.matrices import dense
from pierra._problem.blocks import AbstractBlock, RowBlock
from pierra.sets import (
    Affine,
    Ball,
    Box,
    FixedEntries,
    Halfspace,
    Hyperplane,
    L1Ball,
    Polyhedron,
    Preimage,
    SecondOrderCone,
    Simplex,
)

_ROWS_PER_PASS = 4096  # bounds the memory of sparse rows made dense
_SHARE_OF_EXCESS = 1e-4  # a finite difference this short stays outside the set
_SHARE_OF_POINT = 1e-9  # and one this long outweighs rounding
_LARGEST_MAP = 4_000_000  # entries of a preimage's matrix, which is made dense: 32 MB
# Behind a map, the many faces of an l1 ball or a simplex take Newton's method a step each.
_TARGETS = (Ball, Box, FixedEntries, SecondOrderCone)


class Curvature(NamedTuple):
    """For each of a stack of sets, diag(diagonal) + the sum of weight * direction direction'."""

    diagonal: FloatArray
    outer: list[tuple[FloatArray | float, FloatArray]]


@functools.singledispatch
def has_curvature(term: AbstractTerm) -> bool:
    """Whether a formula gives its Jacobian. If not, finite differences do."""
    return type(term) in _RULES or type(term) in (Polyhedron, Affine)


@has_curvature.register
def _(term: Preimage) -> bool:
    small = math.prod(term.A.shape) <= _LARGEST_MAP
    return small and not term.is_operator and type(term.target) in _TARGETS


def add_hessian(
    hessian: FloatArray,
    block: AbstractBlock,
    nearest: FloatArray,
    excess: FloatArray,
    cache: dict[Any, Any],
) -> None:
    """hessian += K'JK, where J is the derivative of the block's excess."""
    first = block.term_slices[0].term
    if isinstance(block, RowBlock):
        _add_local(hessian, first, _row_hessian(block, excess))
    elif not has_curvature(first):
        if excess.any() or getattr(first, "affine", False):
            hessian += _by_differences(block, nearest, excess, len(hessian))
    elif not first._projects_directly:
        preimage = cast(Preimage, first)
        if excess.any() or preimage.affine:
            _add_local(hessian, first, _preimage_hessian(preimage, nearest, excess))
    elif isinstance(first, Affine):
        for term_slice in block.term_slices:
            if term_slice.index not in cache:
                cache[term_slice.index] = _normal_space_projector(term_slice.term)
            _add_local(hessian, term_slice.term, cache[term_slice.index])
    else:
        shape = (block.members, block.width)
        nearest, excess = nearest.reshape(shape), excess.reshape(shape)
        active = ((np.vecdot(excess, excess) > 0) | getattr(first, "affine", False)).nonzero()[0]
        terms = [block.term_slices[k].term for k in active.tolist()]
        if terms:
            _add_stack(hessian, terms, _RULES[type(first)](terms, nearest[active], excess[active]))


def _add_local(hessian: FloatArray, term: AbstractTerm, local: FloatArray) -> None:
    if term.on is None:
        hessian += local
    else:
        hessian[np.ix_(term.on.ravel(), term.on.ravel())] += local


def _add_stack(hessian: FloatArray, terms: list[Any], curvature: Curvature) -> None:
    size = len(hessian)
    on = None if terms[0].on is None else np.stack([term.on.ravel() for term in terms])

    def widened(stack: FloatArray) -> FloatArray:
        if on is None:
            return stack
        wide = np.zeros((len(terms), size))
        np.put_along_axis(wide, on, stack, axis=1)
        return wide

    hessian.ravel()[:: size + 1] += widened(curvature.diagonal).sum(axis=0)
    for weights, directions in curvature.outer:
        wide = widened(directions)
        hessian += wide.T @ (wide * weights)


def _row_hessian(block: RowBlock, excess: FloatArray) -> FloatArray:
    active = np.flatnonzero((excess != 0) | (block.lower == block.upper))
    rows, scales = block.matrix[active], block.scales[active]
    hessian = np.zeros((rows.shape[1],) * 2)
    for start in range(0, active.size, _ROWS_PER_PASS):
        stop = min(start + _ROWS_PER_PASS, active.size)
        part = row_slice(rows, start, stop)
        unit = (part.toarray() if sp.issparse(part) else part) * scales[start:stop, None]
        hessian += unit.T @ unit
    return hessian


def _by_differences(
    block: AbstractBlock, nearest: FloatArray, excess: FloatArray, size: int
) -> FloatArray:
    """One projection for each variable."""
    point, columns = nearest + excess, np.zeros((size, size))
    length = max(_SHARE_OF_EXCESS * norm(excess), _SHARE_OF_POINT * norm(point)) or _SHARE_OF_POINT
    for unit, column in zip(np.eye(size), columns, strict=True):
        if (step := block.forward(unit)).any():
            moved = point + length * step
            block.add_adjoint(column, (moved - block.prox(moved, 1.0) - excess) / length)
    values, vectors = np.linalg.eigh((columns + columns.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _preimage_hessian(term: Preimage, nearest: FloatArray, excess: FloatArray) -> FloatArray:
    stretch = np.reshape(term.stretch, (-1, 1))
    rows, rule = dense(term.A) / stretch, _RULES[type(term.target)]
    diagonal, outer = rule([term.target], nearest * stretch.T, excess * stretch.T)
    hessian = rows.T @ (rows * diagonal.T)
    for weight, direction in outer:
        mapped_back = direction @ rows
        hessian += mapped_back.T @ (mapped_back * weight)
    return hessian


def _normal_space_projector(term: Any) -> FloatArray:
    # Steps as long as the set is far from the origin keep the differences accurate.
    base = term.nearest_point(np.zeros(term.shape))
    length = max(1.0, float(np.abs(base).max()))
    steps = np.eye(base.size) * length
    return np.array([base + step - term.nearest_point(base + step) for step in steps]) / length


def _lengths(stack: FloatArray) -> FloatArray:
    return np.sqrt(np.vecdot(stack, stack))[:, None]


def _units(stack: FloatArray) -> FloatArray:
    return stack / np.maximum(_lengths(stack), np.finfo(np.float64).tiny)


def _ball(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    distances = _lengths(excess)
    bend = distances / (distances + np.array([ball.radius for ball in terms])[:, None])
    return Curvature(bend, [(1 - bend, excess / distances)])


def _one_row(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    return Curvature(np.zeros_like(excess), [(1.0, np.stack([row.unit for row in terms]))])


def _box(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    return Curvature((excess != 0) * 1.0, [])


def _fixed(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    return Curvature(np.stack([fixed.mask.ravel() for fixed in terms]) * 1.0, [])


def _face_of_l1_ball(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    return Curvature((nearest == 0) * 1.0, [(1.0, _units(np.sign(nearest)))])


def _face_of_simplex(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    free = nearest > 0
    for own, entries, term in zip(free, nearest, terms, strict=True):
        own &= entries < (term.upper.ravel() if term.upper.size == own.size else term.upper.max())
    # The sum is an active constraint unless a simplex that may be short of its total is.
    sum_active = np.array([not term.at_most for term in terms]) | (excess * free).any(axis=1)
    return Curvature((~free).astype(float), [(1.0, _units(free * sum_active[:, None] * 1.0))])


def _second_order_cone(terms: list[Any], nearest: FloatArray, excess: FloatArray) -> Curvature:
    inner, beyond = _lengths(nearest[:, 1:]), _lengths(excess[:, 1:])
    bend = np.divide(beyond, inner + beyond, out=np.ones_like(inner), where=inner > 0)
    return Curvature(bend, [(1 - bend, _units(excess)), (-bend, _units(nearest))])


_RULES: dict[type, Callable[[list[Any], FloatArray, FloatArray], Curvature]] = {
    Ball: _ball,
    Box: _box,
    FixedEntries: _fixed,
    Halfspace: _one_row,
    Hyperplane: _one_row,
    L1Ball: _face_of_l1_ball,
    SecondOrderCone: _second_order_cone,
    Simplex: _face_of_simplex,
}
