"""Choose the method's form and cut the problem into shards, whatever the number of workers."""

import dataclasses
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._base.errors import InputError
from pierra._problem.executor import AnyShard
from pierra._problem.options import Options
from pierra._problem.problem import Problem
from pierra._problem.separable.shard import variable_shards
from pierra._problem.shard import Shard
from pierra._problem.shard_count import shard_count
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra._verdict.verify import normals_fit
from pierra.methods._base import AbstractMethod

# Costs are in rough nanoseconds: of a call in Python, and of enough work to be a shard of its own.
_CALL_COST = 1e3
_SHARD_COST = 2e6
# A shard's partial sum must stay cheap beside its projections.
_COST_PER_VARIABLE = 200


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem made ready to run.

    Attributes:
        method: The method in the form that keeps the problem's promise.
        shards: What the executor carries: the sets, or for a separable method the variables.
        set_shards: The sets. If they are not `shards` too, they stay at the coordinator.
        round_cost: Roughly the seconds of one round on one core.
    """

    problem: Problem
    options: Options
    method: AbstractMethod
    shards: Sequence[AnyShard]
    set_shards: Sequence[Shard]
    round_cost: float

    @property
    def divisible(self) -> bool:
        """Whether several workers can share a round."""
        return self.method._can_use_workers and len(self.shards) > 1

    @property
    def automatic(self) -> bool:
        """Whether the method is `auto`, which is free to leave workers unused."""
        return self.options.method_object().kind == "auto"

    @property
    def carried(self) -> int:
        """Roughly the numbers that a round carries to a worker, and as many back."""
        structure = self.method._separable
        return self.problem.size if structure is None else structure.shared.lower.size


def plan(problem: Problem, options: Options, method: AbstractMethod | None = None) -> Plan:
    """`method` is that of an earlier plan of the same job, which saves choosing it again."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem, not a {type(problem).__name__}")
    warm = options.warm_start
    if warm is not None and warm.x.shape != problem.shape:
        raise InputError(
            f"warm_start has shape {warm.x.shape}, but the variable has shape {problem.shape}"
        )
    if warm is not None and not normals_fit(problem, warm.normals):
        # The sets have changed, so only the point carries over.
        options = dataclasses.replace(options, warm_start=dataclasses.replace(warm, normals=()))
    method = method or options.method_object().prepare(problem)
    term_slices = term_slices_of(problem)
    total = sum(map(_cost, term_slices))
    if (structure := method._separable) is not None:
        points = (problem.nearest_to, warm and warm.x, problem.start)
        anchor = next((point for point in points if point is not None), None)
        parts = variable_shards(
            structure,
            np.zeros(problem.size) if anchor is None else np.asarray(anchor, float).ravel(),
        )
        whole = [Shard(0, term_slices, problem.size, total)]
        return Plan(problem, options, method, parts, whole, 1e-9 * sum(part.cost for part in parts))
    if method._parallel_starts:
        shards = [
            Shard(start, [] if start else term_slices, problem.size, total, problem)
            for start in range(method._parallel_starts)
        ]
    elif total < _SHARD_COST and not method.parallel:
        shards = [Shard(0, term_slices, problem.size, total)]
    else:
        shards = _shards(term_slices, total, problem.size)
    return Plan(problem, options, method, shards, shards, method._round_cost(problem, total * 1e-9))


def _cost(term_slice: TermSlice) -> float:
    return _CALL_COST + term_slice.term.cost(term_slice.shape)


def _shards(term_slices: list[TermSlice], total: float, variables: int) -> list[Shard]:
    worth = total / max(_SHARD_COST, _COST_PER_VARIABLE * variables)
    count = shard_count(worth)
    parts = [part for term_slice in term_slices for part in _split(term_slice, count / total)]
    loads = [(0.0, index) for index in range(max(1, min(count, len(parts))))]
    groups: list[list[TermSlice]] = [[] for _ in loads]
    for cost, part in sorted(((_cost(part), part) for part in parts), key=lambda pair: -pair[0]):
        load, index = loads[0]
        heapq.heapreplace(loads, (load + cost, index))
        groups[index].append(part)
    for group in groups:
        group.sort(key=lambda term_slice: (term_slice.index, term_slice.first_row))
    costs = {index: load for load, index in loads}
    return [Shard(index, group, variables, costs[index]) for index, group in enumerate(groups)]


def _split(term_slice: TermSlice, shards_per_cost: float) -> list[TermSlice]:
    if term_slice.members == 1:
        return [term_slice]
    parts, first_row = [], 0
    for family in term_slice.term._split(math.ceil(shards_per_cost * _cost(term_slice) - 1e-9)):
        parts.append(dataclasses.replace(term_slice, term=family, first_row=first_row))
        first_row += family._member_count
    return parts
