"""Which engines `auto` tries on which structure, best first."""

from pierra._evidence import needs_normals
from pierra._problem import Problem
from pierra.methods._accelerated_consensus import AcceleratedConsensus
from pierra.methods._base import AbstractMethod
from pierra.methods._least_squares import LeastSquares
from pierra.methods._nonconvex import race_for


def engines_for(problem: Problem, spread: bool) -> list[AbstractMethod]:
    """With `spread`, engines that several workers can share are preferred."""
    if problem.model is not None and (engines := problem.model.engines(problem, spread)):
        return engines
    if not problem.convex:
        return [race_for(problem)]
    if needs_normals(problem) or problem.has_functions:
        return [AcceleratedConsensus()]
    return [LeastSquares(), AcceleratedConsensus()]
