"""Each kind of file reaches its model, and the answer comes out in the user's terms."""

import csv
import re

import numpy as np
import pytest

from pierra import formats, models

TRIANGLE_AND_TAIL = [("Ann", "Bo B"), ("Bo B", "Cy"), ("Cy", "Ann"), ("Cy", "Di")]
GRAPHS = {
    "edges.csv": "from,to\n" + "".join(f"{u},{v}\n" for u, v in TRIANGLE_AND_TAIL),
    "edges.txt": "# friends\n" + "".join(f'"{u}" "{v}"\n' for u, v in TRIANGLE_AND_TAIL),
    "matrix.csv": ",Ann,Bo B,Cy,Di\nAnn,,1,1,\nBo B,1,,1,\nCy,1,1,,1\nDi,,,1,\n",
}


def test_a_dimacs_graph_prints_a_colouring(run, shared_data):
    path = shared_data / "colouring" / "anna.col"
    code, out, _ = run(f"solve {path} --colors 11")
    classes = [list(map(int, part.partition(":")[2].split())) for part in out.split("color ")[1:]]
    colors = {node: color for color, nodes in enumerate(classes) for node in nodes}
    edges = re.findall(r"^e (\d+) (\d+)", path.read_text(), re.MULTILINE)
    assert (code, len(classes), sorted(colors)) == (0, 11, list(range(1, 139)))
    assert all(colors[int(u)] != colors[int(v)] for u, v in edges)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_with_names_gives_a_table_with_names(run, folder, name):
    (folder / name).write_text(GRAPHS[name])
    (folder / "given.csv").write_text("node,color\nDi,blue\nAnn,red\n")
    line = f"solve {name} --as coloring --colors red,green,blue --precoloring given.csv -o out.csv"
    assert run(line).code == 0
    with open(folder / "out.csv", newline="") as file:
        assert dict(csv.reader(file)) == {
            "node": "color",
            "Ann": "red",
            "Bo B": "blue",
            "Cy": "green",
            "Di": "blue",
        }


def test_a_graph_needs_its_colours_and_a_failed_search_writes_nothing(run, folder):
    (folder / "k3.col").write_text("p edge 3 3\ne 1 2\ne 2 3\ne 1 3\n")
    assert run("solve k3.col").err == "pierra: coloring needs --colors\n"
    code, _, err = run("solve k3.col --colors 2 --max-rounds 3 --output out.csv")
    assert code == 4
    assert "is not written" in err
    assert not (folder / "out.csv").exists()
    route = run("solve k3.col --as hamiltonian --closed").out.split("route: ")[1]
    assert sorted(route.split()) == ["1", "2", "3"]


def test_a_formula_prints_an_assignment(run, folder):
    (folder / "f").write_text("p cnf 3 3\n1 0\n-1 -2 0\n2 3 0\n")
    assert run("solve f").out.endswith("\nv 1 -2 3 0\n")


def test_a_sudoku_from_the_command_line_a_list_or_a_grid(run, folder):
    solution = np.array([[(3 * i + i // 3 + j) % 9 + 1 for j in range(9)] for i in range(9)])
    puzzle = np.where(np.eye(9), 0, solution)
    line = "".join(map(str, puzzle.ravel())).replace("0", ".")
    printed = run(f"solve {line}").out.split("\n\n")[1]
    assert printed.startswith("1 2 3 | 4 5 6 | 7 8 9\n")
    (folder / "typed.txt").write_text(printed.replace("5", "."))
    (folder / "list.txt").write_text(f"{line[::-1]}\n{line}\n")
    np.savetxt(folder / "grid.csv", puzzle, fmt="%d", delimiter=",")
    np.save(folder / "grid.npy", puzzle)
    for source in (
        "typed.txt",
        "list.txt --pick 2",
        "grid.csv --as sudoku",
        "grid.npy --as sudoku",
    ):
        assert run(f"solve {source} --json").fields["answer"] == solution.tolist(), source
    assert "first of its 2 puzzles" in run("solve list.txt").err
    assert "from 1 to 2" in run("solve list.txt --pick 3").err


def test_a_model_of_numbers_alone_needs_no_file(run):
    board = run("solve --as queens --n 5").out.split("\n\n")[1]
    queens = np.argwhere([[cell == "Q" for cell in row.split()] for row in board.splitlines()])
    rows, columns = queens.T
    assert {len(set(line)) for line in (rows, columns, rows + columns, rows - columns)} == {5}


def test_an_equation_takes_its_arrays_from_one_archive(run, folder):
    np.savez(folder / "lcp.npz", M=[[2, 1], [1, 2]], q=[-4, 1])
    assert run("solve lcp.npz --as linear_complementarity --output x.mtx").code == 0
    assert formats.read_array(folder / "x.mtx").ravel() == pytest.approx([2, 0], abs=1e-5)


def test_an_sdpa_file_prints_its_optimum_or_why_it_has_none(run, shared_data):
    code, out, _ = run(f"solve {shared_data / 'sdplib'}/truss1.dat-s")
    assert code == 0
    assert float(re.search(r"objective +(\S+)", out)[1]) == pytest.approx(-8.999996, rel=1e-5)
    code, out, _ = run(f"solve {shared_data / 'sdplib'}/infp1.dat-s")
    assert code == 3
    assert "no x meets its constraints" in out


def test_an_mps_file_is_optimised_as_a_cone_program(run, folder):
    (folder / "plan.mps").write_text(
        "OBJSENSE MAX\nROWS\n N profit\n L wood\n E pairs\nCOLUMNS\n"
        " chairs profit 3 wood 1\n chairs pairs 1\n tables profit 5 wood 4\n tables pairs -2\n"
        "RHS\n wood 12 profit -7\nENDATA\n"
    )
    code, out, err = run("solve plan.mps --as cone-program --tol 1e-9")
    assert code == 0
    assert re.search(r"objective +29\n(.*\n)*chairs +4\ntables +2\n", out)
    assert out.startswith("solved: Found an optimum")
    assert not err


def test_an_infeasible_mps_program_says_how_to_see_the_conflict(run, folder):
    (folder / "none.mps").write_text(
        "ROWS\n N cost\n L cap\nCOLUMNS\n x cost 1 cap 1\nRHS\n cap -1\nENDATA\n"
    )
    code, out, _ = run("solve none.mps --as cone-program")
    assert (code, "Without --as" in out) == (3, True)
    assert re.search(r"\n  cap +0\.5 ", run("solve none.mps").out)


@pytest.mark.parametrize("model", ["nearest_correlation", "nearest-correlation"])
def test_a_model_is_known_by_its_name_in_python(run, model):
    assert run(f"solve pair.csv --as {model} --json").fields["model"] == "correlation"


@pytest.mark.parametrize(("first", "noted"), [("exam,clash", True), ("Art,Law", False)])
def test_an_edge_that_may_be_a_header_is_noted(run, folder, first, noted):
    (folder / "edges.csv").write_text(f"{first}\nMath,Law\nMath,Art\n")
    code, _, err = run("solve edges.csv --as coloring --colors 3")
    assert (code, "if it is a header" in err) == (0, noted)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--max-bytes 0.01K", "limit"),
        ("--max-rounds 2.5", "--max-rounds: expected a whole number, not '2.5'"),
        ("--time-limit 1m", "--time-limit: expected a number, not '1m'"),
    ],
)
def test_numbers_after_flags(run, flag, message):
    code, _, err = run(f"solve square.json {flag}")
    assert (code, message in err, "invalid" in err) == (2, True, False)


def test_a_triangle_of_distances_is_repaired_with_its_labels(run, folder):
    (folder / "km.csv").write_text(",A,B,C\nA,-\nB,1,-\nC,5,1,-\n")
    answer = run("solve km.csv --as metric --json").fields["answer"]
    assert answer["labels"] == ["A", "B", "C"]
    np.testing.assert_allclose(answer["values"], [[0, 2, 4], [2, 0, 2], [4, 2, 0]], atol=1e-5)


def test_a_sinogram_gives_an_image(run, folder):
    image, angles = models.phantom(4), np.arange(0, 180, 15)
    np.savetxt(folder / "rays.csv", models.sinogram(image, angles), delimiter=",")
    np.savetxt(folder / "angles.txt", angles)
    assert run("solve rays.csv --as tomography --angles angles.txt -o image.npy").code == 0
    np.testing.assert_allclose(np.load(folder / "image.npy"), image, atol=1e-4)
