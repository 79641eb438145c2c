import numpy as np
import pytest
from scipy import sparse

from emdsl.numerics.factor import Factor


def bordered(seed):
    """Small blocks, a dense border, and equality rows, of which one repeats another."""
    generator = np.random.default_rng(seed)
    blocks = sparse.block_diag([generator.standard_normal((size + 1, size)) for size in generator.integers(1, 4, 150)])
    jacobian = sparse.hstack([blocks, generator.standard_normal((blocks.shape[0], 6))])
    rows = sparse.random_array((8, jacobian.shape[1]), density=0.1, rng=generator).tocsr()[[0, *range(8)]]
    return sparse.block_array([[jacobian.T @ jacobian, rows.T], [rows, None]], format="csr")


@pytest.mark.parametrize("seed", range(4))
def test_inertia_solutions_and_inverse_entries_match_a_dense_solve(seed):
    matrix = bordered(seed)
    factor, dense = Factor(matrix), matrix.toarray()
    assert (factor.positive, factor.negative, factor.nullity) == (len(dense) - 9, 8, 1)
    right = dense @ np.random.default_rng(0).standard_normal(len(dense))
    np.testing.assert_allclose(dense @ factor.solve(right), right, atol=1e-9)
    selectors = sparse.eye_array(len(dense) - 9, len(dense), format="csr")
    np.testing.assert_allclose(factor.forms(selectors), np.diag(np.linalg.pinv(dense))[:-9], rtol=1e-7)


def test_determinant_and_draws_of_a_definite_matrix():
    matrix = bordered(0)[:-9][:, :-9]
    factor, generator = Factor(matrix), np.random.default_rng(0)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    draws = np.array([factor.draw(generator) for _ in range(300)])
    assert ((draws @ matrix) * draws).mean() == pytest.approx(1, abs=0.02)
