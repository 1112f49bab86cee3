"""The maps made of relaxed projections, which many methods share."""

from collections.abc import Sequence

from pierra._base.arrays import norm
from pierra.methods._classic.iteration import AbstractIteration, Evaluation
from pierra.methods._classic.plain_space import PlainSpace, has_affine_prox
from pierra.methods._classic.product_space import ProductSpace
from pierra.methods._classic.space import AbstractSpace
from pierra.methods._classic.sweepers import AbstractSweeper
from pierra.methods._classic.vectors import Vector


class RelaxedPair(AbstractIteration):
    """x + alpha (Sx - x), where S is two relaxed projections. The answer is the first projection.

    Relaxations of 1 make alternating projections, and of 2 Douglas-Rachford.
    """

    def __init__(self, space: AbstractSpace, alpha: float, first: float, second: float) -> None:
        self.space, self.alpha, self.first, self.second = space, alpha, first, second
        self.head_is_affine = space.first_is_affine

    def head(self, x: Vector) -> Vector:
        return self.space.first(x)

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        relaxed = x.toward(head, self.first)
        nearest, violation = self.space.second(relaxed, head.common)
        step = self.alpha * (relaxed.toward(nearest, self.second) - x)
        return Evaluation(step, head, violation, violation)


class RelaxedSweep(AbstractIteration):
    """x + alpha (Sx - x), where S is a relaxed projection on each set in turn. The answer is Sx."""

    space: PlainSpace

    def __init__(
        self, space: PlainSpace, alpha: float = 1.0, relaxations: Sequence[float] = ()
    ) -> None:
        self.space, self._alpha = space, alpha
        steps = list(zip(space.terms, relaxations or [1.0] * len(space.terms), strict=True))
        affine = [has_affine_prox(part.term) for part in space.term_slices]
        # The head is the leading affine sets. It never takes the last set, because only `finish`
        # measures a distance.
        leading = [*affine[:-1], False].index(False)
        self._head, self._tail = steps[:leading], steps[leading:]
        self.head_is_affine = leading > 0

    def head(self, x: Vector) -> Vector:
        return self._sweep(x, self._head)[0] if self._head else x

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        swept, worst = self._sweep(head, self._tail)
        violation = max(worst, norm(head.common - x.common))
        return Evaluation(self._alpha * (swept - x), swept, violation, violation)

    def _sweep(
        self, x: Vector, steps: Sequence[tuple[tuple[AbstractSweeper, slice], float]]
    ) -> tuple[Vector, float]:
        x, worst = self.space.writable(x), 0.0
        for (term, part), relaxation in steps:
            worst = max(worst, term.relax(x.common, x.dual[part], relaxation))
            self.space.projections += term.block.members
        return self.space.swept(x), worst


class Simultaneous(AbstractIteration):
    """The weighted mean of all projections. The answer is x."""

    space: ProductSpace

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        mean, violation = self.space.average(x)
        return Evaluation(mean - x, x, violation, violation)
