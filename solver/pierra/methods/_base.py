"""What a method is: parameters, a step over explicit state, and the evidence it can offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NoReturn, TypeVar

from pierra._base.arrays import FloatArray
from pierra._base.description import Described
from pierra._base.errors import InputError
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.row_stack import is_polyhedral
from pierra._problem.separable.structure import Separable
from pierra.methods._context import Context

State = TypeVar("State")


@dataclass
class Report:
    """What one round found. The loop, not the method, turns it into a status.

    Attributes:
        x: The current answer, flat. The loop may keep it, so the method must not change it later.
        violation: An estimate of the largest distance from x to a set.
        error: An estimate of what must fall to `tol`, optimality included. Once it has, the loop
            tests x on the original sets.
        projections: How many the round took; by default one for each set.
        separation: Normals that may prove the sets disjoint, with x the compromise.
        stuck: The method can do no more.
        suspects_conflict: The sets look disjoint, so the loop should seek a certificate now.
    """

    x: FloatArray
    violation: float
    error: float
    projections: int | None = None
    separation: Sequence[Normal] | None = None
    stuck: bool = False
    suspects_conflict: bool = False


class AbstractMethod(Described, ABC, Generic[State]):
    """A method's parameters and steps. Its state is a separate `Record`, changed in place.

    Declare `class Mine(AbstractMethod[MyState], kind="mine")`, and keep each argument of
    `__init__` in the attribute of the same name. The loop calls `prepare` once, `start` once, and
    then `step` for each round. Between two rounds it may store the state, and go on from it in
    another process with a new method object. So nothing that decides a result may be kept on the
    method itself, or depend on the clock.

    Attributes:
        parallel: Its rounds go through `Context.sum_over_sets`, so workers can share them. If
            not, a job runs whole on one worker.
        patience, least_gain: It has stalled when its error has not fallen by the fraction
            `least_gain` in `patience` rounds beyond three times those that came before.
    """

    family = "method"
    parallel: ClassVar[bool] = False
    patience: ClassVar[float] = 10_000
    least_gain: ClassVar[float] = 1e-6

    def prepare(self, problem: Problem) -> "AbstractMethod[Any]":
        """The method that will run on this problem: `self`, or a form of it that fits.

        Call `refuse` if it cannot give what the problem asks for. It is called again after a
        restart, and must then choose the same.
        """
        return self

    @abstractmethod
    def start(self, context: Context) -> State:
        """The state before the first round, usually made from `context.first_point()`.

        It may assume a problem that `prepare` took. It is not called when a run resumes.
        """

    @abstractmethod
    def step(self, context: Context, state: State) -> Report:
        """Do one round: change the state in place, and report the answer that it now stands for."""

    def normals(self, context: Context, state: State) -> Sequence[Normal]:
        """Multipliers that show the last reported x to be the nearest point, or a minimiser.

        These are normals v_i of the sets with w * (target - x) = sum(v_i). Without them, only
        a problem that asks for any point can end as solved. It must not change the state.
        """
        return ()

    def refuse(self, reason: str, instead: str = "auto") -> NoReturn:
        """Raise the `InputError` "method 'kind' <reason>; use 'instead'"."""
        raise InputError(f"method {self.kind or type(self).__name__!r} {reason}; use {instead!r}")

    # What follows is for Pierra's own methods.

    # Whether a result counts the rounds of the loop's search for a certificate. A named method's
    # count is that of its paper.
    _counts_search_rounds: ClassVar[bool] = False

    @property
    def _can_use_workers(self) -> bool:
        return self.parallel

    @property
    def _separable(self) -> Separable | None:
        """The problem as blocks and shared rows, if shards are to own variables and not sets."""
        return None

    @property
    def _parallel_starts(self) -> int:
        """For a multi-start, the number of shards, each of which then holds the whole problem."""
        return 0

    @property
    def _checkpoint_name(self) -> str:
        return self.kind or type(self).__name__

    def _resumes(self, name: str) -> bool:
        """Whether it can go on from the state of the method with this `_checkpoint_name`."""
        return name == self._checkpoint_name

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        """Roughly the seconds of a round, given those of projecting once on every set."""
        return sweep_seconds

    def _name_in(self, state: State) -> str:
        """What the result calls this method. A variant with no kind goes by its parent's."""
        kinds = (getattr(cls, "kind", "") for cls in type(self).__mro__)
        return next(filter(None, kinds), type(self).__name__)

    def _seeks_separation(self, state: State) -> bool:
        """Whether it looks for a certificate itself. If not, the loop does when progress ends."""
        return False

    def _switches_engine(self, state: State) -> bool:
        """Whether another engine takes the next round, so that x is worth a test now."""
        return False

    def _require_projections(self, problem: Problem) -> None:
        if problem.has_functions:
            self.refuse("takes sets only, not functions", "douglas-rachford")
        if not all(term._projects_directly for term in problem.sets):
            self.refuse("cannot project on a set behind a linear map", "douglas-rachford")

    def _require_unweighted(self, problem: Problem) -> None:
        if problem.weights is not None:
            self.refuse("cannot measure distance with weights", "douglas-rachford")

    def _require_polyhedral(self, problem: Problem) -> None:
        for index, term in enumerate(problem.sets):
            if not is_polyhedral(term):
                name = problem.name_of(index)
                self.refuse(f"takes only sets of linear rows, which {name!r} is not")
