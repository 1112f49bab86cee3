"""Line search on the residual of an averaged iteration."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias, cast

from pierra._base.arrays import as_flag, as_number
from pierra._base.description import build, summary
from pierra._base.errors import InputError
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod
from pierra.methods._classic.alternating import GAP, AbstractRelaxedPair
from pierra.methods._classic.douglas_rachford import AbstractDouglasRachford
from pierra.methods._classic.iteration import (
    AbstractIteration,
    AbstractIterative,
    AbstractPair,
    Evaluation,
    Iterate,
    is_pair,
)
from pierra.methods._classic.plain_space import has_affine_prox
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context

# The ratio of successive trial steps, as in the paper. Nearer 1, more trials find a better step.
_FACTOR = 1.4


@dataclass
class _Point(Record, kind="line-search-point"):
    x: Vector
    head: Vector
    found: Evaluation
    residual: float


# The current point, then the residual |Tx - x| after the last projected trial that was taken.
_Memory: TypeAlias = list[_Point | float]


class LineSearch(AbstractIterative[_Memory], kind="line-search"):
    """Try longer steps along the residual of an averaged method (Giselsson, Fält and Boyd, 2016).

    A step is taken if its residual beats the nominal step's. Where the map begins with an affine
    stage (an affine set or a quadratic function, put first), a round applies that stage once,
    however many steps it tries.

    Args:
        method: The averaged method, or its name.
        longest: The longest trial, in nominal steps. Trials differ by a factor of 1.4.
        gain: The fraction by which a trial's residual must be smaller.
        activation: Search only if the cosine of two successive steps is within this of 1.
            With None, search in every round.
        projected: For GAP and Douglas-Rachford on sets, project each trial on the first set,
            which must be affine or else becomes the diagonal, and compare it with the last trial
            taken (Fält and Giselsson, 2017).
    """

    averaged = False

    def __init__(
        self,
        method: str | AbstractMethod = "two-set-douglas-rachford",
        longest: float = 100.0,
        gain: float = 0.03,
        activation: float | None = 1e-4,
        projected: bool = False,
    ) -> None:
        inner = build("method", method, {}) if isinstance(method, str) else method
        if not isinstance(inner, AbstractMethod):
            raise InputError(f"line-search: method must be a method, not {summary(method)}")
        if not (isinstance(inner, AbstractIterative) and inner.averaged):
            self.refuse(f"needs an averaged iteration, which {inner.kind!r} is not", "aamr")
        self.method, self._inner = method, inner
        self.longest = as_number(longest, "line-search: longest", above=1, most=1e6)
        self.gain = as_number(gain, "line-search: gain", above=0, below=1)
        self.activation = activation
        if activation is not None:
            self.activation = as_number(activation, "line-search: activation", above=0, most=2)
        self.projected = as_flag(projected, "line-search: projected")

    @property
    def parallel(self) -> bool:  # type: ignore[override]
        return self._inner.parallel

    def prepare(self, problem: Problem) -> Self:
        inner = self._inner.prepare(problem)
        assert isinstance(inner, AbstractIterative)
        method = copy.copy(self)
        method._inner = self._with_affine_first(inner, problem) if self.projected else inner
        return method

    def _with_affine_first(self, inner: AbstractIterative, problem: Problem) -> AbstractPair:
        reflects = isinstance(inner, AbstractDouglasRachford) and inner.only_reflects(problem)
        if not (reflects or isinstance(inner, AbstractRelaxedPair)):
            self.refuse("projects its trials only for two relaxed projections", "line-search")
        assert isinstance(inner, AbstractPair)
        if inner.parallel or (is_pair(problem) and has_affine_prox(problem.sets[0])):
            return inner
        lifted = inner.in_space_for(problem, lift=True)
        if isinstance(lifted, GAP):
            lifted.require_convergence(problem)
        return lifted

    def _name_in(self, state: Iterate[_Memory] | None) -> str:
        return f"line-search:{self._inner.kind}"

    def iteration(self, context: Context) -> AbstractIteration:
        return self._inner.iteration(context)

    def advance(self, iteration: AbstractIteration, state: Iterate[_Memory]) -> Evaluation:
        space = iteration.space
        if state.memory is None:
            point = _evaluated(iteration, state.x, iteration.head(state.x))
            reference = point.residual
        else:
            point, reference = self._next(iteration, *cast(tuple[_Point, float], state.memory))
        found = point.found
        point.x, point.head, found.step, found.answer = space.keep(
            point.x, point.head, found.step, found.answer
        )
        state.x, state.answer, state.memory = point.x, found.answer, [point, reference]
        return found

    def _next(
        self, iteration: AbstractIteration, here: _Point, reference: float
    ) -> tuple[_Point, float]:
        step = here.found.step
        head_at = self._heads(iteration, here)
        x, head = here.x + step, head_at(1.0)
        found = iteration.finish(x, head)
        (before, overlap), (_, after) = iteration.space.gram(step, found.step).tolist()
        nominal = _Point(x, head, found, math.sqrt(max(after, 0.0)))
        aligned = self.activation is None or overlap > (1 - self.activation) * math.sqrt(
            abs(before * after)
        )
        if not aligned or not nominal.residual:
            return nominal, reference
        if self.projected:
            best = self._track_forward(iteration, head_at)
            if best is not None and best.residual <= (1 - self.gain) * reference:
                return best, best.residual
            return nominal, reference
        length = self.longest
        while length > 1:
            trial = _evaluated(iteration, here.x + length * step, head_at(length))
            if trial.residual <= (1 - self.gain) * nominal.residual:
                return trial, reference
            length /= _FACTOR
        return nominal, reference

    def _heads(self, iteration: AbstractIteration, here: _Point) -> Callable[[float], Vector]:
        """The first stage, as a function of the length of the step."""

        def head_at(length: float) -> Vector:
            return iteration.head(here.x + length * here.found.step)

        if not iteration.head_is_affine:
            return head_at
        # Interpolate from the longest trial: extrapolating a short one would amplify rounding.
        farthest = head_at(self.longest)
        return lambda length: here.head.toward(farthest, length / self.longest)

    def _track_forward(
        self, iteration: AbstractIteration, head_at: Callable[[float], Vector]
    ) -> _Point | None:
        """The best projected trial. The residual is convex on their line, so stop once it rises."""
        best, length = None, _FACTOR
        while length <= self.longest:
            projection = head_at(length)
            trial = _evaluated(iteration, projection, projection)
            if best is not None and trial.residual >= best.residual:
                break
            best, length = trial, length * _FACTOR
        return best


def _evaluated(iteration: AbstractIteration, x: Vector, head: Vector) -> _Point:
    found = iteration.finish(x, head)
    return _Point(x, head, found, iteration.space.length(found.step))
