"""Two searches for the nearest point. A step makes one factorisation, or two to finish."""

import enum
import math
from dataclasses import dataclass

from pierra._base.arrays import FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import active_bounds
from pierra.methods._engines.polyhedral.goal import Candidate, Goal
from pierra.methods._engines.polyhedral.interior import InteriorPoint, Iterate
from pierra.methods._engines.polyhedral.kkt import AbstractKKT
from pierra.methods._engines.polyhedral.semismooth import AugmentedLagrangian, polish

# With no feasible point within this many times |x - target|, there is likely none at all.
_INFEASIBLE_RADIUS = 100.0
_MOST_INTERIOR_STEPS = 200  # several times what a converging run takes
_IDLE_INTERIOR_STEPS = 12  # steps without a gain of a tenth, after which rounding is the limit
_CLOSE_GAP = 1e-8  # a relative gap near sqrt(epsilon), below which interior steps lose accuracy
_GAP_BETWEEN_POLISHES = 1e-2  # a polish costs factorisations, so it waits for this fall of the gap
_FEW_CHANGES = 3  # a guess of the active set that changes no more than this has settled
_FACES = 5  # active-set steps end quickly from a good guess, and may cycle from a bad one
_FIRST_POLISH_GAP = 1e-4  # at a larger gap the guess of the active set is seldom right
_POLISH_PENALTY = 1e10  # holds rows nearly as equations, yet stays below every max_penalty
_PENALTY_GROWTH = 1e3  # exact line searches bear a steep rise, which saves updates
_IDLE_UPDATES = 3  # updates without gain at the largest penalty, before giving up


class Outcome(enum.Enum):
    RUNNING = enum.auto()
    EXHAUSTED = enum.auto()
    SUSPECTS_INFEASIBLE = enum.auto()  # the rows seem to have no common point


def polish_near(goal: Goal, kkt: AbstractKKT, x: FloatArray, multipliers: FloatArray) -> Candidate:
    """A few active-set steps, which finish if the multipliers mark nearly the right rows."""
    return polish(goal, kkt, x, multipliers, _POLISH_PENALTY, _FACES)


@dataclass
class InteriorSearch(Record, kind="interior-search", stored_as={"polish_gap": "landing_gap"}):
    point: Iterate
    steps: int = 0
    least_error: float = math.inf
    idle: int = 0
    polish_gap: float = _FIRST_POLISH_GAP

    def step(
        self, goal: Goal, kkt: AbstractKKT, method: InteriorPoint
    ) -> tuple[Candidate | None, Outcome]:
        point = self.point
        method.step(point)
        self.steps += 1
        if not math.isfinite(point.x.sum() + point.gap):
            return None, Outcome.EXHAUSTED
        guess = method.guess(point)
        polishes = point.gap <= self.polish_gap and (
            point.gap <= _CLOSE_GAP or point.changes <= _FEW_CHANGES
        )
        if polishes or point.gap <= _CLOSE_GAP or not (goal.nearest or point.violation > goal.tol):
            found = goal.candidate(point.x, guess)
            if polishes and found.error > goal.tol:
                polished = polish_near(goal, kkt, point.x, guess)
                found = polished if polished.error < found.error else found
                self.polish_gap = point.gap * _GAP_BETWEEN_POLISHES
            self.idle = 0 if found.error < 0.9 * self.least_error else self.idle + 1
            self.least_error = min(self.least_error, found.error)
        else:
            error_estimate = math.sqrt(point.gap) * norm(point.x - goal.target)
            found = Candidate(
                point.x, guess, point.violation, max(point.violation, error_estimate, 2 * goal.tol)
            )
        if self.idle > _IDLE_INTERIOR_STEPS or self.steps > _MOST_INTERIOR_STEPS:
            return found, Outcome.EXHAUSTED
        return (
            found,
            Outcome.SUSPECTS_INFEASIBLE
            if point.exclusion_radius > _INFEASIBLE_RADIUS
            else Outcome.RUNNING,
        )


@dataclass
class LagrangianSearch(Record, kind="lagrangian-search", stored_as={"lagrangian": "penalty"}):
    lagrangian: AugmentedLagrangian
    steps_left: int
    least_error: float = math.inf
    idle: int = 0

    def step(self, goal: Goal, kkt: AbstractKKT) -> tuple[Candidate | None, Outcome]:
        lagrangian, system = self.lagrangian, goal.system
        settled = lagrangian.step(
            kkt, goal.weights, goal.dual_residual(lagrangian.x, lagrangian.multipliers)
        )
        self.steps_left -= 1
        x, multipliers, penalty = lagrangian.x, lagrangian.multipliers, lagrangian.penalty
        found = goal.candidate(x, multipliers)
        if settled:
            polished = polish(goal, kkt, x, multipliers, penalty)
            found = polished if polished.error <= found.error else found
            raised = min(penalty * _PENALTY_GROWTH, kkt.max_penalty)
            self.lagrangian = AugmentedLagrangian.at(system, x, multipliers, raised)
            gained = found.error < 0.9 * self.least_error or raised > penalty
            self.idle = 0 if gained else self.idle + 1
            self.least_error = min(self.least_error, found.error)
        if self.steps_left <= 0 or self.idle > _IDLE_UPDATES:
            return found, Outcome.EXHAUSTED
        if settled and found.error > goal.tol:
            values = system.forward(x)
            excess = values - active_bounds(values, multipliers, system.lower, system.upper)
            reach = norm(system.adjoint(multipliers)) * (norm(x - goal.target) + largest(excess))
            if multipliers @ excess > _INFEASIBLE_RADIUS * reach:
                return found, Outcome.SUSPECTS_INFEASIBLE
        return found, Outcome.RUNNING
