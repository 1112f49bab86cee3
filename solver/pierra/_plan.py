"""Choose the method's form and cut the problem into shards, whatever the number of workers."""

import dataclasses
import heapq
import math
from dataclasses import dataclass

from pierra._errors import InputError
from pierra._options import Options
from pierra._piece import Piece, pieces_of
from pierra._problem import Problem
from pierra._shard import Shard
from pierra._verify import normals_fit
from pierra.methods._base import AbstractMethod
from pierra.sets._rows import AbstractRows

# Costs are in rough nanoseconds.
_CALL_COST = 1e3
_SHARD_COST = 2e6
# A shard's partial sum must stay cheap beside its projections.
_COST_PER_VARIABLE = 200
_FEWEST_SHARDS = 2
_MOST_SHARDS = 1024


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem made ready to run.

    Attributes:
        method: The method in the form that keeps the problem's promise.
        round_cost: Roughly the seconds of one round on one core.
    """

    problem: Problem
    options: Options
    method: AbstractMethod
    shards: list[Shard]
    round_cost: float

    @property
    def divisible(self) -> bool:
        """Whether several workers can share a round."""
        return self.method.parallel and len(self.shards) > 1


def plan(problem: Problem, options: Options, spread: bool = False) -> Plan:
    """`spread` says that several workers must be used, so `auto` picks an engine that can."""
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
    method = options.method_object().prepare(problem, spread)
    pieces = pieces_of(problem)
    total = sum(map(_cost, pieces))
    if method.lanes:
        shards = [
            Shard(lane, [] if lane else pieces, problem.size, total, problem)
            for lane in range(method.lanes)
        ]
    elif total < _SHARD_COST and not method.parallel:
        shards = [Shard(0, pieces, problem.size, total)]
    else:
        shards = _shards(pieces, total, problem.size)
    return Plan(problem, options, method, shards, method.round_cost(problem, total * 1e-9))


def _cost(piece: Piece) -> float:
    return _CALL_COST + piece.term.cost(piece.shape)


def _shards(pieces: list[Piece], total: float, variables: int) -> list[Shard]:
    worth = total / max(_SHARD_COST, _COST_PER_VARIABLE * variables)
    # A power of two divides evenly among the usual numbers of workers.
    count = 2 ** int(math.log2(min(max(worth, _FEWEST_SHARDS), _MOST_SHARDS)))
    parts = [part for piece in pieces for part in _split(piece, count / total)]
    loads = [(0.0, index) for index in range(max(1, min(count, len(parts))))]
    groups: list[list[Piece]] = [[] for _ in loads]
    for cost, part in sorted(((_cost(part), part) for part in parts), key=lambda pair: -pair[0]):
        load, index = loads[0]
        heapq.heapreplace(loads, (load + cost, index))
        groups[index].append(part)
    for group in groups:
        group.sort(key=lambda piece: (piece.index, piece.first_row))
    costs = {index: load for load, index in loads}
    return [Shard(index, group, variables, costs[index]) for index, group in enumerate(groups)]


def _split(piece: Piece, shards_per_cost: float) -> list[Piece]:
    if not isinstance(piece.term, AbstractRows):
        return [piece]
    parts, first_row = [], 0
    for family in piece.term.split(math.ceil(shards_per_cost * _cost(piece) - 1e-9)):
        parts.append(dataclasses.replace(piece, term=family, first_row=first_row))
        first_row += family.row_count
    return parts
