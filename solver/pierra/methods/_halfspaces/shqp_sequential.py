"""The forms of SHQP (Pang, 2015) that visit the sets in turn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, norm
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._halfspaces.cuts import Cuts, most_cuts, supporting_cuts
from pierra.methods._halfspaces.shqp import require_any_point


@dataclass
class _State(Record, kind="shqp-sequential"):
    x: FloatArray


class _AbstractSequential(AbstractMethod[_State]):
    def prepare(self, problem: Problem) -> Self:
        require_any_point(self, problem)
        return self

    def start(self, context: Context) -> _State:
        return _State(context.first_point())


class SweepSHQP(_AbstractSequential, kind="shqp-sweep"):
    """Visit each set, and project on all the cuts of the sweep so far (Pang, 2015).

    A manifold's cut is a hyperplane. The violated rows of a polyhedron give their cuts together.
    """

    def step(self, context: Context, state: _State) -> Report:
        x = first = state.x
        cuts, most, worst = Cuts.none(x.size), most_cuts(x.size), 0.0
        for term_slice in context._term_slices:
            found = supporting_cuts([term_slice], x, most)
            worst = max(worst, found.worst)
            if not len(found.cuts):
                continue
            cuts = Cuts.joined([cuts, found.cuts]).take(slice(-most, None))
            moved, dual = cuts.project(x, hyperplanes=True)
            if not dual.solved:
                cuts, moved = found.cuts, x - found.gradient / term_slice.members
            x = moved
        state.x = x
        return Report(x, worst, worst, stuck=np.array_equal(x, first))


class TwoStepSHQP(_AbstractSequential, kind="shqp-two-step"):
    """Project on one of two sets, then on the other, then on both halfspaces (Pang, 2015)."""

    def prepare(self, problem: Problem) -> Self:
        super().prepare(problem)
        if len(problem.sets) != 2:
            self.refuse(f"takes two sets, not {len(problem.sets)}", "shqp-sweep")
        return self

    def step(self, context: Context, state: _State) -> Report:
        start = state.x
        first = _projected(context._term_slices[0], start)
        state.x = second = _projected(context._term_slices[1], first)
        normal, move = start - first, second - first
        if (overlap := normal @ move) > 0:
            along = normal - overlap / (move @ move) * move
            # Slide along the second boundary to the first, unless they are parallel to rounding.
            if norm(along) > ROUNDING * norm(start) * (1 + norm(normal) / norm(move)):
                state.x = second - overlap / (along @ along) * along
        return Report(second, norm(move), norm(move), projections=2)


def _projected(term_slice: TermSlice, x: FloatArray) -> FloatArray:
    own, nearest = term_slice.own(x), x.copy()
    term_slice.add_to(nearest, term_slice.prox(own) - own)
    return nearest
