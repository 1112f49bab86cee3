"""Applications. Each takes a user's data and gives a Problem; `result.answer` is in their terms."""

from pierra.models._coloring import coloring
from pierra.models._correlation import nearest_correlation
from pierra.models._designs import circulant_weighing, d_optimal, two_core_hadamard
from pierra.models._equations import absolute_value, linear_complementarity, sparse_solution
from pierra.models._hamiltonian import hamiltonian_cycle, hamiltonian_path, knights_tour
from pierra.models._queens import queens
from pierra.models._sat import sat
from pierra.models._sudoku import sudoku

__all__ = [
    "absolute_value",
    "circulant_weighing",
    "coloring",
    "d_optimal",
    "hamiltonian_cycle",
    "hamiltonian_path",
    "knights_tour",
    "linear_complementarity",
    "nearest_correlation",
    "queens",
    "sat",
    "sparse_solution",
    "sudoku",
    "two_core_hadamard",
]
