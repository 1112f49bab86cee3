"""What the classic methods share: a map on a space, and the round that applies it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._classic.plain_space import PlainSpace
from pierra.methods._classic.product_space import ProductSpace
from pierra.methods._classic.space import AbstractSpace
from pierra.methods._classic.vectors import RegisterAllocator, Vector
from pierra.methods._context import Context

Memory = TypeVar("Memory")


@dataclass
class Evaluation(Record, kind="evaluation"):
    """One application of a map T at x.

    Attributes:
        step: Tx - x.
        answer: The solution estimate that x gives, such as its shadow, with normals in `dual`.
        violation, error: As in `Report`.
    """

    step: Vector
    answer: Vector
    violation: float
    error: float


class AbstractIteration(ABC):
    """A map T x = finish(x, head(x)). Where `head` is affine, a line search needs it only once.

    Attributes:
        origin: `Iterate.origin` of the state that is being stepped.
    """

    origin: FloatArray
    head_is_affine = False

    def __init__(self, space: AbstractSpace) -> None:
        self.space = space

    def start(self) -> Vector:
        """The first iterate: the target if duals are kept, as they certify the point nearest it."""
        context = self.space.context
        if self.space.keeps_duals and context.target is not None:
            return Vector(context.target.copy())
        return Vector(context.first_point())

    def head(self, x: Vector) -> Vector:
        """The first stage."""
        return x

    @abstractmethod
    def finish(self, x: Vector, head: Vector) -> Evaluation:
        """The rest of the map."""

    def evaluate(self, x: Vector) -> Evaluation:
        return self.finish(x, self.head(x))

    def normals(self, answer: Vector) -> list[Normal]:
        return self.space.normals(answer)


@dataclass
class Iterate(Record, Generic[Memory], kind="iterate", stored_as={"allocator": "ledger"}):
    """The state of a classic method.

    Attributes:
        answer: The last `Evaluation.answer`.
        origin: The first iterate. A method for the nearest point aims at it if there is no target.
        memory: Whatever else the method carries from round to round; None before the first.
    """

    x: Vector
    answer: Vector
    origin: FloatArray
    allocator: RegisterAllocator
    rounds: int = 0
    memory: Memory | None = None


class AbstractIterative(AbstractMethod[Iterate[Memory]]):
    """A method that applies one map in each round.

    Attributes:
        averaged: It repeats one averaged map, so a line search may lengthen its steps.
    """

    averaged: ClassVar[bool] = True

    @abstractmethod
    def iteration(self, context: Context) -> AbstractIteration:
        """The map, for this problem."""

    def advance(self, iteration: AbstractIteration, state: Iterate[Memory]) -> Evaluation:
        """One round, by default x <- Tx. Vectors put in the state must go through `space.keep`."""
        found = iteration.evaluate(state.x)
        state.x, state.answer = iteration.space.keep(state.x + found.step, found.answer)
        return found

    def start(self, context: Context) -> Iterate[Memory]:
        iteration = self._iteration(context)
        iteration.space.reset()
        x = iteration.start()
        return Iterate(x, Vector(x.common), x.common, iteration.space.allocator)

    def step(self, context: Context, state: Iterate[Memory]) -> Report:
        iteration = self._iteration(context)
        iteration.origin = state.origin
        iteration.space.allocator, iteration.space.projections = state.allocator, 0
        found = self.advance(iteration, state)
        state.rounds += 1
        answer = state.answer.common
        return Report(answer, found.violation, found.error, iteration.space.projections)

    def normals(self, context: Context, state: Iterate[Memory]) -> Sequence[Normal]:
        iteration = self._iteration(context)
        iteration.space.allocator = state.allocator
        return iteration.normals(state.answer)

    def require_affine_for_nearest(self, problem: Problem, instead: str = "aamr") -> None:
        """Refuse what a method for any common point cannot do."""
        if problem.has_functions:
            self.refuse("takes sets only, not functions", "douglas-rachford")
        self._require_unweighted(problem)
        if problem.nearest_to is not None and problem.convex and not all_affine(problem):
            self.refuse("finds the nearest point only if every set is affine", instead)

    def _iteration(self, context: Context) -> AbstractIteration:
        key = f"iteration {id(self)}"
        if key not in context.cache:
            # The method is held too, so that no other can take its id.
            context.cache[key] = self.iteration(context), self
        return context.cache[key][0]


class AbstractPair(AbstractIterative[Memory]):
    """A method for two terms, which takes any other problem to the product space."""

    _lifted = False

    @property
    def parallel(self) -> bool:  # type: ignore[override]
        return self._lifted

    def in_space_for(self, problem: Problem, lift: bool = False) -> Self:
        """A copy that works in the product space if the problem needs that, or `lift` is set."""
        method = copy.copy(self)
        method._lifted = lift or not is_pair(problem) or problem.weights is not None
        return method

    def space(self, context: Context) -> AbstractSpace:
        return ProductSpace(context) if self._lifted else PlainSpace(context)


def is_pair(problem: Problem) -> bool:
    """Whether it has two terms, each with a proximal map of its own."""
    return len(problem.sets) == 2 and all(term._has_closed_form for term in problem.sets)


def all_affine(problem: Problem) -> bool:
    return all(getattr(term, "affine", False) for term in problem.sets)
