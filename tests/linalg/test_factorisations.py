"""Each factorisation against NumPy's solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from pierra._linalg.factorisations import Cholesky, DenseLU, SparseLDL, SparseLU

ROOT = np.random.default_rng(0).standard_normal((7, 7))
DEFINITE = ROOT @ ROOT.T + np.eye(7)
QUASI_DEFINITE = np.block([[DEFINITE, ROOT[:3].T], [ROOT[:3], -np.eye(3)]])
CASES = {
    "upper Cholesky": (lambda M: Cholesky(np.triu(M)), DEFINITE),
    "lower Cholesky": (lambda M: Cholesky(np.tril(M), lower=True), DEFINITE),
    "LU": (DenseLU, ROOT),
    "LU by columns": (lambda M: DenseLU(M, by_columns=True), ROOT),
    "LDL": (lambda M: SparseLDL(sp.csr_array(M)), QUASI_DEFINITE),
    "sparse LU": (lambda M: SparseLU(sp.csr_array(M)), ROOT),
}


@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("case", CASES)
def test_it_solves_and_leaves_its_inputs_alone(case, columns):
    factorise, matrix = CASES[case]
    right = np.random.default_rng(1).standard_normal((len(matrix), *columns))
    given = matrix.copy(), right.copy()
    assert factorise(given[0]).solve(given[1]) == pytest.approx(np.linalg.solve(matrix, right))
    assert (given[0] == matrix).all()
    assert (given[1] == right).all()


@pytest.mark.parametrize("case", CASES)
def test_a_singular_matrix_is_refused(case):
    with pytest.raises(np.linalg.LinAlgError):
        CASES[case][0](np.ones((3, 3)))


@pytest.mark.parametrize(
    "factorise", [Cholesky, DenseLU, lambda M, **o: Cholesky(M, lower=True, **o)]
)
def test_the_condition_number_can_be_limited(factorise):
    matrix = np.diag([1.0, 1e-10])
    factorise(matrix, least_rcond=1e-11)
    with pytest.raises(np.linalg.LinAlgError, match="nearly singular"):
        factorise(matrix, least_rcond=1e-9)


def test_ldl_takes_new_values_on_its_pattern():
    factor = SparseLDL(sp.csc_matrix(np.triu(DEFINITE)), upper=True)
    changed = DEFINITE + np.diag(np.arange(7.0))
    factor.refactorise(sp.csc_matrix(np.triu(changed)))
    assert changed @ factor.solve(np.ones(7)) == pytest.approx(np.ones(7))
    assert factor.pivots()[0].prod() == pytest.approx(np.linalg.det(changed))
    assert factor.entries == 7 * 6
    assert factor.operations == sum(k * k for k in range(7)) / 2
