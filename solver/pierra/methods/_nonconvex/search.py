"""What the nonconvex searches share: batched iterations, seeded starts and cycle detection."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray, largest
from pierra._base.record import Record
from pierra._verdict.evidence import examine
from pierra.methods._base import AbstractMethod, Report, State
from pierra.methods._context import Context

# Relative differences that rounding alone explains. An error, being a difference, has fewer digits.
_SAME_POINT = 1e-12
_SAME_ERROR = 1e-9
# The shadow of a Douglas-Rachford iterate can stand still while the iterate moves on, so a cycle
# must show itself this many times, and over this many iterations.
_FEWEST_RETURNS = 3
_SHORTEST_WAIT = 50


class AbstractSearch(AbstractMethod[State]):
    """A method whose iterations are so cheap that a race takes many in one call."""

    @abstractmethod
    def iterate_many(self, context: Context, state: State, most: int) -> tuple[Report, int]:
        """Up to `most` iterations, and how many were made. It stops early at a solution."""

    @abstractmethod
    def iteration_cost(self, context: Context, sweep_seconds: float) -> float:
        """Roughly the seconds of one iteration of `iterate_many`."""

    def restart(self, context: Context) -> State:
        """`start` for every start of a race but the first, when the search is known to be long."""
        return self.start(context)

    def step(self, context: Context, state: State) -> Report:
        return self.iterate_many(context, state, 1)[0]


@dataclass
class Recurrence(Record, kind="recurrence"):
    """Finds cycles and fixed points by Brent's (1980) method, with one stored point."""

    anchor: FloatArray | None = None
    error: float = 0.0
    anchored_at: int = 0
    returns: int = 0

    def repeats(self, report: Report, iteration: int) -> bool:
        """Whether the run keeps coming back to a point, with its error unchanged."""
        if self.anchor is not None and abs(report.error - self.error) <= _SAME_ERROR * self.error:
            self.returns += largest(report.x - self.anchor) <= _SAME_POINT * largest(self.anchor)
        if self.returns >= _FEWEST_RETURNS and iteration >= self.anchored_at + _SHORTEST_WAIT:
            return True
        if iteration > 2 * self.anchored_at:
            self.anchor, self.error = report.x, report.error
            self.anchored_at, self.returns = iteration, 0
        return False


def verified(context: Context, x: FloatArray) -> bool:
    """Whether the loop would call this flat point solved, for a problem that asks for any point."""
    problem, tol = context.problem, context.tol
    if problem.model is not None:
        finished = problem.model.finish(x.reshape(problem.shape))
        if not problem.model.accepts(finished, tol):
            return False
        x = finished.ravel()
    return examine(context._term_slices, x, tol).inside


def seeded_start(context: Context, random: np.random.Generator) -> FloatArray:
    """The user's start; failing that the model's random one; failing that the origin."""
    model = context.problem.model
    if (
        model is None
        or context._given_point is not None
        or (x := model.random_start(random)) is None
    ):
        return context.first_point()
    return np.array(x, dtype=np.float64).ravel()
