"""The race that `auto` runs on nonconvex sets for which no model knows better."""

from pierra._problem import Problem
from pierra.methods._douglas_rachford import DouglasRachford
from pierra.methods._least_squares import LeastSquares
from pierra.methods._piece_search import race_on_pieces
from pierra.methods._race import Race


def race_for(problem: Problem) -> Race:
    """Descent comes first, since it stays near its start; reflections then get out of traps."""
    if race := race_on_pieces(problem):
        return race
    if problem.has_functions:
        return Race([DouglasRachford(penalty=penalty) for penalty in (1, 10, 100)])
    return Race([LeastSquares(), DouglasRachford()])
