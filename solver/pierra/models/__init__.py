"""Applications. Each takes a user's data and gives a Problem; `result.answer` is in their terms."""

from pierra.models._correlation import nearest_correlation

__all__ = [
    "nearest_correlation",
]
