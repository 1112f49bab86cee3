"""Applications. Each takes a user's data and gives a Problem; `result.answer` is in their terms."""

from pierra.models._correlation import nearest_correlation
from pierra.models._equations import absolute_value, linear_complementarity, sparse_solution

__all__ = [
    "absolute_value",
    "linear_complementarity",
    "nearest_correlation",
    "sparse_solution",
]
