import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf
from scipy import io as scipy_io
from scipy import sparse

import pierra
from pierra import InputError, Problem, functions, models, sets
from pierra._loading.schema import problem_schema
from pierra.formats import FileWarning
from tests.service.comparing import assert_identical
from tests.sets.test_set_contract import CASES

PROBLEMS = {
    name: Problem([the_set], shape=shape)
    for name, (the_set, shape, _) in CASES.items()
    if the_set.kind
} | {
    "weights": Problem([sets.Box(0, name="inf")], nearest_to=[[1 / 3, -0.0]], weights=[1e-300, 2]),
    "no sets": Problem([], start=[-2]),
    "scalar": Problem([sets.Box(0)], nearest_to=-2),
    "no rows": Problem([sets.Polyhedron(np.zeros((0, 2)), upper=1)], start=[1, 2]),
    "no entries": Problem([sets.Polyhedron(sparse.csr_array((1, 2)), row_names=["-inf"])]),
    "functions": Problem([functions.L1Norm(0.5), functions.LeastSquares(np.eye(2), [1, 2])]),
    "coloring": models.coloring([("inf", (1, 2)), ((1, 2), 3)], ["r", "g"], lists={3: ["g"]}),
    "sat": models.sat([[1, -2], [2]], 3),
    "sudoku": models.sudoku(np.diag([1, 2, 3, 4])),
    "route": models.hamiltonian_cycle([(1, 2), (2, 3), (3, 1)]),
    "design": models.d_optimal(3),
    "equation": models.absolute_value(np.eye(2), sparse.eye_array(2), [1, 2]),
    "metric": models.nearest_metric(1 - np.eye(3)),
    "scan": models.tomography(np.ones((2, 3)), noise=0.1),
    "program": models.cone_program([1], -np.ones((5, 1)), np.ones(5), nonnegative=1, psd=[2]),
    "correlation": models.nearest_correlation(np.eye(2), np.eye(2), [1, 2], labels=["inf", "é"]),
}


@pytest.fixture(scope="module")
def validator():
    jsonschema = pytest.importorskip("jsonschema")
    jsonschema.Draft202012Validator.check_schema(problem_schema())
    return jsonschema.Draft202012Validator(problem_schema())


@pytest.fixture
def load(tmp_path):
    def load(document, name="p.json", **options):
        text = document if isinstance(document, str) else json.dumps(document)
        (tmp_path / name).write_text(text)
        return pierra.load(tmp_path / name, **options)

    return load


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_a_saved_problem_is_the_same_problem_and_fits_the_schema(tmp_path, problem, validator):
    for name in ("p.json", "p.npz", "p.json.gz"):
        pierra.save(problem, tmp_path / name)
        assert_identical(pierra.load(tmp_path / name), problem)
    validator.validate(json.loads((tmp_path / "p.json").read_text(), parse_constant=pytest.fail))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.text())
def test_every_bit_and_every_name_survives(tmp_path_factory, values, name):
    path = tmp_path_factory.getbasetemp() / "bits.json"
    pierra.save(Problem([sets.Box(values, name=name)]), path)
    (box,) = pierra.load(path).sets
    assert (box.lower.tobytes(), box.name) == (np.array(values).tobytes(), name)


def test_infinite_bounds_survive_a_file(tmp_path):
    pierra.save(Problem([sets.Box([0, -inf], [inf, 1])], nearest_to=[-3, 5]), tmp_path / "p.json")
    assert pierra.solve(pierra.load(tmp_path / "p.json")).x == pytest.approx([0, 1], abs=1e-6)


def test_python_code_is_not_saved_and_the_old_file_stays(tmp_path):
    (tmp_path / "p.json").write_text("old")
    with pytest.raises(InputError, match="Python code"):
        pierra.save(Problem([sets.Custom(abs, convex=True)], shape=1), tmp_path / "p.json")
    assert (tmp_path / "p.json").read_text() == "old"


def test_toml_points_at_files_beside_it(tmp_path, load):
    (tmp_path / "data").mkdir()
    scipy_io.mmwrite(tmp_path / "data" / "A.mtx", sparse.coo_array([[1.0, 1], [1, -1]]))
    (tmp_path / "data" / "limits.csv").write_text("limit\n1\ninf\n")
    np.savez(tmp_path / "points.npz", near=[1, 1], far=[9, 9])
    text = """
        nearest_to = { file = "points.npz", sheet = "near" }
        [[sets]]
        kind = "Polyhedron"
        A = { file = 'data\\A.mtx' }
        lower = -inf
        upper = { file = "data/limits.csv" }
    """
    assert pierra.solve(load(text, "p.toml")).x == pytest.approx([0.5, 0.5], abs=1e-6)


def test_a_model_in_a_problem_file_reads_its_matrix_with_labels(tmp_path, load):
    (tmp_path / "g.csv").write_text(";a;b\na;1\nb;120%;1")
    model = load({"model": {"kind": "correlation", "G": {"file": "g.csv"}}}).model
    assert (model.G.tolist(), model.labels) == ([[1, 1.2], [1.2, 1]], ["a", "b"])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_variables_give_the_arguments_they_are_named_for(tmp_path, suffix):
    path = tmp_path / f"system{suffix}"
    data = {"A": [[1, 1, 0], [0, 1, 1]], "b": [2, 2], "extra": [0]}
    np.savez(path, **data) if suffix == ".npz" else scipy_io.savemat(path, data)
    with pytest.warns(FileWarning, match="no use for 'extra'") as notes:
        problem = pierra.load(path, "affine")
    assert notes[0].filename == __file__
    assert pierra.solve(problem).x == pytest.approx([2 / 3, 4 / 3, 2 / 3])


BOX = {"kind": "box", "lower": [0, 0]}
FAULTS = [
    ({"sets": [BOX], "nearest": [1, 1]}, "no key 'nearest'; did you mean 'nearest_to'"),
    ({"sets": [BOX, BOX | {"uper": 1}]}, r"sets\[1\].*did you mean 'upper'"),
    ({"sets": [{"kind": "halfspcae"}]}, "did you mean 'halfspace'"),
    ({"sets": [{"kind": "halfspace", "a": [1]}]}, "needs the argument 'b'"),
    ({"sets": [{"knid": "box"}]}, "kind"),
    ({"sets": [BOX], "start": {"file": "x.csv", "shet": "a"}}, "did you mean 'sheet'"),
    ({"sets": [BOX], "start": {"flie": "x.csv"}}, "did you mean 'file'"),
    ({"sets": [BOX], "version": 2}, "reads version 1, not 2"),
    ({"sets": [BOX], "model": {"kind": "correlation", "G": [[1]]}}, "'sets' has no place"),
    ({"sets": [BOX | {"upper": "many"}]}, "must hold numbers"),
    ({"sets": {"kind": "box"}}, "list of"),
    ([BOX], "an object"),
]


@pytest.mark.parametrize(("document", "message"), FAULTS, ids=range(len(FAULTS)))
def test_the_reader_and_the_schema_refuse_the_same_faults(load, validator, document, message):
    with pytest.raises(InputError, match=rf"p\.json.*{message}"):
        load(document)
    assert not validator.is_valid(document)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"sets": [],\n"start": [1,]}', "line 2: .*no comma"),
        ('{"sets": [], "start": 1, "start": 2}', "'start' is given twice"),
        ('{"sets": [], "start": {"file": "absent.csv"}}', "absent.csv: cannot read it"),
        ('{"sets": [], "start": {"file": "p.json", "encoding": 5}}', "encoding"),
        ('{"sets": [], "start": {"shape": [3], "values": [1]}}', "does not fit"),
        ('{"sets": [], "start": {"shape": [1e12, 1], "rows": [], "values": []}}', "limit"),
        ('{"sets": [], "start": ' + "[" * 600 + "]" * 600 + "}", "nested too deeply"),
        ("[" * 100_000, "recursion"),
    ],
    ids=range(8),
)
def test_a_broken_file_is_refused_by_name(load, text, message):
    with pytest.raises(InputError, match=rf"p\.json.*{message}"):
        load(text)


def test_the_published_schema_is_current():
    published = Path(__file__).parents[2] / "docs" / "problem.schema.json"
    assert json.loads(published.read_text()) == problem_schema(), "run 'make generate'"


def test_labels_name_the_rows_and_must_have_one_order(tmp_path):
    (tmp_path / "use.csv").write_text(",chairs,tables\nwood,1,4\nhours,2,1\n")
    (tmp_path / "stock.csv").write_text("wood,12\nhours,10\n")
    (plan := tmp_path / "plan.toml").write_text(
        '[[sets]]\nkind = "polyhedron"\nA = {file = "use.csv"}\nupper = {file = "stock.csv"}'
    )
    assert list(pierra.load(plan).sets[0].row_names) == ["wood", "hours"]
    (tmp_path / "stock.csv").write_text("hours,10\nwood,12\n")
    with pytest.raises(pierra.InputError, match=r"stock\.csv.*use\.csv in another order"):
        pierra.load(plan)
