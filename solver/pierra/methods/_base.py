"""What a method is: parameters, a step over explicit state, and the evidence it can offer."""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from pierra._arrays import FloatArray
from pierra._description import Described
from pierra._errors import InputError
from pierra._piece import Piece, pieces_of
from pierra._problem import Problem
from pierra._record import Record
from pierra._result import Normal
from pierra._shard import Shard
from pierra._team import AbstractTeam
from pierra.sets._preimage import Preimage

if TYPE_CHECKING:
    from pierra._options import Options


class Context:
    """What the coordinator's part of a method works with. Points are flat.

    Attributes:
        members: The number of sets, each row counting as one.
        cache: What can be computed again to the same bits; it is not checkpointed.
    """

    def __init__(
        self, problem: Problem, options: "Options", shards: Sequence[Shard], team: AbstractTeam
    ) -> None:
        self.problem, self.options, self.team = problem, options, team
        self.members = sum(piece.members for shard in shards for piece in shard.pieces)
        self.cache: dict[str, Any] = {}
        warm = options.warm_start
        self._warm_point: FloatArray | None = warm.x if warm else None
        self._warm_normals: Sequence[Normal] = warm.normals if warm else ()
        self._supports = [shard.support for shard in shards]
        self._sets = [{piece.index for piece in shard.pieces} for shard in shards]

    @functools.cached_property
    def pieces(self) -> list[Piece]:
        """The whole terms in order, for a method that projects by itself."""
        return pieces_of(self.problem)

    @functools.cached_property
    def coverage(self) -> FloatArray:
        """A diagonal no smaller than K'K: for plain sets, how many hold each variable."""
        return self.total(self.team.map(Shard.coverage))

    @property
    def target(self) -> FloatArray | None:
        """The point to project."""
        return None if self.problem.nearest_to is None else self.problem.nearest_to.ravel()

    @property
    def weights(self) -> FloatArray | float:
        return 1.0 if self.problem.weights is None else self.problem.weights.ravel()

    @property
    def has_first_point(self) -> bool:
        """Whether anyone has said where to start."""
        points = (self._warm_point, self.problem.nearest_to, self.problem.start)
        return any(point is not None for point in points)

    def first_point(self) -> FloatArray:
        """A copy of the warm start's point, or else the problem's, or else the origin."""
        for point in (self._warm_point, self.problem.nearest_to, self.problem.start):
            if point is not None:
                return np.array(point, dtype=np.float64).ravel()
        return np.zeros(self.problem.size)

    def first_normals(self) -> Sequence[Normal]:
        """The warm start's multipliers. They fit the sets in shape, and may be anything else."""
        return self._warm_normals

    @contextlib.contextmanager
    def starting_from(self, x: FloatArray, normals: Sequence[Normal]) -> Iterator[None]:
        """Give another warm start to a method that starts within this block."""
        before = self._warm_point, self._warm_normals
        self._warm_point, self._warm_normals = x, tuple(normals)
        try:
            yield
        finally:
            self._warm_point, self._warm_normals = before

    def total(self, partials: Iterable[FloatArray]) -> FloatArray:
        """The shards' partial sums, added in shard order."""
        total = np.zeros(self.problem.size)
        for support, partial in zip(self._supports, partials, strict=True):
            if support is None:
                total += partial
            else:
                total[support] += partial
        return total

    def routed(self, normals: Sequence[Normal]) -> list[list[Normal]]:
        """For each shard, the normals of the sets that it holds all or part of."""
        return [[normal for normal in normals if normal.set_index in held] for held in self._sets]


@dataclass
class Report:
    """What one round found. The loop, not the method, turns it into a status.

    Attributes:
        x: The current answer. The loop may keep it, so the method must not change it later.
        violation: An estimate of the largest distance from x to a set.
        error: An estimate of what must fall to `tol`; the loop checks x once it has.
        projections: How many it took; by default one for each set.
        separation: Normals that may prove the sets disjoint, with x the compromise.
        suspects_conflict: The sets look disjoint, so the loop should seek a proof now.
        hands_over: Another engine takes the next round, so x is this one's last word.
        stuck: The method can do no more.
    """

    x: FloatArray
    violation: float
    error: float
    projections: int | None = None
    separation: Sequence[Normal] | None = None
    stuck: bool = False
    suspects_conflict: bool = False
    hands_over: bool = False


@dataclass
class Headway(Record, kind="headway"):
    """Tells, by rounds alone, when an error has stopped falling."""

    rounds: int = 0
    mark: float = math.inf
    marked_at: int = 0

    def stalled(self, error: float, patience: float, gain: float) -> bool:
        """Count a round. The wait for the next fall by `gain` grows with the run so far."""
        self.rounds += 1
        if error < self.mark * (1 - gain):
            self.mark, self.marked_at = error, self.rounds
        return self.rounds > 4 * self.marked_at + patience


class AbstractMethod(Described, ABC):
    """A method's parameters and steps. Its state is a separate Record, changed in place.

    The steps here run at the coordinator. A parallel method reaches the sets only through
    `context.team`, with module-level functions that keep their own Records in `shard.state`.
    Nothing may depend on the clock or on the number of workers.

    Attributes:
        parallel: Its rounds go through the team. If not, the job runs whole on one worker.
        patience, least_gain: It has stalled when its error has not fallen by the fraction
            `least_gain` in `patience` rounds beyond three times those that came before.
    """

    family = "method"
    parallel: ClassVar[bool] = False
    patience: ClassVar[float] = 10_000
    least_gain: ClassVar[float] = 1e-6

    @property
    def lanes(self) -> int:
        """For a race, the number of shards, each of which then holds the whole problem."""
        return 0

    def prepare(self, problem: Problem, spread: bool) -> "AbstractMethod":
        """The form of this method that keeps the problem's promise; InputError if none does."""
        return self

    def round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        """Roughly the seconds of a round, given those of projecting once on every set."""
        return sweep_seconds

    def longest_turn(self, problem: Problem) -> float:
        """The rounds after which `auto` moves on to its next engine, stalled or not."""
        return math.inf

    @abstractmethod
    def start(self, context: Context) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, context: Context, state: Any) -> Report:
        """One round."""

    def normals(self, context: Context, state: Any) -> Sequence[Normal]:
        """Multipliers that show the last reported x to be the nearest point, or a minimiser."""
        return ()

    def name_in(self, state: Any) -> str:
        """What the result calls this method. A variant with no kind goes by its parent's."""
        kinds = (getattr(cls, "kind", "") for cls in type(self).__mro__)
        return next(filter(None, kinds), type(self).__name__)

    def seeks_separation(self, state: Any) -> bool:
        """Whether it looks for a certificate itself. If not, the loop does when progress ends."""
        return False

    def refuse(self, reason: str, instead: str = "auto") -> NoReturn:
        raise InputError(f"method {self.kind!r} {reason}; use {instead!r}")

    def require_projections(self, problem: Problem) -> None:
        """Refuse terms that have no projection of their own."""
        if problem.has_functions:
            self.refuse("takes sets only, not functions", "douglas-rachford")
        if any(isinstance(term, Preimage) for term in problem.sets):
            self.refuse("cannot project on a set behind a linear map", "douglas-rachford")

    def require_unweighted(self, problem: Problem) -> None:
        if problem.weights is not None:
            self.refuse("cannot measure distance with weights", "douglas-rachford")
