"""Averaged alternating modified reflections, and Combettes' method.

They find the nearest point, and with functions the proximal point of their sum. Asked for any
point, they head for the one nearest the start.
"""

import math
from typing import ClassVar, Self

import numpy as np

from pierra._base.arrays import as_number, norm
from pierra._problem.problem import Problem
from pierra.methods._classic.alternating import as_angle
from pierra.methods._classic.angles import angle_obstacle, angle_of
from pierra.methods._classic.iteration import AbstractIteration, AbstractPair, Evaluation
from pierra.methods._classic.splitting import Splitting
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


class _AbstractModified(AbstractPair[None]):
    """Douglas-Rachford splitting with the squared distance to the target added to its terms.

    Attributes:
        second_share: The share of that distance which the second term carries; see `Splitting`.
    """

    second_share: ClassVar[float] = 0.5
    splitting: ClassVar[type[Splitting]] = Splitting

    def prepare(self, problem: Problem) -> Self:
        if problem.has_functions and problem.nearest_to is None:
            self.refuse("finds a proximal point, so it needs nearest_to", "douglas-rachford")
        return self.in_space_for(problem, lift=self._lifted)

    def modified(self, context: Context, alpha: float, beta: float) -> Splitting:
        """The splitting in which the second term's proximal map acts at beta x + (1 - beta) z."""
        space = self.space(context)
        step = space.copies * (1 / beta - 1) / self.second_share / float(np.min(context.weights))
        return self.splitting(space, alpha, step, self.second_share, anchored=True)


class AAMR(_AbstractModified, kind="aamr"):
    """Douglas-Rachford with reflections 2 beta P - I about the target (Aragón and Campoy, 2018).

    Args:
        alpha: The share of the double reflection in a step, in (0, 1].
        beta: In (0, 1). Below 1/2 is never better; the smaller the angle, the nearer 1 it belongs.
    """

    def __init__(self, alpha: float = 0.9, beta: float = 0.7) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0, most=1)
        self.beta = as_number(beta, f"{self.kind}: beta", above=0, below=1)

    def iteration(self, context: Context) -> AbstractIteration:
        return self.modified(context, self.alpha, self.beta)


class ParallelAAMR(AAMR, kind="parallel-aamr"):
    """AAMR in the product space, even for two sets (Aragón and Campoy, 2019)."""

    _lifted = True


class AlternativeAAMR(AAMR, kind="alternative-aamr"):
    """Parallel AAMR that leaves the diagonal's reflection unmodified (Aragón and Campoy, 2019).

    Args:
        alpha: The share of the double reflection in a step, in (0, 1).
        beta: In (0, 1).
    """

    _lifted = True
    second_share = 1.0

    def __init__(self, alpha: float = 0.9, beta: float = 0.7) -> None:
        super().__init__(as_number(alpha, f"{self.kind}: alpha", above=0, below=1), beta)


class OptimalAAMR(_AbstractModified, kind="optimal-aamr"):
    """AAMR with alpha = 1 and beta = 1 / (1 + sin(angle)), the best between subspaces.

    Args:
        angle: The Friedrichs angle. By default it is computed, which needs affine sets.
    """

    def __init__(self, angle: float | None = None) -> None:
        self.angle = as_angle(angle, self.kind)

    def prepare(self, problem: Problem) -> Self:
        method = super().prepare(problem)
        if self.angle is None and (obstacle := angle_obstacle(problem)):
            self.refuse(f"was given no angle, and {obstacle}", "aamr")
        return method

    def iteration(self, context: Context) -> AbstractIteration:
        angle = self.angle or angle_of(context.problem, self._lifted)
        return self.modified(context, 1.0, 1 / (1 + math.sin(angle)))


class _MeanOfProjections(Splitting):
    """Combettes' order, with the sets first: these iterates, reflected in the diagonal."""

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        found = super().finish(x, head)
        shift = self.space.mean(found.step) / (2 * self.alpha)
        answer = Vector(found.answer.common + shift, dual=found.answer.dual)
        violation = found.violation + norm(shift)
        return Evaluation(found.step, answer, violation, max(found.error, violation))


class Combettes(_AbstractModified, kind="combettes"):
    """The parallel splitting of Combettes (2009) for the resolvent of a sum.

    Args:
        gamma: Each set's copy is blended with `gamma` times the target before its projection.
        relaxation: The length of a step, in (0, 2].
    """

    _lifted = True
    second_share = 1.0
    splitting = _MeanOfProjections

    def __init__(self, gamma: float = 0.5, relaxation: float = 1.8) -> None:
        self.gamma = as_number(gamma, "combettes: gamma", above=0)
        self.relaxation = as_number(relaxation, "combettes: relaxation", above=0, most=2)

    def iteration(self, context: Context) -> AbstractIteration:
        return self.modified(context, self.relaxation / 2, 1 / (1 + self.gamma))
