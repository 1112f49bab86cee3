"""What `auto` wants to know of a problem. None of it depends on the workers."""

import functools

import numpy as np
import scipy.sparse as sp

from pierra import functions
from pierra._problem.problem import Problem
from pierra._problem.row_stack import is_polyhedral
from pierra._problem.separable.detection import fewest_shared_rows, separable
from pierra._problem.separable.structure import Separable
from pierra.functions._smooth import LARGEST_DENSIFIED
from pierra.methods._engines.curvature import has_curvature
from pierra.methods._engines.dense_newton import DenseNewton
from pierra.methods._engines.dual_newton.semidefinite import SemidefiniteDualNewton
from pierra.sets import Affine, Each, Polyhedron
from pierra.sets._blocks import Kind

# Counts of matrix entries: from which passes over the rows repay loading compiled code,
_MANY_ENTRIES = 100_000
# from which even asking whether a factorisation would pay takes long,
_SLOW_TO_ANALYSE = 2_000_000
# from which no process should copy them all,
_HUGE = 30_000_000
# from which few dense rows are quickest by one Gram matrix and an active set,
_LARGE_DENSE = 20_000
# and from which an `Affine` set's own factorisation is worth using again.
_LARGE_AFFINE = 5000
# A matrix whose shorter side is no longer than this can be factorised however it fills.
_SHORT_SIDE = 1500
# Rows this long overlap so much that averaging their projections makes short steps.
_LONG_ROW = 50
# Beyond these variables, or sets times variables, a dense Hessian costs more than it saves.
_MOST_NEWTON_VARIABLES = 300
_LARGEST_NEWTON_STACK = 4_000_000
# From this many variables, passes over blocks repay loading compiled code,
_MANY_VARIABLES = 5000
# provided that there are this many for each shared row.
_VARIABLES_PER_ROW = 8
# With longer columns than this, or a dense `Affine`, BLAS makes the other engines quicker.
_LONG_COLUMN = 40
# From this order, the eigendecompositions that Newton's method saves outweigh its products.
_LARGE_ORDER = 150


class Structure:
    """The questions that the table asks, each answered when it is first asked."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.size = problem, problem.size
        self.nearest = problem.nearest_to is not None
        self.linear = bool(problem.sets) and all(map(is_polyhedral, problem.sets))

    @functools.cached_property
    def rows(self) -> int:
        """The rows of all families of rows."""
        return sum(term._member_count for term in self.problem.sets if term._by_rows)

    @functools.cached_property
    def has_matrix(self) -> bool:
        return self.linear and any(term._by_rows for term in self.problem.sets)

    @functools.cached_property
    def entries(self) -> float:
        """The entries of those rows; for rows that are not stored, the cost of a pass."""
        return sum(
            term.A.size if isinstance(term, Polyhedron) else term.cost((self.size,))
            for term in self.problem.sets
            if term._by_rows
        )

    @functools.cached_property
    def separable(self) -> Separable | None:
        """The blocks and the shared rows, if the rows are far fewer than the variables."""
        sets = self.problem.sets
        if any(isinstance(term, Each) for term in sets):
            return separable(self.problem) if self.rows <= self.size else None
        dense = any(isinstance(term, Affine) and not sp.issparse(term.A) for term in sets)
        if self.size < _MANY_VARIABLES or dense or self.entries > _LONG_COLUMN * self.size:
            return None
        if fewest_shared_rows(self.problem) * _VARIABLES_PER_ROW > self.size:
            return None
        found = separable(self.problem)
        if found is None or found.block_rows is None:
            return None
        blocks, shared = found.blocks, found.shared.lower.size
        own_rows = int(
            (found.block_rows >= 0).sum()
            + np.broadcast_to(blocks.kinds != Kind.SLAB, blocks.block_count).sum()
        )
        bounded = np.isfinite(blocks.lower).any() or np.isfinite(blocks.upper).any()
        # Bounds alone are a structure too, but any point of long rows is quicker by row action.
        pronounced = (own_rows >= shared / 2 and (bounded or not self.linear)) or (
            bounded and self.nearest
        )
        return found if pronounced and shared * _VARIABLES_PER_ROW <= self.size else None

    @property
    def large_fixed_semidefinite(self) -> bool:
        return self.size >= _LARGE_ORDER**2 and SemidefiniteDualNewton.fits(self.problem)

    @property
    def may_be_factorised(self) -> bool:
        return self.has_matrix and self.entries < _SLOW_TO_ANALYSE

    @property
    def short(self) -> bool:
        return min(self.rows, self.size) <= _SHORT_SIDE

    @property
    def huge(self) -> bool:
        return self.entries >= _HUGE and not (self.short and self.size > self.rows)

    @property
    def overlapping(self) -> bool:
        return not self.nearest and self.entries >= max(_MANY_ENTRIES, _LONG_ROW * self.rows)

    @property
    def suits_row_action(self) -> bool:
        """Whether passes over the rows should come before any factorisation."""
        tall = self.entries >= _MANY_ENTRIES and self.rows >= 2 * self.size
        return tall or ((self.overlapping or self.entries >= _SLOW_TO_ANALYSE) and not self.short)

    @property
    def few_dense_rows(self) -> bool:
        dense = all(isinstance(t, Polyhedron) and not sp.issparse(t.A) for t in self.problem.sets)
        return dense and self.rows <= self.size and self.entries >= _LARGE_DENSE

    @property
    def few_closed_forms(self) -> bool:
        """Whether projecting on each set is quicker than a matrix of all their rows."""
        sets = self.problem.sets
        factorised = any(isinstance(t, Affine) and t.A.size > _LARGE_AFFINE for t in sets)
        return factorised or len(sets) <= (2 if self.size > _SHORT_SIDE else 1)

    @property
    def small(self) -> bool:
        """Whether Newton's method can afford a dense Hessian."""
        few = len(self.problem.sets) * self.size <= _LARGEST_NEWTON_STACK
        return few and DenseNewton.fits(self.problem, _MOST_NEWTON_VARIABLES)

    @property
    def known_curvature(self) -> bool:
        return all(map(has_curvature, self.problem.sets))

    @property
    def large_sparse_quadratic(self) -> bool:
        """Whether a function's gradient is far cheaper than its proximal map."""
        matrices = [t.A for t in self.problem.sets if isinstance(t, functions.LeastSquares)]
        matrices += [t.P for t in self.problem.sets if isinstance(t, functions.Quadratic)]
        return any(sp.issparse(M) and min(M.shape) > LARGEST_DENSIFIED for M in matrices)
