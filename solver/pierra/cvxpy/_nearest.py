"""Recognise a nearest-point problem in the cone program that CVXPY makes of it.

CVXPY writes sum_squares(x - z) with copies t = x - z and a diagonal quadratic in t, and
norm(x - z) with a bound t in a second-order cone and a cost on t. A constraint norm(x) <= r also
gets a bound t, with the row t <= r. Undoing these leaves sets, a point and weights.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import BoolArray, FloatArray, IntArray, Matrix, norm
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem
from pierra._problem.result import Result
from pierra.models._cone_program import ConeProgram
from pierra.sets import AbstractSet, Ball, Polyhedron, Preimage, PSDCone, SecondOrderCone


class _NotNearestPoint(Exception):
    """The program is not a plain nearest-point problem."""


class _Part(NamedTuple):
    """A set, and how its normal gives the multipliers of the program's rows.

    Attributes:
        rows, factors: y[rows] = factors * normal.
        head: For a ball, the row of its radius, whose multiplier is the normal's norm.
    """

    term: AbstractSet
    rows: IntArray
    factors: FloatArray | float
    head: int | None = None


def least_distance(program: ConeProgram) -> "LeastDistance | None":
    try:
        return LeastDistance(program)
    except _NotNearestPoint:
        return None


class LeastDistance:
    """The problem in the variables that remain, and the way back to the program's x and y."""

    def __init__(self, program: ConeProgram) -> None:
        self._program, self._A, self._b = program, program.A, program.b
        self._columns = program.A.tocsc()
        rows, columns = program.A.shape
        self._linear_rows = program.zero + program.nonnegative
        # The first row of each second-order cone {(t, u) : |u| <= t} is its head, t.
        self._heads = np.cumsum([self._linear_rows, *program.second_order])
        self._eliminated_rows: BoolArray = np.zeros(rows, bool)
        self._kept: BoolArray = np.ones(columns, bool)
        # The objective is sum(curvatures * x**2) / 2 + c'x, or else grows with |b - Ax| on `_tail`.
        self._curvatures = np.zeros(columns) if program.P is None else program.P.diagonal()
        self._copies = self._copy_rows = self._tail = np.zeros(0, np.int64)
        self._norm_column: int | None = None
        if program.P is not None and program.P.count_nonzero():
            weights, slopes = self._squared_objective()
        else:
            weights, slopes = self._norm_objective()
        self._radii = self._fixed_bounds()
        weights, slopes = weights[self._kept], slopes[self._kept]
        if not (weights.size and (weights > 0).all()):
            raise _NotNearestPoint
        self._constants = np.zeros(columns)
        for column, (_, radius) in self._radii.items():
            self._constants[column] = radius
        self._parts = self._sets(self._A[:, self._kept], self._b - self._A @ self._constants)
        # With equal weights the engines have a plain Euclidean distance.
        self._weight_scale = float(weights.max())
        self.problem = Problem(
            [part.term for part in self._parts],
            nearest_to=-slopes / weights,
            weights=None if weights.min() == self._weight_scale else weights / self._weight_scale,
        )

    def solution(self, result: Result) -> tuple[FloatArray, FloatArray]:
        """The program's x and y."""
        program, x = self._program, self._constants.copy()
        x[self._kept] = result.x
        y, slack = self._weight_scale * self._multipliers(result.normals), self._b - self._A @ x
        if self._norm_column is None:
            entries = self._columns[:, self._copies].data
            x[self._copies] = slack[self._copy_rows] / entries
            y[self._copy_rows] = -(self._curvatures * x + program.c)[self._copies] / entries
            return x, y
        head, distance = self._tail[0] - 1, norm(slack[self._tail])
        entry = self._A[head, self._norm_column]
        x[self._norm_column] = (slack[head] - distance) / entry
        multiplier = -program.c[self._norm_column] / entry
        y[self._tail] = -slack[self._tail]
        # If z itself is feasible, no constraint is active, and what is left of x - z is noise.
        y *= multiplier / distance if distance > result.tol * math.sqrt(self._weight_scale) else 0.0
        y[head] = multiplier
        return x, y

    def farkas_multipliers(self, proof: Certificate) -> FloatArray:
        y = self._multipliers(proof.normals)
        return y / -(self._b @ y)

    def _squared_objective(self) -> tuple[FloatArray, FloatArray]:
        """Eliminate the copies from a diagonal quadratic. Return its weights and linear term."""
        program, curvatures = self._program, self._curvatures
        if program.P is None or program.P.count_nonzero() != np.count_nonzero(curvatures):
            raise _NotNearestPoint
        # A copy has curvature, and appears only in one equation, which has at most one other
        # variable, itself no copy.
        single = np.flatnonzero((curvatures > 0) & (np.diff(self._columns.indptr) == 1))
        copy_rows = self._columns.indices[self._columns.indptr[single]]
        alone = np.bincount(copy_rows, minlength=len(self._b))[copy_rows] == 1
        chosen = alone & (copy_rows < program.zero) & (np.diff(self._A.indptr)[copy_rows] <= 2)
        self._copies, self._copy_rows = single[chosen], copy_rows[chosen]
        self._kept[self._copies], self._eliminated_rows[self._copy_rows] = False, True
        entries = self._columns[:, self._copies].data
        # copies = offsets - links @ x
        offsets = self._b[self._copy_rows] / entries
        links = sp.diags_array(1 / entries) @ self._A[self._copy_rows]
        own = curvatures[self._copies]
        slopes = program.c - (own * offsets + program.c[self._copies]) @ links
        return curvatures + own @ links.power(2), slopes

    def _norm_objective(self) -> tuple[FloatArray, FloatArray]:
        """The same for minimising t over |b - Ax| <= t, whose minimiser is that of the square."""
        costs = np.flatnonzero(self._program.c)
        if len(costs) != 1:
            raise _NotNearestPoint
        self._norm_column = int(costs[0])
        rows, entries = self._column(self._norm_column)
        if len(rows) != 1 or rows[0] not in self._heads[:-1] or not self._is_singleton(rows[0]):
            raise _NotNearestPoint
        self._tail = np.arange(rows[0] + 1, self._heads[self._heads > rows[0]][0])
        links = self._A[self._tail]
        is_minimised = entries[0] * self._program.c[self._norm_column] < 0
        if not (is_minimised and self._tail.size and (np.diff(links.indptr) <= 1).all()):
            raise _NotNearestPoint
        self._kept[self._norm_column] = False
        self._eliminated_rows[self._tail] = self._eliminated_rows[rows[0]] = True
        return links.power(2).sum(axis=0), -self._b[self._tail] @ links

    def _fixed_bounds(self) -> dict[int, tuple[int, float]]:
        """Each t that appears only in |u| <= t and t <= r: its column -> (the row of t <= r, r)."""
        found = {}
        for head in self._heads[:-1]:
            if self._eliminated_rows[head] or not self._is_singleton(head):
                continue
            column = int(self._A.indices[self._A.indptr[head]])
            rows, entries = self._column(column)
            free = self._curvatures[column] == 0 == self._program.c[column]
            if not (free and len(rows) == 2 and entries[0] * entries[1] < 0):
                continue
            if self._program.zero <= rows[0] < self._linear_rows and self._is_singleton(rows[0]):
                found[column] = int(rows[0]), self._b[rows[0]] / entries[0]
                self._kept[column], self._eliminated_rows[rows[0]] = False, True
        return found

    def _sets(self, A: Matrix, b: FloatArray) -> list[_Part]:
        program, parts = self._program, []
        rows = np.flatnonzero(~self._eliminated_rows[: self._linear_rows])
        if rows.size:
            lower = np.where(rows < program.zero, b[rows], -np.inf)
            parts.append(_Part(Polyhedron(A[rows], lower, b[rows], name="linear"), rows, 1.0))
        for head, end in zip(self._heads[:-1], self._heads[1:], strict=True):
            if self._eliminated_rows[head]:
                continue
            tail = np.arange(head + 1, end)
            if A.indptr[head] == A.indptr[head + 1] and b[head] >= 0 and tail.size:
                # |Ax - b| <= radius, with either sign for the pair.
                sign = -1.0 if (A[tail].data < 0).all() else 1.0
                term = _preimage(sign * A[tail], Ball(sign * b[tail], b[head]), tail.shape)
                parts.append(_Part(term, tail, sign, int(head)))
            else:
                parts.append(_cone_part(A, b, head, SecondOrderCone(), (end - head,)))
        start = self._heads[-1]
        for order in program.psd:
            parts.append(_cone_part(A, b, start, PSDCone(), (order, order)))
            start += order * order
        return parts

    def _multipliers(self, normals: tuple[Normal, ...]) -> FloatArray:
        y = np.zeros(len(self._b))
        for normal in normals:
            part = self._parts[normal.set_index]
            rows = part.rows if normal.rows is None else part.rows[normal.rows]
            y[rows] += part.factors * normal.vector.ravel()
        for part in self._parts:
            if part.head is not None:
                y[part.head] = norm(y[part.rows])
        for column, (row, _) in self._radii.items():
            (_, head), entries = self._column(column)
            y[row] = -entries[1] * y[head] / entries[0]
        return y

    def _column(self, column: int) -> tuple[IntArray, FloatArray]:
        part = slice(*self._columns.indptr[column : column + 2])
        return self._columns.indices[part], self._columns.data[part]

    def _is_singleton(self, row: int) -> bool:
        return bool(self._A.indptr[row + 1] - self._A.indptr[row] == 1)


def _cone_part(
    A: Matrix, b: FloatArray, start: int, cone: AbstractSet, shape: tuple[int, ...]
) -> _Part:
    rows = np.arange(start, start + np.prod(shape))
    if b[rows].any():
        raise _NotNearestPoint
    return _Part(_preimage(-A[rows], cone, shape), rows, -1.0)


def _preimage(A: Matrix, target: AbstractSet, shape: tuple[int, ...]) -> AbstractSet:
    """{x : Ax in target}, as a set on some variables if A only selects them."""
    picks = (np.diff(A.indptr) == 1).all() and (A.data == 1).all()
    if not (picks and len(np.unique(A.indices)) == A.nnz):
        return Preimage(A, target, image_shape=shape)
    if not np.array_equal(A.indices, np.arange(A.shape[1])) or len(shape) > 1:
        target.on = A.indices.reshape(shape)
    return target
