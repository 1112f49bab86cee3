"""Queens that do not attack each other."""

import numpy as np

from pierra._base.arrays import FloatArray, as_count
from pierra._problem.problem import Problem
from pierra.models._combinatorial.discrete import AbstractBinaryModel, counts
from pierra.sets import OneHot


def queens(n: int = 8) -> Problem:
    """n queens on an n by n board. The answer lists each row's column, counting from 0."""
    return Queens(n).problem()


class Queens(AbstractBinaryModel, kind="queens"):
    """n queens on an n by n board, no two of them on a line."""

    def __init__(self, n: int = 8) -> None:
        self.n = as_count(n, "n", least=1)
        self.shape = (self.n, self.n)

    def footprint(self) -> int:
        return 32 * self.n**2

    def formulate(self) -> Problem:
        squares, n = np.arange(self.n**2).reshape(self.shape), self.n
        diagonals = [
            board.diagonal(offset).tolist()
            for board in (squares, squares[::-1])
            for offset in range(2 - n, n - 1)
        ]
        sets = [OneHot(1, name="rows"), OneHot(0, name="columns")]
        return Problem([*sets, *counts(diagonals, 0, 1, "diagonals")], shape=self.shape)

    def accepts(self, x: FloatArray, tol: float) -> bool:
        rows, columns = x.nonzero()
        lines = (rows, columns, rows + columns, rows - columns)
        return rows.size == self.n and all(np.unique(line).size == self.n for line in lines)

    def decode(self, x: FloatArray) -> list[int]:
        return x.argmax(axis=1).tolist()
