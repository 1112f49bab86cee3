"""Conjugate gradients against NumPy's solve and SciPy's iterates."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg

from pierra._linalg.conjugate_gradients import conjugate_gradients

ROOT = np.random.default_rng(0).standard_normal((30, 30))
H, RIGHT = ROOT @ ROOT.T + np.diag(np.arange(1.0, 31)), np.ones(30)


@pytest.mark.parametrize("reorthogonalise", [False, True])
def test_it_meets_the_relative_tolerance(reorthogonalise):
    found = conjugate_gradients(
        H.dot, RIGHT, max_steps=99, rtol=1e-10, reorthogonalise=reorthogonalise
    )
    assert found.converged
    assert found.x == pytest.approx(np.linalg.solve(H, RIGHT))


@pytest.mark.parametrize("reorthogonalise", [False, True])
def test_preconditioned_steps_are_scipys(reorthogonalise):
    M = np.diag(1 / H.diagonal())
    found = conjugate_gradients(
        H.dot, RIGHT, max_steps=4, precondition=M.dot, reorthogonalise=reorthogonalise
    )
    assert (found.steps, found.converged) == (4, False)
    assert found.x == pytest.approx(cg(H, RIGHT, rtol=0, maxiter=4, M=M)[0])


def test_a_singular_system_with_no_solution_gives_a_null_vector():
    diagonal = np.array([[1.0, 2.0], [3.0, 0.0]])
    found = conjugate_gradients(
        lambda v: diagonal * v, np.ones((2, 2)), max_steps=9, least_curvature=1e-12
    )
    assert not found.converged
    assert diagonal * found.flat_direction == pytest.approx(np.zeros((2, 2)), abs=1e-9)


def test_a_zero_right_side_or_an_accepted_start_takes_no_step():
    assert conjugate_gradients(H.dot, 0 * RIGHT, max_steps=9)[1:3] == (0, True)
    assert conjugate_gradients(H.dot, RIGHT, max_steps=9, accept=lambda x, r: True)[1:3] == (
        0,
        True,
    )
