"""Forward-backward splitting: a gradient step on the smooth terms, then one proximal map."""

from typing import Self

import numpy as np

from pierra._base.arrays import FloatArray, as_number, norm
from pierra._base.term import AbstractTerm
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.functions._smooth import AbstractSmoothFunction
from pierra.methods._base import AbstractMethod, State
from pierra.methods._classic.iteration import AbstractIteration, AbstractIterative, Evaluation
from pierra.methods._classic.plain_space import PlainSpace, has_affine_prox
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


def is_smooth(term: AbstractTerm) -> bool:
    return isinstance(term, AbstractSmoothFunction)


def require_one_proximal_term(method: AbstractMethod[State], problem: Problem) -> None:
    """Refuse all but smooth functions, or a distance, beside at most one other term."""
    others = [term for term in problem.sets if not is_smooth(term)]
    if len(others) > 1 or not all(term._has_closed_form for term in others):
        method.refuse("takes smooth functions and at most one other term", "douglas-rachford")
    if len(others) == len(problem.sets) and problem.nearest_to is None:
        method.refuse("needs a smooth function or a nearest point", "douglas-rachford")


def curvature_of(context: Context) -> float:
    """A Lipschitz constant for the gradient of the smooth functions and the distance."""
    bound = context._shards.total(context._shards.map(_curvatures))
    if context.target is not None:
        bound += context.weights
    return float(bound.max()) or 1.0


class ProximalGradient(AbstractIteration):
    """prox_{t g}(x - t grad f(x)). The shards sum the gradient; the coordinator takes the prox."""

    space: PlainSpace

    def __init__(self, context: Context, relative_step: float) -> None:
        others = [part for part in context._term_slices if not is_smooth(part.term)]
        self.space = PlainSpace(context, others)
        self.step = relative_step / curvature_of(context)
        self._smooth = [term for term in context.problem.sets if is_smooth(term)]
        self.head_is_affine = all(map(has_affine_prox, self._smooth))

    def start(self) -> Vector:
        return Vector(self.space.context.first_point())

    def head(self, x: Vector) -> Vector:
        context = self.space.context
        gradient = context._shards.total(context._shards.map(_gradient, x.common))
        if context.target is not None:
            gradient += context.weights * (x.common - context.target)
        self.space.projections += len(self._smooth)
        return Vector(x.common - self.step * gradient)

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        nearest = self.space.first(head, self.step) if self.space.term_slices else head
        step = nearest.primal() - x
        answer = Vector(nearest.common, dual=nearest.dual / self.step)
        error = norm(step.common / self.space.context.weights) / self.step
        return Evaluation(step, answer, 0.0, error)

    def normals(self, answer: Vector) -> list[Normal]:
        replies = self.space.context._shards.map(_subgradients, answer.common)
        return [*super().normals(answer), *(normal for found in replies for normal in found)]


class ForwardBackward(AbstractIterative[None], kind="forward-backward"):
    """The proximal gradient method (Passty, 1979), for smooth functions and one other term.

    Args:
        relative_step: The step times the gradient's Lipschitz constant, in (0, 2).
    """

    parallel = True

    def __init__(self, relative_step: float = 1.0) -> None:
        self.relative_step = as_number(
            relative_step, f"{self.kind}: relative_step", above=0, below=2
        )

    def prepare(self, problem: Problem) -> Self:
        require_one_proximal_term(self, problem)
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        return ProximalGradient(context, self.relative_step)


def _smooth_terms(shard: Shard) -> list[tuple[TermSlice, AbstractSmoothFunction]]:
    return [(s, s.term) for s in shard.term_slices if isinstance(s.term, AbstractSmoothFunction)]


def _curvatures(shard: Shard) -> FloatArray:
    total = np.zeros(shard.variables)
    for part, function in _smooth_terms(shard):
        part.add_to(total, np.full(part.shape, function.lipschitz))
    return shard.partial(total)


def _gradient(shard: Shard, x: FloatArray) -> FloatArray:
    total = np.zeros(shard.variables)
    for part, function in _smooth_terms(shard):
        part.add_to(total, function.gradient(part.own(x)))
    return shard.partial(total)


def _subgradients(shard: Shard, x: FloatArray) -> list[Normal]:
    return [
        Normal(part.index, function.gradient(part.own(x)), part.own(x).copy())
        for part, function in _smooth_terms(shard)
    ]
