"""L-BFGS on envelopes: smooth convex functions whose minimisers are a map's fixed points.

For S = S2 S1, with S1 affine and its linear part positive definite, the envelope's gradient is
S1(x) - S1(Sx) (Giselsson and Fält, 2018). A round is one value and gradient.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

from pierra._base.arrays import FloatArray, as_number
from pierra._base.term import AbstractFunction
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.methods._acceleration.lbfgs import QuasiNewton
from pierra.methods._classic.forward_backward import (
    ProximalGradient,
    curvature_of,
    is_smooth,
    require_one_proximal_term,
)
from pierra.methods._classic.iteration import (
    AbstractIteration,
    AbstractIterative,
    Evaluation,
    Iterate,
    is_pair,
)
from pierra.methods._classic.maps import RelaxedPair
from pierra.methods._classic.plain_space import PlainSpace, has_affine_prox
from pierra.methods._classic.splitting import Splitting
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


class _AbstractEnvelope(AbstractIterative[QuasiNewton]):
    """The state's memory is the L-BFGS search."""

    averaged = False

    @abstractmethod
    def envelope(
        self, iteration: AbstractIteration, x: Vector, head: Vector, found: Evaluation
    ) -> tuple[float, FloatArray]:
        """The envelope's value and gradient at x."""

    def advance(self, iteration: AbstractIteration, state: Iterate[QuasiNewton]) -> Evaluation:
        x, search = state.x, state.memory or QuasiNewton(state.x.common)
        head = iteration.head(x)
        found = iteration.finish(x, head)
        search.update(*self.envelope(iteration, x, head, found))
        if search.stuck:
            # The line search cannot tell descent from rounding: restart from a plain step x <- Sx.
            search = QuasiNewton((x + found.step).common)
        state.x, state.answer, state.memory = Vector(search.trial), found.answer, search
        return found

    def require_convex(self, problem: Problem) -> None:
        if not problem.convex:
            self.refuse("needs convex terms, or its envelope is not convex", "douglas-rachford")


class _AbstractQuadraticEnvelope(_AbstractEnvelope):
    def __init__(self, relative_step: float = 0.95) -> None:
        self.relative_step = as_number(
            relative_step, f"{self.kind}: relative_step", above=0, below=1
        )

    def prepare(self, problem: Problem) -> Self:
        self.require_convex(problem)
        require_one_proximal_term(self, problem)
        if not all(has_affine_prox(term) for term in problem.sets if is_smooth(term)):
            self.refuse("has a convex envelope only for quadratic functions", "forward-backward")
        return self


class ForwardBackwardEnvelope(_AbstractQuadraticEnvelope, kind="forward-backward-envelope"):
    """L-BFGS on the forward-backward envelope (Patrinos and Bemporad, 2013).

    It takes quadratic functions and one other term.

    Args:
        relative_step: The step times the gradient's Lipschitz constant, in (0, 1).
    """

    parallel = True

    def iteration(self, context: Context) -> AbstractIteration:
        return ProximalGradient(context, self.relative_step)

    def envelope(
        self, iteration: AbstractIteration, x: Vector, head: Vector, found: Evaluation
    ) -> tuple[float, FloatArray]:
        assert isinstance(iteration, ProximalGradient)
        context, move, y = iteration.space.context, found.step.common, found.answer.common
        smooth = sum(context._shards.map(_smooth_value, x.common)) + _distance(context, x.common)
        value = iteration.step * (smooth + _value(iteration.space.term_slices, y))
        value += float((x.common - head.common + move / 2) @ move)
        return value, head.common - iteration.head(Vector(y)).common


class DouglasRachfordEnvelope(_AbstractQuadraticEnvelope, kind="douglas-rachford-envelope"):
    """L-BFGS on the Douglas-Rachford envelope (Patrinos, Stella and Bemporad, 2014).

    It takes one quadratic function and one other term.

    Args:
        relative_step: The step times the gradient's Lipschitz constant, in (0, 1).
    """

    def prepare(self, problem: Problem) -> Self:
        super().prepare(problem)
        if not is_pair(problem) or problem.weights is not None:
            self.refuse("takes two terms and no weights", "forward-backward-envelope")
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        term_slices = sorted(context._term_slices, key=lambda part: not is_smooth(part.term))
        step = self.relative_step / curvature_of(context)
        return Splitting(PlainSpace(context, term_slices), 0.5, step)

    def envelope(
        self, iteration: AbstractIteration, x: Vector, head: Vector, found: Evaluation
    ) -> tuple[float, FloatArray]:
        assert isinstance(iteration, Splitting)
        assert isinstance(iteration.space, PlainSpace)
        first, second = iteration.space.term_slices
        shadow, move = head.common, found.step.common
        terms = _value([first], shadow) + _value([second], shadow + move)
        value = iteration.step * (terms + _distance(iteration.space.context, shadow))
        value += float((x.common - shadow + move / 2) @ move)
        return value, move - 2 * (iteration.head(x + found.step).common - shadow)


class GAPEnvelope(_AbstractEnvelope, kind="gap-envelope"):
    """L-BFGS on the envelope of GAP, for an affine set and one other convex set.

    Args:
        affine_relaxation: That of the affine set, in (0, 1); beyond, the envelope is not convex.
        relaxation: That of the other set, in (0, 2].
    """

    def __init__(self, affine_relaxation: float = 0.5, relaxation: float = 1.0) -> None:
        self.affine_relaxation = as_number(
            affine_relaxation, f"{self.kind}: affine_relaxation", above=0, below=1
        )
        self.relaxation = as_number(relaxation, f"{self.kind}: relaxation", above=0, most=2)

    def prepare(self, problem: Problem) -> Self:
        self.require_convex(problem)
        if problem.has_functions or problem.nearest_to is not None:
            self.refuse("finds any common point, not the nearest or the best", "douglas-rachford")
        if not is_pair(problem) or not any(map(has_affine_prox, problem.sets)):
            self.refuse("takes an affine set and one other set", "lbfgs")
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        term_slices = sorted(context._term_slices, key=lambda part: not has_affine_prox(part.term))
        space = PlainSpace(context, term_slices)
        return RelaxedPair(space, 1.0, self.affine_relaxation, self.relaxation)

    def envelope(
        self, iteration: AbstractIteration, x: Vector, head: Vector, found: Evaluation
    ) -> tuple[float, FloatArray]:
        share, step = self.affine_relaxation, found.step.common
        first = head.common - x.common
        second = step - share * first
        value = share * (1 - share) * (first @ first) + second @ second / self.relaxation
        along = iteration.head(x + found.step).common - head.common
        return float(value) / 2, -(1 - share) * step - share * along


def _value(term_slices: Sequence[TermSlice], x: FloatArray) -> float:
    """The sum of the functions among the term slices."""
    return sum(
        part.term.value(part.own(x))
        for part in term_slices
        if isinstance(part.term, AbstractFunction)
    )


def _smooth_value(shard: Shard, x: FloatArray) -> float:
    return _value([part for part in shard.term_slices if is_smooth(part.term)], x)


def _distance(context: Context, x: FloatArray) -> float:
    return (context.problem.distance(x) or 0.0) ** 2 / 2
