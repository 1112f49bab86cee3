"""Balanced matrices against Clarabel and formulas."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import pierra
from pierra import InputError, models
from pierra_client import Client

FLOWS = pd.DataFrame(
    [[10, 0, 5], [3, 8, 0]], pd.Index(["007", "NA"], name="code"), ["farms", "mills", "shops"]
)
ROWS, COLUMNS = pd.Series({"NA": 12, "007": 16}), {"shops": 6, "farms": 14, "mills": 8}
# With its zeros kept, the totals leave one matrix.
BALANCED = pd.DataFrame([[10.0, 0, 6], [4, 8, 0]], FLOWS.index, FLOWS.columns, dtype=float)


def by_clarabel(matrix, rows, columns, lower, upper):
    X = cp.Variable(matrix.shape, bounds=[lower, upper])
    totals = [X.sum(axis=1) == rows, X.sum(axis=0) == columns]
    precise = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    cp.Problem(cp.Minimize(cp.sum_squares(X - matrix)), totals).solve("CLARABEL", **precise)
    return X.value


def answer_of(*arguments, **more):
    return pierra.solve(models.balance(*arguments, **more)).answer


def test_doubly_stochastic_by_default():
    assert np.allclose(answer_of([[2, 0], [1, 0]]), [[0.75, 0.25], [0.25, 0.75]], atol=1e-6)


def test_without_bounds_each_gap_is_spread_evenly():
    matrix, rows, columns = np.arange(6.0).reshape(2, 3), np.array([-4, 1]), np.array([0, 2, -5])
    expected = matrix + (rows - matrix.sum(1))[:, None] / 3 + (columns - matrix.sum(0)) / 2
    expected -= (rows.sum() - matrix.sum()) / 6
    assert np.allclose(answer_of(matrix, rows, columns, lower=-np.inf), expected, atol=1e-5)


@pytest.mark.parametrize("form", ["mask", "own zeros", "sparse", "no zeros"])
@pytest.mark.parametrize("bounds", ["default", "upper", "numbers", "matrices"])
@pytest.mark.parametrize("shape", [(7, 12), (12, 3)])
def test_against_clarabel(form, bounds, shape):
    rng = np.random.default_rng(0)
    free = (rng.random(shape) < 0.6) | (form == "no zeros")
    free[2] = form == "no zeros"
    inside = rng.uniform(0.2, 1, shape) * free
    matrix = rng.normal(0.5, 1, shape) * (free | (form == "mask"))
    lower, upper = {
        "default": (0, np.inf),
        "upper": (0, 1),
        "numbers": (0.2, 1),
        "matrices": (inside - rng.random(shape), inside + rng.random(shape)),
    }[bounds]
    totals = inside.sum(axis=1), inside.sum(axis=0)
    expected = by_clarabel(matrix, *totals, *(np.where(free, end, 0) for end in (lower, upper)))
    given = sp.coo_matrix(matrix) if form == "sparse" else matrix
    zeros = {"mask": ~free, "own zeros": True}.get(form)
    problem = models.balance(given, *totals, lower=lower, upper=upper, zeros=zeros)
    result = pierra.solve(problem)
    assert (result.method, pierra.verify(problem, result)) == ("auto:dual-newton", True)
    answer = result.answer
    if form == "sparse":
        assert np.array_equal(answer.tocoo().coords, free.nonzero())
        answer = answer.toarray()
    assert np.allclose(answer, expected, atol=2e-5)
    assert not answer[~free].any()
    assert ((lower <= answer) & (answer <= upper))[free].all()


def test_totals_and_bounds_are_matched_by_label():
    pd.testing.assert_frame_equal(answer_of(FLOWS, ROWS, COLUMNS, zeros=True), BALANCED, atol=1e-5)
    turned = FLOWS.iloc[::-1, ::-1]
    for given in ({"zeros": turned == 0}, {"upper": 100 * turned}):
        pd.testing.assert_frame_equal(answer_of(FLOWS, ROWS, COLUMNS, **given), BALANCED, atol=1e-5)


def test_labels_that_are_numbers_are_not_positions():
    frame = pd.DataFrame(np.zeros((2, 2)), index=[1, 0])
    assert np.allclose(answer_of(frame, pd.Series([2, 4]), 3), [[2, 2], [1, 1]], atol=1e-5)


SECTORS = pd.MultiIndex.from_product([["EU", "US"], [1]], names=["region", "sector"])


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(2),
        sp.csr_array(([1.0, 0.0, 3.0], [0, 1, 1], [0, 2, 3])),
        pd.DataFrame([[2, 0], [1, 0]]),
        pd.DataFrame([[2, 0], [1, 0]], ["a", "b"], ["a", "b"]),
        pd.DataFrame([[2, 0], [1, 0]], SECTORS, pd.date_range("2024", periods=2).tolist()),
    ],
)
def test_through_files_and_a_service(matrix, tmp_path, service_address):
    problem = models.balance(matrix, upper=np.array([[1, np.inf], [1, 1]]), zeros=False)
    answers = [pierra.solve(problem).answer]
    for name in ("saved.json", "saved.npz"):
        pierra.save(problem, tmp_path / name)
        answers.append(pierra.solve(pierra.load(tmp_path / name)).answer)
    with Client(service_address) as client:
        answers.append(client.submit(problem).result().answer)
    for answer in answers:
        assert type(answer) is type(matrix)
        assert (
            abs(
                np.asarray(
                    answer - answers[0] if not sp.issparse(answer) else (answer - answers[0]).data
                )
            ).sum()
            == 0
        )
        if sp.issparse(matrix):
            assert answer.indices.tolist() == [0, 1, 1]
        elif isinstance(matrix, pd.DataFrame):
            pd.testing.assert_frame_equal(answer * 0, matrix * 0.0)


def test_a_sparse_matrix_is_never_made_dense():
    n = 100_000
    ring = sp.diags_array([3.0, 2.0, 2.0], offsets=[0, 1, 1 - n], shape=(n, n))
    answer = answer_of(ring, upper=ring / 4)
    assert np.allclose([answer.diagonal()[1:], answer.diagonal(1)], [[0.75], [0.25]], atol=1e-5)


def test_a_large_matrix_is_not_copied():
    matrix = np.random.default_rng(0).standard_normal((3000, 3000))
    problem = models.balance(matrix)
    result = pierra.solve(problem)
    assert np.shares_memory(problem.nearest_to, matrix)
    assert np.shares_memory(result.answer, result.x)


@pytest.mark.parametrize("form", ["dense", "sparse", "bounded below"])
def test_infeasible_totals_name_their_rows_and_columns(form):
    matrix = np.ones((5, 5))
    matrix[:3, 2:] = 0
    labels = {"row_labels": list("abcde"), "column_labels": list("vwxyz")}
    given = sp.csr_array(matrix) if form == "sparse" else matrix
    problem = models.balance(given, zeros=True, lower=-0.1 * (form == "bounded below"), **labels)
    result = pierra.solve(problem)
    assert (result.status, pierra.verify(problem, result)) == ("infeasible", True)
    assert re.search(
        r"columns v and w must add up to 2, .* rows a, b(,| and) c.* at least (3|2\.6) there"
        r"|columns x, y and z must add up to 3, .* rows d and e can put at most (2|2\.4) there",
        result.message,
    )
    assert all(re.fullmatch("row [a-e]|column [v-z]|bounds", name) for name in result.conflict)


def test_totals_that_differ_by_rounding_are_met():
    assert np.allclose(answer_of(np.eye(3), 0.33333333, 1 / 3), np.eye(3) / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"row_totals": [16, 13]}, "row totals add up to 29 and the column totals to 28"),
        ({"row_totals": 1, "column_totals": 1}, "not square needs row_totals"),
        ({"row_totals": {"007": 16, "na": 12}}, "nothing for row 'NA'; it has 'na'"),
        ({"row_totals": {"007": 16, "NA": 12, "x": 0}}, "has 'x', which is no row"),
        ({"row_totals": {"007": 16, "NA": np.nan}}, "row_totals is nan for row NA"),
        ({"row_totals": [1, 2, 3]}, r"shape \(3,\), but there are 2 rows"),
        ({"row_totals": [30, -2]}, "row NA must add up to -2, but .* at least 0"),
        ({"upper": 6}, "column farms must add up to 14, but .* at most 12"),
        ({"upper": FLOWS, "lower": 1}, "lower, 1, and upper, 0 at row 007, column mills"),
        ({"upper": np.ones(3)}, r"upper has shape \(3,\)"),
        ({"matrix": FLOWS.where(FLOWS != 8)}, "matrix is nan at row NA, column mills"),
        ({"matrix": FLOWS.reset_index()}, "make it the index"),
        ({"matrix": [1, 2]}, "must have rows and columns"),
        (
            {"matrix": sp.csr_array([[1, 1], [0, 0]]), "row_totals": 1, "column_totals": 1},
            r"row\[1\] must add up to 1, but .* at most 0",
        ),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        models.balance(**{"matrix": FLOWS, "row_totals": ROWS, "column_totals": COLUMNS} | changes)
