"""Two searches for the nearest point. A step makes one factorisation, or two to finish."""

import enum
import math
from dataclasses import dataclass

from pierra._base.arrays import FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.row_stack import pressed_bounds
from pierra.methods._engines.polyhedral.goal import Candidate, Goal
from pierra.methods._engines.polyhedral.interior import InteriorPoint, Iterate
from pierra.methods._engines.polyhedral.kkt import AbstractSaddle
from pierra.methods._engines.polyhedral.semismooth import Penalty, land

# With no solution within this many times the distance travelled, there is likely none at all.
_REMOTE = 100.0
_MOST_INTERIOR_STEPS = 200
_IDLE_INTERIOR_STEPS = 12
_CLOSE_GAP = 1e-8
_GAP_BETWEEN_LANDINGS = 1e-2
_FEW_CHANGES = 3
_FACES = 5
_FIRST_LANDING_GAP = 1e-4
_LANDING_STIFFNESS = 1e10
_STIFFENING = 1e3
_IDLE_UPDATES = 3


class Outcome(enum.Enum):
    GOING = enum.auto()
    SPENT = enum.auto()
    REMOTE = enum.auto()  # the rows seem to have no common point


def land_near(
    goal: Goal, saddle: AbstractSaddle, x: FloatArray, multipliers: FloatArray
) -> Candidate:
    """A few active-set steps, which finish if the multipliers press on nearly the right rows."""
    return land(goal, saddle, x, multipliers, _LANDING_STIFFNESS, _FACES)


@dataclass
class InteriorSearch(Record, kind="interior-search"):
    point: Iterate
    steps: int = 0
    least_error: float = math.inf
    idle: int = 0
    landing_gap: float = _FIRST_LANDING_GAP

    def step(
        self, goal: Goal, saddle: AbstractSaddle, method: InteriorPoint
    ) -> tuple[Candidate | None, Outcome]:
        point = self.point
        method.step(point)
        self.steps += 1
        if not math.isfinite(point.x.sum() + point.gap):
            return None, Outcome.SPENT
        guess = method.guess(point)
        landing = point.gap <= self.landing_gap and (
            point.gap <= _CLOSE_GAP or point.changes <= _FEW_CHANGES
        )
        if landing or point.gap <= _CLOSE_GAP or not (goal.nearest or point.violation > goal.tol):
            found = goal.candidate(point.x, guess)
            if landing and found.error > goal.tol:
                landed = land_near(goal, saddle, point.x, guess)
                found = landed if landed.error < found.error else found
                self.landing_gap = point.gap * _GAP_BETWEEN_LANDINGS
            self.idle = 0 if found.error < 0.9 * self.least_error else self.idle + 1
            self.least_error = min(self.least_error, found.error)
        else:
            doubt = math.sqrt(point.gap) * norm(point.x - goal.target)
            found = Candidate(
                point.x, guess, point.violation, max(point.violation, doubt, 2 * goal.tol)
            )
        if self.idle > _IDLE_INTERIOR_STEPS or self.steps > _MOST_INTERIOR_STEPS:
            return found, Outcome.SPENT
        return found, Outcome.REMOTE if point.remoteness > _REMOTE else Outcome.GOING


@dataclass
class LagrangianSearch(Record, kind="lagrangian-search"):
    penalty: Penalty
    steps_left: int
    least_error: float = math.inf
    idle: int = 0

    def step(self, goal: Goal, saddle: AbstractSaddle) -> tuple[Candidate | None, Outcome]:
        penalty, system = self.penalty, goal.system
        settled = penalty.step(saddle, goal.weights, goal.force(penalty.x, penalty.multipliers))
        self.steps_left -= 1
        x, multipliers, stiffness = penalty.x, penalty.multipliers, penalty.stiffness
        found = goal.candidate(x, multipliers)
        if settled:
            landed = land(goal, saddle, x, multipliers, stiffness)
            found = landed if landed.error <= found.error else found
            stiffer = min(stiffness * _STIFFENING, saddle.stiffest)
            self.penalty = Penalty.at(system, x, multipliers, stiffer)
            gained = found.error < 0.9 * self.least_error or stiffer > stiffness
            self.idle = 0 if gained else self.idle + 1
            self.least_error = min(self.least_error, found.error)
        if self.steps_left <= 0 or self.idle > _IDLE_UPDATES:
            return found, Outcome.SPENT
        if settled and found.error > goal.tol:
            values = system.forward(x)
            excess = values - pressed_bounds(values, multipliers, system.lower, system.upper)
            reach = norm(system.adjoint(multipliers)) * (norm(x - goal.target) + largest(excess))
            if multipliers @ excess > _REMOTE * reach:
                return found, Outcome.REMOTE
        return found, Outcome.GOING
