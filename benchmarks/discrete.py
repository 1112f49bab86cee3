"""The compiled discrete loop beside plain NumPy: `python -m benchmarks.discrete`."""

import time

import networkx as nx
import numpy as np

from benchmarks.report import print_table
from benchmarks.reproduce._starts import context_of, windmill
from pierra import models
from pierra.methods import RoundedDouglasRachford

PUZZLE = "4.....8.5.3..........7......2.....6.....8.4......1.......6.3.7.5..2.....1.4......"


def seconds_each(advance):
    """The least CPU time of an iteration over several batches; `advance` says how many it made."""
    times = []
    for _ in range(5):
        began, made = time.process_time(), 0
        while time.process_time() - began < 0.05:
            made += advance()
        times.append((time.process_time() - began) / made)
    return min(times)


def compiled(problem):
    method = RoundedDouglasRachford()
    context = context_of(problem, method)

    def advance():
        return method.iterate_many(context, method.restart(context), 2000)[1]

    advance()
    return seconds_each(advance)


def product_space(projections, x, is_solution):
    """The textbook loop, with its test of the rounded mean."""
    copies = np.array([x] * len(projections))

    def advance():
        mean = copies.mean(axis=0)
        is_solution(mean)
        for copy, project in zip(copies, projections, strict=True):
            copy += project(2 * mean - copy) - mean
        return 1

    return seconds_each(advance)


def plain_design(n, letters, sums, peak, off_peak):
    letters, sums = np.array(letters), np.array(sums)
    wanted = np.where(np.arange(n) == 0, peak, off_peak)
    sizes = np.sqrt(np.fft.rfft(wanted).real.clip(0))
    shifts = np.add.outer(range(n), range(n)) % n

    def round_off(x):
        return letters[np.abs(x[..., None] - letters).argmin(axis=-1)]

    def rescale(x):
        spectra = np.fft.rfft(x)
        return np.fft.irfft(spectra * sizes / np.linalg.norm(spectra, axis=0), n)

    def is_solution(x):
        x = round_off(x)
        return (x.sum(1) == sums).all() and (sum(row[shifts] @ row for row in x) == wanted).all()

    projections = [round_off, lambda x: x + ((sums - x.sum(axis=1)) / n)[:, None], rescale]
    start = np.random.default_rng(0).uniform(-1, 1, (len(sums), n))
    return product_space(projections, start, is_solution)


def one_hot(x, axis):
    nearest = np.zeros_like(x)
    np.put_along_axis(nearest, x.argmax(axis=axis, keepdims=True), 1, axis)
    return nearest


def plain_colouring(graph, colors):
    n, (left, right) = len(graph), np.array(graph.edges).T
    sums = np.eye(n)[left] + np.eye(n)[right]
    inverse = np.linalg.inv(np.eye(n) + sums.T @ sums)

    def balance(z):
        top = inverse @ (z[:n] + sums.T @ z[n:])
        return np.vstack([top, sums @ top])

    def use_all(z):
        nearest = (z > 0.5).astype(float)
        nearest[z[:n].argmax(axis=0), np.arange(colors)] = 1
        return nearest

    def fix_edge(z):
        z[left[0], 0] = z[right[0], 1] = 1
        return z

    def is_solution(z):
        chosen = z[:n].argmax(axis=1)
        return (chosen[left] != chosen[right]).all()

    projections = [lambda z: np.vstack([one_hot(z[:n], 1), z[n:]]), balance, use_all, fix_edge]
    start = np.random.default_rng(0).random((n + len(left), colors))
    return product_space(projections, start, is_solution)


def plain_sudoku(puzzle):
    clues = np.array([0 if cell == "." else int(cell) for cell in puzzle]).reshape(9, 9, 1)
    given = clues == np.arange(1, 10)

    def by_box(x):
        return x.reshape(3, 3, 3, 3, 9).swapaxes(1, 2).reshape(9, 9, 9)

    def is_solution(x):
        x = x > 0.5
        return all((x.sum(axis) == 1).all() for axis in range(3)) and (by_box(x).sum(1) == 1).all()

    projections = [lambda x, axis=axis: one_hot(x, axis) for axis in range(3)]
    projections += [lambda x: by_box(one_hot(by_box(x), 1)), lambda x: np.where(given, 1.0, x)]
    return product_space(projections, np.random.default_rng(0).random((9, 9, 9)), is_solution)


def cases():
    yield "CW(28,16)", models.circulant_weighing(28, 16), plain_design(28, (-1, 0, 1), [4], 16, 0)
    yield "D-optimal 23", models.d_optimal(23), plain_design(23, (-1, 1), [3, 9], 46, 2)
    yield "Hadamard 23", models.two_core_hadamard(23), plain_design(23, (-1, 1), [1, 1], 46, -2)
    # One colour too few, so that the runs do not end after a few iterations.
    for name, graph, colors in (
        ("Petersen", nx.petersen_graph(), 2),
        ("Wd(6,5)", windmill(6, 5), 5),
    ):
        problem = models.coloring(graph, colors, formulation="binary")
        yield f"{name}, binary", problem, plain_colouring(graph, colors)
    yield "sudoku, cubic", models.sudoku(PUZZLE, formulation="cubic"), plain_sudoku(PUZZLE)


def rows():
    for name, problem, plain in cases():
        ours = compiled(problem)
        yield [name, f"{1e6 * plain:.0f}", f"{1e6 * ours:.1f}", f"{plain / ours:.1f}"]


if __name__ == "__main__":
    print_table("An iteration", ["model", "NumPy, µs", "compiled, µs", "ratio"], rows())
