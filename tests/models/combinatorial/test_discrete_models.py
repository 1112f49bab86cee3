"""The discrete models' answers, checked here on the user's own data."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pierra
from benchmarks.reproduce import designs
from pierra import models
from pierra._base.description import build
from pierra._problem.serialisation import flatten, restore
from pierra.methods import Race

PETERSEN = nx.petersen_graph()
EASY = "..3.2.6..9..3.5..1..18.64....81.29..7.......8..67.82....26.95..8..2.3..9..5.1.3.."
BRIEF = Race("divide-and-concur", lanes=2, starts=2, restart_after=30)


def answer_of(problem):
    result = pierra.solve(problem, max_rounds=200)
    assert result.status == "solved"
    assert result.violation < 1e-9
    assert pierra.verify(problem, result)
    return result.answer


def assert_proper(colors, graph, palette):
    assert set(colors) == set(graph)
    assert set(colors.values()) <= set(palette)
    assert all(colors[u] != colors[v] for u, v in graph.edges)


def assert_tour(nodes, graph, closed):
    assert Counter(nodes) == Counter(list(graph))
    assert nx.is_path(graph, nodes + nodes[:closed])


def assert_filled(grid, clues):
    side, box = len(grid), round(len(grid) ** 0.5)
    corners = itertools.product(range(0, side, box), repeat=2)
    units = [*grid, *grid.T, *(grid[i : i + box, j : j + box].ravel() for i, j in corners)]
    assert all(sorted(unit) == list(range(1, side + 1)) for unit in units)
    assert ((clues == 0) | (clues == grid)).all()


@pytest.mark.parametrize("formulation", ["auto", "binary", "clique", "rank"])
class TestEveryColouringFormulation:
    @pytest.mark.parametrize(
        ("graph", "k"),
        [(PETERSEN, 3), (nx.wheel_graph(6), 4), (nx.empty_graph(3), 1), (nx.path_graph(3), 50)],
    )
    def test_colours(self, formulation, graph, k):
        colors = answer_of(models.coloring(graph, k, formulation=formulation))
        assert_proper(colors, graph, range(k))

    def test_keeps_given_colours(self, formulation):
        palette, given = ["red", "green", "blue"], {0: "blue", 2: "blue", 8: "red"}
        problem = models.coloring(PETERSEN, palette, precoloring=given, formulation=formulation)
        colors = answer_of(problem)
        assert_proper(colors, PETERSEN, palette)
        assert given.items() <= colors.items()

    @pytest.mark.parametrize("k", [1, 3])
    def test_too_few_colours_give_no_verdict(self, formulation, k):
        problem = models.coloring(nx.complete_graph(4), k, formulation=formulation)
        result = pierra.solve(problem, BRIEF)
        assert (result.status, result.answer) == ("stalled", None)


@pytest.mark.parametrize("formulation", ["auto", "clique"])
def test_lists_need_not_use_every_colour(formulation):
    lists = {0: [1, 2], 1: [1, 2], 2: [1, 2, 3]}
    problem = models.coloring(nx.complete_graph(3), 5, lists=lists, formulation=formulation)
    colors = answer_of(problem)
    assert ({colors[0], colors[1]}, colors[2]) == ({1, 2}, 3)


@pytest.mark.parametrize("formulation", ["auto", "clique"])
def test_partial_colouring(formulation):
    problem = models.coloring(PETERSEN, 2, per_color=3, precoloring={4: 1}, formulation=formulation)
    colors = answer_of(problem)
    assert_proper(colors, PETERSEN.subgraph(colors), range(2))
    assert (Counter(colors.values()), colors[4]) == ({0: 3, 1: 3}, 1)


def test_small_random_colourings_agree_with_enumeration():
    for seed in range(25):
        rng, graph = np.random.default_rng(seed), nx.gnp_random_graph(6, 0.5, seed)
        lists = {v: rng.choice(3, rng.integers(1, 4), replace=False) for v in range(seed % 6)}
        choices = itertools.product(*(lists.get(v, range(3)) for v in graph))
        possible = any(all(c[u] != c[v] for u, v in graph.edges) for c in choices)
        result = pierra.solve(models.coloring(graph, 3, lists=lists), "auto" if possible else BRIEF)
        assert result.status == ("solved" if possible else "stalled")
        if possible:
            assert_proper(result.answer, graph, range(3))
            assert all(result.answer[v] in own for v, own in lists.items())


def test_graphs_in_every_form(tmp_path):
    edges, matrix = list(PETERSEN.edges), nx.to_scipy_sparse_array(PETERSEN)
    expected = answer_of(models.coloring(PETERSEN, 3))
    for graph in (
        [*edges, (1, 0), (4, 4)],
        iter(edges),
        PETERSEN.edges,
        pd.DataFrame(edges),
        nx.to_pandas_adjacency(PETERSEN),
        np.array(edges),
        matrix,
        matrix.toarray(),
        matrix.toarray().tolist(),
        nx.to_dict_of_lists(PETERSEN),
        nx.MultiDiGraph(edges),
    ):
        assert answer_of(models.coloring(graph, 3, nodes=range(10))) == expected
    path = tmp_path / "petersen.col"
    path.write_text("p edge 10 15\n" + "".join(f"e {u + 1} {v + 1}\n" for u, v in edges))
    assert answer_of(models.coloring(path, 3)) == {v + 1: color for v, color in expected.items()}


def test_two_by_two_arrays():
    for graph, nodes in (([[0, 0], [0, 0]], {0, 1}), ([[1, 2], [2, 3]], {1, 2, 3})):
        assert set(answer_of(models.coloring(np.array(graph), 2))) == nodes
    for graph in ([[0, 1], [1, 0]], [[1, 1], [1, 1]]):
        assert answer_of(models.coloring(np.array(graph), 2)) == {0: 0, 1: 1}


def test_nodes_keep_any_names():
    graph = nx.cycle_graph(["1", 1, (0, "a"), frozenset({2}), 2.5])
    graph.add_node("alone")
    assert_proper(answer_of(models.coloring(graph, 3)), graph, range(3))
    graph.remove_node("alone")
    assert_tour(answer_of(models.hamiltonian_cycle(graph)), graph, closed=True)


@pytest.mark.parametrize(
    ("kind", "name", "others"),
    [("coloring", "graph", {"k": 2}), ("hamiltonian", "graph", {}), ("sat", "clauses", {})],
)
def test_a_model_that_arrives_as_data_never_reads_a_file(kind, name, others, tmp_path):
    path = tmp_path / "data"
    path.write_text("p cnf 1 1\n1 0\n" if kind == "sat" else "p edge 2 1\ne 1 2\n")
    with pytest.raises(pierra.InputError, match=f"{name} must be"):
        build("model", kind, {name: str(path), **others})


@pytest.mark.parametrize("formulation", ["auto", "cubic", "binary", "rank"])
def test_sudoku_formulations(formulation):
    clues = np.array(list(EASY.replace(".", "0")), dtype=int).reshape(9, 9)
    assert_filled(answer_of(models.sudoku(EASY, formulation=formulation)), clues)


def test_sudoku_typed_as_a_grid_or_of_other_sizes():
    rows = [
        " | ".join(" ".join(EASY[k + j : k + j + 3]) for j in (0, 3, 6)) for k in range(0, 81, 9)
    ]
    typed = "\n------+-------+------\n".join("\n".join(rows[k : k + 3]) for k in (0, 3, 6))
    solution = answer_of(models.sudoku(EASY))
    for puzzle in (typed, rows, solution):
        np.testing.assert_array_equal(answer_of(models.sudoku(puzzle)), solution)
    for clues in (np.zeros((4, 4)), np.diag(np.arange(1, 17))):
        assert_filled(answer_of(models.sudoku(clues)), clues)


def test_small_random_formulas_agree_with_enumeration():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        # With repeated literals, tautologies and units.
        clauses = [rng.choice([-4, -3, -2, -1, 1, 2, 3, 4], rng.integers(1, 5)) for _ in range(9)]
        assignments = itertools.product(*((k, -k) for k in range(1, 6)))
        true = [list(a) for a in assignments if all(set(a) & set(c) for c in clauses)]
        result = pierra.solve(models.sat(clauses, 5), "auto" if true else BRIEF)
        assert result.answer in true if true else result.status == "stalled"
    assert len(answer_of(models.sat([], 2))) == 2


@pytest.mark.parametrize("n", [1, 4, 6, 8, 30])
def test_queens(n):
    columns = answer_of(models.queens(n))
    assert sorted(columns) == list(range(n))
    assert all(abs(columns[i] - columns[j]) != j - i for j in range(n) for i in range(j))


@pytest.mark.parametrize("formulation", ["auto", "positions"])
def test_hamiltonian_paths_and_cycles(formulation):
    for graph in (PETERSEN, nx.path_graph(2), nx.path_graph(5)):
        assert_tour(
            answer_of(models.hamiltonian_path(graph, formulation=formulation)), graph, False
        )
    for graph in (nx.cubical_graph(), nx.cycle_graph(3)):
        assert_tour(
            answer_of(models.hamiltonian_cycle(graph, formulation=formulation)), graph, True
        )
    two_triangles = nx.disjoint_union(nx.cycle_graph(3), nx.cycle_graph(3))
    for graph in (PETERSEN, nx.path_graph(2), two_triangles, nx.star_graph(3)):
        problem = models.hamiltonian_cycle(graph, formulation=formulation)
        assert pierra.solve(problem, BRIEF).status == "stalled"


@pytest.mark.parametrize(
    ("rows", "columns", "closed", "formulation"),
    [
        (5, 5, False, "positions"),
        (3, 4, False, "auto"),
        (5, 6, True, "auto"),
        (12, 12, True, "auto"),
    ],
)
def test_knights_tours(rows, columns, closed, formulation):
    board = answer_of(models.knights_tour(rows, columns, closed=closed, formulation=formulation))
    assert board.shape == (rows, columns)
    squares = [np.argwhere(board == move + 1)[0] for move in range(board.size)]
    assert (abs(np.diff(squares + squares[:closed], axis=0).prod(axis=1)) == 2).all()


def test_designs_are_exact():
    for n, weight in ((1, 1), (7, 4), *designs.WEIGHING):
        assert designs.is_weighing(answer_of(models.circulant_weighing(n, weight)), n, weight)
    for n in (1, 3, 9, 23):
        assert designs.is_hadamard(answer_of(models.two_core_hadamard(n)), n)
        matrix = answer_of(models.d_optimal(n))
        assert designs.is_d_optimal(matrix, n)
        assert abs(np.linalg.det(matrix)) == pytest.approx(2**n * (2 * n - 1) * (n - 1) ** (n - 1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.coloring(
            [("a", 2), (2, (1, 1))], ["r", "g", "b"], precoloring={(1, 1): "g"}
        ),
        lambda: models.coloring(PETERSEN, 2, lists={3: {1}}, per_color=3),
        lambda: models.sudoku(EASY),
        lambda: models.sat([[1, -2], [2]], 3),
        lambda: models.queens(5),
        lambda: models.hamiltonian_cycle(nx.cubical_graph()),
        lambda: models.knights_tour(5),
        lambda: models.circulant_weighing(7, 4),
        lambda: models.d_optimal(5),
        lambda: models.two_core_hadamard(5),
    ],
)
def test_a_model_travels_and_rejects_a_spoilt_answer(make):
    problem = make()
    result = pierra.solve(problem)
    np.testing.assert_equal(answer_of(restore(*flatten(problem))), result.answer)
    spoilt = np.full(problem.shape, result.x.min())
    assert not problem.model.accepts(spoilt, 1.0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: models.coloring([], 2), "no nodes"),
        (lambda: models.coloring([(0, 1)], 0), "k must be at least 1"),
        (lambda: models.coloring([(0, 1, 2)], 2), "pair of nodes"),
        (lambda: models.coloring(np.ones((2, 3)), 2), "square matrix"),
        (lambda: models.coloring([(0, 1)], 2, nodes=[0]), "1, which is not among the nodes"),
        (lambda: models.coloring([(0, 1)], 2, nodes=[0, 1, 0]), "listed twice"),
        (lambda: models.coloring([(0, 1)], 2, precoloring={0: 2}), "not among the colours"),
        (lambda: models.coloring([(0, 1)], 2, precoloring={0: 1, 1: 1}), "the same colour"),
        (lambda: models.coloring([(0, 1)], 2, precoloring={0: 1}, lists={0: [0]}), "off its list"),
        (lambda: models.coloring([(0, 1)], 2, lists={0: []}), "no colour"),
        (lambda: models.coloring([(0, 1)], 2, lists={0: [1]}, formulation="rank"), "no form"),
        (lambda: models.coloring([(0, 1)], 2, per_color=2), "there are 2 nodes"),
        (lambda: models.coloring([(0, 1)], 2, formulation="rnak"), "did you mean 'rank'"),
        (lambda: models.sudoku(EASY[1:]), "line 1.*80 cells"),
        (lambda: models.sudoku(""), "puzzle is empty"),
        (lambda: models.sudoku("3" + EASY[1:]), "3 twice in row 1"),
        (lambda: models.sudoku(np.zeros((5, 5))), "4 by 4"),
        (lambda: models.sudoku(np.full((4, 4), 5)), "1 to 4"),
        (lambda: models.sat([[1], []]), "clause 2 is empty"),
        (lambda: models.sat([[1, 0]]), "holds 0"),
        (lambda: models.sat([[1.5]]), "whole number"),
        (lambda: models.sat([[3]], 2), "variables must be at least 3"),
        (lambda: models.hamiltonian_path(nx.DiGraph([(0, 1)])), "directed"),
        (lambda: models.knights_tour(2), "no edge or move"),
        (lambda: models.circulant_weighing(7, 5), "must be a square"),
        (lambda: models.d_optimal(11), "no sum of two squares"),
        (lambda: models.d_optimal(9, (1, 1)), "add up to 34"),
        (lambda: models.two_core_hadamard(4), "must be odd"),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(pierra.InputError, match=cause):
        make()
