"""The problem's own space, with all its terms in one process."""

from collections.abc import Sequence

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.term import AbstractTerm
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra.methods._classic.space import AbstractSpace, offered_normals
from pierra.methods._classic.sweepers import AbstractSweeper, sweeper_of
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


def has_affine_prox(term: AbstractTerm) -> bool:
    return getattr(term, "affine", False) or getattr(term, "affine_prox", False)


class PlainSpace(AbstractSpace):
    """`first` and `second` are the first and the last of the terms. A tally joins all of theirs.

    Attributes:
        terms: Each term_slice, ready for sweeps, with its place in a tally.
    """

    lifted = False

    def __init__(self, context: Context, term_slices: Sequence[TermSlice] | None = None) -> None:
        super().__init__(context)
        self.term_slices = context._term_slices if term_slices is None else term_slices
        self.terms: list[tuple[AbstractSweeper, slice]] = []
        self._tally_size = 0
        for sweeper in map(sweeper_of, self.term_slices):
            start = self._tally_size
            self._tally_size += sweeper.block.members * sweeper.block.width
            self.terms.append((sweeper, slice(start, self._tally_size)))

    @property
    def first_is_affine(self) -> bool:
        return has_affine_prox(self.term_slices[0].term)

    def first(self, x: Vector, step: float = 1.0) -> Vector:
        return self._prox(0, x, step)

    def second(self, x: Vector, watched: FloatArray, step: float = 1.0) -> tuple[Vector, float]:
        nearest = self._prox(-1, x, step)
        return nearest, norm(nearest.common - watched)

    def second_pull(self, normals: Sequence[Normal]) -> Vector:
        (term, part), pull = self.terms[-1], np.zeros(self.context.problem.size)
        term.block.add_adjoint(pull, self.tally_of(normals)[part])
        return Vector(pull)

    def tally_of(self, normals: Sequence[Normal]) -> FloatArray:
        """A result's normals, as a tally."""
        tally = np.zeros(self._tally_size)
        places = {
            term_slice.index: term
            for term_slice, term in zip(self.term_slices, self.terms, strict=True)
        }
        for normal in normals:
            term, part = places[normal.set_index]
            term.block.add_normals(tally[part], {normal.set_index: [normal]})
        return tally

    def normals(self, x: Vector) -> list[Normal]:
        x = self.writable(x)
        return [
            normal
            for term, part in self.terms
            for normal in offered_normals(term.block, x.common, x.tally[part])
        ]

    def writable(self, x: Vector) -> Vector:
        """A copy with a full tally, for a sweep to change in place."""
        has_tally = isinstance(x.tally, np.ndarray)
        return Vector(
            x.common.copy(), tally=x.tally.copy() if has_tally else np.zeros(self._tally_size)
        )

    def swept(self, x: Vector) -> Vector:
        """The outcome of a sweep, without a tally that nothing needs."""
        return x if self.tallies else Vector(x.common)

    def _prox(self, position: int, x: Vector, step: float) -> Vector:
        term_slice, part = self.term_slices[position], self.terms[position][1]
        own = term_slice.own(x.common)
        nearest = term_slice.prox(own, step)
        self.projections += 1
        result = self.writable(x) if self.tallies else Vector(x.common.copy())
        result.common[slice(None) if term_slice.term.on is None else term_slice.term.on.ravel()] = (
            nearest.ravel()
        )
        if self.tallies:
            result.tally[part] += (own - nearest).ravel()
        return result
