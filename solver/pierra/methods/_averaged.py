"""Averaged projections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pierra._arrays import FloatArray, as_floats
from pierra._errors import InputError
from pierra._problem import Problem
from pierra._record import Record
from pierra._result import Normal
from pierra._shard import Shard
from pierra.methods._base import AbstractMethod, Context, Report


@dataclass
class _State(Record, kind="averaged"):
    x: FloatArray


@dataclass
class _ShardState(Record, kind="averaged-shard"):
    shares: FloatArray | float
    nearest: FloatArray
    excess: FloatArray  # each set's weighted move from the last point
    moved: FloatArray  # and all its earlier ones, whose sum is start - x


class Averaged(AbstractMethod, kind="averaged"):
    """Move to the weighted mean of all projections (Cimmino, 1938; Auslender, 1969).

    It finds some common point, which is the nearest one only if every set is affine.

    Args:
        weights: One positive number for each set, shared by the rows of a polyhedron.
    """

    parallel = True

    def __init__(self, weights: ArrayLike | None = None) -> None:
        self.weights = None if weights is None else as_floats(weights, "averaged: weights")
        if self.weights is not None and (self.weights.ndim != 1 or (self.weights <= 0).any()):
            raise InputError("averaged: weights must be a list of positive numbers")

    def prepare(self, problem: Problem, spread: bool) -> AbstractMethod:
        self.require_projections(problem)
        self.require_unweighted(problem)
        affine = all(getattr(term, "affine", False) for term in problem.sets)
        if problem.nearest_to is not None and problem.convex and not affine:
            self.refuse("finds the nearest point only if every set is affine", "dykstra")
        if self.weights is not None and self.weights.size != len(problem.sets):
            raise InputError(
                f"averaged: there are {self.weights.size} weights for {len(problem.sets)} sets"
            )
        return self

    def start(self, context: Context) -> _State:
        shares: FloatArray | float = 1 / max(context.members, 1)
        if self.weights is not None:
            shares = self.weights / (self.weights @ [piece.members for piece in context.pieces])
        context.team.map(_start, shares)
        return _State(context.first_point() if context.target is None else context.target.copy())

    def step(self, context: Context, state: _State) -> Report:
        x = state.x
        moves, worst = zip(*context.team.map(_round, x), strict=True)
        state.x = x - context.total(moves)
        violation = math.sqrt(max(worst))
        return Report(x, violation, violation)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        return [normal for found in context.team.map(_normals) for normal in found]


def _start(shard: Shard, shares: FloatArray | float) -> None:
    own = shard.by_set(shares) if isinstance(shares, np.ndarray) else shares
    shard.state["averaged"] = _ShardState(own, shard.zeros(), shard.zeros(), shard.zeros())


def _round(shard: Shard, x: FloatArray) -> tuple[FloatArray, float]:
    state: _ShardState = shard.state["averaged"]
    point = shard.forward(x)
    state.nearest = shard.prox(point)
    excess = point - state.nearest
    state.moved = state.moved + state.excess
    state.excess = state.shares * excess
    return shard.adjoint(state.excess), float(shard.member_squares(excess).max(initial=0.0))


def _normals(shard: Shard) -> list[Normal]:
    state: _ShardState = shard.state["averaged"]
    return shard.normals(state.nearest, state.moved)
