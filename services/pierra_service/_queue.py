"""Who runs next, and who gives way.

Jobs start strictly in order of arrival, a priority counting as a head start. The first in line
waits until it has all its workers and nobody passes it, so narrow jobs cannot starve a wide one.
A job that has had its slice of time goes to the back of the line, so wide or long jobs cannot
starve the rest.
"""

import bisect
import math
from dataclasses import dataclass

HEAD_START_SECONDS = 60.0
"""What one step of priority is worth. Being finite, it lets the lowest priority run in the end."""


@dataclass(eq=False)
class Ticket:
    """A job's claim on workers."""

    job_id: str
    priority: int
    wanted: int
    rank: float = 0.0
    held: int = 0
    slice_ends: float = math.inf
    leaving: bool = False


class Queue:
    def __init__(self, max_running: int) -> None:
        self.capacity = 0
        self.waiting: list[Ticket] = []
        self.running: list[Ticket] = []
        self._max_running = max_running

    @property
    def busy(self) -> int:
        return sum(ticket.held for ticket in self.running)

    def join(self, ticket: Ticket, arrival: float) -> None:
        ticket.rank = _rank(ticket, arrival)
        bisect.insort(self.waiting, ticket, key=lambda each: each.rank)

    def leave(self, ticket: Ticket) -> None:
        (self.running if ticket.held else self.waiting).remove(ticket)
        ticket.held, ticket.slice_ends, ticket.leaving = 0, math.inf, False

    def admit(self) -> list[Ticket]:
        """Give workers to the jobs that can start now."""
        admitted = []
        while self.waiting and self._fits(self.waiting[0], self.running):
            ticket = self.waiting.pop(0)
            ticket.held = self._width(ticket)
            self.running.append(ticket)
            admitted.append(ticket)
        return admitted

    def widen(self, ticket: Ticket, useful: int) -> int:
        """Add idle workers that nobody waits for to a running job; return how many it has."""
        if not self.waiting:
            ticket.held += max(0, min(useful - ticket.held, self.capacity - self.busy))
        return ticket.held

    def resize(self, ticket: Ticket, least: int, most: int) -> int:
        """The workers of a running job that has found what it can use; 0 if it must wait for more.

        It gives up those that it cannot use, and from now on asks for `least`.
        """
        ticket.wanted, ticket.held = least, min(ticket.held, most)
        held = self.widen(ticket, most)
        return held if held >= self._width(ticket) else 0

    def displace(self, now: float) -> list[Ticket]:
        """The running jobs that must now give way to the first in line."""
        if not self.waiting:
            return []
        first = self.waiting[0]
        staying = [ticket for ticket in self.running if not ticket.leaving]
        overdue = [t for t in staying if t.slice_ends <= now and _rank(t, now) > first.rank]
        overdue.sort(key=lambda ticket: (ticket.priority, ticket.slice_ends))
        displaced: list[Ticket] = []
        while not self._fits(first, staying):
            if not overdue:
                return []
            displaced.append(overdue.pop(0))
            staying.remove(displaced[-1])
        for ticket in displaced:
            ticket.leaving = True
        return displaced

    def _width(self, ticket: Ticket) -> int:
        # Nodes may have left since the job was accepted; it then runs on those that remain.
        return max(1, min(ticket.wanted, self.capacity))

    def _fits(self, ticket: Ticket, beside: list[Ticket]) -> bool:
        free = self.capacity - sum(each.held for each in beside)
        return len(beside) < self._max_running and self._width(ticket) <= free


def _rank(ticket: Ticket, arrival: float) -> float:
    return arrival - HEAD_START_SECONDS * ticket.priority
