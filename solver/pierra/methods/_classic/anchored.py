"""Haugazeau's and Halpern's methods: any map's fixed point nearest to the first iterate.

Each iterate is the anchor minus a nonnegative combination of earlier projection steps, so its dual
part holds the normals that certify it. Their errors fall only like 1 / rounds.
"""

from typing import Self

from pierra._base.arrays import norm
from pierra._problem.problem import Problem
from pierra.kernels._sweeps import haugazeau_weights
from pierra.methods._base import Report
from pierra.methods._classic.iteration import (
    AbstractIteration,
    AbstractIterative,
    AbstractPair,
    Evaluation,
    Iterate,
    Memory,
)
from pierra.methods._classic.maps import RelaxedPair, RelaxedSweep, Simultaneous
from pierra.methods._classic.plain_space import PlainSpace
from pierra.methods._classic.product_space import ProductSpace
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context

# On disjoint sets Haugazeau's iterates diverge. They are stopped at this multiple of the first
# round's distances, before the rounding error of so large a point could hide the gap.
_FARTHEST = 1e6


class AbstractNearest(AbstractIterative[Memory]):
    """A method for the unweighted nearest point of sets that can be projected on."""

    averaged = False

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        self._require_unweighted(problem)
        return self


class _AbstractHaugazeau(AbstractNearest[float]):
    """The state's memory is the farthest that an iterate may go from the anchor."""

    def step(self, context: Context, state: Iterate[float]) -> Report:
        report = super().step(context, state)
        if state.memory is None:
            state.memory = _FARTHEST * (report.violation + norm(report.x - state.origin))
        elif not norm(state.x.common - state.origin) <= state.memory:
            report.stuck = True
        return report

    def advance(self, iteration: AbstractIteration, state: Iterate[float]) -> Evaluation:
        space, anchor = iteration.space, Vector(state.origin)
        found = iteration.evaluate(state.x)
        offset = anchor - state.x
        (square, overlap), (_, move) = space.gram(offset, found.step).tolist()
        keep, gain = haugazeau_weights(square, -overlap, move)
        # As an update of x, not of the anchor, so that a short step is not lost to cancellation.
        moved = state.x + (1 - keep) * offset + gain * found.step
        state.x, state.answer = space.keep(moved, found.answer)
        return found


class Haugazeau(_AbstractHaugazeau, kind="haugazeau"):
    """For each set in turn, project the target on two halfspaces (Haugazeau, 1968)."""

    def iteration(self, context: Context) -> AbstractIteration:
        return RelaxedSweep(PlainSpace(context))

    def advance(self, iteration: AbstractIteration, state: Iterate[float]) -> Evaluation:
        space, anchor = iteration.space, state.origin
        assert isinstance(space, PlainSpace)
        offset, dual, worst = anchor - state.x.common, space.writable(state.x).dual, 0.0
        for term, part in space.terms:
            distance, keep = term.cut(anchor, offset, dual[part])
            if keep != 1 and space.keeps_duals:
                dual[: part.start] *= keep
                dual[part.stop :] *= keep
            worst = max(worst, distance)
            space.projections += term.block.members
        before = state.x
        state.x = state.answer = space.swept(Vector(anchor - offset, dual=dual))
        return Evaluation(state.x - before, state.answer, worst, worst)


class ParallelHaugazeau(_AbstractHaugazeau, kind="parallel-haugazeau"):
    """Haugazeau's method on the mean of all projections (Combettes, 2000)."""

    parallel = True

    def iteration(self, context: Context) -> AbstractIteration:
        return Simultaneous(ProductSpace(context))


class HAAR(_AbstractHaugazeau, AbstractPair[float], kind="haar"):
    """Haugazeau's method on the Douglas-Rachford map (Bauschke, Combettes and Luke, 2006)."""

    def prepare(self, problem: Problem) -> Self:
        super().prepare(problem)
        return self.in_space_for(problem)

    def iteration(self, context: Context) -> AbstractIteration:
        return RelaxedPair(self.space(context), 0.5, 2.0, 2.0)


class Halpern(AbstractNearest[None], kind="halpern"):
    """A sweep of projections, then a step 1 / (k + 2) back to the target (Halpern, 1967)."""

    def iteration(self, context: Context) -> AbstractIteration:
        return RelaxedSweep(PlainSpace(context))

    def advance(self, iteration: AbstractIteration, state: Iterate[None]) -> Evaluation:
        found = iteration.evaluate(state.x)
        moved = (state.x + found.step).toward(Vector(state.origin), 1 / (state.rounds + 2))
        state.x, state.answer = iteration.space.keep(moved, state.x)
        return found


class ParallelHalpern(Halpern, kind="parallel-halpern"):
    """Halpern's method on the mean of all projections."""

    parallel = True

    def iteration(self, context: Context) -> AbstractIteration:
        return Simultaneous(ProductSpace(context))
