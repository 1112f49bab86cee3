"""QPDAS: a dual active-set method with iterative refinement (Fält and Giselsson, 2019).

It finds the shortest move d with lower <= Md <= upper from G = MM' alone, as d = -M'mu. A row's
multiplier mu is positive where its upper bound is active and negative for the lower. Rows have
unit length and may be dependent: G is factorised with regularisation, iterative refinement removes
that bias, and a system with no solution shows itself as a ray.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, IntArray, norm
from pierra._linalg.conjugate_gradients import conjugate_gradients

_REGULARISATION = 1e-9  # far above the rounding of G's unit diagonal, so Cholesky succeeds
_MOST_PASSES = 8  # refinement that takes longer gives way to conjugate gradients
_MOST_CONJUGATE = 50  # each step is orthogonalised against all earlier ones
# Corrections that repeat this closely lie in the null space.
_REPEATING = 1e-4
_NULL_SPACE_PASSES = 3  # each shrinks a ray's part in G's range by regularisation / eigenvalue
# A unit direction with less curvature is a ray, and its smaller entries are rounding.
_FLAT = 1e-14
_RAY_NOISE = 1e-10
# Dropping more rows at once is quicker by factorising afresh.
_MOST_UPDATES = 4
# A pass costs a few operations for each entry of the active rows' part of G.
_BRIEF_WORK = 5e7


class Dual(NamedTuple):
    """Attributes:
    solved: The multipliers are optimal.
    changes: How many rows joined or left the active set.
    ray: If the rows have no common point, multipliers that cancel and prove it.
    paused: A `brief` call ran out of work.
    """

    multipliers: FloatArray
    solved: bool
    changes: int
    ray: FloatArray | None = None
    paused: bool = False


def solve_dual(
    gram: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    noise: FloatArray | float,
    start: FloatArray | None = None,
    *,
    brief: bool = False,
    smartstart: bool = True,
) -> Dual:
    """The multipliers of the shortest move.

    Args:
        noise: How far rounding may have moved the bounds.
        start: Multipliers to go on from.
        brief: Pause after a fraction of a second's work, with multipliers to go on from.
        smartstart: Guess that the violated rows are active; if not, and with no `start`, all rows.
    """
    count = len(lower)
    multipliers = np.zeros(count)
    if start is not None:
        multipliers = np.where(np.isfinite(np.where(start > 0, upper, lower)), start, 0.0)
    values = -(gram @ multipliers)
    if smartstart:
        guess = 1.0 * (values > upper + noise) - (values < lower - noise)
    else:
        guess = np.where(np.isfinite(upper), 1.0, -1.0 * np.isfinite(lower)) * (not values.any())
    sides = np.where(multipliers != 0, np.sign(multipliers), guess)
    equal = lower == upper
    active = _ActiveRows(gram, np.flatnonzero((sides != 0) | equal))
    sides[equal] = 0
    changes, work = 0, 0
    visited: set[int] = set()
    for _ in range(10 * count + 100):
        rows = active.rows
        tol = np.broadcast_to(noise + ROUNDING * norm(multipliers), count)
        bounds = np.where(sides[rows] > 0, upper[rows], lower[rows])
        residual = -active.product(multipliers[rows]) - bounds
        direction, length, exact = active.descent(residual, tol[rows])
        rates = sides[rows] * direction
        falling = np.flatnonzero(rates < (-_RAY_NOISE if math.isinf(length) else 0))
        room = np.abs(multipliers[rows[falling]] / rates[falling])
        step = min(length, room.min(initial=math.inf))
        if math.isinf(step):
            ray = np.zeros(count)
            ray[rows] = np.where(np.abs(direction) > _RAY_NOISE, direction, 0.0)
            return Dual(multipliers, False, changes, ray)
        multipliers[rows] += step * direction
        multipliers[sides * multipliers < 0] = 0
        work += rows.size * count
        if step < length:
            blocking = falling[room <= step]
            multipliers[rows[blocking]] = 0
            active.drop(blocking)
            changes += blocking.size
        elif exact:
            values = -(multipliers[rows] @ active.gram_rows)
            excess = np.maximum(values - upper, lower - values) - tol
            excess[rows] = 0
            if not (excess > 0).any():
                return Dual(multipliers, True, changes)
            # In exact arithmetic no active set is optimal twice; with rounding that is a cycle.
            face = zlib.crc32(np.sort(rows * 2 + (sides[rows] > 0)).tobytes())
            if face in visited:
                break
            visited.add(face)
            worst = int(excess.argmax())
            sides[worst] = 1 if values[worst] > upper[worst] else -1
            active.add(worst)
            changes += 1
        elif not direction.any():
            break
        if brief and work > _BRIEF_WORK and step > 0 and direction.any():
            return Dual(multipliers, False, changes, paused=True)
    return Dual(multipliers, False, changes)


class _ActiveRows:
    """The active rows, and the Cholesky factor R of their regularised Gram matrix.

    It is no `Factorisation`, since rows join and leave by updates of R itself, in quadratic time.
    """

    rows: IntArray
    gram_rows: FloatArray
    _factor: np.ndarray

    def __init__(self, gram: FloatArray, rows: IntArray) -> None:
        from scipy.linalg import lapack

        self._lapack, self._gram = lapack, gram
        self._factorise(rows)

    def product(self, vector: FloatArray) -> FloatArray:
        return (vector @ self.gram_rows)[self.rows]

    def descent(self, residual: FloatArray, tol: FloatArray) -> tuple[FloatArray, float, bool]:
        """A direction, the best step along it, and whether that step solves Gp = residual."""
        solution, left, correction = np.zeros_like(residual), residual, None
        for _ in range(_MOST_PASSES):
            if _is_negligible(left, tol, solution):
                return solution, 1.0, True
            previous, correction = correction, self._solve(left)
            solution = solution + correction
            left = residual - self.product(solution)
            if previous is not None and norm(correction - previous) <= _REPEATING * norm(previous):
                for _ in range(_NULL_SPACE_PASSES):
                    correction = correction - self._solve(self.product(correction))
                if (ray := self._as_ray(correction, residual)) is not None:
                    return ray, math.inf, False
                break
        return self._conjugate_descent(residual, tol)

    def _conjugate_descent(
        self, residual: FloatArray, tol: FloatArray
    ) -> tuple[FloatArray, float, bool]:
        """Refinement is slow on nearly dependent rows, so use the factor as a preconditioner."""
        found = conjugate_gradients(
            self.product,
            residual,
            max_steps=_MOST_CONJUGATE,
            precondition=self._solve,
            least_curvature=_FLAT,
            accept=lambda solution, left: _is_negligible(left, tol, solution),
            reorthogonalise=True,
        )
        flat = found.flat_direction
        if flat is not None and (ray := self._as_ray(flat, residual)) is not None:
            return ray, math.inf, False
        return found.x, 1.0, found.converged

    def _as_ray(self, direction: FloatArray, residual: FloatArray) -> FloatArray | None:
        unit = direction / (norm(direction) or 1.0)
        return unit if unit @ self.product(unit) <= _FLAT and unit @ residual > 0 else None

    def add(self, row: int) -> None:
        size = len(self.rows)
        column = self.gram_rows[:, row]
        if size:
            column = self._lapack.dtrtrs(self._factor, column, trans=1)[0]
        pivot = self._gram[row, row] + _REGULARISATION - column @ column
        factor = np.zeros((size + 1, size + 1), order="F")
        factor[:size, :size], factor[:size, size] = self._factor, column
        factor[size, size] = math.sqrt(max(pivot, _REGULARISATION))
        self._factor, self.rows = factor, np.append(self.rows, row)
        self.gram_rows = np.concatenate([self.gram_rows, self._gram[row : row + 1]])

    def drop(self, positions: IntArray) -> None:
        kept: BoolArray = np.ones(len(self.rows), dtype=bool)
        kept[positions] = False
        if positions.size > _MOST_UPDATES:
            self._factorise(self.rows[kept])
            return
        self.rows, self.gram_rows = self.rows[kept], self.gram_rows[kept]
        for k in positions[::-1]:
            old, size = self._factor, len(self._factor) - 1
            self._factor = np.zeros((size, size), order="F")
            self._factor[:k, :k], self._factor[:k, k:] = old[:k, :k], old[:k, k + 1 :]
            if k < size:
                # The lost row of R comes back as a rank-one update of the block below it.
                below, lost = old[k + 1 :, k + 1 :], old[k : k + 1, k + 1 :]
                self._factor[k:, k:] = self._lapack.dtpqrt(0, min(8, size - k), below, lost)[0]

    def _factorise(self, rows: IntArray) -> None:
        self.rows, self.gram_rows = rows, self._gram[rows]
        regularised = self.gram_rows[:, rows] + _REGULARISATION * np.eye(len(rows))
        self._factor = np.linalg.cholesky(regularised).T

    def _solve(self, vector: FloatArray) -> FloatArray:
        return self._lapack.dpotrs(self._factor, vector)[0]


def _is_negligible(left: FloatArray, tol: FloatArray, solution: FloatArray) -> bool:
    return bool((np.abs(left) <= tol + ROUNDING * norm(solution)).all())
