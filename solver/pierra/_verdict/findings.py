"""What an examination of a point found, and the inequalities behind each verdict."""

import heapq
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pierra._base.arrays import EPSILON, ROUNDING, FloatArray, largest, norm
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem

# A certificate's normals must cancel to this fraction of their length,
BALANCE = 1e-10
# and its radius must be this many times the size of the numbers that it involves.
RADIUS_FACTOR = 1e4
# Normals below this fraction of the longest are rounding, and their sets are not in conflict.
NEGLIGIBLE = 1e-9
# Normals that cancel earn an allowance for rounding, but only up to this multiple of their sum.
MOST_CANCELLED = 1e6
# A message has room for this many of the most violated sets.
WORST_NAMED = 3


class Share(NamedTuple):
    """One set's or row's part in a certificate."""

    name: str
    length: float
    distance: float


@dataclass
class Findings:
    """Sums and extremes over the sets examined. Those of different sets add up."""

    normal_sum: FloatArray  # in the problem's variables; for rows, A'y
    normal_sizes: FloatArray  # the same sum of magnitudes, which bounds its rounding
    violation: float = 0.0
    inside: bool = True  # x is within tolerance of every set
    complementary: bool = True  # every normal stands within tolerance of x
    worst: list[tuple[float, str]] = field(default_factory=list)
    objective: float = 0.0
    steepest: float = 0.0  # the largest entry of a function's subgradient
    normals: list[Normal] = field(default_factory=list)
    dual_residual: float | None = None  # where it was measured with no `normal_sum`
    # The rest is for a certificate, whose normals v stand at points p.
    support: float = 0.0  # the sum of <v, p>
    support_size: float = 0.0  # the same sum of magnitudes
    total_length: float = 0.0  # the sum of |v|, in the problem's variables
    rounding: float = 0.0  # how far rounding in the projections may have moved `normal_sum`
    farthest: float = 0.0  # the largest coordinate of any p
    shares: list[Share] = field(default_factory=list)

    def absorb(self, other: "Findings") -> None:
        self.normal_sum = self.normal_sum + other.normal_sum
        self.normal_sizes = self.normal_sizes + other.normal_sizes
        self.violation = max(self.violation, other.violation)
        self.inside &= other.inside
        self.complementary &= other.complementary
        self.worst = heapq.nlargest(WORST_NAMED, self.worst + other.worst)
        self.objective += other.objective
        self.steepest = max(self.steepest, other.steepest)
        self.normals += other.normals
        self.support += other.support
        self.support_size += other.support_size
        self.total_length += other.total_length
        self.rounding += other.rounding
        self.farthest = max(self.farthest, other.farthest)
        self.shares += other.shares

    def solves(self, problem: Problem, x: FloatArray, tol: float) -> bool:
        """Whether x keeps the promise of `solved`."""
        model = problem.model
        if not self.inside or (model and not model.accepts(x.reshape(problem.shape), tol)):
            return False
        if needs_normals(problem) and self.dual_residual is None:
            self.dual_residual = self._residual(problem, x)
        return not needs_normals(problem) or self.is_optimal(tol)

    def is_optimal(self, tol: float) -> bool:
        """Whether the conditions of optimality hold, once the dual residual is known."""
        known = self.dual_residual is not None and self.dual_residual <= tol
        return known and self.inside and self.complementary

    def _residual(self, problem: Problem, x: FloatArray) -> float:
        """|x - z + sum(v) / w|, less what rounding explains."""
        residual = self.normal_sum
        noise = np.minimum(self.normal_sizes, MOST_CANCELLED * norm(self.normal_sum))
        weights = 1.0 if problem.weights is None else problem.weights.ravel()
        if problem.nearest_to is not None:
            z = problem.nearest_to.ravel()
            residual = residual / weights + (x - z)
            noise = noise / weights + np.abs(x) + np.abs(z)
        misses = np.maximum(np.abs(residual) - ROUNDING * noise, 0)
        if problem.has_functions:
            # Each variable's residual is scaled by the size of its own gradient terms.
            terms = np.minimum(self.normal_sizes, self.steepest) / np.maximum(weights, 1.0)
            misses /= np.maximum(terms, 1.0)
        return norm(misses)

    def certificate(self, problem: Problem, x: FloatArray) -> Certificate | None:
        """The proof that the normals make, if they make one."""
        lengths = np.array([share.length for share in self.shares])
        depth = -self.support - 4 * EPSILON * self.support_size
        imbalance = norm(self.normal_sum)
        convex = all(problem.sets[normal.set_index].convex for normal in self.normals)
        if not (convex and depth > 0 and imbalance <= BALANCE * norm(lengths)):
            return None
        slack = imbalance + self.rounding + EPSILON * norm(self.normal_sizes)
        radius = depth / slack if slack else math.inf
        least = NEGLIGIBLE * lengths.max()
        scale = max(1.0, self.farthest, largest(x[self.normal_sizes > least]))
        if not radius >= RADIUS_FACTOR * scale:
            return None
        shares = [share for share in self.shares if share.length > least]
        shifts: dict[str, float] = {}
        for share in shares:
            # A set that conflicts with no other is empty.
            distance = share.distance if len(shares) > 1 else math.inf
            shifts[share.name] = max(distance, shifts.get(share.name, 0.0))
        gap = math.inf
        if self.total_length and math.inf not in shifts.values():
            gap = 2 * float(self.normal_sum @ x - self.support) / self.total_length
        return Certificate(tuple(self.normals), radius, gap, shifts)


def step_along(length: Any, size: Any, tol: float, for_certificate: bool) -> Any:
    """The t for which p + t v is projected, to make a normal v at a point p of this size exact."""
    if for_certificate:
        # With t v as long as p, the normal comes back with all its digits.
        return np.maximum(size, 1.0) / length
    # A long normal is shortened, so that the rounding of p + t v stays below the tolerance.
    return np.minimum(1.0, np.maximum(size, tol / ROUNDING / 4) / length)


def needs_normals(problem: Problem) -> bool:
    """Whether `solved` promises more than membership."""
    return problem.convex and (problem.nearest_to is not None or problem.has_functions)
