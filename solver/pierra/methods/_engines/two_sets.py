"""The engines for the nearest point of two sets, which need no product space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice
from pierra.methods._acceleration.adaptive_penalty import AdaptivePenalty
from pierra.methods._acceleration.anderson import Anderson, Secants
from pierra.methods._acceleration.lbfgs import QuasiNewton
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.misfit import nearest_on
from pierra.sets import AbstractSet, Box, FixedEntries


def two_set_engines(problem: Problem) -> list[AbstractMethod]:
    """Those that fit the problem, best first."""
    return [engine for engine in (DualLBFGS(), TwoSetAnderson()) if engine.fits(problem)]


def _is_pair(problem: Problem) -> bool:
    return (
        problem.nearest_to is not None
        and len(problem.sets) == 2
        and all(isinstance(term, AbstractSet) and term.convex for term in problem.sets)
        and all(term._has_closed_form for term in problem.sets)
    )


def _is_entrywise(term: object) -> bool:
    return isinstance(term, Box | FixedEntries)


def _normal(term_slice: TermSlice, vector: FloatArray, point: FloatArray) -> Normal:
    return Normal(term_slice.index, term_slice.own(vector), term_slice.own(point))


def _first_multipliers(context: Context, term_slice: TermSlice) -> FloatArray:
    total = np.zeros(context.problem.size)
    for normal in context._warm_normals:
        if normal.set_index == term_slice.index:
            term_slice.add_to(total, normal.vector)
    return total


@dataclass
class _DualState(Record, kind="dual-lbfgs"):
    search: QuasiNewton
    multipliers: FloatArray
    x: FloatArray


class DualLBFGS(AbstractMethod[_DualState], kind="dual-lbfgs"):
    """L-BFGS on the dual of the nearest point of a convex and an affine set (Malick, 2004).

    A round is one projection on each. For a correlation matrix, that is one eigendecomposition.
    """

    patience = 60
    least_gain = 0.5

    def fits(self, problem: Problem) -> bool:
        has_affine = any(getattr(term, "affine", False) for term in problem.sets)
        return _is_pair(problem) and problem.weights is None and has_affine

    def prepare(self, problem: Problem) -> AbstractMethod[_DualState]:
        if not self.fits(problem):
            self.refuse("finds the unweighted nearest point of one convex and one affine set")
        return self

    def start(self, context: Context) -> _DualState:
        _, affine = self._roles(context)
        multipliers = _first_multipliers(context, affine)
        if multipliers.any():
            # A warm start's multipliers may belong to another affine set.
            base = nearest_on(affine, np.zeros_like(multipliers))
            multipliers = base + multipliers - nearest_on(affine, base + multipliers)
        search = QuasiNewton(multipliers[self._coordinates(context)], memory=20)
        return _DualState(search, multipliers, context.first_point())

    def step(self, context: Context, state: _DualState) -> Report:
        convex, affine = self._roles(context)
        target, coordinates = context.target, self._coordinates(context)
        assert target is not None
        state.multipliers = np.zeros(target.size)
        state.multipliers[coordinates] = trial = state.search.trial
        x = state.x = nearest_on(convex, target - state.multipliers)
        excess, offset = (x - nearest_on(affine, x))[coordinates], x - target
        state.search.update(-float(offset @ offset / 2 + trial @ excess), -excess)
        violation = norm(excess)
        # Multipliers that outgrow the data by this much are on their way to infinity.
        diverges = ROUNDING * 1e8 * norm(trial) > norm(x) + norm(offset)
        stuck = state.search.stuck or diverges
        return Report(x, violation, violation, stuck=stuck, suspects_conflict=stuck)

    def normals(self, context: Context, state: _DualState) -> Sequence[Normal]:
        convex, affine = self._roles(context)
        assert context.target is not None
        return [
            _normal(convex, context.target - state.multipliers - state.x, state.x),
            _normal(affine, state.multipliers, nearest_on(affine, state.x)),
        ]

    def _roles(self, context: Context) -> list[TermSlice]:
        return sorted(context._term_slices, key=lambda part: getattr(part.term, "affine", False))

    def _coordinates(self, context: Context) -> np.ndarray | slice:
        """The variables in which the affine set's normals can be nonzero."""
        term = self._roles(context)[1].term
        own = term.positions if isinstance(term, FixedEntries) else slice(None)
        return own if term.on is None else term.on.ravel()[own]


@dataclass
class _State(Record, kind="two-set-anderson"):
    secants: Secants
    anderson: Anderson
    penalty: AdaptivePenalty
    x: FloatArray  # in the second set
    normal: FloatArray  # of the second set, at x
    partner: FloatArray  # in the first set
    partner_normal: FloatArray
    reviewed: tuple[FloatArray, FloatArray]


class TwoSetAnderson(AbstractMethod[_State], kind="two-set-anderson"):
    """Douglas-Rachford between two convex sets, with Anderson steps and an adaptive penalty.

    With weights, one set must be a box or fixed entries, whose projection they do not change.
    """

    patience = 2000
    least_gain = 0.5

    def fits(self, problem: Problem) -> bool:
        return _is_pair(problem) and (
            problem.weights is None or any(map(_is_entrywise, problem.sets))
        )

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
        if not self.fits(problem):
            self.refuse("finds the nearest point of two convex sets; with weights, one is a box")
        return self

    def start(self, context: Context) -> _State:
        x, penalty = context.first_point(), AdaptivePenalty.for_weights(context.weights)
        normal = _first_multipliers(context, self._roles(context)[1])
        secants = Secants.at(x + normal / penalty.value)
        return _State(
            secants, Anderson(guards_drift=True), penalty, x, normal, x, normal, (x, normal)
        )

    def step(self, context: Context, state: _State) -> Report:
        first, second = self._roles(context)
        weights, move, penalty = context.weights, state.anderson.move, state.penalty.value
        assert context.target is not None
        rescale, review = state.penalty.begin_round()
        point = state.secants.point(move) if rescale == 1 else state.x + state.normal / penalty
        x = state.x = nearest_on(second, point)
        state.normal = penalty * (point - x)
        blend = x + (weights * (context.target - x) - state.normal) / (weights + penalty)
        state.partner = nearest_on(first, blend)
        state.partner_normal = (weights + penalty) * (blend - state.partner)
        gap = state.partner - x
        accepted = state.anderson.update(state.secants.record(move, point, point + gap))
        if review:
            primal, dual = norm(x - state.reviewed[0]), norm(state.normal - state.reviewed[1])
            state.reviewed = (x, state.normal)
            if accepted and state.penalty.review(primal**2, dual**2):
                state.anderson.restart()
        return Report(x, norm(gap), norm(gap * (1 + penalty / weights)))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        first, second = self._roles(context)
        return [
            _normal(first, state.partner_normal, state.partner),
            _normal(second, state.normal, state.x),
        ]

    def _roles(self, context: Context) -> list[TermSlice]:
        return sorted(context._term_slices, key=lambda part: not _is_entrywise(part.term))
