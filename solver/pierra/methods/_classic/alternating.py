"""Alternating projections and their relaxations.

They find some common point, which is the one nearest the start only if every set is affine.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import ROUNDING, as_flag, as_floats, as_number, norm
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra._problem.term_slice import term_slices_of
from pierra.methods._classic.angles import angle_obstacle, angle_of
from pierra.methods._classic.iteration import (
    AbstractIteration,
    AbstractIterative,
    AbstractPair,
    Evaluation,
    Iterate,
    Memory,
    all_affine,
    is_pair,
)
from pierra.methods._classic.maps import RelaxedPair, RelaxedSweep, Simultaneous
from pierra.methods._classic.plain_space import PlainSpace
from pierra.methods._classic.product_space import ProductSpace
from pierra.methods._context import Context

# An estimated angle of 0 would give two reflections, whose composition need not converge.
_MOST_RELAXATION = 2 - 1e-6


class Averaged(AbstractIterative[None], kind="averaged"):
    """Move to the weighted mean of all projections (Cimmino, 1938; Auslender, 1969).

    It finds some common point, which is the nearest one only if every set is affine.

    Args:
        weights: One positive number for each set, shared by the rows of a polyhedron.
    """

    parallel = True

    def __init__(self, weights: ArrayLike | None = None) -> None:
        self.weights = None if weights is None else as_floats(weights, "averaged: weights")
        if self.weights is not None and (self.weights.ndim != 1 or (self.weights <= 0).any()):
            raise InputError("averaged: weights must be a list of positive numbers")

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        self.require_affine_for_nearest(problem, "dykstra")
        if self.weights is not None and self.weights.size != len(problem.sets):
            raise InputError(
                f"averaged: there are {self.weights.size} weights for {len(problem.sets)} sets"
            )
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        return Simultaneous(ProductSpace(context, self.weights))


class Cyclic(AbstractIterative[None], kind="cyclic"):
    """Project on each set in turn (Kaczmarz, 1937; Bregman, 1965)."""

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        self.require_affine_for_nearest(problem, "cyclic-dykstra")
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        return RelaxedSweep(PlainSpace(context))


class AbstractRelaxedPair(AbstractPair[Memory]):
    """Two relaxed projections and an average."""

    def prepare(self, problem: Problem) -> Self:
        self.require_affine_for_nearest(problem)
        method = self.in_space_for(problem)
        method.require_convergence(problem)
        return method

    def require_convergence(self, problem: Problem) -> None:
        """Refuse parameters for which these sets have no guarantee."""

    def relaxations(self, context: Context) -> tuple[float, float, float]:
        """The outer parameter, then those of the first and the second projection."""
        return 1.0, 1.0, 1.0

    def iteration(self, context: Context) -> AbstractIteration:
        return RelaxedPair(self.space(context), *self.relaxations(context))


class Alternating(AbstractRelaxedPair[None], kind="alternating"):
    """Project on one set, then on the other (von Neumann, 1933)."""


class RelaxedAlternating(AbstractRelaxedPair[None], kind="relaxed-alternating"):
    """Go `alpha` times as far as a step of alternating projections.

    Args:
        alpha: Below 3/2, or below 2 on affine sets, where 2 / (1 + sin(angle)^2) is best.
    """

    def __init__(self, alpha: float = 1.4) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0, below=2)

    def require_convergence(self, problem: Problem) -> None:
        if self.alpha >= 1.5 and not all_affine(problem):
            raise InputError(f"{self.kind}: alpha must be below 1.5 unless every set is affine")

    def relaxations(self, context: Context) -> tuple[float, float, float]:
        return self.alpha, 1.0, 1.0


class PartlyRelaxed(AbstractRelaxedPair[None], kind="partly-relaxed"):
    """Alternating projections with only the first relaxed (Bauschke et al., 2016).

    Args:
        alpha: Below 2. On affine sets, with the smaller one second, it may be more: the best is
            2 / (sin(least angle)^2 + sin(greatest angle)^2).
    """

    def __init__(self, alpha: float = 1.8) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0)

    def require_convergence(self, problem: Problem) -> None:
        if self.alpha >= 2 and not all_affine(problem):
            raise InputError(f"{self.kind}: alpha must be below 2 unless every set is affine")

    def relaxations(self, context: Context) -> tuple[float, float, float]:
        return 1.0, self.alpha, 1.0


class GAP(AbstractRelaxedPair[None], kind="gap"):
    """Generalised alternating projections on any number of sets (Fält and Giselsson, 2017).

    A round relaxes the projection on each set in turn, and goes `alpha` times that far.

    Args:
        alpha: Below 1 + 1 / sum(r / (2 - r)) over the relaxations r; below 1 if one is 2.
        relaxation: In (0, 2]: one number, or one for each set, shared by a polyhedron's rows.
            Only with two sets may more than one be 2.
        lifted: Alternate between the diagonal and the product of the sets instead, in parallel.
            Two relaxations are then those of the diagonal and of the product.
    """

    def __init__(
        self, alpha: float = 1.0, relaxation: ArrayLike = 1.5, lifted: bool = False
    ) -> None:
        self.alpha = as_number(alpha, "gap: alpha", above=0, below=2)
        self.relaxation = as_floats(relaxation, "gap: relaxation")
        self.lifted = as_flag(lifted, "gap: lifted")
        if self.relaxation.ndim > 1 or ((self.relaxation <= 0) | (self.relaxation > 2)).any():
            raise InputError("gap: relaxation must be a number in (0, 2], or a list of them")

    def prepare(self, problem: Problem) -> Self:
        self.require_affine_for_nearest(problem)
        if not self.lifted:
            self._require_projections(problem)
        method = self.in_space_for(problem)
        method._lifted = self.lifted
        method.require_convergence(problem)
        return method

    def require_convergence(self, problem: Problem) -> None:
        counts = [1, 1] if self._lifted else [s.members for s in term_slices_of(problem)]
        if self.relaxation.ndim and self.relaxation.size != len(counts):
            raise InputError(
                f"gap: there are {self.relaxation.size} relaxations for {len(counts)} sets"
            )
        relaxations = np.broadcast_to(self.relaxation, len(counts))
        reflections = int((relaxations == 2) @ np.array(counts, dtype=int))
        paired = self._lifted or is_pair(problem)
        if reflections > 1 and not paired:
            self.refuse("converges with several reflections only on two sets", "douglas-rachford")
        if paired and reflections < 2 and all_affine(problem):
            return  # between subspaces the best parameters lie beyond the general bound
        ratio_sum = math.inf if reflections else float(relaxations / (2 - relaxations) @ counts)
        if ratio_sum and (self.alpha - 1 >= 1 / ratio_sum):
            raise InputError(
                f"gap: with these relaxations alpha must be below {1 + 1 / ratio_sum:g}, "
                f"not {self.alpha:g}"
            )

    def iteration(self, context: Context) -> AbstractIteration:
        if self._lifted or is_pair(context.problem):
            first, second = np.broadcast_to(self.relaxation, 2).tolist()
            return RelaxedPair(self.space(context), self.alpha, first, second)
        relaxations = np.broadcast_to(self.relaxation, len(context._term_slices)).tolist()
        return RelaxedSweep(PlainSpace(context), self.alpha, relaxations)


def as_angle(angle: float | None, kind: str) -> float | None:
    return None if angle is None else as_number(angle, f"{kind}: angle", above=0, most=math.pi / 2)


class OptimalGAP(AbstractRelaxedPair[None], kind="optimal-gap"):
    """GAP with both relaxations 2 / (1 + sin(angle)) (Fält and Giselsson, 2017).

    On subspaces its rate, (1 - sin(angle)) / (1 + sin(angle)), is the best of the family.

    Args:
        angle: The Friedrichs angle; rather too small than too large. By default it is computed,
            which needs affine sets.
    """

    def __init__(self, angle: float | None = None) -> None:
        self.angle = as_angle(angle, self.kind)

    def require_convergence(self, problem: Problem) -> None:
        if self.angle is None and (obstacle := angle_obstacle(problem)):
            self.refuse(f"was given no angle, and {obstacle}", "adaptive-gap")

    def relaxations(self, context: Context) -> tuple[float, float, float]:
        relaxation = 2 / (1 + math.sin(self.angle or angle_of(context.problem, self._lifted)))
        return 1.0, relaxation, relaxation


class AdaptiveGAP(AbstractRelaxedPair[float], kind="adaptive-gap"):
    """Optimal GAP with the angle read from the last two moves (Fält and Giselsson, 2017)."""

    averaged = False

    def advance(self, iteration: AbstractIteration, state: Iterate[float]) -> Evaluation:
        """The state's memory is the relaxation 2 / (1 + sin(angle)) for the next round."""
        assert isinstance(iteration, RelaxedPair)
        space, x = iteration.space, state.x
        iteration.first = iteration.second = state.memory or 1.0
        found = iteration.evaluate(x)
        inward = iteration.first * (found.answer - x)
        (first, overlap), (_, second) = space.gram(inward, found.step - inward)
        noise = space.copies * (ROUNDING * norm(x.common)) ** 2
        cosine = abs(overlap) / math.sqrt(first * second) if min(first, second) > noise else 0.0
        state.memory = min(2 / (1 + math.sqrt(max(1 - cosine**2, 0.0))), _MOST_RELAXATION)
        state.x, state.answer = space.keep(x + found.step, found.answer)
        return found
