"""What users may pass, and what they are told when they pass something else."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import pierra
from pierra import Problem, project, sets
from pierra._base.description import build, require_portable
from pierra.sets import Affine, Ball, Box, Halfspace, Polyhedron, PSDCone


def corrupt(**arrays):
    matrix = sp.csr_array(np.eye(2))
    for name, values in arrays.items():
        setattr(matrix, name, np.array(values, dtype=np.int32))
    return matrix


REFUSALS = {
    "Box 'b' is empty: entry 1": lambda: Box([0, 2], [1, 1], name="b"),
    "Box: lower must not be NaN": lambda: Box(np.nan),
    "radius must be at least 0": lambda: Ball(0, -1),
    "radius must be a number": lambda: Ball(0, "1"),
    r"center must be finite, but is inf at \[1\]": lambda: Ball([0, np.inf]),
    "must be real": lambda: Ball([1j]),
    "must hold numbers": lambda: Ball(["1", "2"]),
    "rows of equal length": lambda: Affine([[1, 2], [3]], 0),
    "masked": lambda: Ball(np.ma.masked_invalid([1, np.nan])),
    "the matrix has 2 rows": lambda: Polyhedron(np.eye(2), upper=[1, 2, 3]),
    "is empty: row 1": lambda: Polyhedron(np.eye(2), [0, 2], 1),
    r"is nan at \[1, 0\]": lambda: Polyhedron(sp.csr_array([[1, 0], [np.nan, 1]])),
    "not a valid sparse matrix": lambda: Polyhedron(corrupt(indices=[0, 7])),
    "A is not a valid": lambda: Polyhedron(corrupt(indptr=[0, 9, 2])),
    r"sets\[1\]: Halfspace 'h' is for variables of shape \(3,\)": lambda: project(
        [1, 2], [Box(), Halfspace([1, 1, 1], 0, name="h")]
    ),
    "needs a square matrix": lambda: project([1, 2], [PSDCone()]),
    "on holds 2, but there are 2": lambda: project([1, 2], [Box(on=[2])]),
    "variable 1 twice": lambda: project([1, 2], [Box(on=[1, -1])]),
    "on does not fit": lambda: project([1, 2], [Box(on=[True])]),
    "on must hold whole": lambda: project([1, 2], [Box(on=["a"])]),
    "selects no variable": lambda: project([1, 2], [Box(on=[])]),
    "no set fixes": lambda: pierra.find_point([Ball()]),
    "no entries": lambda: project([], []),
    "one is a str": lambda: project([1], ["box"]),
    "not both": lambda: Problem([], nearest_to=[1], start=[1]),
    "weights must be positive": lambda: project([1, 2], [], weights=[1, 0]),
    "need nearest_to": lambda: Problem([], start=[1], weights=[1]),
    "tol must be above 0": lambda: project([1], [], tol=0),
    "max_rounds must be a whole": lambda: project([1], [], max_rounds=2.5),
    "did you mean 'dykstra'": lambda: project([1], [], method="Dijkstra"),
    "use 'dykstra'": lambda: project([1], [Ball()], method="averaged"),
    "warm_start has shape": lambda: project([1], [], warm_start=project([1, 2], [])),
    "must be a pierra_workers": lambda: project([1], [], workers=2),
    "solve takes a Problem": lambda: pierra.solve([Ball()]),
    "did you mean 'radius'": lambda: build("set", "ball", {"radios": 1}),
    "needs the argument 'b'": lambda: build("set", "halfspace", {"a": [1]}),
    "Custom 'c' holds Python code": lambda: require_portable(
        Problem([sets.Custom(abs, name="c")], shape=2)
    ),
}


@pytest.mark.parametrize(("words", "call"), REFUSALS.items(), ids=list(REFUSALS))
def test_bad_input_names_its_cause(words, call):
    with pytest.raises(pierra.InputError, match=words):
        call()


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda A: np.array(A, dtype=np.uint8),
        lambda A: np.array(A, dtype=np.float16),
        lambda A: np.array(A, dtype=bool),
        lambda A: [[Fraction(entry) for entry in row] for row in A],
        np.asfortranarray,
        sp.csr_matrix,
        sp.csc_array,
        sp.coo_array,
        sp.lil_matrix,
        sp.dia_array,
        sp.dok_array,
    ],
)
def test_any_real_matrix_will_do(form):
    result = project([1, 1], [Polyhedron(form([[1, 1], [0, 1]]), upper=[1, 9])])
    np.testing.assert_allclose(result.x, [0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_a_row_means_nothing(scale):
    row = np.array([[1.0, 1.0]]) * scale
    for the_set in (Polyhedron(row, upper=scale), Halfspace(row[0], scale), Affine(row, scale)):
        np.testing.assert_allclose(project([1, 1], [the_set]).x, [0.5, 0.5], atol=1e-6)


def test_scipy_constraints_are_sets():
    result = project([3, 1.5], [Bounds(-1, 1), LinearConstraint([[1, 1]], 1, 1)])
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


def test_a_set_keeps_its_data_when_the_caller_reuses_an_array():
    center = np.array([5.0, 0.0])
    ball = Ball(center, 1)
    center[0] = -5
    assert ball.project([0, 0]).tolist() == [4, 0]


def test_sets_can_fix_the_shape():
    assert pierra.find_point([Box(np.ones(3)), Ball(np.ones((2, 3)), 1)]).x.shape == (2, 3)


def test_reprs_are_readable():
    problem = Problem([Box(-1, 1), Ball(np.zeros(9), 2, name="b")], nearest_to=np.zeros(9))
    assert repr(problem) == (
        "Problem([Box(lower=-1, upper=1), Ball(radius=2, name='b')], "
        "nearest_to=<array 9>, shape=(9,))"
    )
    assert repr(pierra.solve(problem)).startswith("Result(solved, x=<array 9>, violation=0, ")


def test_a_small_solve_loads_nothing_heavy():
    program = """
import sys, pierra
from pierra.sets import *
for the_sets in ([Box(-1, 1), Polyhedron([[1, 1]], 1, 1)], [Ball(), Halfspace([1, 1], 0)]):
    assert pierra.project([3, 1.5], the_sets).status == "solved"
    assert pierra.find_point(the_sets).status == "solved"
print(*{"numba", "ray", "grpc", "pandas", "matplotlib", "cvxpy"} & set(sys.modules))
"""
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert loaded.stdout.split() == []
