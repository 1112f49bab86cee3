import csv

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import pierra
from benchmarks import instances
from pierra.models import nearest_correlation
from pierra.sets import PSDCone

# Higham (2002), section 4.
G = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
NEAREST = np.array([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]])


def solved(problem, **options):
    result = pierra.solve(problem, **options)
    assert result.status == "solved", result.message
    assert pierra.verify(problem, result)
    np.testing.assert_array_equal(result.x, result.x.T)
    assert (result.x.diagonal() == 1).all()
    return result


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "anderson",
        "dual-lbfgs",
        "dual-newton",
        "two-set-anderson",
        "dykstra",
        "douglas-rachford",
    ],
)
def test_the_published_example(method):
    result = solved(nearest_correlation(G), method=method)
    np.testing.assert_allclose(result.answer, NEAREST, atol=1e-4)
    assert np.linalg.eigvalsh(result.answer)[0] > -1e-6


def test_the_public_collection(shared_data):
    folder = shared_data / "correlation"
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        matrix = np.loadtxt(folder / row["file"], delimiter=",")
        result = solved(nearest_correlation(matrix))
        assert result.distance == pytest.approx(float(row["distance"]), abs=1e-5)
        assert np.linalg.eigvalsh(result.answer)[0] > -1e-12
        if row["fixed_pattern_file"]:
            mask = np.loadtxt(folder / row["fixed_pattern_file"], delimiter=",")
            result = solved(nearest_correlation(matrix, fixed=mask))
            expected = float(row["distance_with_fixed_pattern"])
            assert result.distance == pytest.approx(expected, abs=1e-5)
            np.testing.assert_array_equal(result.answer[mask == 1], matrix[mask == 1])


@pytest.mark.parametrize("by_variable", [True, False])
def test_weights_floor_and_fixed_entries_agree_with_clarabel(by_variable):
    rng, matrix = np.random.default_rng(0), instances.correlation_data(8)
    vector, entries = rng.uniform(0.1, 10, 8), rng.uniform(0.1, 10, (8, 8))
    W = np.outer(vector, vector) if by_variable else entries + entries.T
    X = cp.Variable((8, 8), symmetric=True)
    constraints = [X >> 0.05 * np.eye(8), cp.diag(X) == 1, X[0, 1] == matrix[0, 1]]
    peer = cp.Problem(cp.Minimize(cp.sum(cp.multiply(W, (X - matrix) ** 2))), constraints)
    peer.solve(cp.CLARABEL)
    fixed = np.zeros((8, 8), dtype=bool)
    fixed[0, 1] = True
    result = solved(nearest_correlation(matrix, fixed, vector if by_variable else W, 0.05))
    assert result.distance == pytest.approx(np.sqrt(peer.value), rel=1e-5)
    np.testing.assert_allclose(result.answer, X.value, atol=1e-3)


def test_impossible_fixed_entries_are_proved_so():
    matrix = instances.correlation_data(6)
    matrix[:3, :3] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    fixed = np.zeros((6, 6))
    fixed[:3, :3] = 1
    problem = nearest_correlation(matrix, fixed)
    result = pierra.solve(problem)
    assert (result.status, result.answer) == ("infeasible", None)
    assert result.certificate.gap == pytest.approx(0.8)  # the block's negative eigenvalue
    assert pierra.verify(problem, result)


def test_few_eigendecompositions_suffice(monkeypatch):
    calls, project = [], PSDCone.nearest_point
    monkeypatch.setattr(PSDCone, "nearest_point", lambda *a: calls.append(1) or project(*a))
    assert pierra.solve(instances.correlation(300)).status == "solved"
    assert len(calls) <= 25


def test_a_frame_keeps_its_labels_and_aligns_by_them():
    labels = ["=bond", "fx", "gold"]
    frame = pd.DataFrame(G, index=labels, columns=labels)
    answer = solved(nearest_correlation(frame.iloc[::-1])).answer
    assert answer.index.tolist() == answer.columns.tolist() == labels
    np.testing.assert_allclose(answer, NEAREST, atol=1e-4)
    weights = pd.Series({"gold": 9.0, "=bond": 1.0, "fx": 2.0})
    by_label = solved(nearest_correlation(frame, weights=weights))
    np.testing.assert_array_equal(by_label.x, solved(nearest_correlation(G, weights=[1, 2, 9])).x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"G": [[1, 0.5], [0.2, 1]]}, r"symmetric, but \[0, 1\] is 0.5"),
        ({"G": [[1, 0.5, 0]]}, "square"),
        ({"G": [[1, np.nan], [np.nan, 1]]}, r"nan at \[0, 1\]"),
        ({"G": G, "fixed": np.eye(2)}, "fixed has shape"),
        ({"G": G, "weights": [1, -1, 1]}, "positive"),
        ({"G": G, "min_eigenvalue": 1.5}, "at most 1"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(pierra.InputError, match=words):
        nearest_correlation(**arguments)
