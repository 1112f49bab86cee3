"""Applications. Each takes a user's data and gives a Problem; `result.answer` is in their terms."""

from pierra.models._allocation import allocation
from pierra.models._balance import balance
from pierra.models._combinatorial.coloring import coloring
from pierra.models._combinatorial.designs import circulant_weighing, d_optimal, two_core_hadamard
from pierra.models._combinatorial.hamiltonian import (
    hamiltonian_cycle,
    hamiltonian_path,
    knights_tour,
)
from pierra.models._combinatorial.queens import queens
from pierra.models._combinatorial.sat import sat
from pierra.models._combinatorial.sudoku import sudoku
from pierra.models._cone_program import cone_program
from pierra.models._correlation import nearest_correlation
from pierra.models._equations import absolute_value, linear_complementarity, sparse_solution
from pierra.models._metric import nearest_metric
from pierra.models._tomography import phantom, sinogram, tomography

__all__ = [
    "absolute_value",
    "allocation",
    "balance",
    "circulant_weighing",
    "coloring",
    "cone_program",
    "d_optimal",
    "hamiltonian_cycle",
    "hamiltonian_path",
    "knights_tour",
    "linear_complementarity",
    "nearest_correlation",
    "nearest_metric",
    "phantom",
    "queens",
    "sat",
    "sinogram",
    "sparse_solution",
    "sudoku",
    "tomography",
    "two_core_hadamard",
]
