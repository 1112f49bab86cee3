"""Quick seeded versions of the figures that `python -m benchmarks.reproduce` prints."""

import pytest

from benchmarks.reproduce import envelopes, line_search, subspaces


def test_rates_on_two_subspaces_are_the_formulas():
    rows = {name: rates for _, name, *rates in subspaces.rate_rows(0.1, rounds=300)}
    for name, (formula, fitted, decay) in rows.items():
        assert fitted == pytest.approx(formula, abs=1e-6), name
        # A defective eigenvalue gives the optimal methods an error of k * rate^k.
        assert decay == pytest.approx(formula, abs=1e-2 if "optimal" in name else 1e-4), name
    for name in ("optimal GAP", "optimal AAMR"):
        assert rows[name][1] == pytest.approx(0.818457, abs=1e-6)


@pytest.mark.parametrize("rows", [90, 95, 99])
def test_adaptive_gap_keeps_up_with_optimal_gap(rows):
    *_, estimate, optimal, _, ratio = subspaces.adaptive_row(rows, seed=0)
    assert 100 < optimal < 1.25 * estimate
    assert ratio <= 1.25


def test_line_search_shortens_nonnegative_least_squares():
    _, plain, _, ratio, activated, _, error = line_search.least_squares_row(200, seed=0)
    assert ratio >= 3.5
    assert plain / activated >= 3.5
    assert error < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_the_orthant_problem(seed):
    problem = line_search.orthant(seed)
    assert line_search.orthant_rounds(problem, line_search.projected(2), limit=110)[0]
    assert line_search.orthant_rounds(problem, "gap-envelope", limit=600)[0]
    assert not line_search.orthant_rounds(problem, line_search.gap(1.95), limit=600)[0]


def test_envelopes_shorten_nonnegative_least_squares():
    _, forward, its_envelope, reflections, their_envelope = envelopes.least_squares_row(100, 0)
    assert forward > 5 * its_envelope
    assert reflections > 5 * their_envelope
