"""Blocks tied by shared rows, written in every way, against Clarabel."""

import numpy as np
import pytest

import pierra
from pierra._driver.infeasibility_search import InfeasibilitySearch
from tests.methods.engines.separable import BLOCKS, ROWS, forms_of, instance

CASES = [(blocks, form) for blocks in BLOCKS for form in forms_of(blocks)]


@pytest.mark.parametrize(("blocks", "form"), CASES)
def test_the_nearest_point_is_clarabels(blocks, form):
    for seed, rows in enumerate(ROWS, len(form)):
        problem, as_matrix, expected = instance(blocks, rows, form, seed)
        result = pierra.solve(problem, "dual-newton", tol=1e-8)
        assert result.status == "solved", (rows, result.message)
        assert pierra.verify(problem, result)
        np.testing.assert_allclose(as_matrix(result.x), expected, atol=2e-4, err_msg=rows)


@pytest.mark.parametrize("blocks", BLOCKS)
def test_more_rows_than_are_factorised(blocks):
    problem, _, expected = instance(blocks, "two-sided", "each", 1, count=400, shared=160)
    result = pierra.solve(problem, tol=1e-8)
    assert (result.status, result.method) == ("solved", "auto:dual-newton")
    np.testing.assert_allclose(result.x, expected, atol=2e-4)


@pytest.mark.parametrize(("blocks", "form"), CASES)
@pytest.mark.parametrize("margin", [0.01, -0.01])
def test_a_row_that_leaves_a_sliver_or_misses(blocks, form, margin, monkeypatch):
    monkeypatch.setattr(InfeasibilitySearch, "has_turn", False)  # a proof must be the engine's own
    problem, as_matrix, expected = instance(blocks, "two-sided", form, len(form), margin=margin)
    result = pierra.solve(problem, "dual-newton", tol=1e-8)
    assert result.status == ("solved" if margin > 0 else "infeasible"), result.message
    assert pierra.verify(problem, result)
    if margin > 0:
        np.testing.assert_allclose(as_matrix(result.x), expected, atol=2e-3)


@pytest.mark.parametrize("blocks", BLOCKS[:5])
@pytest.mark.parametrize("form", ["each", "columns"])
@pytest.mark.parametrize("margin", [None, -0.5])
@pytest.mark.parametrize("method", ["newton", "sweeps"])
def test_the_engines_for_rows_take_a_linear_each(blocks, form, margin, method):
    problem, as_matrix, expected = instance(blocks, "two-sided", form, len(form), 12, margin=margin)
    result = pierra.solve(problem, method, tol=1e-8)
    assert result.status == ("infeasible" if margin else "solved"), result.message
    assert pierra.verify(problem, result)
    if not margin:
        np.testing.assert_allclose(as_matrix(result.x), expected, atol=2e-4)
