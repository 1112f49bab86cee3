"""The entry points, and the driver that takes any run to its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, Shape, largest
from pierra._base.errors import InputError, NumericalError
from pierra._driver.checkpoints import Checkpoint
from pierra._driver.loop import AbstractRun, Run
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.problem import Problem
from pierra._problem.result import Progress, Result, Status
from pierra.methods._base import AbstractMethod
from pierra.sets._base import AbstractSet

# Progress and cancellation are seen to this often, which a person takes for at once.
_SLICE_SECONDS = 0.05


class AbstractWorkers(ABC):
    """Somewhere else to run a solve."""

    @abstractmethod
    def open_run(
        self, problem: Problem, options: Options, checkpoint: Checkpoint | None = None
    ) -> AbstractContextManager[AbstractRun]:
        """A run that holds its workers until the block ends."""


def solve(
    problem: Problem,
    method: str | AbstractMethod = "auto",
    *,
    tol: float = 1e-6,
    max_rounds: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    warm_start: Result | None = None,
    progress: Callable[[Progress], object] | None = None,
    workers: AbstractWorkers | None = None,
    threads: int = 1,
) -> Result:
    """Solve a problem. Ctrl-C stops it and gives the best point so far, as `interrupted`.

    Args:
        problem: The sets, and what is wanted of them.
        method: A name or an object from `pierra.methods`. A named method is the textbook one;
            "auto" is the tuned one.
        tol: How far from each set, as a Euclidean distance, a solution may lie.
        max_rounds: Stop with `round_limit` after this many rounds.
        time_limit: Stop with `time_limit` at the end of the round that passes these seconds.
        seed: Fixes the random starts of a nonconvex search.
        warm_start: The result of a like problem, whose point and multipliers are the start.
        progress: Called with each round's `Progress`.
        workers: `pierra_workers.RayWorkers` to project on; by default this process does.
        threads: BLAS threads for each process. Equal threads give equal bits on any workers.

    Raises:
        InputError: An argument is unusable, or the method cannot keep the problem's promise.
    """
    options = Options(method, tol, max_rounds, time_limit, seed, warm_start, threads)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function that takes a Progress")
    if workers is None:
        planned = plan(problem, options)
        return drive(Run(planned, LocalExecutor(planned.shards)), progress)
    if not isinstance(workers, AbstractWorkers):
        raise InputError(f"workers must be a pierra_workers.RayWorkers, not {workers!r}")
    with workers.open_run(problem, options) as run:
        return drive(run, progress)


def project(
    point: ArrayLike, sets: Iterable[Any], *, weights: ArrayLike | None = None, **options: Any
) -> Result:
    """The point of all the sets nearest to `point`. Takes the options of `solve`."""
    if point is None:
        raise InputError("project needs a point; find_point looks for any common point")
    return solve(Problem(sets, nearest_to=point, weights=weights), **options)


def find_point(
    sets: Iterable[Any],
    start: ArrayLike | None = None,
    *,
    shape: Shape | int | None = None,
    **options: Any,
) -> Result:
    """Any point of all the sets. Takes the options of `solve`."""
    return solve(Problem(sets, start=start, shape=shape), **options)


def drive(
    run: AbstractRun,
    progress: Callable[[Progress], object] | None = None,
    cancelled: Callable[[], bool] | None = None,
) -> Result:
    """Advance a run to its result, reporting progress and heeding Ctrl-C on the way."""
    # In process a callback hears of each round as it ends, so that it can stop the run there.
    pace = 0.0 if progress is not None and isinstance(run, Run) else _SLICE_SECONDS
    try:
        while not run.finished:
            if cancelled is not None and cancelled():
                return run.result(Status.INTERRUPTED)
            for news in run.advance(pace):
                if progress is not None:
                    progress(news)
    except KeyboardInterrupt:
        return run.result(Status.INTERRUPTED)
    return run.result()


def project_precisely(term: AbstractSet, x: FloatArray) -> FloatArray:
    """The projection on one set that has no closed form."""
    result = project(x, [term], tol=1e-11 * max(1.0, largest(x)))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.status == Status.INFEASIBLE:
        raise InputError(f"{term.label} is empty. {result.message}")
    if result.status != Status.SOLVED:
        raise NumericalError(f"the projection on {term.label} failed. {result.message}")
    return result.x
