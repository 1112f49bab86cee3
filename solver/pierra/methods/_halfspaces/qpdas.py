"""Exact answers for polyhedral problems of few rows."""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import ROUNDING, FloatArray, Matrix, as_flag, largest
from pierra._base.record import Record
from pierra._linalg.active_set import solve_dual
from pierra._linalg.matrices import definite_solver, dense
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.row_stack import Stack, active_bounds, is_polyhedral
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra.functions import LeastSquares, Quadratic
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context

_MOST_ROWS = 4000  # their dense Gram matrix takes 128 MB
# On infeasible rows, x minimises their squared distances / 2 plus this times the objective. It is
# small enough to leave the distances nearly least, and keeps the Gram matrix definite.
_REGULARISATION = 1e-7


class _Phase(enum.StrEnum):
    EXACT = "exact"
    RELAXED = "relaxed"  # the exact rows are infeasible, perhaps by less than tol
    INFEASIBLE = "infeasible"  # so are the relaxed rows: find the point of least violation


@dataclass
class _State(Record, kind="qpdas"):
    multipliers: FloatArray
    x: FloatArray
    margin: float = 0.0  # the distance by which every row is relaxed
    ray: FloatArray | None = None  # the Farkas certificate of the relaxed rows

    @property
    def phase(self) -> _Phase:
        if self.ray is not None:
            return _Phase.INFEASIBLE
        return _Phase.RELAXED if self.margin else _Phase.EXACT


class QPDAS(AbstractMethod[_State], kind="qpdas"):
    """A dual active-set method with iterative refinement (Fält and Giselsson, 2019).

    It gives the exact nearest point of polyhedral sets, or the minimiser of a strictly convex
    quadratic over them. Rows may be dependent. It stores a dense matrix of rows by rows, so it
    suits few rows in any dimension; each bounded entry of a Box is a row.

    Args:
        smartstart: Begin by guessing that the violated rows are the active ones, not all rows.
    """

    patience = 100  # far below the default, since one round makes many active-set changes

    def __init__(self, smartstart: bool = True) -> None:
        self.smartstart = as_flag(smartstart, "qpdas: smartstart")

    def prepare(self, problem: Problem) -> Self:
        for index, term in enumerate(problem.sets):
            if not (is_polyhedral(term) or isinstance(term, Quadratic | LeastSquares)):
                name = problem.name_of(index)
                self.refuse(f"takes polyhedral sets and quadratics, but not {name!r}")
        sets = [part for part in term_slices_of(problem) if is_polyhedral(part.term)]
        # A huge family of rows is counted without being written out.
        count = sum(part.members for part in sets if part.term._by_rows)
        others = [part for part in sets if not part.term._by_rows]
        count += Stack(others, problem.size).counts.size
        if count > _MOST_ROWS:
            self.refuse(f"takes at most {_MOST_ROWS} rows, but the problem has {count}")
        return self

    def start(self, context: Context) -> _State:
        program = self._program(context)
        return _State(program.multipliers_of(context._warm_normals), program.unconstrained)

    def step(self, context: Context, state: _State) -> Report:
        program, tol = self._program(context), context.tol
        gram, count = program.gram, len(program.gram)
        if state.phase is _Phase.INFEASIBLE:
            gram = gram + _REGULARISATION * np.eye(count)
        # The rows' values at zero multipliers. Computing them from x is iterative refinement.
        values = program.values(program.point(state.multipliers)) + program.gram @ state.multipliers
        widening = state.margin * program.lengths if state.phase is _Phase.RELAXED else 0.0
        dual = solve_dual(
            gram,
            program.lower - widening - values,
            program.upper + widening - values,
            program.noise,
            state.multipliers,
            brief=True,
            smartstart=self.smartstart,
        )
        unmoved = np.allclose(dual.multipliers, state.multipliers, 1e-13, 0)
        state.multipliers, state.x = dual.multipliers, program.point(dual.multipliers)
        violation, error = program.errors(state.x, dual.multipliers)
        report = Report(state.x, violation, error, projections=dual.changes)
        if state.ray is not None:
            if dual.solved or unmoved:
                report.separation, report.stuck = program.normals(state.x, state.ray), True
        elif dual.ray is None:
            report.stuck = unmoved
            if not (dual.solved or unmoved):
                report.error = max(error, 2 * tol)
        elif state.phase is _Phase.EXACT:
            state.margin, report.error = tol / 2, max(error, 2 * tol)
        else:
            state.ray, state.multipliers = dual.ray, np.zeros(count)
        return report

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        found = self._program(context).normals(state.x, state.multipliers)
        for term_slice in context._term_slices:
            if isinstance(term_slice.term, Quadratic | LeastSquares):
                own = term_slice.own(state.x)
                found.append(Normal(term_slice.index, term_slice.term.gradient(own), own))
        return found

    def _program(self, context: Context) -> "_Program":
        if "qpdas" not in context.cache:
            try:
                inverse, unconstrained = _objective(context)
            except np.linalg.LinAlgError:
                self.refuse("needs a strictly convex objective, but this one is singular")
            context.cache["qpdas"] = _Program(context._term_slices, inverse, unconstrained)
        return context.cache["qpdas"]


class _Program:
    """All rows, scaled so that their Gram matrix in the objective's metric has a unit diagonal.

    Attributes:
        unconstrained: The minimiser of the objective alone.
        lengths: The Euclidean length of each scaled row.
    """

    def __init__(
        self,
        term_slices: Sequence[TermSlice],
        inverse: Callable[[Matrix], Matrix],
        unconstrained: FloatArray,
    ) -> None:
        self.unconstrained, self._inverse = unconstrained, inverse
        self._stack = stack = Stack(
            [p for p in term_slices if is_polyhedral(p.term)], unconstrained.size
        )
        rows, used = stack.matrix, stack.counts > 0
        self._rows = rows = dense(rows) if 10 * rows.nnz > math.prod(rows.shape) else rows
        self.gram = dense(rows @ inverse(rows.T))
        self.lengths = 1 / np.sqrt(np.where(used, self.gram.diagonal(), 1.0))
        self.gram *= np.outer(self.lengths, self.lengths)
        self.lower, self.upper = stack.lower * self.lengths, stack.upper * self.lengths
        self.noise = ROUNDING * self.lengths * (abs(rows) @ np.abs(unconstrained))
        for bound in (self.lower, self.upper):
            # A zero row whose bounds exclude 0 must stay violated, however small they are.
            np.sign(bound, out=bound, where=~used & np.isfinite(bound))

    def values(self, x: FloatArray) -> FloatArray:
        return self.lengths * (self._rows @ x)

    def point(self, multipliers: FloatArray) -> FloatArray:
        return self.unconstrained - self._inverse(self._rows.T @ (self.lengths * multipliers))

    def errors(self, x: FloatArray, multipliers: FloatArray) -> tuple[float, float]:
        """The largest distance from x to a row, and to a bound whose multiplier is nonzero."""
        values = self.values(x)
        beyond = values - np.clip(values, self.lower, self.upper)
        gaps = values - active_bounds(values, multipliers, self.lower, self.upper)
        return largest(beyond / self.lengths), largest(gaps / self.lengths)

    def normals(self, x: FloatArray, multipliers: FloatArray) -> list[Normal]:
        return self._stack.normals(x, multipliers * self.lengths)

    def multipliers_of(self, normals: Sequence[Normal]) -> FloatArray:
        return self._stack.multipliers(normals) / self.lengths


def _widened(matrix: Matrix, term_slice: TermSlice, size: int) -> Matrix:
    """A matrix over a term slice's own variables, as one over all."""
    if term_slice.term.on is None:
        return matrix
    return sp.csr_array(matrix) @ sp.eye_array(size, format="csr")[term_slice.term.on.ravel()]


def _objective(context: Context) -> tuple[Callable[[Matrix], Matrix], FloatArray]:
    """Multiplication by the inverse Hessian, and the minimiser with no rows."""
    size, target = context.problem.size, context.target
    weights = np.broadcast_to(context.weights, size)
    if not context.problem.has_functions:
        unconstrained = context.first_point() if target is None else target
        return definite_solver(sp.diags_array(weights)), unconstrained
    hessian = sp.diags_array(weights * (target is not None))
    slope = np.zeros(size) if target is None else -weights * target
    for term_slice in context._term_slices:
        if isinstance(term := term_slice.term, Quadratic | LeastSquares):
            own = term.P if isinstance(term, Quadratic) else term.A.T @ term.A
            if own is not None:
                hessian = hessian + _widened(_widened(own, term_slice, size).T, term_slice, size)
            term_slice.add_to(slope, term.gradient(np.zeros(term_slice.shape)))
    inverse = definite_solver(hessian)
    return inverse, -inverse(slope)
