"""Dykstra's method, one set after another."""

from pierra._base.arrays import norm
from pierra.methods._classic.anchored import AbstractNearest
from pierra.methods._classic.iteration import AbstractIteration, Evaluation, Iterate
from pierra.methods._classic.plain_space import PlainSpace
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context


class _CorrectedSweep(AbstractIteration):
    """For each set in turn, x, p = P(x + p), x + p - P(x + p). The corrections p are `x.dual`."""

    space: PlainSpace

    def start(self) -> Vector:
        space = self.space
        x = space.writable(super().start())
        if space.keeps_duals and (normals := space.context._warm_normals):
            x.dual = space.dual_of(normals)
            for term, part in space.terms:
                term.block.add_adjoint(x.common, -x.dual[part])
        return x

    def finish(self, x: Vector, head: Vector) -> Evaluation:
        swept, worst = self.space.writable(x), 0.0
        for term, part in self.space.terms:
            worst = max(worst, term.correct(swept.common, swept.dual[part]))
            self.space.projections += term.block.members
        step = Vector(swept.common - x.common)
        return Evaluation(step, swept, worst, max(worst, norm(step.common)))


class CyclicDykstra(AbstractNearest[None], kind="cyclic-dykstra"):
    """Cyclic projections with a correction for each set (Boyle and Dykstra, 1986).

    It finds the nearest point of any convex sets that meet. On rows it is Hildreth's method.
    """

    def iteration(self, context: Context) -> AbstractIteration:
        return _CorrectedSweep(PlainSpace(context))

    def advance(self, iteration: AbstractIteration, state: Iterate[None]) -> Evaluation:
        found = iteration.evaluate(state.x)
        state.x = state.answer = found.answer
        return found
