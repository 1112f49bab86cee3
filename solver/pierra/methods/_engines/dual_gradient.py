"""The engine for the nearest point of a few simple sets, some of them behind a sparse map.

One set C is kept in the primal, and each other set {x : K x in S} gets multipliers y. The dual is
smooth but for the support functions of the S, so a proximal gradient step is

    x = P_C(z - W^-1 sum K'y),    v = Kx + u,    u <- v - P_S(v),    where y = step * u.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import EPSILON, ROUNDING, FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.misfit import nearest_on
from pierra.sets._balls import Ball
from pierra.sets._entries import Entrywise
from pierra.sets._preimage import Preimage

# Steps with full momentum are stable up to 4/3 of the inverse Lipschitz constant.
_STEP = 1.3
# A set with no map is well conditioned, so it takes this much of the step beside one with a map.
_PLAIN_SHARE = 0.25
# The distance to a preimage exceeds the gap in the image by a factor that, like the rounds taken,
# grows with the map's condition number. Allowing for it spares tests of x that would fail.
_ROUNDS_PER_MAGNIFICATION = 50
# Where the gap falls slowly, that allowance may add only a quarter more rounds.
_LONGEST_WAIT = 1.25
# Normals this many times too long take a fixed step more time than an adaptive penalty needs.
_LONG_NORMAL = 10.0
_ROUNDS_PER_REVIEW = 20  # measuring them costs a third of a round
# The sets share one step, so with more of them `anderson` needs fewer rounds.
_MOST_SETS = 4
# The least weight sets the step: at this spread it takes half as many rounds again as `anderson`.
_WIDEST_WEIGHTS = 30.0
# What it saves is work on vectors. That matters while the sets cost at most this for each entry.
_MOST_COST_PER_ENTRY = 60.0


@dataclass
class _State(Record, kind="dual-gradient"):
    x: FloatArray
    unprojected: FloatArray  # the point whose projection on the primal set is x
    # One entry for each of the other sets:
    multipliers: list[FloatArray]  # u
    extrapolated: list[FloatArray]
    points: list[FloatArray]  # at which the multipliers are normals
    rounds: int = 0
    close_at: float = math.inf  # the round in which the gap first came within the tolerance


class _DualSet:
    """A set that has multipliers.

    Attributes:
        unit_step: Its step if its map had norm 1.
        move_of: The matrix that takes u to its move of the set's own variables, -W^-1 K'y.
    """

    def __init__(self, part: TermSlice, unit_step: float, weights: FloatArray) -> None:
        self.part, self.stretch, self.unit_step = part, part.term._stretch, unit_step
        self.step = unit_step / self.stretch**2
        weights = part.own(weights).ravel()
        K = part.term.A if isinstance(part.term, Preimage) else sp.eye_array(weights.size)
        self.move_of = sp.csr_array(K.T * np.ravel(self.step) / -weights[:, None])

    def image(self, x: FloatArray) -> FloatArray:
        return self.part.term._image(self.part.own(x))

    def inner(self, first: FloatArray, second: FloatArray) -> float:
        """The inner product of two vectors in the image, in the units of the variables."""
        if isinstance(self.stretch, np.ndarray):
            return float(np.vdot(first / self.stretch, second / self.stretch))
        return float(np.vdot(first, second)) / self.stretch**2


class DualGradient(AbstractMethod[_State]):
    """Accelerated proximal gradient steps on the dual (Beck and Teboulle, 2009).

    The momentum is full, and is dropped whenever it leads uphill (Liang, Luo and Schönlieb, 2022).
    It takes about as many rounds as `anderson`, but keeps no secants, so a round is far cheaper.
    Its step is fixed, so it gives up where `anderson`'s adaptive penalty does better.
    """

    patience = 1000
    least_gain = 0.5

    @staticmethod
    def fits(problem: Problem) -> bool:
        """Whether it suits a convex problem."""
        terms, weights = problem.sets, problem.weights
        maps = [term.A for term in terms if isinstance(term, Preimage)]
        if problem.nearest_to is None or problem.has_functions or len(terms) > _MOST_SETS:
            return False
        if not maps or not all(map(sp.issparse, maps)):
            return False
        if not all(term._has_closed_form or isinstance(term, Preimage) for term in terms):
            return False
        if weights is not None and weights.max() > _WIDEST_WEIGHTS * weights.min():
            return False
        cost = sum(part.term.cost(part.shape) for part in term_slices_of(problem))
        return cost <= _MOST_COST_PER_ENTRY * (problem.size + sum(A.shape[0] for A in maps))

    @property
    def _checkpoint_name(self) -> str:
        return "dual-gradient"

    def _name_in(self, state: _State) -> str:
        return self._checkpoint_name

    def start(self, context: Context) -> _State:
        x, multipliers = context.first_point(), []
        for dual in _roles(context)[1]:
            total = np.zeros(dual.image(x).shape)
            for normal in context._warm_normals:
                if normal.set_index == dual.part.index:
                    total += normal.vector.reshape(total.shape) / dual.step
            multipliers.append(total)
        return _State(x, x, multipliers, [u.copy() for u in multipliers], list(multipliers))

    def step(self, context: Context, state: _State) -> Report:
        primal, duals = _roles(context)
        assert context.target is not None
        state.unprojected = context.target.copy()
        for dual, extrapolated in zip(duals, state.extrapolated, strict=True):
            dual.part.add_to(state.unprojected, dual.move_of @ extrapolated.ravel())
        state.x = state.unprojected if primal is None else nearest_on(primal, state.unprojected)
        square, descent, moves = 0.0, 0.0, []
        for k, dual in enumerate(duals):
            shifted = dual.image(state.x) + state.extrapolated[k]
            state.points[k] = dual.part.prox(shifted)
            new = shifted - state.points[k]
            # These overwrite the old vectors, which keeps the round within the cache.
            gap = np.subtract(new, state.extrapolated[k], out=state.extrapolated[k])
            moves.append(np.subtract(new, state.multipliers[k], out=state.multipliers[k]))
            state.multipliers[k] = new
            square += dual.inner(gap, gap)
            descent += dual.unit_step * dual.inner(gap, moves[k])
        for k, move in enumerate(moves):
            np.add(state.multipliers[k], move if descent > 0 else 0.0, out=state.extrapolated[k])
        state.rounds += 1
        violation, size = math.sqrt(square), norm(state.x)
        error = _STEP * violation
        if error <= context.tol:
            state.close_at = min(state.close_at, state.rounds)
        if state.rounds <= _LONGEST_WAIT * state.close_at:
            beyond_rounding = max(violation - ROUNDING * size, 0.0)
            error += beyond_rounding * state.rounds / _ROUNDS_PER_MAGNIFICATION
        due = state.rounds % _ROUNDS_PER_REVIEW == 0
        stuck = due and (violation <= EPSILON * size or _has_long_normals(context, state))
        return Report(state.x, violation, error, stuck=stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        primal, duals = _roles(context)
        normals = [
            Normal(dual.part.index, dual.step * multipliers, point)
            for dual, multipliers, point in zip(duals, state.multipliers, state.points, strict=True)
        ]
        if primal is not None:
            vector = context.weights * (state.unprojected - state.x)
            normals.append(Normal(primal.index, primal.own(vector), primal.own(state.x)))
        return normals


def _has_long_normals(context: Context, state: _State) -> bool:
    """Whether one is long beside their sum, as where sets barely meet, or beside its own ball."""
    primal, duals = _roles(context)
    assert context.target is not None
    pairs = zip(duals, state.multipliers, strict=True)
    lengths = [(dual.part.term, norm(dual.move_of @ u.ravel())) for dual, u in pairs]
    if primal is not None:
        lengths.append((primal.term, norm(state.unprojected - state.x)))
    distance = max(norm(state.x - context.target), context.tol)
    return any(
        length > _LONG_NORMAL * (min(distance, term.radius) if isinstance(term, Ball) else distance)
        for term, length in lengths
    )


def _roles(context: Context) -> tuple[TermSlice | None, list[_DualSet]]:
    """The primal set, if any can be, and the others. Weights do not change a box's projection."""
    if "dual-gradient" not in context.cache:
        parts = context._term_slices
        candidates = [part for part in parts if isinstance(part.term, Entrywise)]
        if context.problem.weights is None:
            candidates += [part for part in parts if part.term._projects_directly]
        primal = max(candidates, key=lambda part: math.prod(part.shape), default=None)
        others = [part for part in parts if part is not primal]
        shares = [_PLAIN_SHARE if part.term._projects_directly else 1.0 for part in others]
        weights = np.broadcast_to(context.weights, context.problem.size)
        step = _STEP * float(weights.min()) / sum(shares)
        pairs = zip(others, shares, strict=True)
        duals = [_DualSet(part, step * share, weights) for part, share in pairs]
        context.cache["dual-gradient"] = primal, duals
    return context.cache["dual-gradient"]
