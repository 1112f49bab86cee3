"""Single seeded runs of a nonconvex search, counted in iterations as the papers count them."""

import csv
import time
import warnings

import networkx as nx
import numpy as np

import pierra
from benchmarks.report import collection
from pierra import formats, models
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods import RoundedDouglasRachford
from pierra.methods._context import Context


def context_of(problem, method, seed=0):
    planned = plan(problem, Options(method, seed=seed))
    return Context(problem, planned.options, planned.shards, LocalExecutor(planned.shards))


def iteration_counts(problem, starts, cap, alpha=0.5):
    """For each seed, the first iteration whose rounded point is exact; infinity past `cap`."""
    method, counts, cache = RoundedDouglasRachford(alpha), [], {}
    for seed in range(starts):
        context = context_of(problem, method, seed)
        context.cache = cache
        report, made = method.iterate_many(context, method.restart(context), cap)
        counts.append(made if report.error == 0 else np.inf)
    return np.array(counts)


def solved_and_mean(counts):
    solved = counts[np.isfinite(counts)]
    return f"{solved.size}/{counts.size}", f"{solved.mean():.0f}" if solved.size else "-"


def timed_auto(pose, limit=60):
    """The result of `auto` and its CPU seconds, posing included. The limit is on CPU time too."""
    began = time.process_time()

    def watch(progress):
        if time.process_time() - began > limit:
            raise KeyboardInterrupt

    result = pierra.solve(pose(), time_limit=1000 * limit, progress=watch)
    return result, time.process_time() - began


def expected(folder):
    with open(collection(folder) / "expected.csv", newline="") as file:
        return list(csv.DictReader(file))


def colouring_of(file, colors):
    with warnings.catch_warnings(action="ignore", category=formats.FileWarning):
        return models.coloring(collection("colouring") / file, colors)


def windmill(size, blades):
    return nx.windmill_graph(blades, size)


def myciel(number):
    """DIMACS counts Mycielski's graphs from one lower than their chromatic number."""
    return nx.mycielski_graph(number + 1)
