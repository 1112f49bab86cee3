"""Quick seeded forms of the comparisons in `benchmarks.reproduce`."""

import networkx as nx
import numpy as np
import pytest

import pierra
from benchmarks.reproduce import colouring, designs, puzzles
from benchmarks.reproduce._starts import colouring_of, expected, iteration_counts
from pierra import models


@pytest.mark.parametrize("name", ["Petersen", "cycle of 15", "cycle of 20", "Wd(6,5)"])
def test_success_rates_are_within_sampling_error_of_the_thesis(name):
    starts, printed = 40, colouring.RATES[name][4]
    deviation = np.sqrt(printed * (100 - printed) / starts)
    assert colouring.percent_solved(name, starts) == pytest.approx(printed, abs=3 * deviation)


@pytest.mark.parametrize("name", ["myciel3", "myciel4", "myciel5", "Wd(5,5)"])
def test_rank_model_iterations(name):
    assert 0.5 <= colouring.rank_counts(name, 10).mean() / colouring.RANK_MEANS[name][2] <= 2


def test_design_iterations():
    counts = iteration_counts(models.circulant_weighing(13, 9), 30, 5000)
    assert 0.5 <= counts.mean() / designs.WEIGHING[13, 9] <= 2


def test_the_named_method_counts_its_rounds_as_the_thesis_does():
    problem = models.coloring(nx.petersen_graph(), 3, formulation="binary")
    rounds = [pierra.solve(problem, "douglas-rachford", seed=seed).rounds for seed in range(3)]
    assert rounds == iteration_counts(problem, 3, 500).tolist()


def test_public_sudokus(shared_data):
    for entry in expected("sudoku")[::12]:
        result = pierra.solve(models.sudoku(entry["puzzle"]), max_rounds=100)
        assert puzzles.digits(result.answer) == entry["solution"]


def test_public_formulas(shared_data):
    for entry in expected("satlib"):
        result = pierra.solve(models.sat(shared_data / "satlib" / entry["file"]), max_rounds=8)
        if entry["satisfiable"] == "yes":
            assert puzzles.satisfies(result.answer, entry["file"])
        else:
            assert result.status in ("stalled", "round_limit")


@pytest.mark.parametrize("name", ["anna", "homer", "miles750", "mulsol.i.1", "zeroin.i.2"])
def test_public_graphs(shared_data, name):
    entry = next(entry for entry in expected("colouring") if entry["name"] == name)
    file, count = entry["file"], int(entry["chromatic_number"])
    result = pierra.solve(colouring_of(file, count), max_rounds=100)
    assert puzzles.is_proper(result.answer, file, count)
