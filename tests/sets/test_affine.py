"""Affine's factorisations, against projections that are known by construction."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from pierra.sets import Affine

EPSILON = np.finfo(float).eps


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e10])
@pytest.mark.parametrize(("rows", "rank"), [(30, 30), (30, 20), (70, 50), (50, 50)])
def test_dense_error_grows_with_the_condition_number_and_not_its_square(condition, rows, rank):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (rows, 50))
    A = left * np.geomspace(1, 1 / condition, rank) @ right.T
    inside, x = rng.standard_normal((2, 50))
    nearest = Affine(A, A @ inside).project(x)
    assert np.linalg.norm(nearest - x + right @ ((x - inside) @ right)) < 500 * EPSILON * condition
    assert np.linalg.norm(A @ (nearest - inside)) < 200 * EPSILON


def test_a_basis_larger_than_the_cache_is_applied_in_blocks():
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((101, 22_000)), rng.standard_normal(101), rng.random(22_000)
    expected = x - np.linalg.solve(A @ A.T, A @ x - b) @ A
    np.testing.assert_allclose(Affine(A, b).project(x), expected, rtol=0, atol=1e-13)


def differences(n, order):
    matrix = sp.eye_array(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def sparse_systems():
    rng = np.random.default_rng(0)
    wide = sp.random_array((150, 1800), density=0.004, rng=rng, format="csr")
    tall = sp.random_array((4000, 70), density=0.05, rng=rng)
    full_columns = sp.hstack([wide, rng.standard_normal((150, 2))], format="csr")
    nudge = sp.random_array((30, 1800), density=0.004, rng=rng)
    return {
        "independent": (wide, 1e-13),
        "dependent": (sp.vstack([wide, wide[:30] + wide[30:60]]), 1e-13),
        "tall": (tall, 1e-13),
        "full columns": (full_columns, 1e-13),
        "full columns, dependent": (sp.vstack([full_columns, full_columns[:20]]), 1e-13),
        "nearly dependent": (sp.vstack([wide, wide[:30] + 1e-7 * nudge]), 1e-7),
        "zero": (sp.csr_array((150, 1800)), 1e-13),
    }


SPARSE = sparse_systems()


@pytest.mark.parametrize(("A", "accuracy"), SPARSE.values(), ids=SPARSE)
def test_large_sparse_systems_of_any_rank(A, accuracy):
    A = sp.csr_array(A)
    inside, x = np.random.default_rng(1).standard_normal((2, A.shape[1]))
    b = A @ inside
    affine = Affine(A, b)
    assert affine.orthonormal_rows() is None
    expected = x - np.linalg.lstsq(A.toarray(), A @ x - b, rcond=1e-12)[0]
    assert np.linalg.norm(affine.project(x) - expected) <= accuracy * np.linalg.norm(x)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(affine)).project(x), affine.project(x))
    with pytest.raises(pierra.InputError, match="is empty"):
        Affine(sp.vstack([A, A[[5]]]), np.append(b, b[5] + 1e-6))


@pytest.mark.parametrize(("order", "accuracy"), [(1, 1e-12), (2, 1e-9), (4, 1e-4)])
def test_ill_conditioned_differences_give_the_least_squares_polynomial(order, accuracy):
    grid = np.linspace(-1, 1, 2000)
    x = np.random.default_rng(0).standard_normal(2000)
    expected = np.polynomial.Legendre.fit(grid, x, order - 1)(grid)
    assert abs(Affine(differences(2000, order), 0).project(x) - expected).max() < accuracy


def test_a_right_hand_side_printed_to_twelve_digits_is_consistent():
    A = sp.csr_array(SPARSE["dependent"][0])
    inside, x = np.random.default_rng(1).standard_normal((2, A.shape[1]))
    rounded = [float(f"{value:.12g}") for value in A @ inside]
    exact = Affine(A, A @ inside).project(x)
    np.testing.assert_allclose(Affine(A, rounded).project(x), exact, rtol=0, atol=1e-10)
