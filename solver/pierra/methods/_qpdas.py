"""Exact answers for polyhedral problems of few rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._active_set import solve_dual
from pierra._arrays import ROUNDING, FloatArray, Matrix, as_flag, largest, row_norms
from pierra._matrices import definite_solver, dense
from pierra._piece import Piece, pieces_of
from pierra._problem import Problem
from pierra._record import Record
from pierra._result import Normal
from pierra.functions import LeastSquares, Quadratic
from pierra.methods._base import AbstractMethod, Context, Report
from pierra.sets import Affine, Box, FixedEntries, Halfspace, Hyperplane
from pierra.sets._rows import AbstractRows

_MOST_ROWS = 4000
# A round makes about this many changes of the active set, times the square of the rows.
_ROUND_WORK = 1e8
# The weight of the objective beside the squared distances, in the search for a compromise.
_SOFTNESS = 1e-7


@dataclass
class _State(Record, kind="qpdas"):
    multipliers: FloatArray
    x: FloatArray
    margin: float = 0.0  # by which every row gives, once the exact rows have proved disjoint
    ray: FloatArray | None = None


class QPDAS(AbstractMethod, kind="qpdas"):
    """A dual active-set method with iterative refinement (Fält and Giselsson, 2019).

    It gives the exact nearest point of polyhedral sets, or the minimiser of a strictly convex
    quadratic over them. Rows may be dependent. It stores a dense matrix of rows by rows, so it
    suits few rows in any dimension; each bounded entry of a Box is a row.

    Args:
        smartstart: Begin by guessing that the violated rows are the active ones, not all rows.
    """

    patience = 100

    def __init__(self, smartstart: bool = True) -> None:
        self.smartstart = as_flag(smartstart, "qpdas: smartstart")

    def prepare(self, problem: Problem, spread: bool) -> AbstractMethod:
        count = 0
        for piece in pieces_of(problem):
            if isinstance(piece.term, AbstractRows):
                count += piece.members
            elif not isinstance(piece.term, Quadratic | LeastSquares):
                rows = _rows_of(piece)
                if rows is None:
                    self.refuse(f"takes polyhedral sets and quadratics, but not {piece.name!r}")
                count += rows[0].shape[0]
        if count > _MOST_ROWS:
            self.refuse(f"takes at most {_MOST_ROWS} rows, but the problem has {count}")
        return self

    def start(self, context: Context) -> _State:
        program = self._program(context)
        return _State(program.multipliers_of(context.first_normals()), program.free)

    def step(self, context: Context, state: _State) -> Report:
        program, tol = self._program(context), context.options.tol
        gram, count = program.gram, len(program.gram)
        if state.ray is not None:
            gram = gram + _SOFTNESS * np.eye(count)
        # Taken from the true x, these values correct the rounding in the Gram matrix.
        values = program.values(program.point(state.multipliers)) + program.gram @ state.multipliers
        give = state.margin * program.lengths if state.ray is None else 0.0
        dual = solve_dual(
            gram,
            program.lower - give - values,
            program.upper + give - values,
            program.noise,
            state.multipliers,
            budget=max(10, _ROUND_WORK / (1 + count**2)),
            smartstart=self.smartstart,
        )
        unmoved = np.allclose(dual.multipliers, state.multipliers, 1e-13, 0)
        state.multipliers, state.x = dual.multipliers, program.point(dual.multipliers)
        violation, error = program.errors(state.x, dual.multipliers)
        report = Report(state.x, violation, error, projections=dual.changes)
        if state.ray is not None:
            if dual.solved or unmoved:
                report.separation, report.stuck = list(program.normals(state.x, state.ray)), True
        elif dual.ray is None:
            report.stuck = unmoved
            if not (dual.solved or unmoved):
                report.error = max(error, 2 * tol)
        elif state.margin == 0:
            state.margin, report.error = tol / 2, max(error, 2 * tol)
        else:
            state.ray, state.multipliers = dual.ray, np.zeros(count)
        return report

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        found = list(self._program(context).normals(state.x, state.multipliers))
        for piece in context.pieces:
            if isinstance(piece.term, Quadratic | LeastSquares):
                own = piece.own(state.x)
                found.append(Normal(piece.index, piece.term.gradient(own), own))
        return found

    def _program(self, context: Context) -> "_Program":
        if "qpdas" not in context.cache:
            try:
                inverse, free = _objective(context)
            except np.linalg.LinAlgError:
                self.refuse("needs a strictly convex objective, but this one is singular")
            context.cache["qpdas"] = _Program(context.pieces, inverse, free)
        return context.cache["qpdas"]


class _Program:
    """All rows in one matrix, with bounds scaled so that the Gram matrix has a unit diagonal.

    Attributes:
        free: The answer if there were no rows.
        lengths: The Euclidean length of each scaled row.
    """

    def __init__(
        self, pieces: Sequence[Piece], inverse: Callable[[Matrix], Matrix], free: FloatArray
    ) -> None:
        self.free, self._inverse = free, inverse
        self._parts: list[tuple[Piece, Matrix, slice]] = []
        matrices, lowers, uppers, count = [], [np.zeros(0)], [np.zeros(0)], 0
        for piece in pieces:
            if (rows := _rows_of(piece)) is not None:
                self._parts.append((piece, rows[0], slice(count, count := count + len(rows[1]))))
                matrices.append(_widened(rows[0], piece, free.size))
                lowers.append(rows[1])
                uppers.append(rows[2])
        self._matrix = _stacked(matrices, free.size)
        norms = row_norms(self._matrix)
        units = 1 / np.where(norms > 0, norms, 1.0)
        unit_rows = sp.diags_array(units) @ self._matrix
        self.gram = dense(unit_rows @ inverse(unit_rows.T))
        self.lengths = 1 / np.sqrt(np.where(norms > 0, self.gram.diagonal(), 1.0))
        self.gram *= np.outer(self.lengths, self.lengths)
        self._scales = units * self.lengths
        self.lower, self.upper = (np.concatenate(ends) * self._scales for ends in (lowers, uppers))
        self.noise = ROUNDING * self.lengths * (abs(unit_rows) @ np.abs(free))
        for bound in (self.lower, self.upper):
            # An empty zero row is infinitely far, however small its bound.
            np.sign(bound, out=bound, where=(norms == 0) & np.isfinite(bound))

    def values(self, x: FloatArray) -> FloatArray:
        return self._scales * (self._matrix @ x)

    def point(self, multipliers: FloatArray) -> FloatArray:
        return self.free - self._inverse(self._matrix.T @ (self._scales * multipliers))

    def errors(self, x: FloatArray, multipliers: FloatArray) -> tuple[float, float]:
        """The largest distance from x to a row, and to a bound that a multiplier presses on."""
        values = self.values(x)
        nearest = np.clip(values, self.lower, self.upper)
        pressed = np.where(multipliers == 0, nearest, self._pressed(multipliers))
        return largest((values - nearest) / self.lengths), largest(
            (values - pressed) / self.lengths
        )

    def normals(self, x: FloatArray, multipliers: FloatArray) -> Iterator[Normal]:
        vectors, bounds = multipliers * self._scales, self._pressed(multipliers) / self._scales
        for piece, matrix, part in self._parts:
            rows = np.flatnonzero(multipliers[part])
            if not rows.size:
                continue
            vector, bound = vectors[part][rows], bounds[part][rows]
            if isinstance(piece.term, AbstractRows):
                yield Normal(piece.index, vector, bound, rows)
                continue
            # These rows are orthogonal or equations, so this reaches the face that they share.
            own, pressing = piece.own(x).ravel(), matrix[rows]
            gaps = (bound - pressing @ own) / np.maximum(row_norms(pressing) ** 2, 1e-300)
            point = piece.prox((own + pressing.T @ gaps).reshape(piece.shape))
            yield Normal(piece.index, (pressing.T @ vector).reshape(piece.shape), point)

    def multipliers_of(self, normals: Sequence[Normal]) -> FloatArray:
        """The share of a warm start's normals that belongs to families of rows."""
        multipliers = np.zeros(len(self.gram))
        parts = {piece.index: part for piece, _, part in self._parts}
        for normal in normals:
            if normal.rows is not None:
                multipliers[parts[normal.set_index]][normal.rows] = normal.vector
        return multipliers / self._scales

    def _pressed(self, multipliers: FloatArray) -> FloatArray:
        return np.where(multipliers > 0, self.upper, self.lower)


def _rows_of(piece: Piece) -> tuple[Matrix, FloatArray, FloatArray] | None:
    """A polyhedral set as rows over its own variables, with their lower and upper bounds."""
    term, size = piece.term, math.prod(piece.shape)
    if isinstance(term, AbstractRows):
        return term.take()[:3]
    if isinstance(term, Affine):
        return term.A, term.b, term.b
    if isinstance(term, Halfspace | Hyperplane):
        bound = np.array([term.b])
        return term.a.reshape(1, -1), bound if term.affine else bound - np.inf, bound
    if isinstance(term, FixedEntries):
        return sp.eye_array(size, format="csr")[term.positions], term.values, term.values
    if isinstance(term, Box):
        lower, upper = (np.broadcast_to(e, piece.shape).ravel() for e in (term.lower, term.upper))
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        return sp.eye_array(size, format="csr")[bounded], lower[bounded], upper[bounded]
    return None


def _widened(matrix: Matrix, piece: Piece, size: int) -> Matrix:
    """A matrix over a piece's own variables, as one over all."""
    if piece.term.on is None:
        return matrix
    return sp.csr_array(matrix) @ sp.eye_array(size, format="csr")[piece.term.on.ravel()]


def _stacked(matrices: list[Matrix], size: int) -> Matrix:
    if len(matrices) < 2:
        return matrices[0] if matrices else np.zeros((0, size))
    if 10 * sum(m.size for m in matrices) > size * sum(m.shape[0] for m in matrices):
        return np.concatenate([dense(matrix) for matrix in matrices])
    return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def _objective(context: Context) -> tuple[Callable[[Matrix], Matrix], FloatArray]:
    """Multiplication by the inverse Hessian, and the minimiser with no rows."""
    size, target = context.problem.size, context.target
    weights = np.broadcast_to(context.weights, size)
    if not context.problem.has_functions:
        free = context.first_point() if target is None else target
        return definite_solver(sp.diags_array(weights)), free
    hessian = sp.diags_array(weights * (target is not None))
    slope = np.zeros(size) if target is None else -weights * target
    for piece in context.pieces:
        if isinstance(term := piece.term, Quadratic | LeastSquares):
            own = term.P if isinstance(term, Quadratic) else term.A.T @ term.A
            if own is not None:
                hessian = hessian + _widened(_widened(own, piece, size).T, piece, size)
            piece.add_to(slope, term.gradient(np.zeros(piece.shape)))
    inverse = definite_solver(hessian)
    return inverse, -inverse(slope)
