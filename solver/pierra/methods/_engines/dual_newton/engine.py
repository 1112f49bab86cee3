"""The engine for many small sets on separate variables, tied by far fewer linear rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._base.errors import InputError
from pierra._base.record import Record
from pierra._problem.executor import AbstractExecutor
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.separable.detection import separable
from pierra._problem.separable.structure import Separable
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.dual_newton import passes
from pierra.methods._engines.dual_newton.direction import Hessian, Model
from pierra.methods._engines.dual_newton.hessian import Terms
from pierra.methods._engines.dual_newton.passes import DualPoint, Evaluation, Totals
from pierra.methods._engines.dual_newton.rays import RayWatch, Site
from pierra.methods._engines.dual_newton.search import Search
from pierra.methods._engines.dual_newton.semidefinite import SemidefiniteDualNewton
from pierra.methods._engines.dual_newton.subproblem import Subproblem
from pierra.methods._stall import StallDetector

# The loop's rule for a stall, on the error of each subproblem.
_PATIENCE, _LEAST_GAIN = 100, 0.5
# And on the error of the problem itself, which stands still during a continuation.
_OVERALL_PATIENCE = 300
# Allocations and transport plans need 5 to 30 products with the Hessian a round, and the rows of
# general linear programs hundreds. A trial allows this many a round, and some rounds' worth more.
_TRIAL_PRODUCTS, _TRIAL_GRACE = 50, 10


@dataclass
class _State(Record, kind="dual-newton"):
    """The coordinator holds it all. Shards keep only what they can compute again.

    Attributes:
        scales: What each shared row is multiplied by, for a length of 1.
        products: Those with the Hessian so far.
        point, violation, error: The last accepted point of the problem itself, and how good it is.
    """

    scales: FloatArray
    search: Search
    subproblem: Subproblem
    watch: RayWatch
    point: DualPoint
    violation: float = math.inf
    error: float = math.inf
    products: int = 0
    stall: StallDetector = field(default_factory=StallDetector)
    stuck: bool = False


class DualNewton(AbstractMethod[_State], kind="dual-newton"):
    """Damped semismooth Newton steps on the dual (Qi and Sun, 2006; Li, Sun and Toh, 2020).

    For multipliers y of the shared rows, the nearest point of the blocks is x = P(z - A'y / w).
    Shards own variables, so a round sends y out and gets row sums back, and x stays where it is.
    """

    parallel = True
    patience = math.inf
    _structure: Separable | None = None
    _on_trial = False

    @classmethod
    def _on(cls, structure: Separable | None, on_trial: bool = False) -> "DualNewton":
        """`on_trial` makes it give up on ill-conditioned rows, for an engine that factorises."""
        engine = cls()
        engine._structure, engine._on_trial = structure, on_trial
        return engine

    def prepare(self, problem: Problem) -> AbstractMethod[Any]:
        if self._structure is not None and self._structure.problem is problem:
            return self
        if SemidefiniteDualNewton.fits(problem):
            return SemidefiniteDualNewton()
        if (structure := separable(problem)) is None:
            self.refuse(
                "takes linear sets, and balls and second-order cones that share no variable "
                "with each other or with a bound; or the semidefinite cone with fixed entries"
            )
        return self._on(structure)

    @property
    def _separable(self) -> Separable:
        assert self._structure is not None
        return self._structure

    def start(self, context: Context) -> _State:
        squares = sum(_shards(context).map(passes.row_squares))
        scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
        warm = context._warm_multipliers if context.target is not None else ()
        y = self._separable.multipliers(warm)
        search = Search(y / scales, np.zeros(y.size))
        return _State(scales, search, Subproblem(search.y), RayWatch(search.y), DualPoint(y))

    def step(self, context: Context, state: _State) -> Report:
        search, watch = state.search, state.watch
        trial = _Trial(context, self._separable, state)
        accepted = search.accepts(trial.regularised, trial.value, trial.noise)
        if accepted and state.subproblem.shrink == 1:
            y, sums, lower, upper = trial.true
            state.point, state.error = DualPoint(y * state.scales), trial.true_error
            state.violation = trial.worst(sums - np.clip(sums, lower, upper))
        watch.rounds += 1
        stalled, separation = _choose_next(context, state, trial, accepted)
        stalled |= state.stall.stalled(state.error, _OVERALL_PATIENCE, _LEAST_GAIN)
        if watch.ray is not None and (stalled or search.at_rest or watch.rounds >= watch.due):
            separation = watch.certificate(trial.site, trial.moved, converged=False)
        too_dear = state.products > _TRIAL_PRODUCTS * (watch.rounds + _TRIAL_GRACE)
        state.stuck = stalled or search.at_rest or (self._on_trial and too_dear)
        # The loop's own search for a certificate follows a stall, and needs the point itself.
        x = cast(FloatArray, context._gathered(state.point) if state.stuck else state.point)
        return Report(x, state.violation, state.error, separation=separation, stuck=state.stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        y = state.point.multipliers
        x, multipliers, normal = passes.joined(_shards(context).map(passes.block_normals, y))
        return self._separable.normals(x, y, multipliers, normal)

    def _seeks_separation(self, state: _State) -> bool:
        return not state.stuck


class _Trial:
    """One pass over the data, at the multipliers that the search wants tried.

    Attributes:
        true, regularised: The dual's model there, without and with the proximal term.
        moved: The multipliers less the proximal term's centre.
        value, noise: The subproblem's objective, and its rounding.
    """

    def __init__(self, context: Context, structure: Separable, state: _State) -> None:
        shared, scales, sub = structure.shared, state.scales, state.subproblem
        self.step = state.search.step
        y = state.search.y + self.step
        self.found = _shards(context).map(
            passes.evaluate, y * scales, sub.shrink, context.problem.size
        )
        by_field = zip(*(part.totals for part in self.found), strict=True)
        self.total = total = Totals._make(map(sum, by_field))
        self.sizes, self.moved = total.sizes * scales, y - sub.center
        self._units = np.where(shared.norms > 0, shared.norms, 1.0) * scales
        self.true = Model(y, total.sums * scales, shared.lower * scales, shared.upper * scales)
        self.regularised = self.true._replace(sums=self.true.sums - sub.epsilon * self.moved)
        self.true_residual, self.residual = self.true.residual(), self.regularised.residual()
        self.true_error, self.error = self.worst(self.true_residual), self.worst(self.residual)
        proximal = sub.epsilon * float(self.moved @ self.moved) / 2
        self.value = proximal - total.value - float(y @ self.true_residual)
        self.noise = ROUNDING * (total.magnitude + float(np.abs(y) @ self.sizes))
        self.site = Site(structure, _shards(context), scales, self.true)

    def worst(self, misses: FloatArray) -> float:
        """The largest distance from a row's set, of those that rounding does not explain."""
        return largest(misses * (np.abs(misses) > ROUNDING * self.sizes / 2) / self._units)


def _choose_next(
    context: Context, state: _State, trial: _Trial, accepted: bool
) -> tuple[bool, list[Normal] | None]:
    """Change the subproblem or plan a step. Gives whether it has stalled, and any certificate."""
    search, sub, watch, tol = state.search, state.subproblem, state.watch, context.tol
    stalled = sub.stall.stalled(trial.error, _PATIENCE, _LEAST_GAIN)
    at_rounding = trial.error == 0 or 0 < norm(trial.step) <= ROUNDING * norm(trial.true.y)
    search.settled = stalled or at_rounding or (sub.shrink < 1 and trial.error <= tol)
    if sub.rescales(search, trial.regularised, trial.sizes, trial.total.square):
        watch.mark = search.y
        return False, None
    if not accepted:
        return stalled, None
    left, unsolved = norm(trial.true_residual), trial.true_error > tol
    if unsolved and watch.runs_away(trial.site, stalled) and not sub.epsilon:
        sub.recenter(search, left)
        sub.may_shrink = False  # A'y is large because y runs away, and z is not to blame.
        return False, None
    if left and sub.is_solved(search, norm(trial.residual), left):
        sub.recenter(search, left)
        if unsolved and sub.looks_infeasible:
            return sub.exhausted, watch.certificate(trial.site, trial.moved, converged=True)
        return sub.exhausted, None
    hessian = _hessian(context, state, trial.found, trial.total)
    search.plan(trial.regularised, hessian, tol / (4 * trial.error or 1.0))
    return stalled, None


def _shards(context: Context) -> AbstractExecutor:
    if context._by_variables is None:
        raise InputError("dual-newton cuts a problem by its variables, so it cannot run in a race")
    return context._by_variables[1]


def _hessian(
    context: Context, state: _State, found: Sequence[Evaluation], total: Totals
) -> Hessian:
    scales, epsilon = state.scales, state.subproblem.epsilon
    own = total.diagonal * scales**2 + epsilon
    diagonal = np.maximum(own + total.term_diagonal * scales**2, 0.0)
    if dense := [part.terms for part in found if isinstance(part.terms, np.ndarray)]:
        matrix = sum(dense) * np.outer(scales, scales) + np.diag(own)
        return Hessian(matrix.__matmul__, diagonal, matrix)
    sent = Terms.joined([part.terms for part in found if isinstance(part.terms, Terms)])
    some_kept = any(part.terms is None for part in found)

    def times(direction: FloatArray) -> FloatArray:
        state.products += 1
        unscaled = direction * scales
        product = sent.times(unscaled)
        for part in _shards(context).map(passes.kept_product, unscaled) if some_kept else ():
            if part is not None:
                product += part
        return product * scales + own * direction

    return Hessian(times, diagonal, None)
