"""A term slice: a term, or some rows of one, with its place in the problem."""

from dataclasses import dataclass
from typing import NoReturn, cast

import numpy as np

from pierra._base.arrays import FloatArray, Shape, all_finite
from pierra._base.errors import InputError, NumericalError
from pierra._base.term import AbstractTerm
from pierra._problem.problem import Problem
from pierra.sets._rows import AbstractRows


@dataclass(frozen=True, eq=False)
class TermSlice:
    """What a shard holds of a term.

    Attributes:
        index: The term's position in `Problem.sets`.
        shape: The shape of its own variables.
        first_row: Where its rows begin in the whole family.
    """

    index: int
    name: str
    term: AbstractTerm
    shape: Shape
    first_row: int = 0

    @property
    def members(self) -> int:
        """How many sets it counts as."""
        return self.term._member_count

    @property
    def rows(self) -> AbstractRows:
        """The term, where it is known to be a family of rows."""
        return cast(AbstractRows, self.term)

    def own(self, x: FloatArray) -> FloatArray:
        """Its own variables, out of the flat whole."""
        return x.reshape(self.shape) if self.term.on is None else x[self.term.on]

    def add_to(self, total: FloatArray, part: FloatArray) -> None:
        """Add a vector in its own variables to the flat whole."""
        if self.term.on is None:
            total += part.ravel()
        else:
            total[self.term.on.ravel()] += part.ravel()

    def row_name(self, row: int) -> str:
        """The name of a row, counted within this term slice."""
        return self.rows.row_name(row) or f"{self.name}[{self.first_row + row}]"

    def prox(self, point: FloatArray, step: float = 1.0) -> FloatArray:
        """The term's proximal map (a Preimage's target's), with any failure named."""
        try:
            result = np.asarray(self.term._in_image.proximal_point(point, step), dtype=np.float64)
        except Exception as error:
            self.raise_named(error, point)
        if result.shape != point.shape:
            if result.size != point.size or result.ndim > 1:
                raise InputError(
                    f"the projection on {self.name!r} returned shape {result.shape} "
                    f"for a point of shape {point.shape}"
                )
            result = result.reshape(point.shape)
        if not all_finite(result):
            raise self.failure(point, "returned NaN or infinity")
        return result

    def raise_named(self, error: Exception, point: FloatArray) -> NoReturn:
        """Raise what went wrong in the projection of this point, with the term's name."""
        if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
            raise self.failure(point, f"failed: {error}") from error
        error.add_note(f"in the projection on {self.name!r}")
        raise error

    def failure(self, point: FloatArray, what: str) -> NumericalError:
        if not np.isfinite(point).all():
            return NumericalError(f"a step overflowed before the projection on {self.name!r}")
        return NumericalError(f"the projection on {self.name!r} {what}")


def term_slices_of(problem: Problem) -> list[TermSlice]:
    """One term slice for each term, in the problem's order."""
    whole = problem.shape or (1,)
    return [
        TermSlice(index, problem.name_of(index), term, whole if term.on is None else term.on.shape)
        for index, term in enumerate(problem.sets)
    ]
