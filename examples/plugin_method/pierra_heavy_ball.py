"""A method that Pierra does not have. Installed, it runs wherever Pierra's own methods do."""

from dataclasses import dataclass

import numpy as np

from pierra import checks
from pierra.methods import AbstractMethod, Record, Report


@dataclass
class State(Record, kind="example-heavy-ball"):
    x: np.ndarray
    velocity: np.ndarray


def residuals(group, point):
    """Runs where the sets live: each set's x - P(x)."""
    return point - group.project(point)


class HeavyBall(AbstractMethod[State], kind="example-heavy-ball"):
    """Averaged projections with momentum (Polyak, 1964), for any point of convex sets."""

    parallel = True

    def __init__(self, momentum: float = 0.9):
        self.momentum = checks.as_number(momentum, "momentum", least=0, below=1)

    def prepare(self, problem):
        if problem.nearest_to is not None or problem.has_functions:
            self.refuse("finds any common point, not the best one")
        return self

    def start(self, context):
        return State(context.first_point(), np.zeros(context.problem.size))

    def step(self, context, state):
        x = state.x
        gradient, _, farthest = context.sum_over_sets(residuals, x)
        state.velocity = self.momentum * state.velocity - gradient / context.set_count
        state.x = x + state.velocity
        return Report(x, violation=farthest, error=farthest)
