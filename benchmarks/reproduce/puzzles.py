"""`auto` on the public sudokus, formulas and graphs, with 60 CPU seconds for each."""

import functools
import itertools

import numpy as np

from benchmarks.report import collection, print_public_table
from benchmarks.reproduce._starts import colouring_of, expected, timed_auto
from pierra import formats, models

# Mean seconds of the rank model (Campoy, 2018, Table 4.10).
THESIS_SECONDS = {
    "anna": 1.04,
    "homer": 59,
    "huck": 0.11,
    "le450_15a": 1944,
    "le450_5a": 82,
    "miles250": 0.4,
    "miles750": 2.54,
    "mug88_1": 0.05,
    "mulsol.i.1": 19,
    "myciel3": 0.0,
    "myciel5": 0.03,
    "zeroin.i.2": 39,
}


def digits(grid):
    return "".join(map(str, grid.ravel()))


def satisfies(literals, file):
    clauses = formats.read_cnf(collection("satlib") / file).clauses
    consistent = not set(literals) & {-literal for literal in literals}
    return consistent and all(set(clause) & set(literals) for clause in clauses)


def is_proper(colors, file, count):
    """Read straight from the file's lines, so that the reader is checked too."""
    lines = (line.split() for line in (collection("colouring") / file).read_text().splitlines())
    edges = [(int(words[1]), int(words[2])) for words in lines if words[:1] == ["e"]]
    apart = all(colors[u] != colors[v] for u, v in edges if u != v)
    return apart and set(colors.values()) <= set(range(count))


def sudoku_rows():
    for file, entries in itertools.groupby(expected("sudoku"), lambda entry: entry["file"]):
        right, times = 0, []
        for entry in entries:
            result, seconds = timed_auto(functools.partial(models.sudoku, entry["puzzle"]))
            right += result.status == "solved" and digits(result.answer) == entry["solution"]
            times.append(seconds)
        yield [file, f"{right}/{len(times)}", f"{np.median(times):.3f}", f"{max(times):.2f}"]


def formula_rows():
    for entry in expected("satlib"):
        path, satisfiable = collection("satlib") / entry["file"], entry["satisfiable"]
        limit = 60 if satisfiable == "yes" else 5
        result, seconds = timed_auto(functools.partial(models.sat, path), limit)
        right = result.status == "solved" and satisfies(result.answer, entry["file"])
        yield [entry["name"], satisfiable, "yes" if right else "no", f"{seconds:.2f}"]


def graph_rows():
    for entry in expected("colouring"):
        name, file, count = entry["name"], entry["file"], int(entry["chromatic_number"])
        result, seconds = timed_auto(functools.partial(colouring_of, file, count))
        right = result.status == "solved" and is_proper(result.answer, file, count)
        yield [
            name,
            count,
            THESIS_SECONDS.get(name, "-"),
            "yes" if right else "no",
            f"{seconds:.2f}",
        ]


def main():
    timed_auto(lambda: models.queens(30))  # loads the compiled loop
    print_public_table(
        "Sudoku by auto", ["file", "right", "median CPU s", "most CPU s"], sudoku_rows()
    )
    print_public_table(
        "SATLIB by auto", ["formula", "satisfiable", "solved", "CPU s"], formula_rows()
    )
    header = ["graph", "chromatic number", "thesis, s", "solved", "CPU s"]
    print_public_table("DIMACS graphs by auto", header, graph_rows())
