import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import pierra
from benchmarks import instances
from pierra import models
from pierra._problem.serialisation import flatten, restore
from pierra.methods._auto import table
from pierra.methods._engines.row_action import sweeps
from pierra.sets._triangles import Triangles
from tests.methods.engines.polyhedra import assert_verdict, clarabel_minimum


def triangle_rows(n):
    place = squareform(np.arange(n * (n - 1) // 2))
    rows = []
    for (i, j), k in itertools.product(itertools.combinations(range(n), 2), range(n)):
        if k not in (i, j):
            rows.append(np.zeros(place.max() + 1))
            rows[-1][[place[i, j], place[i, k], place[k, j]]] = 1, -1, -1
    return np.array(rows)


@pytest.mark.parametrize("parts", [1, 4, 100])
@pytest.mark.parametrize("n", [7, 15])
def test_the_implicit_rows_are_the_triangle_inequalities(n, parts):
    expected = triangle_rows(n)
    first, x = 0, np.random.default_rng(0).standard_normal(expected.shape[1])
    for family in Triangles(n).split(parts):
        own = expected[first : first + family.row_count]
        np.testing.assert_array_equal(family.take().matrix.toarray(), own)
        rows, distances = family.violated(x)
        np.testing.assert_array_equal(rows, np.flatnonzero(own @ x > 0))
        np.testing.assert_allclose(distances, own[rows] @ x / np.sqrt(3))
        first += family.row_count
    assert first == len(expected)


@pytest.mark.parametrize("count", [1, 10, 100])
@pytest.mark.parametrize("levels", [4, 10**6])
def test_the_most_violated_rows_are_found_without_listing_all(count, levels):
    A = triangle_rows(20)
    x = np.random.default_rng(0).integers(levels, size=A.shape[1]).astype(float)
    rows, distances = Triangles(20).most_violated(x, count)
    expected = A @ x / np.sqrt(3)
    assert rows.size < 2 * count < (expected > 0).sum()
    assert (np.diff(rows) > 0).all()
    np.testing.assert_allclose(distances, expected[rows])
    np.testing.assert_allclose(np.sort(distances)[-count:], np.sort(expected)[-count:])


def test_one_long_side_gives_a_third_of_its_excess_to_each_side():
    result = pierra.solve(models.nearest_metric([[0, 1, 5], [1, 0, 1], [5, 1, 0]]))
    np.testing.assert_allclose(result.answer, [[0, 2, 4], [2, 0, 2], [4, 2, 0]], atol=1e-9)
    assert result.distance == pytest.approx(np.sqrt(3))


def test_two_points_only_need_a_distance_that_is_not_negative():
    for given, expected in ((3, 3), (-3, 0)):
        result = pierra.solve(models.nearest_metric([[0, given], [given, 0]]))
        assert result.answer.tolist() == [[0, expected], [expected, 0]]


@pytest.mark.parametrize("n", [8, 16])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_agrees_with_clarabel(n, weighted):
    D, A = instances.metric_data(n), triangle_rows(n)
    w = 10 ** np.random.default_rng(1).uniform(-1.5, 1.5, A.shape[1]) if weighted else 1.0
    w = w * np.ones(A.shape[1])
    problem = models.nearest_metric(D, squareform(w) if weighted else None)
    result = pierra.solve(problem)
    assert_verdict(problem, result, "solved")
    bounds = np.full(len(A), -np.inf), np.zeros(len(A))
    expected = clarabel_minimum(np.diag(w), -w * squareform(D), A, *bounds)
    np.testing.assert_allclose(result.answer, squareform(expected), atol=1e-4)


def test_a_metric_stays_as_it_is():
    D = squareform(pdist(np.random.default_rng(0).random((30, 3))))
    np.testing.assert_array_equal(pierra.solve(models.nearest_metric(D)).answer, D)


def test_frames_keep_their_labels_also_when_stored():
    D = pd.DataFrame([[0, 1, 5], [1, 0, 1], [5, 1, 0]], list("abc"), list("abc"))
    weights = pd.DataFrame(1.0, list("cba"), list("cba"))
    weights.loc["a", "b"] = weights.loc["b", "a"] = 1e9
    answer = pierra.solve(restore(*flatten(models.nearest_metric(D, weights)))).answer
    assert answer.loc["a"].to_dict() == pytest.approx({"a": 0, "b": 1, "c": 3.5}, abs=1e-5)


def test_the_rows_are_never_written_out_even_when_progress_ends(monkeypatch):
    problem, take, most = instances.metric(90), Triangles.take, []

    def counted(self, rows=None):
        most.append(self.row_count if rows is None else rows.size)
        return take(self, rows)

    monkeypatch.setattr(Triangles, "take", counted)
    monkeypatch.setattr(sweeps, "_sweep", lambda context, state: (state.anchor, 0))
    monkeypatch.setattr(table, "_LAST_SWEEPS_PATIENCE", 70)
    assert pierra.solve(problem).status == "stalled"
    assert max(most) < problem.sets[0].row_count / 20


def test_memory_is_a_small_share_of_the_written_rows():
    pierra.solve(instances.metric(20))
    problem = instances.metric(150)
    tracemalloc.start()
    try:
        result = pierra.solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "solved"
    assert peak < problem.sets[0].row_count * 3 * 12 / 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[0, 1], [2, 0]],), "symmetric"),
        (([[1, 0.5], [0.5, 1]],), "zero diagonal"),
        (([[0]],), "at least 2"),
        (([[0, np.nan], [np.nan, 0]],), "finite"),
        (([[0, 1], [1, 0]], np.eye(2)), "positive"),
        (([[0, 1], [1, 0]], np.ones(2)), "shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(pierra.InputError, match=words):
        models.nearest_metric(*arguments)
