"""Count rounds as the papers do: by a test of their own on each iterate, not by a verdict."""

import itertools

from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods._context import Context


def reports(problem, method):
    """What the method reports in each round, without end."""
    planned = plan(problem, Options(method))
    context = Context(problem, planned.options, planned.shards, LocalExecutor(planned.shards))
    state = planned.method.start(context)
    while True:
        yield planned.method.step(context, state)


def rounds_until(problem, method, done, limit):
    """The first round whose point passes `done`, and the projections so far; None past `limit`."""
    projections = 0
    for rounds, report in enumerate(itertools.islice(reports(problem, method), limit), 1):
        projections += report.projections
        if done(report.x):
            return rounds, projections
    return None, projections
