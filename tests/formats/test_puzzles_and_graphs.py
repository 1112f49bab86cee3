"""Edge lists and sudoku grids, as tools and spreadsheets save them."""

import numpy as np
import openpyxl
import pytest

import pierra

pytestmark = pytest.mark.filterwarnings("ignore::pierra.formats.FileWarning")

PATHS = {
    "weights": "1 2 0.5\n2 3 0.7\n3 4 2",
    "networkx": "1 2 {}\n2 3 {'weight': 2, 'kind': 'a'}\n3 4 {}",
    "Gephi": "Source,Target,Type,Id\n1,2,Undirected,0\n2,3,Undirected,1\n3,4,Undirected,2",
    "pandas": ",source,target\n0,1,2\n1,2,3\n2,3,4",
    "title and twin headings": "Clashes 2024\nExam A;Exam B\n1;2\n2;3\n3;4",
    "NumPy's floats": "1.000000e+00 2.000000e+00\n2.0 3.0\n3 4",
    "matrix": ",1,2,3,4\n1,,1,,\n2,1,,1,\n3,,1,,1\n4,,,1,",
}


def edges(path):
    arguments = pierra.load(path, "coloring", k=2).model.arguments()
    names = [str(node) for node in arguments["nodes"]]
    ends = zip(*arguments["graph"].nonzero(), strict=True)
    return names, {"".join(sorted(names[i] + names[j])) for i, j in ends}


@pytest.mark.parametrize("text", PATHS.values(), ids=PATHS)
def test_a_path_of_four_nodes(tmp_path, text):
    (path := tmp_path / "graph.csv").write_text(text)
    assert edges(path) == (["1", "2", "3", "4"], {"12", "23", "34"})


@pytest.mark.parametrize(
    "text", [",x,y,z\nx,,x,\ny,x,,x\nz,,x,", "x,y,z\n0,2,0\n2,0,3\n0,3,0", "x,y,1\ny,z,2"]
)
def test_three_columns_may_be_a_matrix_or_weighted_edges(tmp_path, text):
    (path := tmp_path / "graph.csv").write_text(text)
    assert edges(path) == (["x", "y", "z"], {"xy", "yz"})


@pytest.mark.parametrize(
    ("text", "cause"), [("a,b\nb,c\nd", "two names"), ("a,b,1\nb,c,1\na,c,0", "weight of 0")]
)
def test_a_doubtful_edge_is_refused(tmp_path, text, cause):
    (path := tmp_path / "graph.csv").write_text(text)
    with pytest.raises(pierra.InputError, match=f"line 3.*{cause}"):
        edges(path)


def test_a_puzzle_after_an_id_and_in_a_sheet_with_empty_rows(tmp_path):
    puzzle = np.diag([0, 2, 3, 4, 0, 6, 7, 8, 0])
    (tmp_path / "bank.csv").write_text("id,puzzle\n17," + "".join(map(str, puzzle.flat)))
    book = openpyxl.Workbook()
    for row in puzzle.tolist():
        book.active.append([digit or None for digit in row])
    book.save(tmp_path / "grid.xlsx")
    for name in ("bank.csv", "grid.xlsx"):
        read = pierra.load(tmp_path / name, "sudoku").model.arguments()["puzzle"]
        assert np.array_equal(read, puzzle)


def test_two_spellings_of_a_name_are_said(tmp_path):
    (path := tmp_path / "graph.csv").write_text("Ann,Bo\nann,Bo")
    with pytest.warns(pierra.formats.FileWarning, match="'Ann' and 'ann'"):
        edges(path)
