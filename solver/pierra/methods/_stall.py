"""Tell, by rounds alone and never by the clock, when an error has stopped falling."""

import math
from dataclasses import dataclass

from pierra._base.record import Record


@dataclass
class StallDetector(Record, kind="headway", stored_as={"least": "mark", "least_at": "marked_at"}):
    """Follows one error from round to round.

    Attributes:
        least, least_at: The error when it last fell by a worthwhile share, and that round.
    """

    rounds: int = 0
    least: float = math.inf
    least_at: int = 0

    def stalled(self, error: float, patience: float, gain: float) -> bool:
        """Count a round. The wait for the next fall by `gain` grows with the run so far."""
        self.rounds += 1
        if error < self.least * (1 - gain):
            self.least, self.least_at = error, self.rounds
        return self.rounds > 4 * self.least_at + patience
