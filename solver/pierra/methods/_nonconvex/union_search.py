"""What `auto` races on an affine set and a union of cones, beside MAP and MAP-LS."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.map_ls import MAPLS, Visits
from pierra.methods._nonconvex.misfit import nearest_on, square_solver
from pierra.methods._nonconvex.pdmc import MAP, Pair, pair_of, report_of
from pierra.methods._nonconvex.race import Race
from pierra.sets._affine import Affine
from pierra.sets._unions import AbstractFlatUnion, Complementarity, Sparse

_MOST_IDLE_NEWTON_STEPS = 20  # Newton's steps are not monotone, but converge in few if at all
_SWEEPS_PER_SOLVE = 30  # roughly the cost of a factorisation, in sweeps of projections
_ROUNDS_PER_SOLVE = 100  # so that solves take a small share of the time of `Reflections`
# A solve replaces the Douglas-Rachford iterate, and so discards its progress, only if it cuts the
# residual by this factor.
_LEAST_REDUCTION = 1e-3


def race_on_pieces(problem: Problem) -> Race | None:
    """The race for a problem of this form, the likeliest quick win first; else None."""
    affine = [term for term in problem.sets if isinstance(term, Affine) and term.on is None]
    unions = [t for t in problem.sets if isinstance(t, AbstractFlatUnion) and t.on is None]
    if not (len(problem.sets) == 2 and affine and unions and problem.weights is None):
        return None
    methods: list[AbstractMethod[Any]] = [
        MAP(extrapolate=True, identify=True),
        MAPLS(),
        Reflections(),
    ]
    if 2 * len(affine[0].b) == problem.size and not isinstance(unions[0], Sparse):
        if isinstance(unions[0], Complementarity):
            methods.insert(2, MonotoneReflections())
        # Newton's steps are long, so they come last if the answer should be near a point.
        methods.insert(0 if problem.nearest_to is None else len(methods), PieceNewton())
    # Other starts are seldom needed, so they wait until each method has tried the first.
    return Race(methods, head_start=20_000)


@dataclass
class _NewtonState(Record, kind="piece-newton", stored_as={"on_affine": "guide"}):
    on_affine: FloatArray  # the point whose nearest piece is solved on next
    visits: Visits = field(default_factory=Visits)
    lowest: float = math.inf
    idle: int = 0  # steps since the misfit was last at its lowest


class PieceNewton(AbstractMethod[_NewtonState]):
    """Solve the system on the span of the nearest piece, again and again.

    On a square system this is the generalised Newton method (Mangasarian, 2009).
    """

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return _SWEEPS_PER_SOLVE * sweep_seconds

    def _name_in(self, state: _NewtonState) -> str:
        return "piece-newton"

    def start(self, context: Context) -> _NewtonState:
        w = context.first_point()
        return _NewtonState(w - pair_of(context).smooth.at(w)[1])

    def step(self, context: Context, state: _NewtonState) -> Report:
        pair = pair_of(context)
        span = pair.span(state.on_affine, whole=True)
        least = pair.smooth.minimiser(span @ (span.T @ state.on_affine), span)
        state.on_affine = least - pair.smooth.at(least)[1]
        found = pair.projected(least)
        state.idle = 0 if found.misfit < state.lowest else state.idle + 1
        state.lowest = min(state.lowest, found.misfit)
        cycling = state.visits.revisits(span, found.misfit)
        return report_of(found, stuck=cycling or state.idle >= _MOST_IDLE_NEWTON_STEPS)


@dataclass
class _ReflectionState(Record, kind="piece-reflections"):
    z: FloatArray
    rounds: int = 0


class Reflections(AbstractMethod[_ReflectionState]):
    """Douglas-Rachford on the two sets, which escapes MAP's fixed points that are no solutions.

    It finds the right piece long before it converges, so the piece is solved now and then.
    """

    def _name_in(self, state: _ReflectionState) -> str:
        return "piece-reflections"

    def start(self, context: Context) -> _ReflectionState:
        return _ReflectionState(self._with_shadow(context.first_point()))

    def step(self, context: Context, state: _ReflectionState) -> Report:
        pair = pair_of(context)
        shadow = nearest_on(pair.second, state.z)
        move = self._move(context, pair, shadow, state.z)
        # The shadow plus the move lies on the affine set.
        state.z, state.rounds, gap = state.z + move, state.rounds + 1, norm(move)
        if state.rounds % _ROUNDS_PER_SOLVE == 0:
            candidate = pair.projected(pair.smooth.minimiser(shadow, pair.span(shadow, whole=True)))
            if candidate.misfit < _LEAST_REDUCTION * gap:
                state.z = self._with_shadow(candidate.w)
                return report_of(candidate, stuck=False)
        return Report(shadow, gap, gap)

    def _with_shadow(self, w: FloatArray) -> FloatArray:
        """A state whose shadow is w, if w is on the union."""
        return w

    def _move(self, context: Context, pair: Pair, shadow: FloatArray, z: FloatArray) -> FloatArray:
        return shadow - z - pair.smooth.at(2 * shadow - z)[1]


class MonotoneReflections(Reflections):
    """`Reflections` with an oblique projection, along (d, -d), for square complementarity.

    It converges on every solvable problem with x'Mx >= 0 (Lions and Mercier, 1979), where the
    orthogonal projections can be trapped if M is singular.
    """

    def _name_in(self, state: _ReflectionState) -> str:
        return "monotone-reflections"

    def _with_shadow(self, w: FloatArray) -> FloatArray:
        u, v = w.reshape(2, -1)
        return np.concatenate([u - v, v - u])

    def _move(self, context: Context, pair: Pair, shadow: FloatArray, z: FloatArray) -> FloatArray:
        system = pair.smooth.term_slice.term
        assert isinstance(system, Affine)
        if "resolvent" not in context.cache:
            half = len(system.b)
            context.cache["resolvent"] = square_solver(system.A[:, :half] - system.A[:, half:])
        solve: Callable[[FloatArray], FloatArray] | None = context.cache["resolvent"]
        if solve is None:
            raise np.linalg.LinAlgError("the system has no resolvent")
        change = solve(system.b - system.A @ shadow)
        return np.concatenate([change, -change])
