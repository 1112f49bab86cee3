"""Sudoku of any size, as a colouring of its cells."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, as_floats, frozen
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.formats._source import Source
from pierra.formats._sudoku import read_sudokus
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.rounded import DivideAndConcur, RoundedDouglasRachford
from pierra.models._combinatorial.color_forms import (
    AbstractColoringModel,
    AbstractForm,
    CliqueCounts,
    GramMatrix,
    SlackRows,
    Task,
)
from pierra.models._combinatorial.discrete import as_choice
from pierra.sets import AbstractSet, Binary, OneHot

_UNITS = ("row", "column", "box")


def sudoku(puzzle: Any, *, formulation: str = "auto") -> Problem:
    """Fill in a sudoku. The answer is the grid, as an array of integers.

    Args:
        puzzle: 81 characters or a typed grid, with . or 0 for an empty cell; or a square array
            with 0 for one, whose side is a square: 4, 9, 16 and so on.
        formulation: "auto", or one from the literature: "cubic", "binary" or "rank".
    """
    return Sudoku(puzzle, formulation).problem()


class _Cubic(AbstractForm):
    """One-hot along cells, rows, columns and boxes, with the clues as a fifth set."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.shape = task.allowed.shape

    def sets(self) -> list[AbstractSet]:
        places = np.arange(self.task.allowed.size).reshape(self.shape)
        units = zip(_UNITS, _units(self.colors), strict=True)
        sets: list[AbstractSet] = [OneHot(name="cells")]
        sets += [OneHot(1, on=places[cells], name=f"each {unit}") for unit, cells in units]
        clues = self.task.allowed & (self.task.allowed.sum(axis=1) == 1)[:, None]
        if clues.any():
            sets.append(Binary(1, axis=1, on=places[clues][:, None], name="clues"))
        return sets

    def methods(self) -> list[AbstractMethod]:
        return [RoundedDouglasRachford()]


class _Candidates(CliqueCounts):
    """A variable for each candidate digit of a cell. Its counts are exact, so steps can be long."""

    def methods(self) -> list[AbstractMethod]:
        return [DivideAndConcur(0.45, 0.002), DivideAndConcur(0.45, 0.01)]


_FORMS: dict[str, type[AbstractForm]] = {
    "auto": _Candidates,
    "cubic": _Cubic,
    "binary": SlackRows,
    "rank": GramMatrix,
}


class Sudoku(AbstractColoringModel, kind="sudoku"):
    """A sudoku, given as 81 characters, a typed grid or an array with 0 for an empty cell."""

    def __init__(self, puzzle: Any, formulation: str = "auto") -> None:
        self.puzzle = frozen(_as_grid(puzzle))
        self.formulation = as_choice(formulation, "formulation", list(_FORMS))
        for unit, cells in zip(_UNITS, _units(len(self.puzzle)), strict=True):
            digits = np.sort(self.puzzle.ravel()[cells], axis=1)
            repeats = np.argwhere((digits[:, 1:] == digits[:, :-1]) & (digits[:, 1:] > 0))
            if len(repeats):
                number, place = repeats[0]
                raise InputError(f"puzzle has {digits[number, place]} twice in {unit} {number + 1}")

    def footprint(self) -> int:
        return 16 * len(self.puzzle) ** 4

    @functools.cached_property
    def form(self) -> AbstractForm:
        clues, side = self.puzzle.reshape(-1, 1), len(self.puzzle)
        allowed = (clues == 0) | (clues == np.arange(1, side + 1))
        cliques = np.concatenate(_units(side))
        ends = np.array(list(itertools.combinations(range(side), 2)), dtype=int).reshape(-1, 2)
        edges = np.unique(cliques[:, ends].reshape(-1, 2), axis=0)
        task = Task(edges, cliques.tolist(), allowed, np.ones(side * side, dtype=bool))
        return _FORMS[self.formulation](task)

    def decode(self, x: FloatArray) -> IntArray:
        colors = self.form.read(x)
        assert colors is not None
        return colors.reshape(self.puzzle.shape) + 1


def _units(side: int) -> list[IntArray]:
    """The cells of each row, of each column and of each box."""
    cells, box = np.arange(side * side).reshape(side, side), math.isqrt(side)
    return [cells, cells.T, cells.reshape((box,) * 4).swapaxes(1, 2).reshape(side, side)]


def _as_grid(puzzle: Any) -> IntArray:
    if isinstance(puzzle, list | tuple) and puzzle and all(isinstance(r, str) for r in puzzle):
        puzzle = "\n".join(puzzle)
    if isinstance(puzzle, str):
        if not puzzle.strip():
            raise InputError("puzzle is empty")  # Source would take empty contents for a path
        grids = read_sudokus(Source("puzzle", contents=puzzle.encode(errors="replace")))
        if len(grids) > 1:
            raise InputError(f"puzzle holds {len(grids)} puzzles; give one")
        return grids[0]
    grid = as_floats(puzzle, "puzzle")
    side = math.isqrt(grid.size)
    if (
        grid.shape not in ((side, side), (side * side,))
        or math.isqrt(side) ** 2 != side
        or not side
    ):
        raise InputError(f"puzzle must be 4 by 4, 9 by 9, 16 by 16 or so on, not {grid.shape}")
    wrong = grid[(grid % 1 != 0) | (grid < 0) | (grid > side)]
    if wrong.size:
        raise InputError(f"puzzle holds {wrong[0]:g}, but a cell is 1 to {side}, or 0 if empty")
    return grid.astype(np.int64).reshape(side, side)
