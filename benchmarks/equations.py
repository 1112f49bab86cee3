"""Seeded equations from the papers of Alcantara et al., and counts by their stopping rules."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pierra._base.threads import blas_threads
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods._context import Context

TOL = 1e-6
# A rule can cost as much as a step, and none of them holds this far from the sets.
FAR = 2e-4


def dominant_equation(n, alpha, seed):
    """Table 1 of Alcantara, Chen and Tam: no singular value of A is below 1."""
    rng = np.random.default_rng([1, seed])
    A = rng.uniform(-10, 10, (n, n))
    A /= rng.random() * scipy.linalg.svdvals(A)[-1]
    x = rng.uniform(-1, 1, n) * 10 ** (alpha * rng.random(n))
    return A, -np.eye(n), A @ x - abs(x)


def semidefinite_equation(n, seed):
    """Their Table 2."""
    rng = np.random.default_rng([2, seed])
    root, x = rng.standard_normal((n, n)), rng.standard_normal(n)
    A = root.T @ root
    return A, -np.eye(n), A @ x - abs(x)


def rectangular_equation(m, n, seed):
    """Their Table 3."""
    rng = np.random.default_rng([3, seed])
    A, B, x = *rng.standard_normal((2, m, n)), rng.standard_normal(n)
    return A, B, A @ x + B @ abs(x)


def lcp1(n):
    return sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), -np.ones(n)


def lcp2(n):
    return np.eye(n) + 2 * np.triu(np.ones((n, n)), 1), -np.ones(n)


def lcp3(n, seed):
    rng = np.random.default_rng([4, seed])
    root, half = rng.uniform(-5, 5, (n, n)), np.triu(rng.uniform(-5, 5, (n, n)), 1)
    M = root.T @ root + half - half.T + np.diag(rng.uniform(0, 0.3, n))
    return M, rng.uniform(-500, 500, n)


def sparse_signal(m, n, s, seed, decades=5):
    """A, b and the x with s nonzero entries that gave b."""
    rng = np.random.default_rng([5, seed])
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.choice(n, s, replace=False)] = rng.choice([-1, 1], s) * 10 ** (decades * rng.random(s))
    return A, A @ x, x


class Count(NamedTuple):
    solved: bool
    iterations: int
    state: object


def count_absolute_value(problem, method, cap=10_000):
    """From zero until |Ax + B|x| - c| <= 1e-6, where x is read on the affine set."""
    model, equations = problem.model, problem.sets[0]

    def rule(w):
        x = model.decode(equations.nearest_point(w))
        return np.linalg.norm(model.A @ x + model.B @ abs(x) - model.c) <= TOL

    return _count(problem, method, np.zeros(problem.size), rule, cap)


def count_complementarity(problem, method, cap=10_000):
    """From A'b until |min(x, Mx + q)| < 1e-6, with M and q divided by |M|_1 / sqrt(n)."""
    M, q, equations = problem.model.M, problem.model.q, problem.sets[0]
    scale = abs(M).sum(axis=0).max() / np.sqrt(len(q))

    def rule(w):
        x = problem.model.decode(w)
        return np.linalg.norm(np.minimum(x, (M @ x + q) / scale)) < TOL

    return _count(problem, method, equations.b @ equations.A, rule, cap)


def count_sparse(problem, method, cap=10_000):
    """From A'b until |Ax - b|^2 / 2 < 1e-6, at an x with at most s nonzero entries."""
    model = problem.model

    def rule(w):
        x = model.decode(w)
        return np.count_nonzero(x) <= model.s and np.sum((model.A @ x - model.b) ** 2) / 2 < TOL

    return _count(problem, method, model.b @ model.A, rule, cap)


def _count(problem, method, start, rule, cap):
    ready = plan(problem, Options(method=method))
    context = Context(problem, ready.options, ready.shards, LocalExecutor(ready.shards))
    with blas_threads(1):
        with context._starting_from(start, ()):
            state = ready.method.start(context)
        for iterations in range(1, cap + 1):
            report = ready.method.step(context, state)
            if report.violation < FAR and rule(report.x):
                return Count(True, iterations, state)
            if report.stuck:
                break
    return Count(False, iterations, state)
