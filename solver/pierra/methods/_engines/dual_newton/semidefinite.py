"""`dual-newton` with one block, the semidefinite cone, and fixed entries as the shared rows.

This is the method of Qi and Sun (2006) for the nearest correlation matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import ROUNDING, FloatArray, IntArray, Matrix, largest, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.dual_newton.direction import Hessian, Model
from pierra.methods._engines.dual_newton.search import Search
from pierra.sets import FixedEntries, PSDCone

# Up to this many fixed entries for each row, picking them out is quicker than a matrix product.
_FEW_FIXED = 8
# In residuals. This dual has no sharp corners, so its first steps need next to no damping.
_FIRST_RADIUS = 1000.0


@dataclass
class _State(Record, kind="dual-newton-semidefinite"):
    search: Search
    x: FloatArray
    error: float = np.inf


class SemidefiniteDualNewton(AbstractMethod[_State]):
    """A round is one eigendecomposition, and a few products with its vectors."""

    patience = 15
    least_gain = 0.5

    @staticmethod
    def fits(problem: Problem) -> bool:
        kinds = {type(term): term for term in problem.sets if term.on is None}
        fixed = kinds.get(FixedEntries)
        is_pair = len(problem.sets) == 2 and PSDCone in kinds and isinstance(fixed, FixedEntries)
        if not is_pair or problem.nearest_to is None or problem.weights is not None:
            return False
        assert isinstance(fixed, FixedEntries)
        values = fixed.nearest_point(np.full(problem.shape, np.inf))
        return bool(fixed.positions.size and (values == values.T).all())

    def start(self, context: Context) -> _State:
        (fixed_index, fixed), _ = _roles(context.problem)
        y = np.zeros(fixed.positions.size)
        for normal in context._warm_normals:
            if normal.set_index == fixed_index:
                matrix = normal.vector.reshape(context.problem.shape)
                y += ((matrix + matrix.T) / 2).ravel()[fixed.positions]
        return _State(Search(y, np.zeros(y.size)), context.first_point())

    def step(self, context: Context, state: _State) -> Report:
        (_, fixed), (_, cone) = _roles(context.problem)
        search, z = state.search, context.problem.nearest_to
        assert z is not None
        y = search.y + search.step
        shifted = z.copy()
        shifted.flat[fixed.positions] -= y
        spectrum = _Spectrum((shifted + shifted.T) / 2, cone.min_eigenvalue)
        x = spectrum.nearest.ravel()
        trial = Model(y, x[fixed.positions], fixed.values, fixed.values)
        residual, offset = trial.residual(), x - z.ravel()
        value = -float(offset @ offset / 2 + y @ residual)
        if search.accepts(trial, value, ROUNDING * float(x @ x + offset @ offset)):
            state.x, state.error = x, norm(residual)
            if search.radii is None:
                search.radii = np.full(y.size, _FIRST_RADIUS * largest(residual))
            needed = context.tol / (4 * state.error or 1.0)
            if state.error > context.tol / 4:
                search.plan(trial, spectrum.hessian(fixed.positions), needed)
            else:
                search.step = np.zeros(y.size)
        # Multipliers that outgrow the data by this much are on their way to infinity.
        stuck = search.at_rest or ROUNDING * 1e8 * norm(y) > norm(x) + norm(offset)
        return Report(state.x, state.error, state.error, stuck=stuck, suspects_conflict=stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        (fixed_index, fixed), (cone_index, _) = _roles(context.problem)
        z = context.problem.nearest_to
        assert z is not None
        x, y = state.x.reshape(z.shape), np.zeros(z.shape)
        y.flat[fixed.positions] = state.search.y
        return [Normal(cone_index, z - y - x, x), Normal(fixed_index, y, fixed.nearest_point(x))]

    @property
    def _checkpoint_name(self) -> str:
        return "dual-newton-semidefinite"

    def _name_in(self, state: _State) -> str:
        return "dual-newton"


def _roles(problem: Problem) -> tuple[tuple[int, FixedEntries], tuple[int, PSDCone]]:
    first = int(isinstance(problem.sets[0], PSDCone))
    fixed, cone = problem.sets[first], problem.sets[1 - first]
    assert isinstance(fixed, FixedEntries)
    assert isinstance(cone, PSDCone)
    return (first, fixed), (1 - first, cone)


class _Spectrum:
    """The projection of a symmetric matrix and its Jacobian, from the smaller side of the floor.

    With S the eigenvectors on that side and P all of them, the part of the matrix on that side has
    the derivative H -> M + M', where M = S (R * S'HP) P' and R holds quotients of eigenvalues.
    """

    def __init__(self, matrix: FloatArray, floor: float) -> None:
        values, vectors = np.linalg.eigh(matrix)
        values = values - floor
        below = values < 0
        # As in the cone's own projection, the low side must not cause cancellation.
        self._low = bool(2 * below.sum() <= values.size and -values[0] <= values[-1])
        self._values, self._vectors, self._side = values, vectors, below if self._low else ~below
        factor = vectors[:, self._side] * np.sqrt(np.abs(values[self._side]))
        self.nearest: FloatArray = factor @ factor.T
        if self._low:
            self.nearest += matrix
        else:
            self.nearest.flat[:: len(matrix) + 1] += floor

    def hessian(self, positions: IntArray) -> Hessian:
        """The Jacobian between these entries, in single precision, which a Newton step can bear."""
        order, own = self._values.size, self._values[self._side, None]
        ratios = np.where(self._side, 0.5, own / (own - self._values)).astype(np.float32)
        vectors = self._vectors.astype(np.float32)
        side = np.ascontiguousarray(vectors[:, self._side])
        rows, columns = np.divmod(positions, order)
        mirror = np.searchsorted(positions, columns * order + rows)
        starts, few = np.searchsorted(rows, np.arange(order + 1)), rows.size <= _FEW_FIXED * order

        def at_positions(left: Matrix, right: Matrix) -> FloatArray:
            """The entries of M + M', where M = left @ right.T."""
            half = np.vecdot(left[rows], right[columns]) if few else (left @ right.T)[rows, columns]
            return (half + half[mirror]).astype(np.float64)

        def times(direction: FloatArray) -> FloatArray:
            scale = norm(direction) or 1.0
            H = sp.csr_array(
                ((direction / scale).astype(np.float32), columns, starts), (order, order)
            )
            middle = ratios * (((H if few else H.toarray()) @ side).T @ vectors)
            product = scale * at_positions(side, vectors @ middle.T)
            return direction - product if self._low else product

        # Off the diagonal this leaves out a small term. It only preconditions.
        diagonal = at_positions(side**2, vectors**2 @ ratios.T)
        return Hessian(times, np.maximum(1 - diagonal if self._low else diagonal, 0.0), None)
