"""Where a classic method's iterates live: a space with two proximal maps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._problem.blocks import AbstractBlock
from pierra._problem.normals import Normal
from pierra._verdict.findings import needs_normals
from pierra.methods._classic.vectors import RegisterAllocator, Vector
from pierra.methods._context import Context


class AbstractSpace(ABC):
    """The plain space or the product space, so that a two-set method is written once for both.

    Attributes:
        lifted: Whether it is the product space.
        copies: How many copies of the variable a point holds.
        keeps_duals: Whether projections add their steps x - P(x) to `Vector.dual`.
        projections: A running count, each row being a set.
        allocator: That of the state which is being stepped.
    """

    lifted: bool
    first_is_affine: bool
    copies: int = 1

    def __init__(self, context: Context) -> None:
        self.context = context
        self.keeps_duals = needs_normals(context.problem)
        self.projections = 0
        self.allocator = RegisterAllocator()

    def reset(self) -> None:
        """Make ready for a new run."""
        self.allocator = RegisterAllocator()

    @abstractmethod
    def first(self, x: Vector, step: float = 1.0) -> Vector:
        """The first projection, or proximal map."""

    @abstractmethod
    def second(self, x: Vector, watched: FloatArray, step: float = 1.0) -> tuple[Vector, float]:
        """The second, and the farthest that any copy in it lies from `watched`."""

    @abstractmethod
    def second_normals(self, normals: Sequence[Normal]) -> Vector:
        """The normals of the second term, as a vector of this space."""

    @abstractmethod
    def normals(self, x: Vector) -> list[Normal]:
        """`x.dual` as normals of the sets, each at a point of its set near x."""

    def mean(self, x: Vector) -> FloatArray:
        """The mean of the copies."""
        return x.common

    def gram(self, *vectors: Vector) -> FloatArray:
        """All inner products of the vectors."""
        commons = np.array([vector.common for vector in vectors])
        return commons @ commons.T

    def length(self, vector: Vector) -> float:
        return float(np.sqrt(max(self.gram(vector)[0, 0], 0.0)))

    def keep(self, *vectors: Vector) -> list[Vector]:
        """The vectors in a form that lasts to the next round; all others are then invalid."""
        return list(vectors)


def active_normals(block: AbstractBlock, x: FloatArray, dual: FloatArray) -> Iterator[Normal]:
    """A block's duals y as normals at P(x + y). A set that holds x + y is inactive, and gets 0."""
    outside = block.forward(x) + dual
    point = block.prox(outside, 1.0)
    active = np.repeat(block.member_squares(outside - point) > 0, block.width)
    return block.normals(point, np.where(active, dual, 0.0))
