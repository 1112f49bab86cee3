"""Which engines `auto` tries on which structure, best first."""

import contextlib
from typing import Any

import scipy.sparse as sp

from pierra import functions
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra._verdict.evidence import needs_normals
from pierra.functions._smooth import LARGEST_DENSIFIED
from pierra.methods._auto.polyhedral import polyhedral_engines
from pierra.methods._auto.races import race_for
from pierra.methods._base import AbstractMethod
from pierra.methods._classic.envelopes import ForwardBackwardEnvelope
from pierra.methods._context import Context
from pierra.methods._engines.accelerated_consensus import AcceleratedConsensus
from pierra.methods._engines.curvature import has_curvature
from pierra.methods._engines.dense_newton import DenseNewton
from pierra.methods._engines.least_squares import LBFGS
from pierra.methods._engines.separate import Separate
from pierra.methods._engines.two_sets import two_set_engines

# Beyond these, a dense Hessian costs more than the rounds that it saves.
_MOST_NEWTON_VARIABLES = 300
_LARGEST_NEWTON_STACK = 4_000_000


class _BriefEnvelope(ForwardBackwardEnvelope):
    patience = 500
    least_gain = 0.5


class _BriefConsensus(AcceleratedConsensus):
    patience = 300

    def longest_turn(self, problem: Problem) -> float:
        # About the projections that Newton's method will need.
        return 500 + 50 * problem.size


class _FreshNewton(DenseNewton):
    def start(self, context: Context) -> Any:
        # Where consensus has failed, its multipliers may have run far away.
        x = context.first_point() if context.target is None else context.target
        with context._starting_from(x, ()):
            return super().start(context)


class ChoosesEngines:
    """A model that may know better than its sets show which engines suit it."""

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        """What `auto` should try, best first; none to leave the choice to the table."""
        return []


def engines_for(problem: Problem, spread: bool = False) -> list[AbstractMethod]:
    """With `spread`, engines that several workers can share are preferred."""
    if isinstance(problem.model, ChoosesEngines) and (engines := problem.model.engines(problem)):
        return engines
    if not problem.convex:
        return [race_for(problem)]
    if Separate.fits(problem):
        return [Separate(), AcceleratedConsensus()]
    return polyhedral_engines(problem, spread, general_engines(problem))


def general_engines(problem: Problem, spread: bool = False) -> list[AbstractMethod]:
    """For convex terms of any kind. The last takes every problem."""
    engines: list[AbstractMethod] = [] if needs_normals(problem) else [LBFGS()]
    if any(map(_is_costly_to_factorise, problem.sets)):
        with contextlib.suppress(InputError):
            engines.append(_BriefEnvelope().prepare(problem))
    few = len(problem.sets) * problem.size <= _LARGEST_NEWTON_STACK
    pair = [] if spread else two_set_engines(problem)
    if not (few and DenseNewton.fits(problem, _MOST_NEWTON_VARIABLES)):
        return [*engines, *pair, AcceleratedConsensus()]
    if all(map(has_curvature, problem.sets)):
        return [*engines, DenseNewton(), *pair, AcceleratedConsensus()]
    # Curvature by differences is dear, so it waits until the cheap rounds have had their turn.
    return [*engines, *pair, _BriefConsensus(), _FreshNewton(), AcceleratedConsensus()]


def _is_costly_to_factorise(term: object) -> bool:
    """A large sparse quadratic, whose gradient is far cheaper than its proximal map."""
    if not isinstance(term, functions.LeastSquares | functions.Quadratic):
        return False
    matrix = term.A if isinstance(term, functions.LeastSquares) else term.P
    return matrix is not None and sp.issparse(matrix) and min(matrix.shape) > LARGEST_DENSIFIED
