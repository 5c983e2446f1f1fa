import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from hplug_core.engine.reconciliation.solver import factorize


@pytest.mark.parametrize("rank", [0, 5, 700])
@pytest.mark.parametrize("density", [0, 0.003, 0.2])
def test_the_solver_matches_a_dense_solve(density, rank):
    random = np.random.default_rng(0)
    rows = sparse.csr_array(random.random((600, 600)) < density) * random.normal(size=600)
    matrix = sparse.csr_array(rows @ rows.T + sparse.diags_array(random.uniform(1, 9, 600)))
    loadings, sides = random.normal(size=(600, rank)), random.normal(size=(600, 3))
    expected = np.linalg.solve(matrix.toarray() + loadings @ loadings.T, sides)
    assert_allclose(factorize(matrix, loadings)(sides), expected, atol=1e-11)
