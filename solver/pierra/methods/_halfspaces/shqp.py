"""Supporting halfspaces and quadratic programming (Pang, 2015), with cuts made in parallel."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, as_count, as_flag, as_number
from pierra._base.description import hint
from pierra._base.errors import InputError
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra._verdict.findings import needs_normals
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._halfspaces.cuts import Cuts, SupportingCuts, most_cuts, supporting_cuts
from pierra.methods._halfspaces.shqp_nearest import NearestSHQP

_SAFEGUARDS = ("average", "backtrack", "drop", "none")
# Each halving costs a round of projections, so after four the averaged step is taken instead.
_SHORTEST_STEP = 1 / 16
# Beside a much deeper cut, a shallow one adds nothing but the rounding in its direction.
_SHALLOW = 1e-9


@dataclass
class _State(Record, kind="shqp", stored_as={"made_at": "births"}):
    x: FloatArray  # the trial point, which the next round projects
    cuts: Cuts
    made_at: FloatArray  # the iteration that made each cut
    base: FloatArray  # the last point accepted
    average: FloatArray  # the mean of its projections
    merit: float = math.inf  # its sum of squared distances; infinite to accept x whatever it is
    step: float = 1.0  # the fraction of the QP's step that backtracking has left
    iterations: int = 0


class _AbstractSHQP(AbstractMethod[_State]):
    """Cut at x, add some earlier cuts, and project x on the intersection of them all."""

    parallel = True
    _hyperplanes = False

    def __init__(self, memory: int, relaxation: float, safeguard: str) -> None:
        self.memory = as_count(memory, f"{self.kind}: memory")
        self.relaxation = as_number(relaxation, f"{self.kind}: relaxation", least=0, below=1)
        if not isinstance(safeguard, str) or safeguard not in _SAFEGUARDS:
            advice = hint(safeguard, _SAFEGUARDS)
            raise InputError(f"{self.kind}: there is no safeguard {safeguard!r}; {advice}")
        self.safeguard = safeguard

    def _cuts_per_round(self, size: int) -> int:
        return most_cuts(size)

    def _retained(self, state: _State, fresh: Cuts) -> BoolArray:
        return state.made_at >= state.iterations - self.memory

    def start(self, context: Context) -> _State:
        x = context.first_point()
        return _State(x, Cuts.none(x.size), np.zeros(0), x, x)

    def step(self, context: Context, state: _State) -> Report:
        x, most = state.x, self._cuts_per_round(state.x.size)
        replies: list[SupportingCuts] = context._shards.map(_cuts, x, most)
        merit, worst = sum(r.squares for r in replies), max(r.worst for r in replies)
        if merit >= state.merit:
            self._fall_back(state)
            return Report(x, worst, worst)
        # For convex sets a step that raises the merit still comes nearer to every solution.
        guarded = self.safeguard != "none" and not context.problem.convex
        state.base, state.merit, state.step = x, merit if guarded else math.inf, 1.0
        gradient = context._shards.total(reply.gradient for reply in replies)
        state.average = x - gradient / max(context.set_count, 1)
        fresh = Cuts.joined([reply.cuts for reply in replies]).deepest(most)
        fresh = fresh.take(fresh.depths > _SHALLOW * worst)
        fresh.offsets = fresh.offsets + self.relaxation * fresh.depths
        state.iterations += 1
        old = np.flatnonzero(self._retained(state, fresh))[-most_cuts(x.size) :]
        state.cuts = Cuts.joined([state.cuts.take(old), fresh])
        state.made_at = np.append(state.made_at[old], np.full(len(fresh), state.iterations))
        self._move(state)
        return Report(x, worst, worst, stuck=np.array_equal(state.x, x))

    def _move(self, state: _State) -> None:
        """Project on the cuts, dropping the oldest while their intersection is empty."""
        while True:
            state.x, dual = state.cuts.project(state.base, self._hyperplanes)
            if dual.solved:
                return
            if not _drop_oldest(state):
                state.x, state.merit = state.average, math.inf
                return

    def _fall_back(self, state: _State) -> None:
        state.step /= 2
        if self.safeguard == "drop" and _drop_oldest(state):
            self._move(state)
        elif self.safeguard != "drop" and state.step >= _SHORTEST_STEP:
            state.x = (state.x + (state.average if self.safeguard == "average" else state.base)) / 2
        else:
            # The averaged step never raises the merit.
            state.x, state.merit = state.average, math.inf


class SHQP(_AbstractSHQP, kind="shqp"):
    """Mass projection: every set gives a cut, and one QP replaces the mean (Pang, 2015).

    On smooth boundaries and hypersurfaces it is Newton's method. For the nearest point of convex
    sets it projects that point on the cuts instead, and the parameters have no effect.

    Args:
        memory: Also keep the cuts of this many earlier rounds. Without memory a manifold's cut is
            a hyperplane; with it every cut is a halfspace.
        keep_cuts: Without memory, a set that contains the point keeps its last cut.
        relaxation: Move each cut back by this fraction of its depth, for nonconvex sets.
        safeguard: What to do when, on nonconvex sets, a step raises the sum of squared distances.
            "average" backtracks towards the mean of the projections, "backtrack" towards the last
            point, and "drop" forgets the oldest cuts; each ends at that mean. "none" goes on.
    """

    def __init__(
        self,
        memory: int = 0,
        keep_cuts: bool = True,
        relaxation: float = 0.0,
        safeguard: str = "average",
    ) -> None:
        super().__init__(memory, relaxation, safeguard)
        self.keep_cuts = as_flag(keep_cuts, "shqp: keep_cuts")
        # With memory, two hyperplanes of one curved manifold would exclude the solution.
        self._hyperplanes = self.memory == 0

    def prepare(self, problem: Problem) -> AbstractMethod[Any]:
        self._require_projections(problem)
        if not needs_normals(problem):
            return self
        self._require_unweighted(problem)
        return NearestSHQP()

    def _retained(self, state: _State, fresh: Cuts) -> BoolArray:
        if self.memory == 0 and self.keep_cuts:
            return ~state.cuts.shares_a_set_with(fresh)
        return super()._retained(state, fresh)


class FarthestSHQP(_AbstractSHQP, kind="shqp-farthest"):
    """Project on the farthest set's halfspace and on the last few before it (Pang, 2015).

    Args:
        memory: How many earlier halfspaces to keep.
        relaxation: Move each back by this fraction of its depth. Nonconvex sets may need that; it
            limits convergence to a linear rate of about this factor.
        safeguard: As for `SHQP`.
    """

    def __init__(self, memory: int = 5, relaxation: float = 0.0, safeguard: str = "none") -> None:
        super().__init__(memory, relaxation, safeguard)

    def prepare(self, problem: Problem) -> Self:
        require_any_point(self, problem)
        return self

    def _cuts_per_round(self, size: int) -> int:
        return 1


def require_any_point(method: AbstractMethod[Any], problem: Problem) -> None:
    method._require_projections(problem)
    if needs_normals(problem):
        method._require_unweighted(problem)
        method.refuse("finds any common point, not the nearest", "shqp")


def _drop_oldest(state: _State) -> bool:
    """Forget the cuts of the earliest iteration, unless that is the present one."""
    if not state.made_at.size or state.made_at[0] == state.iterations:
        return False
    later = state.made_at > state.made_at[0]
    state.cuts, state.made_at = state.cuts.take(later), state.made_at[later]
    return True


def _cuts(shard: Shard, x: FloatArray, most: int) -> SupportingCuts:
    found = supporting_cuts(shard.term_slices, x, most)
    found.gradient = shard.partial(found.gradient)
    return found
