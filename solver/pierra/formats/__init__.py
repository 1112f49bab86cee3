"""Readers that return a file's plain data. `pierra.load` turns such data into a Problem."""

from pierra.formats._arrays import read_array
from pierra.formats._dimacs import read_cnf, read_graph
from pierra.formats._libsvm import read_libsvm
from pierra.formats._mps import read_mps
from pierra.formats._sdpa import read_sdpa
from pierra.formats._source import FileWarning
from pierra.formats._sudoku import read_sudokus

__all__ = [
    "FileWarning",
    "read_array",
    "read_cnf",
    "read_graph",
    "read_libsvm",
    "read_mps",
    "read_sdpa",
    "read_sudokus",
]
