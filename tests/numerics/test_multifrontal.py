import numpy as np
import pytest
from scipy import sparse

from emdsl.numerics import multifrontal
from emdsl.numerics.multifrontal import Elimination, Factored


@pytest.mark.parametrize("front_price", [0, 5_000, multifrontal.FRONT_PRICE])
@pytest.mark.parametrize("seed", range(4))
def test_a_quasi_definite_matrix_agrees_with_dense_algebra(seed, front_price, monkeypatch):
    monkeypatch.setattr(multifrontal, "FRONT_PRICE", front_price)
    generator = np.random.default_rng(seed)
    size = (1, 40, 300, 300)[seed]
    links = sparse.random_array((size, size), density=min(1, 1.2 / size), rng=generator).toarray()
    links[0] = seed == 3  # a node that touches all others
    dense = links + links.T
    units = np.exp(3 * generator.standard_normal(size))
    dense += np.diag((np.abs(dense).sum(axis=1) + 1) * generator.choice([-1, 1], size))
    matrix = sparse.csr_array(dense * np.outer(units, units))
    elimination = Elimination(matrix)
    factored = Factored(elimination, matrix.data)

    inverse = np.linalg.inv(dense) / np.outer(units, units)
    right = generator.standard_normal((size, 2)) * units[:, None]
    np.testing.assert_allclose(factored.solve(right), inverse @ right, rtol=1e-8)
    np.testing.assert_allclose(factored.solve(right[:, 0], refinements=1), inverse @ right[:, 0], rtol=1e-8)
    np.testing.assert_allclose(factored.inverse_entries(), inverse[matrix.nonzero()], rtol=1e-8)
    assert factored.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1] + 2 * np.log(units).sum())
    assert (elimination.positions(*matrix.nonzero()) == np.arange(matrix.nnz)).all()
