"""Look for a proof of infeasibility on behalf of a method whose violation has stopped falling."""

import math
from dataclasses import dataclass
from typing import Any

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra.methods._base import Report
from pierra.methods._context import Context
from pierra.methods._engines.least_squares import LBFGS

# Most feasible problems have halved their violation by this round, and so never see a search.
_FIRST_LOOK = 32
# L-BFGS needs about this many rounds to balance the normals of a plain conflict,
_LEAST_BUDGET = 200
# and gets this many once the method has stalled, since the alternative is no verdict.
_LAST_BUDGET = 5000


@dataclass
class InfeasibilitySearch(Record, kind="probe"):
    """Minimises the sum of squared distances, in turns about as long as the method's run so far.

    At a positive minimum the residuals are a certificate. The method's state is left alone, so a
    textbook method's iterates stay the textbook's.

    Attributes:
        over: No more turns are due: the minimum is zero, or the sets are not convex.
        budget: The rounds left in this turn.
    """

    over: bool
    next_look: int = _FIRST_LOOK
    budget: int = 0
    least_violation: float = math.inf
    violation_at_last_look: float = math.inf
    search: Any = None

    @property
    def has_turn(self) -> bool:
        return self.budget > 0

    def observe(self, rounds: int, report: Report, tol: float) -> None:
        """Note a round of the method. Take a turn if twice the rounds left half the violation."""
        self.least_violation = min(self.least_violation, report.violation)
        if report.suspects_conflict:
            self._take_turn(report.x, max(rounds, _LEAST_BUDGET))
        if rounds >= self.next_look:
            if self.least_violation > max(tol, self.violation_at_last_look / 2):
                self._take_turn(report.x, max(rounds, _LEAST_BUDGET))
            self.next_look, self.violation_at_last_look = 2 * rounds, self.least_violation

    def take_last_turn(self, x: FloatArray) -> None:
        self._take_turn(x, _LAST_BUDGET)

    def step(self, context: Context) -> Report:
        report = LBFGS().step(context, self.search)
        self.budget -= 1
        if report.stuck or report.violation <= context.tol:
            self.over, self.budget, self.search = True, 0, None
        return report

    def _take_turn(self, x: FloatArray, budget: int) -> None:
        if not self.over:
            self.search = self.search or LBFGS().start_at(x.copy())
            self.budget = budget
