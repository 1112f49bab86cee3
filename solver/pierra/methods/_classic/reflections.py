"""Variations on Douglas-Rachford that find some common point: the nearest if all are affine."""

import math
from typing import ClassVar, Self

import numpy as np

from pierra._base.arrays import as_number, norm
from pierra._problem.problem import Problem
from pierra.methods._classic.alternating import AbstractRelaxedPair
from pierra.methods._classic.iteration import (
    AbstractIteration,
    AbstractIterative,
    AbstractPair,
    Evaluation,
    all_affine,
)
from pierra.methods._classic.maps import RelaxedPair
from pierra.methods._classic.plain_space import PlainSpace
from pierra.methods._classic.space import AbstractSpace
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context

# Below this squared sine a triangle's area is mostly rounding, and so is its circumcentre.
_FLAT = 1e-13

_Member = tuple[int, int]  # a term's position, and a row of it or else 0


class _ReflectionSweep(AbstractIteration):
    """Douglas-Rachford steps on pairs of sets in turn. The answer is the shadow on the first."""

    space: PlainSpace

    def __init__(self, space: PlainSpace, anchored: bool) -> None:
        self.space, self._anchored = space, anchored
        self._filled = [k for k, (term, _) in enumerate(space.terms) if term.block.members]

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        space = self.space
        if not self._filled:
            return Evaluation(0 * x, x, 0.0, 0.0)
        swept, worst = space.writable(x), float(any(term.has_empty_row for term, _ in space.terms))
        anchor, last = (self._filled[0], 0), None
        for position in self._filled:
            term, part = space.terms[position]
            if last is not None and self._anchored:
                worst = max(worst, self._reflect_each(swept, anchor, position))
                continue
            if last is not None:
                worst = max(worst, self._reflect(swept, last, (position, 0))[0])
            worst = max(worst, term.reflect(swept.common, swept.dual[part], self._anchored))
            space.projections += 2 * (term.block.members - 1)
            last = position, term.block.members - 1
        if last is not None and not self._anchored:
            worst = max(worst, self._reflect(swept, last, anchor)[0])
        shadow = space.writable(swept)
        self._project(shadow, anchor, shadow)
        step = space.swept(swept) - x
        violation = max(worst, norm(step.common))
        return Evaluation(step, space.swept(shadow), violation, violation)

    def _project(self, x: Vector, member: _Member, moved: Vector) -> bool:
        """Move `moved` by the step from x to its projection. True if there was none."""
        term, part = self.space.terms[member[0]]
        excess = term.excess(member[1], x.common)
        term.move(member[1], excess, moved.common, moved.dual[part])
        self.space.projections += 1
        return not excess.any()

    def _reflect(self, x: Vector, first: _Member, second: _Member) -> tuple[float, bool]:
        """One step. Gives its length, and whether it ended in the first set."""
        before = x.common.copy()
        self._project(x, first, x)
        in_first = self._project(Vector(2 * x.common - before), second, x)
        return norm(x.common - before), in_first

    def _reflect_each(self, x: Vector, anchor: _Member, position: int) -> float:
        term, row, worst = self.space.terms[position][0], 0, 0.0
        while row < term.block.members:
            length, in_anchor = self._reflect(x, anchor, (position, row))
            worst, row = max(worst, length), row + 1
            if in_anchor:
                # A point of the anchor set is fixed by each row that it satisfies: skip those.
                skipped = term.next_violated(x.common, row) - row
                self.space.projections += skipped
                row += skipped
        return worst


class _AbstractReflectionSweep(AbstractIterative[None]):
    anchored: ClassVar[bool]

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        self.require_affine_for_nearest(problem)
        return self

    def iteration(self, context: Context) -> AbstractIteration:
        return _ReflectionSweep(PlainSpace(context), self.anchored)


class CyclicDouglasRachford(_AbstractReflectionSweep, kind="cyclic-douglas-rachford"):
    """A Douglas-Rachford step on each set and the next, round the ring (Borwein and Tam, 2014)."""

    anchored = False


class AnchoredDouglasRachford(_AbstractReflectionSweep, kind="anchored-douglas-rachford"):
    """A Douglas-Rachford step on the first set and each other (Bauschke, Noll and Phan, 2015)."""

    anchored = True


class _RelaxedReflections(RelaxedPair):
    def __init__(self, space: AbstractSpace, beta: float) -> None:
        super().__init__(space, 0.5, 2.0, 2.0)
        self._beta = beta

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        found = super().finish(x, head)
        found.step = (head - x).toward(found.step, self._beta)
        return found


class RAAR(AbstractRelaxedPair[None], kind="raar"):
    """Relaxed averaged alternating reflections (Luke, 2005). They stay bounded on disjoint sets.

    Args:
        beta: The share of the Douglas-Rachford step; the rest goes to the first projection.
    """

    def __init__(self, beta: float = 0.9) -> None:
        self.beta = as_number(beta, "raar: beta", above=0, below=1)

    def iteration(self, context: Context) -> AbstractIteration:
        return _RelaxedReflections(self.space(context), self.beta)


class _Circumcentre(AbstractIteration):
    def finish(self, x: Vector, head: Vector) -> Evaluation:
        space = self.space
        if space.lifted:
            # From the diagonal, with the sets first, the centre is on the diagonal again.
            nearest, violation = space.second(x, x.common)
            first, second = x - nearest, x - space.first(nearest)
            (square, _), (_, along) = space.gram(first, second)
            extrapolation = square / along if along > _FLAT * square else 1.0
            return Evaluation(-extrapolation * second, x, violation, violation)
        shadow = space.first(x)
        reflection = 2 * shadow - x
        nearest, violation = space.second(reflection, shadow.common)
        first, second = x - shadow, reflection - nearest
        weights = _centre_weights(space.gram(first, second))
        return Evaluation(-weights[0] * first - weights[1] * second, shadow, violation, violation)


def _centre_weights(gram: np.ndarray) -> tuple[float, float]:
    """The (s, t) for which x - s p - t q is equally far from x, x - 2p and x - 2p - 2q."""
    (first, overlap), (_, second) = gram.tolist()
    area = first * second - overlap**2
    if not (area > _FLAT * first * second and math.isfinite(area)):
        return 1.0, 1.0  # the plain Douglas-Rachford step
    far = 2 * overlap + second
    return (first * second - overlap * far) / area, first * (far - overlap) / area


class CircumcentredDouglasRachford(AbstractPair[None], kind="circumcentred-douglas-rachford"):
    """Move to the circumcentre of a point and its two reflections (Behling et al., 2018).

    That needs two affine sets. Other problems go to the product space (Behling et al., 2021),
    where the step is Pierra's extrapolation.
    """

    averaged = False

    def prepare(self, problem: Problem) -> Self:
        self.require_affine_for_nearest(problem)
        return self.in_space_for(problem, lift=not all_affine(problem))

    def iteration(self, context: Context) -> AbstractIteration:
        return _Circumcentre(self.space(context))
