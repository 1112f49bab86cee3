"""The problem's own space, with all its terms in one process."""

from collections.abc import Sequence

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.term import AbstractTerm
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra.methods._classic.space import AbstractSpace, active_normals
from pierra.methods._classic.sweepers import AbstractSweeper, sweeper_of
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


def has_affine_prox(term: AbstractTerm) -> bool:
    return getattr(term, "affine", False) or getattr(term, "affine_prox", False)


class PlainSpace(AbstractSpace):
    """`first` and `second` are the proximal maps of the first and the last term.

    Attributes:
        terms: Each term's sweeper, with its place in `Vector.dual`, which joins all terms' duals.
    """

    lifted = False

    def __init__(self, context: Context, term_slices: Sequence[TermSlice] | None = None) -> None:
        super().__init__(context)
        self.term_slices = context._term_slices if term_slices is None else term_slices
        self.terms: list[tuple[AbstractSweeper, slice]] = []
        self._dual_size = 0
        for sweeper in map(sweeper_of, self.term_slices):
            start = self._dual_size
            self._dual_size += sweeper.block.members * sweeper.block.width
            self.terms.append((sweeper, slice(start, self._dual_size)))
        self.first_is_affine = any(has_affine_prox(part.term) for part in self.term_slices[:1])

    def first(self, x: Vector, step: float = 1.0) -> Vector:
        return self._prox(0, x, step)

    def second(self, x: Vector, watched: FloatArray, step: float = 1.0) -> tuple[Vector, float]:
        nearest = self._prox(-1, x, step)
        return nearest, norm(nearest.common - watched)

    def second_normals(self, normals: Sequence[Normal]) -> Vector:
        (term, part), adjoint = self.terms[-1], np.zeros(self.context.problem.size)
        term.block.add_adjoint(adjoint, self.dual_of(normals)[part])
        return Vector(adjoint)

    def dual_of(self, normals: Sequence[Normal]) -> FloatArray:
        """A result's normals, laid out as `Vector.dual`."""
        dual = np.zeros(self._dual_size)
        places = dict(zip((part.index for part in self.term_slices), self.terms, strict=True))
        for normal in normals:
            term, part = places[normal.set_index]
            term.block.add_normals(dual[part], {normal.set_index: [normal]})
        return dual

    def normals(self, x: Vector) -> list[Normal]:
        x = self.writable(x)
        return [
            normal
            for term, part in self.terms
            for normal in active_normals(term.block, x.common, x.dual[part])
        ]

    def writable(self, x: Vector) -> Vector:
        """A copy whose dual is an array, for a sweep to change in place."""
        has_dual = isinstance(x.dual, np.ndarray)
        return Vector(
            x.common.copy(), dual=x.dual.copy() if has_dual else np.zeros(self._dual_size)
        )

    def swept(self, x: Vector) -> Vector:
        """The outcome of a sweep, without its dual unless duals are kept."""
        return x if self.keeps_duals else Vector(x.common)

    def _prox(self, position: int, x: Vector, step: float) -> Vector:
        term_slice, part = self.term_slices[position], self.terms[position][1]
        own = term_slice.own(x.common)
        nearest = term_slice.prox(own, step)
        self.projections += 1
        result = self.writable(x) if self.keeps_duals else Vector(x.common.copy())
        on = term_slice.term.on
        result.common[slice(None) if on is None else on.ravel()] = nearest.ravel()
        if self.keeps_duals:
            result.dual[part] += (own - nearest).ravel()
        return result
