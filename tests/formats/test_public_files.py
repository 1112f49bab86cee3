"""Every public test problem is read as its folder's expected.csv describes it."""

import csv

import numpy as np
import pytest
from scipy import sparse

import pierra
from pierra import formats

pytestmark = pytest.mark.filterwarnings("ignore::pierra.formats.FileWarning")


def listed(folder):
    with open(folder / "expected.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows
    return [(folder / row["file"], row) for row in rows]


@pytest.mark.parametrize(
    "folder", ["netlib", "netlib_large", "netlib_infeasible", "maros_meszaros"]
)
def test_mps_files_match_their_sizes_and_the_reader_of_highs(shared_data, folder, tmp_path):
    highspy = pytest.importorskip("highspy")
    for path, row in listed(shared_data / folder):
        program = formats.read_mps(path)
        assert program.A.shape == (int(row["rows"]), int(row["cols"])), path
        assert program.A.nnz == int(row["nonzeros"]), path
        assert program.constant == pytest.approx(float(row.get("objective_constant", 0))), path

        link = tmp_path / path.name.replace(".QPS", ".mps")
        link.symlink_to(path)
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(link))
        model = highs.getModel()
        lp, entries, hessian = model.lp_, model.lp_.a_matrix_, model.hessian_
        A = sparse.csc_array((entries.value_, entries.index_, entries.start_), program.A.shape)
        assert (A != program.A).nnz == 0, path
        for ours, theirs in [
            (program.row_lower, lp.row_lower_),
            (program.row_upper, lp.row_upper_),
            (program.lower, lp.col_lower_),
            (program.upper, lp.col_upper_),
            (program.c, lp.col_cost_),
        ]:
            np.testing.assert_array_equal(ours, theirs, err_msg=str(path))
        assert program.row_names == lp.row_names_, path
        assert (program.Q is None) == (hessian.dim_ == 0), path
        if program.Q is not None:
            triangle = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_))
            assert (triangle != sparse.tril(program.Q)).nnz == 0, path
            assert (program.Q != program.Q.T).nnz == 0, path


def test_graphs(shared_data):
    for path, row in listed(shared_data / "colouring"):
        graph = formats.read_graph(path)
        assert graph.vertices == int(row["vertices"]), path
        assert len(graph.edges) == int(row["distinct_edges"]), path


def test_formulas(shared_data):
    for path, row in listed(shared_data / "satlib"):
        formula = formats.read_cnf(path)
        assert formula.variables == int(row["variables"]), path
        assert len(formula.clauses) == int(row["clauses"]), path
        if model := {int(literal) for literal in row["one_model"].split()}:
            assert all(model.intersection(clause) for clause in formula.clauses), path


def test_sudokus(shared_data):
    rows = listed(shared_data / "sudoku")
    puzzles = {path: formats.read_sudokus(path) for path in {path for path, _ in rows}}
    assert sum(map(len, puzzles.values())) == len(rows)
    for path, row in rows:
        cells = "".join(map(str, puzzles[path][int(row["line"]) - 1].ravel()))
        assert cells == row["puzzle"].replace(".", "0")


def test_semidefinite_programs(shared_data):
    for path, row in listed(shared_data / "sdplib"):
        program = formats.read_sdpa(path)
        assert len(program.c) == int(row["m"]), path
        assert program.block_sizes == [int(size) for size in row["block_sizes"].split()], path


def test_samples(shared_data):
    for path, row in listed(shared_data / "libsvm"):
        samples = formats.read_libsvm(path)
        assert samples.features.shape == (int(row["samples"]), int(row["max_feature_index"]))
        assert samples.features.nnz == int(row["stored_entries"]), path
        assert np.sum(samples.labels > 0) == int(row["positives"]), path


def test_matrix_market_files(shared_data):
    for path, row in listed(shared_data / "matrix_market"):
        matrix = sparse.csr_array(formats.read_array(path)).toarray()
        assert matrix.shape == (int(row["rows"]), int(row["cols"])), path
        assert np.count_nonzero(matrix) == int(row["nonzeros"]), path
        assert matrix.sum() == pytest.approx(float(row["entry_sum"])), path
        assert np.linalg.norm(matrix) == pytest.approx(float(row["frobenius_norm"])), path


@pytest.mark.parametrize("folder", ["netlib", "netlib_infeasible", "maros_meszaros", "sdplib"])
def test_every_program_becomes_a_problem(shared_data, folder):
    for path, row in listed(shared_data / folder):
        problem = pierra.load(path)
        variables = len(problem.model.c) if problem.model else problem.size
        assert variables == int(row.get("cols") or row["m"]), path


def test_a_qps_file_as_a_cone_program_has_the_published_optimum(shared_data):
    for path, row in listed(shared_data / "maros_meszaros")[:2]:
        objective = pierra.solve(pierra.load(path, "cone-program")).answer["objective"]
        assert objective == pytest.approx(float(row["optimum_published"]), rel=1e-5), path


def test_correlation_matrices_and_their_masks(shared_data):
    folder = shared_data / "correlation"
    for path, row in listed(folder):
        matrix = pierra.load(path, "correlation").model.G
        assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(float(row["min_eigenvalue"])), path
        if mask := row["fixed_pattern_file"]:
            result = pierra.solve(pierra.load(path, "correlation", fixed=folder / mask))
            expected = float(row["distance_with_fixed_pattern"])
            assert result.distance == pytest.approx(expected, abs=1e-5), path


@pytest.mark.parametrize("name", ["afiro", "kb2", "boeing2"])
def test_an_mps_file_is_its_feasible_set_and_the_origin(shared_data, name):
    ((path, row),) = [item for item in listed(shared_data / "netlib") if item[1]["name"] == name]
    with pytest.warns(formats.FileWarning, match="objective is ignored"):
        problem = pierra.load(path)
    expected = float(row["distance_from_origin"])
    assert pierra.solve(problem).distance == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_samples_give_their_separator_or_a_proof_that_there_is_none(shared_data):
    for path, row in listed(shared_data / "libsvm"):
        result = pierra.solve(pierra.load(path))
        assert result.status == ("solved" if row["linearly_separable"] == "yes" else "infeasible")
        if row["min_norm_separator"]:
            assert result.distance == pytest.approx(float(row["min_norm_separator"]), rel=1e-5)


def test_a_matrix_and_its_right_hand_side_are_a_linear_system(shared_data):
    folder = shared_data / "matrix_market"
    (expected,) = {row["solution_norm"] for _, row in listed(folder)} - {""}
    problem = pierra.load(folder / "e05r0100.mtx", "affine", b=folder / "e05r0100_rhs1.mtx")
    assert pierra.solve(problem).distance == pytest.approx(float(expected), rel=1e-6)
