"""The corners of MPS, SDPA, DIMACS, LIBSVM and sudoku text."""

import numpy as np
import pytest
from numpy import inf

from pierra import InputError, formats
from pierra.formats import FileWarning


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return tmp_path / "file"

    return write


FREE_MPS = """\
* a comment
NAME long_names
OBJSENSE
 MAX
ROWS
 N profit
 N spare
 L at_most
 G at_least
 E widened_up
 E widened_down
COLUMNS
 a profit 1.5D0 at_most 1
 a spare 9
 M1 'MARKER' 'INTORG'
 b at_least 2 widened_up 3
 M2 'MARKER' 'INTEND'
 c widened_down 4
 d at_most 5
 e at_most 6
 f at_most 7
 g at_most 8
RHS
 at_most 10 at_least 20
 widened_up 30 widened_down 40
 profit -7
RANGES
 R at_most 1 at_least -2
 R widened_up 3 widened_down -4
BOUNDS
 FR B a
 LI B b 2
 UP B b 1e30
 MI B c
 UP B c 3
 FX B d 4
 BV B e
 UI B f 6
 PL B g
 LO B g -1
QUADOBJ
 a a 2
 a b 3
ENDATA
"""


def test_free_mps_with_every_section_and_bound_type(file):
    program = formats.read_mps(file(FREE_MPS))
    assert program.row_names == ["at_most", "at_least", "widened_up", "widened_down"]
    assert program.column_names == list("abcdefg")
    assert program.A.toarray()[0].tolist() == [1, 0, 0, 5, 6, 7, 8]
    assert program.row_lower.tolist() == [9, 20, 30, 36]
    assert program.row_upper.tolist() == [10, 22, 33, 40]
    assert program.lower.tolist() == [-inf, 2, -inf, 4, 0, 0, -1]
    assert program.upper.tolist() == [inf, inf, 3, 4, 1, 6, inf]
    assert np.flatnonzero(program.integer).tolist() == [1, 4, 5]
    assert (program.c[0], program.constant, program.maximize) == (1.5, 7, True)
    assert program.Q.toarray()[:2, :2].tolist() == [[2, 3], [3, 0]]


def test_qmatrix_lists_both_triangles(file):
    text = FREE_MPS.replace("QUADOBJ", "QMATRIX\n b a 3")
    assert formats.read_mps(file(text)).Q.toarray()[:2, :2].tolist() == [[2, 3], [3, 0]]


def test_fixed_mps_with_spaces_in_names(file):
    program = formats.read_mps(
        file(
            "NAME          TWO WORDS\nROWS\n N  COST\n L  ROW 1\nCOLUMNS\n"
            "    COL 1     ROW 1               2.   COST                3.\n"
            "RHS\n              ROW 1               4.\n"
            "BOUNDS\n UP BND 1     COL 1               5.\nENDATA\n"
        )
    )
    assert (program.row_names, program.column_names) == (["ROW 1"], ["COL 1"])
    assert (program.A[0, 0], program.c[0], program.row_upper[0], program.upper[0]) == (2, 3, 4, 5)


def test_conventions_of_mps_are_said(file):
    with pytest.warns(FileWarning, match="negative upper bound"):
        assert formats.read_mps(file(FREE_MPS.replace("UI B f 6", "UP B f -6"))).lower[5] == -inf
    with pytest.warns(FileWarning, match="only 'B' is used"):
        assert formats.read_mps(file(FREE_MPS.replace("FX B d", "FX OTHER d"))).upper[3] == inf


def test_sdpa_with_remarks_punctuation_and_a_diagonal_block(file):
    text = '"title"\n2 = mDIM\n2 = nBLOCK\n(2, -2)\n{1.0,\n+2.0}\n0 1 1 2 3\n2 2 2 2 4.5\n'
    program = formats.read_sdpa(file(text))
    assert (program.c.tolist(), program.block_sizes) == ([1, 2], [2, -2])
    assert program.blocks[0].toarray()[:, 0].tolist() == [0, 3, 3, 0]
    assert program.blocks[1].toarray().tolist() == [[0, 0, 0], [0, 0, 4.5]]


def test_a_graph_drops_repeats_and_says_that_it_drops_loops(file):
    with pytest.warns(FileWarning, match="to itself"):
        graph = formats.read_graph(file("c x\np col 4 4\ne 2 1\ne 1 2\ne 3 3\ne 4 2"))
    assert (graph.vertices, graph.edges.tolist()) == (4, [[0, 1], [1, 3]])


def test_the_code_page_of_a_comment_does_not_matter(tmp_path):
    (tmp_path / "g.col").write_bytes("c Граф\np edge 2 1\ne 1 2".encode("cp1251"))
    assert formats.read_graph(tmp_path / "g.col").edges.tolist() == [[0, 1]]


def test_clauses_may_share_and_span_lines(file):
    formula = formats.read_cnf(file("p cnf 3 3\n1 -2 0 2\nc x\n3 0\n-1\n"))
    assert formula.clauses == [[1, -2], [2, 3], [-1]]


def test_libsvm_from_zero_with_comments_and_queries(file):
    samples = formats.read_libsvm(file("# x\n+1 qid:3 2:0.5 0:1 # y\n-1\n"))
    assert samples.features.toarray().tolist() == [[1, 0, 0.5], [0, 0, 0]]
    assert samples.labels.tolist() == [1, -1]


ROWS = ["12.......", ".........", "..3......"] * 2 + ["....5....", ".........", "........9"]
RULE = "------+-------+------"
SUDOKUS = {
    "one line": "".join(ROWS),
    "zeros and a solution": "quiz,solution\n" + "".join(ROWS).replace(".", "0") + "," + "1" * 81,
    "titled rows": "Grid 01\n" + "\n".join(ROWS),
    "dashes": "\n".join(ROWS).replace(".", "-"),
    "drawn": "\n".join(
        " | ".join(" ".join(row[at : at + 3]) for at in (0, 3, 6)) + f"\n{RULE}" * (i in (2, 5))
        for i, row in enumerate(ROWS)
    ),
    "spreadsheet": "\n".join(",".join(row).replace(".", "") for row in ROWS),
    "spreadsheet with tabs": "\n".join("\t".join(row).replace(".", "") for row in ROWS),
}


@pytest.mark.parametrize("text", SUDOKUS.values(), ids=SUDOKUS)
def test_a_sudoku_however_it_is_typed(file, text):
    (puzzle,) = formats.read_sudokus(file(text))
    assert ["".join(map(str, row)).replace("0", ".") for row in puzzle] == ROWS


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (formats.read_mps, FREE_MPS.replace("ENDATA", ""), "line 43: .*cut short"),
        (formats.read_mps, FREE_MPS.replace("d at_most", "d atmost"), "line 19: row 'atmost'"),
        (formats.read_mps, FREE_MPS.replace("at_most 5", "at_most 5,1"), "line 19: '5,1' is not"),
        (formats.read_mps, FREE_MPS.replace("a spare", "a at_most"), "line 14: .* twice"),
        (formats.read_mps, FREE_MPS.replace("FX B d", "SC B d"), "line 36: semi-continuous"),
        (formats.read_mps, FREE_MPS.replace("FX B d 4", "FX B d"), "line 36: 'd' is not a number"),
        (formats.read_mps, FREE_MPS.replace("QUADOBJ", "QCMATRIX at_most"), "line 41: .*QCMATRIX"),
        (formats.read_sdpa, "1\n1\n2\n1\n1 1 3 1 1", r"line 5: .*no entry \(3, 1\)"),
        (formats.read_sdpa, "1\n1\n2\n1\n1 1 1 2 1\n1 1 2 1 1", "line 6: .*twice"),
        (formats.read_graph, "e 1 2", "line 1: expected the header"),
        (formats.read_graph, "p edge 2 1\ne 0 1", "line 2: vertex 0"),
        (formats.read_graph, "p edge 4 3\ne 1 2", "declares 3 edges"),
        (formats.read_cnf, "p cnf 2 1\n1 3 0", "line 2: literal 3"),
        (formats.read_cnf, "p cnf 2 2\n1 2 0", "declares 2 clauses"),
        (formats.read_libsvm, "1 1:1\n1 2:nan", "line 2: 'nan'"),
        (formats.read_sudokus, "".join(ROWS)[1:], "line 1: found 80 cells"),
        (formats.read_sudokus, "\n".join(ROWS[1:]), "line 8: .*8 of its 9 rows"),
    ],
    ids=range(17),
)
def test_a_fault_is_refused_with_its_line(file, reader, text, message):
    with pytest.raises(InputError, match=message):
        reader(file(text))


SMALL_MPS = (
    "NAME x\nROWS\n N c\n L r\nCOLUMNS\n x c 1 r 1\n y r 2 $ a remark\nRHS\n b r 4\n{}ENDATA\n"
)


def test_the_sense_that_pulp_writes_and_what_follows_the_end(file):
    with pytest.warns(FileWarning, match="follows ENDATA, from line 12"):
        program = formats.read_mps(file("*SENSE:Maximize\n" + SMALL_MPS.format("") + "QMATRIX"))
    assert program.maximize
    assert program.A.toarray().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (" b r 5\n", "line 10.*another value"),
        ("QUADOBJ\n x y 1\n y x 1\n", "line 12.*given twice"),
        ("QMATRIX\n x x 2\n x y 1\n", "'x' and 'y' only once"),
    ],
)
def test_mps_entries_that_solvers_read_in_different_ways(file, lines, cause):
    with pytest.raises(InputError, match=cause):
        formats.read_mps(file(SMALL_MPS.format(lines)))


def test_matrix_market_as_fortran_writes_it(file):
    text = "%%MATRIXMARKET MATRIX COORDINATE REAL GENERAL\n2 2 2\n1 1 1.5D+02\n% next\n2 1 +.5"
    assert formats.read_array(file(text)).toarray().tolist() == [[150, 0], [0.5, 0]]


@pytest.mark.parametrize(
    ("kind", "entry", "cause"),
    [
        ("real general", "1 1 1,5", "line 5.*'1 1 1,5'"),
        ("real general", "1 1 1.5 7", "line 5.*two indices and a number"),
        ("real general", "0 1 1", "Line 5.*out of bounds"),
        ("integer general", "1 1 1.5", "line 5.*whole number"),
        ("real symmetric", "1 2 3", "one triangle"),
    ],
)
def test_matrix_market_entries_are_never_cut_short_or_doubled(file, kind, entry, cause):
    text = f"%%MatrixMarket matrix coordinate {kind}\n% remark\n2 2 2\n2 1 3\n{entry}\n"
    with pytest.raises(InputError, match=cause):
        formats.read_array(file(text))
